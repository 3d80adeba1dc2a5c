/*
 * The pages that L1 names by GPA for an L2 VM: its register buffer and its virtual APIC. The VCPU
 * keeps their HPAs as a TLB would, and forgets them whenever the TLB is flushed for tracking.
 */
#include "module/l2/l2.h"
#include "module/mem/guest_access.h"

#define STATE_BYTES (offsetof(struct tdxsim_l2_state, interrupt_status) + sizeof(uint16_t))

static bool translate(struct call *c, uint64_t gpa, uint64_t *hpa, uint64_t *failed)
{
    uint64_t found;

    if (!gpa_resolve_private(c, c->td, gpa, &found)) {
        *failed = gpa;
        return false;
    }
    *hpa = found;
    return true;
}

bool l2_translate_state(struct call *c, unsigned vm, uint64_t *gpa)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    uint64_t *hpa = &tdvps->l2_enter_guest_state_hpa[vm];

    return *hpa != VCPU_NO_ADDRESS || translate(c, tdvps->l2_enter_guest_state_gpa[vm], hpa, gpa);
}

bool l2_translate_pages(struct call *c, unsigned vm, uint64_t *gpa)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    uint64_t *hpa = &tdvps->l2_vapic_hpa[vm];

    if (!l2_translate_state(c, vm, gpa))
        return false;
    if (*hpa != VCPU_NO_ADDRESS)
        return true;
    if (!translate(c, tdvps->l2_vapic_gpa[vm], hpa, gpa))
        return false;
    vmcs_put(c, VMCS_VIRTUAL_APIC_ADDR, *hpa);
    return true;
}

static uint64_t state_hpa(const struct vcpu *vcpu)
{
    return align_down(vcpu->tdvps->l2_enter_guest_state_hpa[vcpu_vm(vcpu)],
                      TDXSIM_L2_STATE_ALIGNMENT);
}

void l2_load_state(struct call *c)
{
    const struct tdxsim_l2_state *state = hw_map_ro(c->lp, state_hpa(c->vcpu), STATE_BYTES);

    c->vcpu->tdvps->gprs = state->regs;
    vmcs_put(c, VMCS_GUEST_RSP, state->regs.rsp);
    vmcs_put(c, VMCS_GUEST_RFLAGS, state->rflags);
    vmcs_put(c, VMCS_GUEST_RIP, state->rip);
    vmcs_put(c, VMCS_GUEST_SSP, state->ssp);
    vmcs_put(c, VMCS_GUEST_INTR_STATUS, state->interrupt_status);
}

void l2_store_state(struct call *c)
{
    struct tdxsim_l2_state *state = hw_map_rw(c->lp, state_hpa(c->vcpu), STATE_BYTES);

    state->regs = c->vcpu->tdvps->gprs;
    state->regs.rsp = vmcs_get(c, VMCS_GUEST_RSP);
    state->rflags = vmcs_get(c, VMCS_GUEST_RFLAGS);
    state->rip = vmcs_get(c, VMCS_GUEST_RIP);
    state->ssp = vmcs_get(c, VMCS_GUEST_SSP);
    state->interrupt_status = (uint16_t)vmcs_get(c, VMCS_GUEST_INTR_STATUS);
}
