/* The MSRs whose writes the module checks bit by bit. */
#include "cpu/vmx_defs.h"
#include "module/virt/config.h"
#include "module/virt/msr.h"
#include "module/vp/vcpu.h"

#define DEBUGCTL_RESERVED (BITS(63, 16) | BITS(5, 3))

#define MISC_ENABLE_READ_ONLY                                                                      \
    (MISC_ENABLE_PERFMON | MISC_ENABLE_BTS_UNAVAILABLE | MISC_ENABLE_PEBS_UNAVAILABLE)
#define MISC_ENABLE_DEFINED                                                                        \
    (MISC_ENABLE_READ_ONLY | MISC_ENABLE_FAST_STRINGS | MISC_ENABLE_THERMAL_CONTROL |              \
     MISC_ENABLE_EST | MISC_ENABLE_MONITOR | MISC_ENABLE_LIMIT_CPUID | MISC_ENABLE_XTPR_DISABLE)

/* The CPU's own MSR is never touched. */
static enum virt_verdict write_misc_enable(const struct td *td, struct tdvps *tdvps, uint64_t value)
{
    uint64_t old = tdvps->ia32_misc_enable;

    if ((value & ~MISC_ENABLE_DEFINED) || ((value & MISC_ENABLE_EST) && !td_has_flag(td, FLAG_EST)))
        return VIRT_GP;
    if (((value ^ old) & MISC_ENABLE_MONITOR) || (value & MISC_ENABLE_LIMIT_CPUID))
        return VIRT_VE_UNSUPPORTED_FEATURE;
    if ((value & MISC_ENABLE_XTPR_DISABLE) && !td_has_flag(td, FLAG_XTPR))
        return VIRT_GP;
    tdvps->ia32_misc_enable = (value & ~MISC_ENABLE_READ_ONLY) | (old & MISC_ENABLE_READ_ONLY);
    return VIRT_DONE;
}

bool virt_set_misc_enable(const struct td *td, struct vcpu *vcpu, uint64_t value)
{
    return write_misc_enable(td, vcpu->tdvps, value) == VIRT_DONE;
}

static enum virt_verdict write_xss(struct call *c, uint64_t value)
{
    if (value & ~(c->global->caps.xss_supported & c->td->tdcs->xfam))
        return VIRT_GP;
    hw_wrmsr(c->lp, MSR_XSS, value);
    c->vcpu->tdvps->ia32_xss = value;
    return VIRT_DONE;
}

static enum virt_verdict write_debugctl(struct call *c, uint64_t value)
{
    uint64_t old = hw_vmread(c->lp, VMCS_GUEST_DEBUGCTL);

    if (value & DEBUGCTL_RESERVED)
        return VIRT_GP;
    /* Branch trace messages would go out on the bus. */
    if ((value & DEBUGCTL_TR) && !(value & DEBUGCTL_BTS))
        return VIRT_VE_UNSUPPORTED_FEATURE;
    if (((value & DEBUGCTL_FREEZE_IN_SMM) && !(c->td->tdcs->attributes & TDXSIM_ATTR_PERFMON)) ||
        ((value & DEBUGCTL_RTM_DEBUG) && !td_has_flag(c->td, FLAG_TSX)))
        return VIRT_GP;

    /* The uncore PMI is the host's. */
    hw_vmwrite(c->lp, VMCS_GUEST_DEBUGCTL,
               (value & ~DEBUGCTL_UNCORE_PMI) | (old & DEBUGCTL_UNCORE_PMI));

    /* Whether this instruction single-steps depends on the BTF that it started under. */
    if (((value ^ old) & DEBUGCTL_BTF) && (hw_vmread(c->lp, VMCS_GUEST_RFLAGS) & RFLAGS_TF))
        hw_vmwrite(c->lp, VMCS_GUEST_PENDING_DEBUG,
                   field_set(hw_vmread(c->lp, VMCS_GUEST_PENDING_DEBUG), PENDING_DEBUG_BS,
                             field_get(old, DEBUGCTL_BTF)));
    return VIRT_DONE;
}

static enum virt_verdict write_efer(struct call *c, uint64_t value)
{
    uint64_t old = hw_vmread(c->lp, VMCS_GUEST_EFER);
    uint64_t writable = vcpu_vm(c->vcpu) == 0 ? EFER_SCE : EFER_SCE | EFER_LME;

    if ((value ^ old) & ~(writable | EFER_LMA))
        return VIRT_VE_UNSUPPORTED_FEATURE;
    hw_vmwrite(c->lp, VMCS_GUEST_EFER, (old & ~writable) | (value & writable));
    return VIRT_DONE;
}

enum virt_verdict msr_write_emulated(struct call *c, uint32_t msr, uint64_t value)
{
    switch (msr) {
    case MSR_SMI_COUNT:
        c->vcpu->tdvps->msr_smi_count = value;
        return VIRT_DONE;
    case MSR_FEATURE_ENABLES:
        return value == 0 ? VIRT_DONE : VIRT_GP;
    case MSR_MISC_ENABLE:
        return write_misc_enable(c->td, c->vcpu->tdvps, value);
    case MSR_DEBUGCTL:
        return write_debugctl(c, value);
    case MSR_XSS:
        return write_xss(c, value);
    case MSR_EFER:
        return write_efer(c, value);
    default:
        return VIRT_GP;
    }
}
