/* The ways into SEAM root operation and out of it. */
#include <stdarg.h>
#include <stdio.h>

#include "cpu/apic.h"
#include "cpu/guest.h"
#include "cpu/host.h"
#include "cpu/vmx.h"
#include "mem/alone.h"
#include "seam/seamldr.h"
#include "seam/state.h"
#include "seam/unwind.h"

#define SEAMCALL_LENGTH    4
#define MAX_EXITS_IN_A_ROW 4096

const struct seam_core *seam_current_core(const struct lp *lp)
{
    return lp->machine->seam->state.core;
}

static void return_to_host(struct lp *lp)
{
    uint32_t signals = apic_signals(lp);

    lp->state.mode = LP_HOST;
    lp->state.vmcs_hpa = VMCS_NONE;
    if (unlikely(signals))
        apic_settle_in_host(lp, signals);
}

enum tdxsim_result seam_seamret(struct lp *lp)
{
    if (unlikely(lp->vmcs != &lp->state.transfer_vmcs))
        return vmx_fail(lp, VMX_ERROR_ENTRY_CONTROLS);
    return_to_host(lp);
    return TDXSIM_OK;
}

/* DEPARTURE: the LP goes back to the host. On hardware it stays in an unbreakable shutdown. */
RARE static enum tdxsim_result shut_down(struct lp *lp, enum tdxsim_result why)
{
    seam_shut_down(lp->machine->seam);
    return_to_host(lp);
    lp->seam->in_exception = false;
    return lp_finish(lp, why == TDXSIM_OK || why == TDXSIM_MC ? TDXSIM_SHUTDOWN : why);
}

void seam_core_shutdown(struct lp *lp)
{
    lp->state.mode = LP_SEAM_ROOT;
    lp->seam->failure = TDXSIM_SHUTDOWN;
}

void seam_core_fail(struct lp *lp, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vsnprintf(lp->error, sizeof(lp->error), format, args);
    va_end(args);
    lp->state.mode = LP_SEAM_ROOT;
    lp->seam->failure = TDXSIM_E_MODULE;
}

/* A function of its own, since a compiler keeps nothing in registers around an unwind point. */
APART static void enter_core(struct lp *lp, void (*entry)(struct lp *lp))
{
    mktme_port_catch_up(&lp->port);
    if (UNWIND_POINT(lp->seam->unwind) == 0)
        entry(lp);
}

RARE static void start_lp(struct lp *lp, const struct seam_state *state)
{
    lp->state.module_epoch = state->module_epoch;
    if (state->core->start_lp)
        enter_core(lp, state->core->start_lp);
}

/* Runs the module until the host or a guest has the LP. False if it stopped short of that. */
static bool run_module(struct lp *lp, const struct seam_state *state)
{
    struct seam_lp *own = lp->seam;

    if (likely(!lp->machine->observer.lock)) {
        own->context.alone = process_is_alone();
    } else {
        own->context.alone = false;
        own->context.lock_hints = true; /* For good: nobody stops listening. */
    }
    own->failure = TDXSIM_OK;
    if (lp->state.mode == LP_SEAM_ROOT) {
        if (unlikely(lp->state.module_epoch != state->module_epoch))
            start_lp(lp, state);
        enter_core(lp, state->core->seamcall);
    }
    while (lp->state.mode == LP_EXITING) {
        lp->state.mode = LP_SEAM_ROOT;
        if (unlikely(++lp->progress.vm_exits > MAX_EXITS_IN_A_ROW))
            lp_explain(lp, TDXSIM_SHUTDOWN, "{d} VM entries in a row each ended in a VM exit",
                       MAX_EXITS_IN_A_ROW, 0);
        else
            enter_core(lp, state->core->vm_exit);
    }
    return lp->state.mode != LP_SEAM_ROOT;
}

/* The CPU knows more of why the TD exits, such as the line that was poisoned, than the module can.
 */
APART static bool run_module_keeping_note(struct lp *lp)
{
    struct lp_note cause = lp->note;
    bool finished = run_module(lp, &lp->machine->seam->state);

    if (finished && lp->state.mode == LP_HOST)
        lp->note = cause;
    return finished;
}

static void give_registers(const struct lp *lp, struct tdxsim_regs *regs)
{
    uint64_t rsp = regs->rsp;

    *regs = lp->state.gprs;
    regs->rsp = rsp;
}

