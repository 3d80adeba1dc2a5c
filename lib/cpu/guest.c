/* One step of a guest: time passes, then an event is taken or else an instruction runs. */
#include "cpu/guest.h"

#include <inttypes.h>

#include "cpu/apic.h"
#include "cpu/clock.h"
#include "cpu/guest_ops.h"
#include "cpu/mca.h"
#include "cpu/msr.h"
#include "cpu/vapic.h"

#define FIXED_CTR0_ENABLE BITS(1, 0)
#define DEBUG_TRAPS       (PENDING_DEBUG_BS | PENDING_DEBUG_ENABLED)

enum tdxsim_result guest_attach(struct lp *lp)
{
    if (unlikely(lp->state.mode != LP_GUEST))
        return lp_refuse(lp, TDXSIM_E_STATE, "LP %u is not in a guest: TDH.VP.ENTER comes first",
                         lp->index);
    lp->vmcs = mktme_map_rw(&lp->port, lp->state.vmcs_hpa, sizeof(*lp->vmcs));
    return likely(lp->vmcs) ? TDXSIM_OK : mca_consume(lp, false);
}

static enum tdxsim_result no_such_field(struct lp *lp, uint64_t field)
{
    return lp_refuse(lp, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " encodes no VMCS field", field);
}

enum tdxsim_result guest_read_field(struct lp *lp, uint64_t field, uint64_t *value)
{
    enum tdxsim_result result = guest_attach(lp);

    if (result != TDXSIM_OK)
        return result;
    return lp_finish(lp, vmcs_read(lp->vmcs, field, value) ? TDXSIM_OK : no_such_field(lp, field));
}

enum tdxsim_result guest_write_field(struct lp *lp, uint64_t field, uint64_t value)
{
    enum tdxsim_result result = guest_attach(lp);

    if (result != TDXSIM_OK)
        return result;
    if (!vmcs_write(lp->vmcs, field, value))
        result = no_such_field(lp, field);
    vmx_track_guest(lp);
    return lp_finish(lp, result);
}

static void count_instructions(struct lp *lp, uint64_t count)
{
    uint64_t *counter = msr_slot(lp, MSR_FIXED_CTR0);

    *counter = (*counter + count) & MSR_COUNTER_MASK;
}

static void pass_time(struct lp *lp)
{
    clock_tick(lp, lp->machine->pace.cycles);
    if ((vmcs_get(lp->vmcs, VMCS_GUEST_PERF_GLOBAL_CTRL) & PERF_GLOBAL_FIXED_CTR0) &&
        (msr_value(lp, MSR_FIXED_CTR_CTRL) & FIXED_CTR0_ENABLE))
        count_instructions(lp, lp->machine->pace.instructions);
}

static enum tdxsim_result exit_for_event(struct lp *lp, enum vmx_exit_reason reason, uint32_t event)
{
    vmx_exit(lp, reason, 0, 0);
    vmcs_set(lp->vmcs, VMCS_EXIT_INTR_INFO, event);
    return TDXSIM_RETRY;
}

