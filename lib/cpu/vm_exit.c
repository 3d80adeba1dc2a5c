/* VM exits, and the delivery of events to a guest. */
#include "cpu/apic.h"
#include "cpu/insn.h"
#include "cpu/msr.h"
#include "cpu/vmx.h"

#define DR6_CAUSES (PENDING_DEBUG_BREAKPOINTS | PENDING_DEBUG_BS)

/* The preemption timer counts down each time that one bit of the TSC changes. */
static uint64_t timer_ticks(struct lp *lp)
{
    return cpu_rdtsc(lp) >> field_get(msr_value(lp, MSR_VMX_MISC), VMX_MISC_TIMER_RATE);
}

void vmx_start_timer(struct lp *lp)
{
    lp->state.timer_deadline = timer_ticks(lp) + vmcs_get(lp->vmcs, VMCS_PREEMPTION_TIMER);
}

static uint64_t timer_left(struct lp *lp)
{
    return lp->state.timer_deadline - min_u64(lp->state.timer_deadline, timer_ticks(lp));
}

enum tdxsim_result vmx_exit(struct lp *lp, uint32_t reason, uint64_t qualification, uint32_t length)
{
    struct vmcs *vmcs = lp->vmcs;

    vmcs_set(vmcs, VMCS_EXIT_REASON, reason);
    vmcs_set(vmcs, VMCS_EXIT_QUALIFICATION, qualification);
    vmcs_set(vmcs, VMCS_EXIT_INSN_LENGTH, length);
    vmcs_set(vmcs, VMCS_EXIT_INSN_INFO, 0);
    vmcs_set(vmcs, VMCS_EXIT_INTR_INFO, 0);
    vmcs_set(vmcs, VMCS_EXIT_ERROR_CODE, 0);
    vmcs_set(vmcs, VMCS_IDT_VECTORING_INFO, 0);
    vmcs_set(vmcs, VMCS_IDT_VECTORING_ERROR_CODE, 0);
    vmcs_set(vmcs, VMCS_GUEST_PHYSICAL_ADDR, 0);
    vmcs_set(vmcs, VMCS_GUEST_LINEAR_ADDR, 0);
    if (unlikely(vmcs_get(vmcs, VMCS_EXIT_CONTROLS) & EXIT_CTL_SAVE_PREEMPTION_TIMER))
        vmcs_set(vmcs, VMCS_PREEMPTION_TIMER, timer_left(lp));
    lp->state.trap_due = false;
    lp->state.mode = LP_EXITING;
    return TDXSIM_RETRY;
}

/* DEPARTURE: there is no IDT to walk. The event is reported, and the caller runs the handler. */
enum tdxsim_result vmx_deliver(struct lp *lp, uint32_t event, uint32_t error_code)
{
    struct vmcs *vmcs = lp->vmcs;
    bool nmi = field_get(event, INTR_TYPE) == INTR_TYPE_NMI;

    lp->progress.event = event;
    lp->progress.error_code = error_code;
    vmcs_set(vmcs, VMCS_GUEST_ACTIVITY, ACTIVITY_ACTIVE);
    vmcs_change(vmcs, VMCS_GUEST_INTERRUPTIBILITY, BLOCKING_BY_STI | BLOCKING_BY_MOV_SS,
                nmi ? BLOCKING_BY_NMI : 0);
    /* The exit waits for the next step, so that the caller learns of the event first. */
    lp->state.trap_due = vmcs_get(vmcs, VMCS_PROC_CONTROLS) & PROC_MONITOR_TRAP_FLAG;
    return TDXSIM_RETRY;
}

static bool is_intercepted(const struct vmcs *vmcs, unsigned vector, uint32_t error_code)
{
    bool listed = vmcs_get(vmcs, VMCS_EXCEPTION_BITMAP) & BIT(vector);

    if (vector != VECTOR_PF)
        return listed;
    return listed == ((error_code & vmcs_get(vmcs, VMCS_PF_ERROR_MASK)) ==
                      vmcs_get(vmcs, VMCS_PF_ERROR_MATCH));
}

enum tdxsim_result vmx_raise(struct lp *lp, unsigned vector, uint32_t error_code,
                             uint64_t qualification)
{
    struct vmcs *vmcs = lp->vmcs;
    bool software = vector == VECTOR_BP || vector == VECTOR_OF;
    uint32_t event =
        INTR_INFO(software ? INTR_TYPE_SOFTWARE_EXCEPTION : INTR_TYPE_EXCEPTION, vector);

    if (vmx_vector_has_error_code(vector) && (vmcs_get(vmcs, VMCS_GUEST_CR0) & CR0_PE))
        event |= INTR_HAS_ERROR_CODE;
    else
        error_code = 0;
    if (is_intercepted(vmcs, vector, error_code)) {
        vmx_exit(lp, EXIT_EXCEPTION_OR_NMI, qualification, software ? 1 : 0);
        vmcs_set(vmcs, VMCS_EXIT_INTR_INFO, event);
        vmcs_set(vmcs, VMCS_EXIT_ERROR_CODE, error_code);
        return TDXSIM_RETRY;
    }
    if (vector == VECTOR_PF)
        lp->state.cr2 = qualification;
    if (vector == VECTOR_DB)
        lp->state.dr6 |= qualification & DR6_CAUSES;
    return vmx_deliver(lp, event, error_code);
}

enum tdxsim_result vmx_machine_check(struct lp *lp)
{
    if (!lp->machine->profile.msmi)
        return vmx_raise(lp, VECTOR_MC, 0, 0);
    /* The SMI stays pending until the LP has left SEAM. */
    atomic_fetch_or(&lp->state.apic.signals, LP_SIGNAL_MSMI);
    return vmx_exit(lp, EXIT_OTHER_SMI, SMI_QUAL_MSMI, 0);
}

bool vmx_exit_if_due(struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t proc = vmcs_get(vmcs, VMCS_PROC_CONTROLS);
    uint64_t blocking = vmcs_get(vmcs, VMCS_GUEST_INTERRUPTIBILITY);

    if ((vmcs_get(vmcs, VMCS_PIN_CONTROLS) & PIN_PREEMPTION_TIMER) && timer_left(lp) == 0)
        vmx_exit(lp, EXIT_PREEMPTION_TIMER, 0, 0);
    else if ((proc & PROC_NMI_WINDOW_EXITING) &&
             !(blocking & (BLOCKING_BY_NMI | BLOCKING_BY_MOV_SS)))
        vmx_exit(lp, EXIT_NMI_WINDOW, 0, 0);
    else if ((proc & PROC_INTR_WINDOW_EXITING) && vmx_interrupts_open(vmcs))
        vmx_exit(lp, EXIT_INTERRUPT_WINDOW, 0, 0);
    return lp->state.mode == LP_EXITING;
}
