/* RDMSR and WRMSR in a TD, by the rules of abi-tables/msrs.json. */
#include "abi/msrs.h"
#include "cpu/vmx_defs.h"
#include "module/fatal.h"
#include "module/virt/cpuid.h"
#include "module/virt/msr.h"
#include "module/vp/vcpu.h"

static const struct abi_msr_access *find_access(uint32_t msr, bool write)
{
    size_t low = 0;
    size_t high = ABI_MSR_RULES;

    while (low < high) {
        size_t middle = (low + high) / 2;
        const struct abi_msr_rule *rule = &abi_msr_rules[middle];

        if (msr < rule->first)
            high = middle;
        else if (msr > rule->last)
            low = middle + 1;
        else
            return write ? &rule->write : &rule->read;
    }
    return &abi_msr_unlisted;
}

static bool is_event_select(uint32_t msr)
{
    return msr - MSR_PERFEVTSEL0 < VCPU_GP_COUNTERS;
}

static _Noreturn void impossible_exit(struct call *c, uint32_t msr, bool write)
{
    unsigned id = 103;

    if (is_event_select(msr))
        id = write ? 276 : 279;
    else if (msr == MSR_PERF_CAPABILITIES && !write)
        id = 104;
    module_fatal_vm_exit(c, id, "a VM exit for an MSR that the bitmaps let through", c->td->hpa,
                         vcpu_vm(c->vcpu), write ? EXIT_WRMSR : EXIT_RDMSR, msr);
}

/* Gives VIRT_DONE, with the rule, for an access that the module is to carry out. */
static enum virt_verdict admit(struct call *c, uint32_t msr, bool write,
                               const struct abi_msr_access **access)
{
    if (!msr_is_in_bitmaps(msr))
        return VIRT_VE_NON_CONFIG_PARAVIRT;
    if (vcpu_vm(c->vcpu) != 0 && msr_is_trapped_by_l1(c, msr, write))
        return VIRT_EXIT_TO_L1;

    uint64_t flags = virt_flags(c, c->td);
    *access = find_access(msr, write);
    if (flags_hold(flags, (*access)->direct_if))
        impossible_exit(c, msr, write);
    if (flags_hold(flags, (*access)->ve_if))
        return VIRT_VE_CONFIG_PARAVIRT;
    if ((*access)->otherwise == ABI_MSR_VE)
        return VIRT_VE_NON_CONFIG_PARAVIRT;
    if ((*access)->otherwise == ABI_MSR_GP || (is_event_select(msr) && !(flags & FLAG_PERFMON)))
        return VIRT_GP;
    return VIRT_DONE;
}

/* False if this VM has no such MSR after all. */
static bool read_emulated(struct call *c, uint32_t msr, uint64_t *value)
{
    const struct cpu_caps *caps = &c->global->caps;
    const struct tdcs *tdcs = c->td->tdcs;

    switch (msr) {
    case MSR_SMI_COUNT:
        *value = c->vcpu->tdvps->msr_smi_count;
        return true;
    case MSR_XAPIC_DISABLE_STATUS:
        *value = XAPIC_LEGACY_DISABLED;
        return !caps->gnr_a0;
    case MSR_ARCH_CAPABILITIES:
        *value = tdcs->virtual_ia32_arch_capabilities;
        return true;
    case MSR_MISC_ENABLE:
        *value = c->vcpu->tdvps->ia32_misc_enable;
        return true;
    case MSR_DEBUGCTL:
        *value = hw_vmread(c->lp, VMCS_GUEST_DEBUGCTL) & ~DEBUGCTL_UNCORE_PMI;
        return true;
    case MSR_PERF_CAPABILITIES:
        *value = tdcs->attributes & TDXSIM_ATTR_PERFMON
                     ? caps->msr.perf_capabilities & ~PERF_CAPABILITIES_PEBS_TO_PT
                     : 0;
        return true;
    case MSR_X2APIC(APIC_ID):
        *value = virt_x2apic_id(c);
        return true;
    default:
        return vcpu_vm(c->vcpu) == 0 && msr_read_vmx(c->td, msr, value);
    }
}

enum virt_verdict virt_rdmsr(struct call *c)
{
    uint32_t msr = (uint32_t)c->in.rcx;
    const struct abi_msr_access *access = NULL;
    enum virt_verdict verdict = admit(c, msr, false, &access);
    uint64_t value = 0;

    if (verdict != VIRT_DONE)
        return verdict;
    /* On that stepping Intel's module completes the instruction without a result. */
    if (msr == MSR_ARCH_CAPABILITIES && c->global->caps.gnr_a0)
        return VIRT_DONE;

    if (access->otherwise == ABI_MSR_CONSTANT)
        value = access->value;
    else if (is_event_select(msr))
        value = msr_read_event_select(c, msr - MSR_PERFEVTSEL0);
    else if (!read_emulated(c, msr, &value))
        return c->td->tdcs->td_ctls & TD_CTLS_REDUCE_VE ? VIRT_GP : VIRT_VE_CONFIG_PARAVIRT;
    c->out->rax = (uint32_t)value;
    c->out->rdx = value >> 32;
    return VIRT_DONE;
}

enum virt_verdict virt_wrmsr(struct call *c)
{
    uint32_t msr = (uint32_t)c->in.rcx;
    uint64_t value = c->in.rdx << 32 | (uint32_t)c->in.rax;
    const struct abi_msr_access *access = NULL;
    enum virt_verdict verdict = admit(c, msr, true, &access);

    if (verdict != VIRT_DONE || access->otherwise == ABI_MSR_IGNORED)
        return verdict;
    if (is_event_select(msr))
        return msr_write_event_select(c, msr - MSR_PERFEVTSEL0, value);
    return msr_write_emulated(c, msr, value);
}