RARE static enum tdxsim_result refuse_seamcall(struct lp *lp)
{
    enum tdxsim_result result = host_check_kernel(lp);
    bool blocked = lp->state.host_mov_ss;

    if (result < TDXSIM_OK)
        return result;
    lp->state.host_mov_ss = false;
    if (!lp->state.vmx_on)
        return lp_explain(lp, TDXSIM_UD, "SEAMCALL needs VMX operation: VMXON comes first", 0, 0);
    if (result != TDXSIM_OK)
        return result;
    return lp_explain(lp, TDXSIM_GP,
                      blocked ? "SEAMCALL came in the shadow of MOV SS" : "SEAMRR is not enabled",
                      0, 0);
}

RARE static enum tdxsim_result vmfail(struct lp *lp, const struct seam_state *state)
{
    return lp_explain(lp, TDXSIM_VMFAIL_INVALID,
                      state->shut_down ? "SEAM has shut down, until the platform is reset"
                                       : "no TDX module is loaded, or one is being installed",
                      0, 0);
}

APART static enum tdxsim_result call_loader(struct lp *lp, struct tdxsim_regs *regs)
{
    enum tdxsim_result result = seamldr_call(lp, regs);

    return result == TDXSIM_MC ? shut_down(lp, result) : result;
}

static void exit_from_host(struct lp *lp, const struct tdxsim_regs *regs)
{
    struct vmcs *transfer = &lp->state.transfer_vmcs;
    uint32_t signals = apic_signals(lp);

    /* A machine check that came while the host ran is the host's, and must not hit the next TD. */
    if (unlikely(signals))
        apic_settle_in_host(lp, signals & (LP_SIGNAL_MC | LP_SIGNAL_MSMI));
    apic_end_host_interrupts(lp);
    lp->state.gprs = *regs;
    lp->state.mode = LP_SEAM_ROOT;
    vmx_load_transfer_vmcs(lp);
    vmcs_set(transfer, VMCS_EXIT_REASON, EXIT_SEAMCALL | EXIT_REASON_FROM_VMX_ROOT);
    vmcs_set(transfer, VMCS_EXIT_INSN_LENGTH, SEAMCALL_LENGTH);
}

enum tdxsim_result seam_seamcall(struct lp *lp, struct tdxsim_regs *regs)
{
    const struct seam_state *state = &lp->machine->seam->state;

    if (unlikely(lp->state.mode != LP_HOST || !lp->state.vmx_on || lp->state.host_cpl ||
                 lp->state.host_mov_ss || !lp->machine->seamrr.size))
        return refuse_seamcall(lp);
    lp->note.format = NULL;
    lp->progress = (struct lp_progress){0};
    if (unlikely(state->shut_down))
        return vmfail(lp, state);
    if (unlikely(regs->rax & SEAMLDR_LEAF))
        return call_loader(lp, regs);
    if (unlikely(!state->module_ready))
        return vmfail(lp, state);

    exit_from_host(lp, regs);
    if (unlikely(!run_module(lp, state)))
        return shut_down(lp, lp->seam->failure);
    give_registers(lp, regs);
    return lp_finish(lp, lp->state.mode == LP_HOST ? TDXSIM_OK : TDXSIM_ENTERED);
}

enum tdxsim_result seam_step(struct lp *lp, const struct tdxsim_insn *insn,
                             struct tdxsim_regs *regs)
{
    uint64_t vmcs_hpa = lp->state.vmcs_hpa;
    enum tdxsim_result result = guest_check_insn(lp, insn);

    if (likely(result == TDXSIM_OK))
        result = guest_attach(lp);
    if (unlikely(result != TDXSIM_OK))
        return result == TDXSIM_MC ? shut_down(lp, result) : result;
    lp->note.format = NULL;
    lp->progress = (struct lp_progress){0};
    lp->state.gprs = *regs;

    result = guest_step(lp, insn);
    if (lp->state.mode == LP_EXITING) {
        uint64_t rip = lp->state.guest_rip;

        if (unlikely(lp->note.format ? !run_module_keeping_note(lp)
                                     : !run_module(lp, &lp->machine->seam->state)))
            return shut_down(lp, lp->seam->failure);
        if (lp->state.mode == LP_HOST)
            result = TDXSIM_EXITED;
        else if (lp->state.vmcs_hpa != vmcs_hpa)
            result = TDXSIM_ENTERED;
        else if (lp->state.guest_rip != rip)
            result = TDXSIM_OK; /* The module emulated the instruction. */
    }
    give_registers(lp, regs);
    return lp_finish(lp, result == TDXSIM_RETRY && lp->progress.event ? TDXSIM_EVENT : result);
}

void seam_guest_state(const struct lp *lp, struct tdxsim_guest_state *state)
{
    state->vm = lp->state.guest_vm;
    state->rip = lp->state.guest_rip;
    state->event = lp->progress.event;
    state->error_code = lp->progress.error_code;
    state->vm_exits = lp->progress.vm_exits;
}