/* The module has NMIs and interrupts exit, always, and so this does not look at those controls. */
static enum tdxsim_result take_signal(struct lp *lp, uint32_t signals)
{
    if (signals & (LP_SIGNAL_MC | LP_SIGNAL_MSMI)) {
        apic_clear(lp, LP_SIGNAL_MC);
        *msr_slot(lp, MSR_MCG_STATUS) |= MCG_STATUS_MCIP | MCG_STATUS_RIPV | MCG_STATUS_SEAM_NR;
        return lp_explain(lp, vmx_machine_check(lp), "a machine check was broadcast", 0, 0);
    }
    if (signals & LP_SIGNAL_SMI)
        return vmx_exit(lp, EXIT_OTHER_SMI, 0, 0); /* It stays pending for the host. */
    if (signals & LP_SIGNAL_INIT) {
        apic_clear(lp, LP_SIGNAL_INIT);
        return vmx_exit(lp, EXIT_INIT, 0, 0);
    }
    if (signals & LP_SIGNAL_NMI) {
        apic_clear(lp, LP_SIGNAL_NMI);
        return exit_for_event(lp, EXIT_EXCEPTION_OR_NMI, INTR_INFO(INTR_TYPE_NMI, VECTOR_NMI));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result take_interrupt(struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    unsigned vector = apic_next_vector(lp);
    enum tdxsim_result result;

    if (vector == 0)
        return TDXSIM_OK;
    apic_acknowledge(lp, vector);
    if (!(vmcs_get(vmcs, VMCS_PIN_CONTROLS) & PIN_POSTED_INTERRUPTS) ||
        vector != vmcs_get(vmcs, VMCS_POSTED_INTR_VECTOR))
        return exit_for_event(lp, EXIT_EXTERNAL_INTERRUPT, INTR_INFO(INTR_TYPE_EXTERNAL, vector));
    apic_eoi(lp);
    result = vapic_take_posted(lp);
    return result == TDXSIM_OK ? vapic_deliver(lp) : result;
}

static enum tdxsim_result take_debug_trap(struct lp *lp)
{
    uint64_t pending = vmcs_get(lp->vmcs, VMCS_GUEST_PENDING_DEBUG);

    if (!(pending & DEBUG_TRAPS))
        return TDXSIM_OK;
    vmcs_set(lp->vmcs, VMCS_GUEST_PENDING_DEBUG, 0);
    return vmx_raise(lp, VECTOR_DB, 0, pending & ~PENDING_DEBUG_ENABLED);
}

/* TDXSIM_OK if nothing comes before the next instruction. */
static enum tdxsim_result take_event(struct lp *lp)
{
    bool shadowed = vmcs_get(lp->vmcs, VMCS_GUEST_INTERRUPTIBILITY) & BLOCKING_BY_MOV_SS;
    enum tdxsim_result result = TDXSIM_OK;

    if (lp->state.trap_due)
        return vmx_exit(lp, EXIT_MONITOR_TRAP, 0, 0);
    if (!shadowed)
        result = take_signal(lp, apic_signals(lp));
    if (result == TDXSIM_OK && !shadowed)
        result = take_debug_trap(lp);
    if (result == TDXSIM_OK && vmx_exit_if_due(lp))
        result = TDXSIM_RETRY;
    if (result == TDXSIM_OK)
        result = vapic_deliver(lp);
    if (result == TDXSIM_OK && !shadowed)
        result = take_interrupt(lp);
    if (result == TDXSIM_OK && vmcs_get(lp->vmcs, VMCS_GUEST_ACTIVITY) != ACTIVITY_ACTIVE)
        result = TDXSIM_HALTED;
    return result;
}

static bool is_quiet(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;

    return !(apic_signals(lp) | lp->state.trap_due | vmx_awaits_exit(vmcs) |
             vmcs_get(vmcs, VMCS_GUEST_INTR_STATUS) | vmcs_get(vmcs, VMCS_GUEST_PENDING_DEBUG) |
             vmcs_get(vmcs, VMCS_GUEST_ACTIVITY));
}

bool guest_may_have_event(struct lp *lp)
{
    const struct vmcs *vmcs = mktme_map_ro(&lp->port, lp->state.vmcs_hpa, sizeof(*vmcs));
    bool may =
        vmcs &&
        (apic_signals(lp) || lp->state.trap_due || vmx_awaits_window(vmcs) ||
         (vmcs_get(vmcs, VMCS_GUEST_PENDING_DEBUG) & DEBUG_TRAPS) ||
         ((vmcs_get(vmcs, VMCS_GUEST_INTR_STATUS) & INTR_STATUS_RVI) && vmx_interrupts_open(vmcs)));

    mktme_release(&lp->port);
    return may;
}

/* No event comes between the parts of another's delivery, or of the change to 64-bit mode. */
static bool is_at_boundary(const struct tdxsim_insn *insn)
{
    return !insn->vectoring && insn->op != TDXSIM_OP_LONG_MODE;
}

static void report_vectoring(struct lp *lp, const struct tdxsim_insn *insn)
{
    if (lp->state.mode != LP_EXITING)
        return;
    vmcs_set(lp->vmcs, VMCS_IDT_VECTORING_INFO, insn->vectoring);
    vmcs_set(lp->vmcs, VMCS_IDT_VECTORING_ERROR_CODE, insn->vectoring_error_code);
}

static enum tdxsim_result force_exit(struct lp *lp, const struct tdxsim_insn *insn)
{
    clock_tick(lp, lp->machine->pace.cycles);
    count_instructions(lp, insn->exit.retired);
    vmx_exit(lp, insn->exit.reason, insn->exit.qualification, insn->length);
    vmcs_set(lp->vmcs, VMCS_EXIT_INTR_INFO, insn->exit.intr_info);
    return TDXSIM_RETRY;
}

enum tdxsim_result guest_step(struct lp *lp, const struct tdxsim_insn *insn)
{
    enum tdxsim_result result = TDXSIM_OK;

    if (unlikely(insn->op == TDXSIM_OP_VMEXIT)) {
        result = force_exit(lp, insn);
    } else {
        pass_time(lp);
        lp->progress.vectoring = insn->vectoring != 0;
        if (unlikely(!is_quiet(lp)) && is_at_boundary(insn))
            result = take_event(lp);
        if (likely(result == TDXSIM_OK))
            result = guest_execute(lp, insn);
    }
    if (unlikely(result == TDXSIM_MC))
        result = vmx_machine_check(lp);
    else if (unlikely(insn->vectoring) && result != TDXSIM_OK)
        report_vectoring(lp, insn);
    lp->state.guest_rip = vmcs_get(lp->vmcs, VMCS_GUEST_RIP);
    return result;
}
