/* The VMX capability MSRs that an L1 VMM reads: what it may ask of its L2 VMs. */
#include "module/virt/exits.h"
#include "module/virt/msr.h"
#include "module/virt/setup.h"
#include "module/virt/vmx_needs.h"

#define BASIC_IGNORED                                                                              \
    (VMX_BASIC_REVISION | VMX_BASIC_VMCS_SIZE | VMX_BASIC_DUAL_MONITOR | VMX_BASIC_MEMORY_TYPE)
/* Besides the named ones: SMBASE, the size of MSR lists, SMM_MONITOR_CTL and the MSEG revision. */
#define MISC_IGNORED                                                                               \
    (VMX_MISC_TIMER_RATE | VMX_MISC_ACTIVITY_WAIT_SIPI | BIT(15) | BITS(28, 25) | BITS(63, 32))
#define EPT_CAP_IGNORED                                                                            \
    (VMX_EPT_CAP_4_LEVELS | VMX_EPT_CAP_5_LEVELS | VMX_EPT_CAP_UC | VMX_EPT_CAP_WB |               \
     VMX_EPT_CAP_INVEPT | VMX_EPT_CAP_ACCESSED_DIRTY | VMX_EPT_CAP_INVEPT_TYPES |                  \
     VMX_EPT_CAP_INVVPID | VMX_EPT_CAP_INVVPID_TYPES)

/*
 * In the order in which an import checks them. An imported value may promise less than this
 * platform would, by lacking bits that grant something or having more bits that demand something.
 */
static const struct vmx_msr {
    uint32_t msr;
    uint32_t offset; /* in the TDCS */
    uint64_t grants, demands;
} vmx_msrs[] = {
#define VMX_MSR(msr, member) MSR_VMX_##msr, offsetof(struct tdcs, virtual_ia32_vmx_##member)
    {VMX_MSR(BASIC, basic), BASIC_IGNORED, BASIC_IGNORED},
    {VMX_MSR(MISC, misc), MISC_IGNORED, MISC_IGNORED},
    {VMX_MSR(CR0_FIXED0, cr0_fixed0), 0, UINT64_MAX},
    {VMX_MSR(CR0_FIXED1, cr0_fixed1), UINT64_MAX, 0},
    {VMX_MSR(CR4_FIXED0, cr4_fixed0), 0, UINT64_MAX},
    {VMX_MSR(CR4_FIXED1, cr4_fixed1), UINT64_MAX, 0},
    {VMX_MSR(PROCBASED_CTLS2, procbased_ctls2), VMX_MAY_BE_1, VMX_MUST_BE_1},
    {VMX_MSR(EPT_VPID_CAP, ept_vpid_cap), EPT_CAP_IGNORED, EPT_CAP_IGNORED},
    {VMX_MSR(TRUE_PINBASED_CTLS, true_pinbased_ctls), VMX_MAY_BE_1, VMX_MUST_BE_1},
    {VMX_MSR(TRUE_PROCBASED_CTLS, true_procbased_ctls), VMX_MAY_BE_1, VMX_MUST_BE_1},
    {VMX_MSR(TRUE_EXIT_CTLS, true_exit_ctls), VMX_MAY_BE_1, VMX_MUST_BE_1},
    {VMX_MSR(TRUE_ENTRY_CTLS, true_entry_ctls), VMX_MAY_BE_1, VMX_MUST_BE_1},
    {VMX_MSR(VMFUNC, vmfunc), 0, 0},
    {VMX_MSR(PROCBASED_CTLS3, procbased_ctls3), UINT64_MAX, 0},
#undef VMX_MSR
};

static uint64_t *stored(const struct td *td, const struct vmx_msr *entry)
{
    return (uint64_t *)((uint8_t *)td->tdcs + entry->offset);
}

static uint64_t with_bits(uint64_t value, uint64_t bits, bool set)
{
    return set ? value | bits : value & ~bits;
}

/* A control that L1 cannot choose is fixed at the value that a new L2 VMCS has. */
static uint64_t control_msr(uint64_t initial, uint64_t choices)
{
    return field_set(initial & ~choices, VMX_MAY_BE_1, initial | choices);
}

static uint64_t procbased_msr(const struct vmx_controls *l2, const struct td *td)
{
    bool perfmon = td->tdcs->attributes & TDXSIM_ATTR_PERFMON;
    uint64_t initial = with_bits(l2->procbased, PROC_MWAIT_EXITING | PROC_MONITOR_EXITING,
                                 !td_has_flag(td, FLAG_MONITOR));

    return control_msr(with_bits(initial, PROC_RDPMC_EXITING, !perfmon),
                       with_bits(PROC_L1_CHOOSES, PROC_RDPMC_EXITING, perfmon));
}

static uint64_t procbased2_msr(const struct vmx_controls *l2, const struct td *td)
{
    uint64_t absent = (td_has_flag(td, FLAG_WAITPKG) ? 0 : PROC2_USER_WAIT_PAUSE) |
                      (td_has_flag(td, FLAG_PCONFIG) ? 0 : PROC2_PCONFIG);

    return control_msr(l2->procbased2 & ~absent, PROC2_L1_CHOOSES & ~absent);
}

