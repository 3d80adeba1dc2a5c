/* CR0 and CR4: which bits a TD may have, and the writes that the CPU leaves to the module. */
#include "module/fatal.h"
#include "module/virt/config.h"
#include "module/virt/exits.h"
#include "module/virt/vmx_needs.h"
#include "module/vp/vcpu.h"

#define CR0_MACHINE_STATUS (CR0_PE | CR0_MP | CR0_EM | CR0_TS) /* What LMSW writes. */
#define CR0_UNSUPPORTED    (CR0_NW | CR0_CD | BITS(63, 32))
#define GPR_RSP            4

/* The bits of CR4 that turn on a feature which the TD lacks. */
static uint64_t cr4_absent(const struct td *td)
{
    uint64_t xfam = td->tdcs->xfam;
    uint64_t attributes = td->tdcs->attributes;

    return CR4_KL | (xfam & TDXSIM_XFAM_PK ? 0 : CR4_PKE) |
           (~xfam & TDXSIM_XFAM_CET ? CR4_CET : 0) | (xfam & TDXSIM_XFAM_ULI ? 0 : CR4_UINTR) |
           (attributes & TDXSIM_ATTR_PKS ? 0 : CR4_PKS) |
           (attributes & TDXSIM_ATTR_LASS ? 0 : CR4_LASS);
}

bool virt_cr4_allowed(const struct td *td, uint64_t cr4)
{
    return !(cr4 & cr4_absent(td));
}

uint64_t virt_l2_cr4_writable(const struct call *c, const struct td *td)
{
    const struct native_msrs *msr = &c->global->caps.msr;

    return CR4_L1_CHOOSES & msr->vmx_cr4_fixed1 & ~msr->vmx_cr4_fixed0 & ~cr4_absent(td);
}

static bool fits_cpu(uint64_t value, uint64_t fixed0, uint64_t fixed1)
{
    return (value & fixed0) == fixed0 && !(value & ~fixed1);
}

static bool cet_lacks_wp(uint64_t cr0, uint64_t cr4)
{
    return (cr4 & CR4_CET) && !(cr0 & CR0_WP);
}

static enum virt_verdict write_cr0(struct call *c, uint64_t value)
{
    const struct native_msrs *msr = &c->global->caps.msr;
    uint64_t needed = vcpu_vm(c->vcpu) == 0 ? CR0_NE | CR0_PE : CR0_NE;

    if (!fits_cpu(value, msr->vmx_cr0_fixed0 & ~CR0_UNRESTRICTED, msr->vmx_cr0_fixed1) ||
        ((value & CR0_PG) && !(value & CR0_PE)) ||
        cet_lacks_wp(value, hw_vmread(c->lp, VMCS_GUEST_CR4)))
        return VIRT_GP;
    if (!fits_cpu(value, needed, ~CR0_UNSUPPORTED))
        return VIRT_VE_UNSUPPORTED_FEATURE;
    hw_vmwrite(c->lp, VMCS_GUEST_CR0,
               (value & ~CR0_IGNORED) | (hw_vmread(c->lp, VMCS_GUEST_CR0) & CR0_IGNORED));
    return VIRT_DONE;
}

/* The real CR4.MCE stays set. Under REDUCE_VE the guest has one of its own, in the read shadow. */
static enum virt_verdict write_cr4_mce(struct call *c, uint64_t value)
{
    uint64_t shadow = hw_vmread(c->lp, VMCS_CR4_SHADOW);

    if ((value & ~shadow & CR4_MCE) && !td_has_flag(c->td, FLAG_MCE))
        return VIRT_GP;
    hw_vmwrite(c->lp, VMCS_CR4_SHADOW, (shadow & ~CR4_MCE) | (value & CR4_MCE));
    return VIRT_DONE;
}

static enum virt_verdict write_cr4(struct call *c, uint64_t value)
{
    const struct native_msrs *msr = &c->global->caps.msr;

    if (!fits_cpu(value, msr->vmx_cr4_fixed0 & ~CR4_VMXE, msr->vmx_cr4_fixed1) ||
        !virt_cr4_allowed(c->td, value) || cet_lacks_wp(hw_vmread(c->lp, VMCS_GUEST_CR0), value))
        return VIRT_GP;
    if (vcpu_vm(c->vcpu) == 0 && (c->td->tdcs->td_ctls & TD_CTLS_REDUCE_VE))
        return write_cr4_mce(c, value);
    return value & CR4_MCE ? VIRT_VE_UNSUPPORTED_FEATURE : VIRT_VE_CONFIG_PARAVIRT;
}

/* Whether an L2 VM would change, among `bits` of CR0 or CR4, one that L1 keeps for itself. */
static bool l1_owns_change(const struct vcpu *vcpu, unsigned cr, uint64_t value, uint64_t bits)
{
    const struct tdvps *tdvps = vcpu->tdvps;
    unsigned vm = vcpu_vm(vcpu);

    if (vm == 0)
        return false;
    if (cr == 0)
        return (value ^ tdvps->shadow_cr0_read_shadow[vm]) & tdvps->shadow_cr0_guest_host_mask[vm] &
               bits;
    return (value ^ tdvps->shadow_cr4_read_shadow[vm]) & tdvps->shadow_cr4_guest_host_mask[vm] &
           bits;
}

/* LMSW can enter protected mode, but not leave it. */
static enum virt_verdict load_machine_status(struct call *c, uint64_t value)
{
    uint64_t cr0 = hw_vmread(c->lp, VMCS_GUEST_CR0);

    if (l1_owns_change(c->vcpu, 0, value, CR0_MACHINE_STATUS))
        return VIRT_EXIT_TO_L1;
    module_require(c, vcpu_vm(c->vcpu) != 0 || (cr0 & CR0_PE), 280, "L1 is in real mode");
    hw_vmwrite(c->lp, VMCS_GUEST_CR0,
               (cr0 & ~CR0_MACHINE_STATUS) | (cr0 & CR0_PE) | (value & CR0_MACHINE_STATUS));
    return VIRT_DONE;
}

enum virt_verdict virt_cr_access(struct call *c, uint64_t qualification)
{
    uint64_t access = field_get(qualification, CR_QUAL_ACCESS);
    unsigned cr = (unsigned)field_get(qualification, CR_QUAL_NUMBER);
    uint64_t gpr = field_get(qualification, CR_QUAL_GPR);

    if (access == CR_ACCESS_LMSW)
        return load_machine_status(c, field_get(qualification, CR_QUAL_LMSW_DATA));
    if (access != CR_ACCESS_MOV_TO || (cr != 0 && cr != 4))
        return vcpu_vm(c->vcpu) == 0 ? VIRT_UNEXPECTED : VIRT_EXIT_TO_L1;

    uint64_t value = gpr == GPR_RSP ? hw_vmread(c->lp, VMCS_GUEST_RSP) : c->in.gpr[gpr];
    if (l1_owns_change(c->vcpu, cr, value, UINT64_MAX))
        return VIRT_EXIT_TO_L1;
    return cr == 0 ? write_cr0(c, value) : write_cr4(c, value);
}
