/* The fields of L1's VMCS that are more than storage, and those that L2 VMs treat alike. */
#include "module/md/vmcs_fields.h"

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/hpa.h"
#include "module/mem/gpa.h"

#define NO_POSTED_VECTOR UINT16_MAX
#define CR3_RESERVED     (BITS(60, 52) | BIT(63))

/* ---- Control registers ---- */

static uint64_t with_lma(uint64_t efer, uint64_t cr0)
{
    return field_set(efer, EFER_LMA, (efer & EFER_LME) && (cr0 & CR0_PG));
}

tdx_status md_write_efer(struct call *c, struct md_element *e)
{
    e->value = with_lma(e->value, hw_vmread(c->lp, VMCS_GUEST_CR0));
    return TDX_SUCCESS;
}

/* No combination of bits is checked here. A bad one makes the next VM entry fail. */
tdx_status md_write_cr(struct call *c, struct md_element *e, struct cr_control control)
{
    uint64_t real = hw_vmread(c->lp, md_code(e));
    uint64_t changed = (e->value ^ control.shadow) & control.mask;

    if (changed)
        return REFUSE_VALUE(c, "bits {x} of CR{d} are the module's, and must stay as they read",
                            changed, md_code(e) == VMCS_GUEST_CR0 ? 0 : 4);
    e->value = (real & control.mask) | (e->value & ~control.mask);
    if (md_code(e) == VMCS_GUEST_CR0)
        hw_vmwrite(c->lp, VMCS_GUEST_EFER, with_lma(hw_vmread(c->lp, VMCS_GUEST_EFER), e->value));
    return TDX_SUCCESS;
}

static struct cr_control l1_control(struct call *c, const struct md_element *e)
{
    bool is_cr0 = md_code(e) == VMCS_GUEST_CR0;

    return (struct cr_control){hw_vmread(c->lp, is_cr0 ? VMCS_CR0_MASK : VMCS_CR4_MASK),
                               hw_vmread(c->lp, is_cr0 ? VMCS_CR0_SHADOW : VMCS_CR4_SHADOW)};
}

/* What migrates is the register as the guest sees it. A debugger reads the real one. */
tdx_status md_read_l1_cr(struct call *c, struct md_element *e)
{
    if (md_by_migration(e))
        e->value = cr_as_seen(e->value, l1_control(c, e));
    return TDX_SUCCESS;
}

tdx_status md_write_l1_cr0(struct call *c, struct md_element *e)
{
    return md_write_cr(c, e, l1_control(c, e));
}

/* The real CR4.MCE is always set. The shadow takes the guest's, even if the write then fails. */
tdx_status md_write_l1_cr4(struct call *c, struct md_element *e)
{
    struct cr_control control = l1_control(c, e);

    hw_vmwrite(c->lp, VMCS_CR4_SHADOW, (control.shadow & ~CR4_MCE) | (e->value & CR4_MCE));
    control.mask &= ~CR4_MCE;
    e->value |= CR4_MCE;
    return md_write_cr(c, e, control);
}

tdx_status md_write_cr3(struct call *c, struct md_element *e)
{
    uint64_t lam_bits = c->global->caps.lam ? CR3_LAM_U48 | CR3_LAM_U57 : 0;

    if ((e->value & CR3_RESERVED) || !gpa_is_private(e->td, e->value & ~lam_bits))
        return REFUSE_VALUE(c, "CR3 {x} does not hold a private GPA", e->value);
    return TDX_SUCCESS;
}

tdx_status md_write_debugctl(struct call *c, struct md_element *e)
{
    if ((e->value & (DEBUGCTL_TR | DEBUGCTL_BTS)) == DEBUGCTL_TR && !td_is_debug(e->td))
        return REFUSE_VALUE(c, "IA32_DEBUGCTL.TR without BTS would send branch messages out of a "
                               "TD that is not debuggable");
    e->value = (e->value & ~DEBUGCTL_UNCORE_PMI) | (c->local->debugctl & DEBUGCTL_UNCORE_PMI);
    return TDX_SUCCESS;
}

/* ---- Execution controls ---- */

tdx_status md_check_controls(struct call *c, const struct md_element *e, uint64_t capability)
{
    uint32_t required = (uint32_t)capability;
    uint32_t allowed = capability >> 32;
    uint32_t wrong = e->mask & ((~e->value & required) | (e->value & ~allowed));

    if (wrong)
        return REFUSE_VALUE(c, "the VMX capability {x} does not allow bits {x} of controls {x}",
                            capability, wrong, md_code(e));
    return TDX_SUCCESS;
}

tdx_status md_write_l1_proc2_controls(struct call *c, struct md_element *e)
{
    TRY(md_check_controls(c, e, c->global->caps.msr.vmx_procbased_ctls2));
    if ((e->value & PROC2_PML) &&
        (!td_is_debug(e->td) || (hw_vmread(c->lp, VMCS_PML_ADDR) & ADDRESS_UNSET)))
        return REFUSE_VALUE(c, "PML needs a debuggable TD, and the PML address written first");
    return TDX_SUCCESS;
}

tdx_status md_write_pin_controls(struct call *c, struct md_element *e)
{
    if (e->value & PIN_POSTED_INTERRUPTS) {
        if (hw_vmread(c->lp, VMCS_POSTED_INTR_VECTOR) == NO_POSTED_VECTOR)
            return REFUSE(c, TDX_TD_VMCS_FIELD_NOT_INITIALIZED | VMCS_POSTED_INTR_VECTOR,
                          "write the notification vector before enabling posted interrupts");
        if (hw_vmread(c->lp, VMCS_POSTED_INTR_DESC_ADDR) == NULL_PA)
            return REFUSE(c, TDX_TD_VMCS_FIELD_NOT_INITIALIZED | VMCS_POSTED_INTR_DESC_ADDR,
                          "write the descriptor's address before enabling posted interrupts");
    }
    e->vcpu->tdvps->shadow_pinbased_exec_ctls[0] = e->value;
    return TDX_SUCCESS;
}

tdx_status md_write_posted_vector(struct call *c, struct md_element *e)
{
    if (e->value > UINT8_MAX)
        return REFUSE_VALUE(c, "{d} is not an interrupt vector", e->value);
    e->vcpu->tdvps->shadow_posted_int_notification_vector = e->value;
    return TDX_SUCCESS;
}

tdx_status md_write_posted_descriptor(struct call *c, struct md_element *e)
{
    (void)c;
    e->vcpu->tdvps->shadow_pid_hpa[0] = e->value;
    return TDX_SUCCESS;
}

/* An L2 VM's VMCS gets it only once L1 has set L2_CTLS.ENABLE_SHARED_EPTP. */
tdx_status md_write_shared_eptp(struct call *c, struct md_element *e)
{
    struct tdvps *tdvps = e->vcpu->tdvps;

    (void)c;
    tdvps->shadow_shared_eptp[e->vm] = e->value;
    e->done = e->vm != 0 && !(tdvps->l2_ctls[e->vm] & L2_CTL_SHARED_EPTP);
    return TDX_SUCCESS;
}
