/* The defence against a host that interrupts the guest after every instruction. */
#include "module/entropy.h"
#include "module/vp/stepping.h"
#include "module/vp/switch.h"

#define MAX_STEPS 32

/* For a TD whose instructions cannot be counted, more than either of these is progress. */
#define PROGRESS_BYTES 32
#define PROGRESS_TICKS 4096

#define PROGRESS_INSTRUCTIONS 2
#define HIGHEST_PRIORITY      15

static bool is_nmi(const struct vm_exit *exit)
{
    return basic_reason(exit) == EXIT_EXCEPTION_OR_NMI &&
           field_get(exit->intr_info, INTR_VECTOR) == VECTOR_NMI;
}

/* The exits whose timing the host can choose, and those of our own steps. */
static bool is_interruption(const struct vm_exit *exit)
{
    switch (basic_reason(exit)) {
    case EXIT_EXTERNAL_INTERRUPT:
    case EXIT_INIT:
    case EXIT_MONITOR_TRAP:
        return true;
    case EXIT_OTHER_SMI:
        return !(exit->qualification & SMI_QUAL_MSMI);
    default:
        return is_nmi(exit);
    }
}

APART static bool made_progress(struct call *c, const struct vp_stepping *stepping, uint64_t rip)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;

    if (td_has_perfmon(c->td)) {
        uint64_t distance = max_u64(rip, stepping->entry_rip) - min_u64(rip, stepping->entry_rip);

        return distance > PROGRESS_BYTES ||
               tdvps->last_exit_tsc - stepping->entry_tsc > PROGRESS_TICKS;
    }

    /* A string instruction retires only at its end, but counts RCX down on the way. */
    uint64_t retired = hw_rdmsr(c->lp, MSR_FIXED_CTR0);
    uint64_t progress = retired != 0 ? retired : stepping->entry_rcx - tdvps->rcx;
    return progress >= PROGRESS_INSTRUCTIONS;
}

static void send_to_self(struct call *c, enum icr_delivery delivery, uint64_t vector)
{
    uint64_t icr = field_set(vector, ICR_DELIVERY, delivery);

    hw_wrmsr(c->lp, MSR_X2APIC(APIC_ICR),
             field_set(icr, ICR_DESTINATION, hw_rdmsr(c->lp, MSR_X2APIC(APIC_ID))));
}

APART static tdx_status start(struct call *c, struct vp_stepping *stepping,
                              const struct vm_exit *exit)
{
    uint64_t random;

    if (!(hw_rdmsr(c->lp, MSR_APIC_BASE) & APIC_BASE_ENABLE))
        return REFUSE(c,
                      vp_exit_as(c, TDX_NON_RECOVERABLE_TD_WRONG_APIC_MODE, exit, exit->intr_info),
                      "the local APIC is disabled, so the single-step defence cannot work");
    if (!entropy_rdrand(c, &random))
        module_fatal(c, 178, "RDRAND failed in the single-step defence");

    stepping->active = true;
    stepping->steps_left = (uint8_t)(random % MAX_STEPS + 1);
    stepping->host_cr8 = hw_get(c->lp, HW_CR8);
    hw_set(c->lp, HW_CR8, HIGHEST_PRIORITY);
    /* The VM exit acknowledged the interrupt; make it pending again, behind that priority. */
    if (basic_reason(exit) == EXIT_EXTERNAL_INTERRUPT) {
        hw_wrmsr(c->lp, MSR_X2APIC(APIC_EOI), 0);
        send_to_self(c, ICR_FIXED, field_get(exit->intr_info, INTR_VECTOR));
    }
    vmcs_put_bits(c, VMCS_PROC_CONTROLS, PROC_MONITOR_TRAP_FLAG, true);
    return TDX_SUCCESS;
}

static bool has_breakpoint_at(struct call *c, uint64_t rip)
{
    static const enum hw_register addresses[] = {HW_DR0, HW_DR1, HW_DR2, HW_DR3};
    uint64_t dr7 = vmcs_get(c, VMCS_GUEST_DR7);

    for (unsigned i = 0; i < COUNT_OF(addresses); i++) {
        bool enabled = dr7 & (BITS(1, 0) << 2 * i);
        bool on_execution = !(dr7 & (BITS(19, 16) << 4 * i));

        if (enabled && on_execution && hw_get(c->lp, addresses[i]) == rip)
            return true;
    }
    return false;
}

/* A MOV SS shadow makes sure of one instruction, unless it would hide a debug event. */
APART static void shield_next_instruction(struct call *c, uint64_t rip)
{
    uint64_t pending = PENDING_DEBUG_ENABLED | PENDING_DEBUG_BS | PENDING_DEBUG_RTM;

    if ((vmcs_get(c, VMCS_GUEST_PENDING_DEBUG) & pending) || has_breakpoint_at(c, rip) ||
        (vmcs_get(c, VMCS_GUEST_INTERRUPTIBILITY) & BLOCKING_BY_STI))
        return;
    vmcs_update_single_step(c);
    vmcs_put_bits(c, VMCS_GUEST_INTERRUPTIBILITY, BLOCKING_BY_MOV_SS, true);
}

/* An SMI needs no sending: it stays pending through its VM exit. */
APART static void stop(struct call *c, struct vp_stepping *stepping, const struct vm_exit *exit)
{
    if (stepping->owes_nmi && !is_nmi(exit))
        send_to_self(c, ICR_NMI, 0);
    if (stepping->owes_init && basic_reason(exit) != EXIT_INIT)
        send_to_self(c, ICR_INIT, 0);
    hw_set(c->lp, HW_CR8, stepping->host_cr8);
    vmcs_put_bits(c, VMCS_PROC_CONTROLS, PROC_MONITOR_TRAP_FLAG, false);
    stepping->active = stepping->owes_nmi = stepping->owes_init = false;
}

/* So that the event that was held back does not start the defence again. */
static void feign_progress(struct call *c, struct vp_stepping *stepping)
{
    if (td_has_perfmon(c->td))
        stepping->entry_tsc = 0;
    else
        hw_wrmsr(c->lp, MSR_FIXED_CTR0, PROGRESS_INSTRUCTIONS);
}

tdx_status single_step_filter(struct call *c, const struct vm_exit *exit, bool *swallowed)
{
    struct vp_stepping *stepping = &c->local->vp.stepping;
    uint64_t rip = vmcs_get(c, VMCS_GUEST_RIP);

    *swallowed = false;
    if (rip != stepping->entry_rip)
        zero_step_reset(c->vcpu->tdvps);

    if (is_interruption(exit)) {
        if (!stepping->active) {
            if (made_progress(c, stepping, rip))
                return TDX_SUCCESS;
            TRY(start(c, stepping, exit));
        }
        stepping->owes_nmi |= is_nmi(exit);
        stepping->owes_init |= basic_reason(exit) == EXIT_INIT;
        if (stepping->steps_left > 0) {
            stepping->steps_left--;
            shield_next_instruction(c, rip);
            *swallowed = true;
            return TDX_SUCCESS;
        }
    }

    if (unlikely(stepping->active)) {
        stop(c, stepping, exit);
        *swallowed = basic_reason(exit) == EXIT_MONITOR_TRAP;
        if (*swallowed)
            feign_progress(c, stepping);
    }
    return TDX_SUCCESS;
}