static uint64_t exit_msr(const struct vmx_controls *l2, uint64_t attributes)
{
    return control_msr(with_bits(l2->exit,
                                 EXIT_CTL_LOAD_PERF_GLOBAL_CTRL | EXIT_CTL_SAVE_PERF_GLOBAL_CTRL,
                                 attributes & (TDXSIM_ATTR_PERFMON | TDXSIM_ATTR_DEBUG)),
                       0);
}

static uint64_t entry_msr(const struct vmx_controls *l2, uint64_t attributes)
{
    uint64_t initial = with_bits(l2->entry, ENTRY_CTL_LOAD_PERF_GLOBAL_CTRL,
                                 attributes & (TDXSIM_ATTR_PERFMON | TDXSIM_ATTR_DEBUG));

    return control_msr(
        with_bits(initial, ENTRY_CTL_LOAD_PKRS, attributes & (TDXSIM_ATTR_PKS | TDXSIM_ATTR_DEBUG)),
        ENTRY_L1_CHOOSES);
}

static uint64_t ept_msr(const struct cpu_caps *caps, uint64_t xfam)
{
    return VMX_EPT_CAP_EXECUTE_ONLY | VMX_EPT_CAP_2M_PAGES | VMX_EPT_CAP_1G_PAGES |
           VMX_EPT_CAP_ADVANCED_INFO | (xfam & XCR0_CET_S ? VMX_EPT_CAP_SHADOW_STACK : 0) |
           (caps->msr.vmx_ept_vpid_cap & VMX_EPT_CAP_HLAT_PREFIX);
}

/* What this platform offers the TD. */
static uint64_t offered(const struct call *c, const struct td *td, uint32_t msr)
{
    const struct cpu_caps *caps = &c->global->caps;
    const struct vmx_controls *l2 = &caps->l2_controls;

    switch (msr) {
    case MSR_VMX_BASIC:
        return VMX_BASIC_STRING_IO_INFO | VMX_BASIC_TRUE_CONTROLS | VMX_BASIC_ANY_ERROR_CODE;
    case MSR_VMX_MISC:
        return field_set(VMX_MISC_NEEDED | VMX_MISC_ZERO_LENGTH_INJECTION, VMX_MISC_CR3_TARGETS,
                         VMX_CR3_TARGETS_NEEDED);
    case MSR_VMX_CR0_FIXED0:
        return CR0_NE;
    case MSR_VMX_CR0_FIXED1:
        return CR0_NE | CR0_L1_CHOOSES;
    case MSR_VMX_CR4_FIXED0:
        return CR4_AT_RESET;
    case MSR_VMX_CR4_FIXED1:
        return CR4_AT_RESET | virt_l2_cr4_writable(c, td);
    case MSR_VMX_EPT_VPID_CAP:
        return ept_msr(caps, td->tdcs->xfam);
    case MSR_VMX_TRUE_PINBASED_CTLS:
        return control_msr(l2->pinbased, 0);
    case MSR_VMX_TRUE_PROCBASED_CTLS:
        return procbased_msr(l2, td);
    case MSR_VMX_PROCBASED_CTLS2:
        return procbased2_msr(l2, td);
    case MSR_VMX_PROCBASED_CTLS3:
        return l2->procbased3 | PROC3_L1_CHOOSES;
    case MSR_VMX_TRUE_EXIT_CTLS:
        return exit_msr(l2, td->tdcs->attributes);
    case MSR_VMX_TRUE_ENTRY_CTLS:
        return entry_msr(l2, td->tdcs->attributes);
    default:
        return 0; /* No VM functions. */
    }
}

void virt_set_vmx_msrs(const struct call *c, struct td *td)
{
    for (size_t i = 0; i < COUNT_OF(vmx_msrs); i++)
        *stored(td, &vmx_msrs[i]) = offered(c, td, vmx_msrs[i].msr);
}

bool msr_read_vmx(const struct td *td, uint32_t msr, uint64_t *value)
{
    for (size_t i = 0; i < COUNT_OF(vmx_msrs); i++) {
        if (vmx_msrs[i].msr == msr) {
            *value = *stored(td, &vmx_msrs[i]);
            return true;
        }
    }
    return false;
}

tdx_status virt_import_check_vmx_msrs(struct call *c, const struct td *td)
{
    for (size_t i = 0; i < COUNT_OF(vmx_msrs); i++) {
        const struct vmx_msr *entry = &vmx_msrs[i];
        uint64_t imported = *stored(td, entry);
        uint64_t here = offered(c, td, entry->msr);
        uint64_t wrong = (here & ~imported & ~entry->grants) | (imported & ~here & ~entry->demands);

        if (wrong)
            return REFUSE(c, TDX_VIRTUAL_MSR_VALUE_NOT_VALID | entry->msr,
                          "the imported TD reads MSR {x} as {x}, and this platform cannot honour "
                          "bits {x}",
                          entry->msr, imported, wrong);
    }
    return TDX_SUCCESS;
}
