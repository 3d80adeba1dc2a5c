/* What TDH.SYS.INIT needs of the VMX capability MSRs. */
#include "module/fatal.h"
#include "module/virt/msr_bits.h"
#include "module/virt/native.h"
#include "module/virt/vmx_needs.h"

/* Controls that the module knows nothing of. The CPU may insist on them, and then they are set. */
#define PIN_FOREIGN   (BITS(31, 8) | BIT(4) | BITS(2, 1))
#define PROC_FOREIGN  (BIT(26) | BIT(18) | BITS(14, 13) | BIT(8) | BITS(6, 4) | BITS(1, 0))
#define EXIT_FOREIGN  (BITS(17, 16) | BITS(14, 13) | BITS(11, 10) | BITS(8, 3) | BITS(1, 0))
#define ENTRY_FOREIGN (BITS(31, 23) | BIT(12) | BITS(8, 3) | BITS(1, 0))

/* Controls that the module itself turns on and off. */
#define PROC_SWITCHED  (PROC_MWAIT_EXITING | PROC_MONITOR_EXITING)
#define PROC2_SWITCHED (PROC2_BUS_LOCK_DETECTION | PROC2_NOTIFY_EXITING)
#define ENTRY_SWITCHED (ENTRY_CTL_IA32E_GUEST | ENTRY_CTL_LOAD_PKRS)

#define EPT_CAP_NEEDED                                                                             \
    (VMX_EPT_CAP_EXECUTE_ONLY | VMX_EPT_CAP_4_LEVELS | VMX_EPT_CAP_WB | VMX_EPT_CAP_2M_PAGES |     \
     VMX_EPT_CAP_1G_PAGES | VMX_EPT_CAP_INVEPT | VMX_EPT_CAP_ACCESSED_DIRTY |                      \
     VMX_EPT_CAP_INVEPT_TYPES | VMX_EPT_CAP_INVVPID | VMX_EPT_CAP_INVVPID_SINGLE)

/* What differs between the VMCS of L1 and that of an L2 VM. */
struct vm_needs {
    uint64_t pin_switched, proc_switched, proc2_always, proc2_switched, proc3_switched;
};

static const struct vm_needs l1_needs = {
    .pin_switched = PIN_POSTED_INTERRUPTS,
    .proc_switched = PROC_SWITCHED | PROC_RDPMC_EXITING | PROC_NMI_WINDOW_EXITING,
    .proc2_always = PROC2_ALWAYS | PROC2_EPT_VIOLATION_VE,
    .proc2_switched =
        PROC2_SWITCHED | PROC2_PAUSE_LOOP_EXITING | PROC2_USER_WAIT_PAUSE | PROC2_PCONFIG,
    .proc3_switched = PROC3_GPAW,
};

static const struct vm_needs l2_needs = {
    .proc_switched = PROC_SWITCHED | PROC_L1_CHOOSES,
    .proc2_always = PROC2_ALWAYS,
    .proc2_switched = PROC2_SWITCHED | PROC2_L1_CHOOSES,
    .proc3_switched = PROC3_GPAW | PROC3_L1_CHOOSES,
};

/* Checks that a control field can have `on` set and `switched` either way, and gives its value. */
static tdx_status choose(struct call *c, uint32_t msr, uint64_t capability, uint64_t on,
                         uint64_t switched, uint64_t foreign, uint32_t *value)
{
    uint64_t must_be_1 = field_get(capability, VMX_MUST_BE_1);
    uint64_t off = switched | (VMX_MUST_BE_1 & ~(on | foreign));

    module_require(c, !(must_be_1 & ~field_get(capability, VMX_MAY_BE_1)), 289,
                   "a VMX capability MSR says that a control must be both 0 and 1");
    TRY(native_require_bits(c, msr, capability, field_set(0, VMX_MAY_BE_1, on | switched), off));
    *value = (uint32_t)(on | must_be_1);
    return TDX_SUCCESS;
}

static tdx_status choose_controls(struct call *c, const struct vm_needs *needs,
                                  struct vmx_controls *controls)
{
    const struct cpu_caps *caps = &c->global->caps;
    const struct native_msrs *msr = &caps->msr;
    uint64_t proc2_if_present =
        (field_get(msr->vmx_procbased_ctls2, VMX_MAY_BE_1) & PROC2_ENCLV_EXITING) |
        (caps->waitpkg ? PROC2_USER_WAIT_PAUSE : 0);

    TRY(choose(c, MSR_VMX_TRUE_PINBASED_CTLS, msr->vmx_true_pinbased_ctls, PIN_ALWAYS,
               needs->pin_switched, PIN_FOREIGN, &controls->pinbased));
    TRY(choose(c, MSR_VMX_TRUE_PROCBASED_CTLS, msr->vmx_true_procbased_ctls, PROC_ALWAYS,
               needs->proc_switched, PROC_FOREIGN, &controls->procbased));
    TRY(choose(c, MSR_VMX_PROCBASED_CTLS2, msr->vmx_procbased_ctls2,
               needs->proc2_always | proc2_if_present, needs->proc2_switched, 0,
               &controls->procbased2));
    /* DDPD_U is hidden from a TD by way of the IA32_SPEC_CTRL shadow. */
    TRY(native_require_bits(c, MSR_VMX_PROCBASED_CTLS3, msr->vmx_procbased_ctls3,
                            needs->proc3_switched | (caps->ddpd ? PROC3_VIRTUAL_SPEC_CTRL : 0), 0));
    controls->procbased3 = 0;
    TRY(choose(c, MSR_VMX_TRUE_EXIT_CTLS, msr->vmx_true_exit_ctls, EXIT_ALWAYS,
               EXIT_CTL_SAVE_PERF_GLOBAL_CTRL, EXIT_FOREIGN, &controls->exit));
    return choose(c, MSR_VMX_TRUE_ENTRY_CTLS, msr->vmx_true_entry_ctls, ENTRY_ALWAYS,
                  ENTRY_SWITCHED, ENTRY_FOREIGN, &controls->entry);
}

