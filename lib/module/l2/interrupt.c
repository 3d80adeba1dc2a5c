/*
 * Interrupts while an L2 VM runs. The CPU posts only to the VM that is running, so when L1's
 * notification arrives the module does for L1 what the CPU would have done.
 */
#include "module/l2/l2.h"

#define IRR_WORDS  8
#define IRR_STRIDE 4 /* In 32-bit words */

/* Moves the posted requests to L1's virtual APIC. Returns the highest vector among them, or 0. */
static uint64_t collect_requests(struct call *c)
{
    uint64_t hpa = align_down(c->vcpu->tdvps->shadow_pid_hpa[0], LINE_BYTES);
    struct vmx_posted_interrupts *posted = hw_map_rw(c->lp, hpa, sizeof(*posted));
    uint32_t *irr =
        vcpu_map(c, c->vcpu, TDVPS_VAPIC, APIC_IRR, IRR_WORDS * IRR_STRIDE * sizeof(*irr));
    uint64_t highest = 0;

    atomic_fetch_and(&posted->control, ~POSTED_ON);
    hw_wrmsr(c->lp, MSR_X2APIC(APIC_EOI), 0);
    for (unsigned i = 0; i < COUNT_OF(posted->requests); i++) {
        uint64_t requests = atomic_exchange(&posted->requests[i], 0);

        irr[2 * i * IRR_STRIDE] |= (uint32_t)requests;
        irr[(2 * i + 1) * IRR_STRIDE] |= (uint32_t)(requests >> 32);
        if (requests)
            highest = 64 * i + 63 - (unsigned)__builtin_clzll(requests);
    }
    return highest < VCPU_FIRST_VECTOR ? 0 : highest;
}

/* Returns whether L1 now has an interrupt that it could take. */
static bool post_to_l1(struct call *c)
{
    uint64_t posted = collect_requests(c);

    vcpu_load_vmcs(c, c->vcpu, 0);
    uint64_t status = vmcs_get(c, VMCS_GUEST_INTR_STATUS);
    uint64_t rvi = max_u64(posted, field_get(status, INTR_STATUS_RVI));
    vmcs_put(c, VMCS_GUEST_INTR_STATUS, field_set(status, INTR_STATUS_RVI, rvi));
    vcpu_load_vmcs(c, c->vcpu, vcpu_vm(c->vcpu));
    return interrupt_outranks(rvi, vcpu_ppr(c, c->vcpu, 0));
}

tdx_status l2_external_interrupt(struct call *c, const struct vm_exit *exit)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;

    if (!(tdvps->shadow_pinbased_exec_ctls[0] & PIN_POSTED_INTERRUPTS) ||
        field_get(exit->intr_info, INTR_VECTOR) != tdvps->shadow_posted_int_notification_vector)
        return vp_pass_event_to_host(c, exit);
    if (post_to_l1(c))
        return l2_exit_to_l1(c, TDX_L2_EXIT_PENDING_INTERRUPT, exit, 0);
    vp_interrupted(c);
    return TDX_SUCCESS;
}