static tdx_status check_basic(struct call *c, uint64_t basic)
{
    if (field_get(basic, VMX_BASIC_VMCS_SIZE) > PAGE_BYTES)
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_VMX_BASIC,
                      "IA32_VMX_BASIC asks for a VMCS of {d} bytes, which is more than a page",
                      field_get(basic, VMX_BASIC_VMCS_SIZE));
    return native_require_bits(c, MSR_VMX_BASIC, basic,
                               VMX_BASIC_STRING_IO_INFO | VMX_BASIC_TRUE_CONTROLS, 0);
}

static tdx_status check_misc(struct call *c, uint64_t misc)
{
    if (field_get(misc, VMX_MISC_CR3_TARGETS) < VMX_CR3_TARGETS_NEEDED)
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_VMX_MISC,
                      "IA32_VMX_MISC offers {d} CR3 targets, and the module needs {d}",
                      field_get(misc, VMX_MISC_CR3_TARGETS), VMX_CR3_TARGETS_NEEDED);
    return native_require_bits(c, MSR_VMX_MISC, misc, VMX_MISC_NEEDED, 0);
}

static tdx_status check_reset_state(struct call *c, const struct native_msrs *msr)
{
    TRY(native_require_bits(c, MSR_VMX_CR0_FIXED0, msr->vmx_cr0_fixed0, 0,
                            ~(CR0_AT_RESET | CR0_UNRESTRICTED)));
    TRY(native_require_bits(c, MSR_VMX_CR0_FIXED1, msr->vmx_cr0_fixed1, CR0_AT_RESET, 0));
    TRY(native_require_bits(c, MSR_VMX_CR4_FIXED0, msr->vmx_cr4_fixed0, 0, ~CR4_AT_RESET));
    return native_require_bits(c, MSR_VMX_CR4_FIXED1, msr->vmx_cr4_fixed1, CR4_AT_RESET, 0);
}

static void sample(struct lp *lp, struct native_msrs *msr)
{
    msr->vmx_basic = hw_rdmsr(lp, MSR_VMX_BASIC);
    msr->vmx_true_pinbased_ctls = hw_rdmsr(lp, MSR_VMX_TRUE_PINBASED_CTLS);
    msr->vmx_true_procbased_ctls = hw_rdmsr(lp, MSR_VMX_TRUE_PROCBASED_CTLS);
    msr->vmx_procbased_ctls2 = hw_rdmsr(lp, MSR_VMX_PROCBASED_CTLS2);
    msr->vmx_procbased_ctls3 = hw_rdmsr(lp, MSR_VMX_PROCBASED_CTLS3);
    msr->vmx_true_exit_ctls = hw_rdmsr(lp, MSR_VMX_TRUE_EXIT_CTLS);
    msr->vmx_true_entry_ctls = hw_rdmsr(lp, MSR_VMX_TRUE_ENTRY_CTLS);
    msr->vmx_misc = hw_rdmsr(lp, MSR_VMX_MISC);
    msr->vmx_ept_vpid_cap = hw_rdmsr(lp, MSR_VMX_EPT_VPID_CAP);
    msr->vmx_cr0_fixed0 = hw_rdmsr(lp, MSR_VMX_CR0_FIXED0);
    msr->vmx_cr0_fixed1 = hw_rdmsr(lp, MSR_VMX_CR0_FIXED1);
    msr->vmx_cr4_fixed0 = hw_rdmsr(lp, MSR_VMX_CR4_FIXED0);
    msr->vmx_cr4_fixed1 = hw_rdmsr(lp, MSR_VMX_CR4_FIXED1);
}

tdx_status native_survey_vmx(struct call *c)
{
    struct cpu_caps *caps = &c->global->caps;
    const struct native_msrs *msr = &caps->msr;

    sample(c->lp, &caps->msr);
    TRY(check_basic(c, msr->vmx_basic));
    TRY(choose_controls(c, &l1_needs, &caps->l1_controls));
    TRY(check_misc(c, msr->vmx_misc));
    TRY(native_require_bits(c, MSR_VMX_EPT_VPID_CAP, msr->vmx_ept_vpid_cap, EPT_CAP_NEEDED, 0));
    TRY(check_reset_state(c, msr));
    TRY(choose_controls(c, &l2_needs, &caps->l2_controls));

    /* The status names FIXED0, as Intel's does, although FIXED1 is at fault. */
    uint64_t missing = CR0_L1_CHOOSES & ~msr->vmx_cr0_fixed1;
    if (missing)
        return REFUSE(
            c, TDX_INCORRECT_MSR_VALUE | MSR_VMX_CR0_FIXED0,
            "IA32_VMX_CR0_FIXED1 forbids CR0 bits {x}, which an L2 VM must be free to set",
            missing);
    return TDX_SUCCESS;
}
