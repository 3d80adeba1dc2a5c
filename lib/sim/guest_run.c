/*
 * A guest function runs on a fiber and steps the CPU itself. It suspends only when another party
 * runs next on the LP: the host after a TD exit, or another VM of its VCPU.
 */
#include "sim/guest_run.h"

#include <stdio.h>

#include <tdxsim/ghci.h>

#include "cpu/guest.h"
#include "sim/caller.h"
#include "sim/sized.h"
#include "sim/tasks.h"

#define MAX_NESTING 16U /* A real guest overflows its stack, and triple-faults. */

/* Each level of handlers has code of its own, so that the module sees the guest move on. */
#define HANDLER_RIP(nesting) (UINT64_C(0xffffffff80000000) + (nesting) * (64 * MIB))

#define CLEARED_BY_GATE (RFLAGS_IF | RFLAGS_TF | RFLAGS_NT | RFLAGS_RF)
#define ENDED_BY_IRET   (BLOCKING_BY_NMI | BLOCKING_BY_STI | BLOCKING_BY_MOV_SS)
#define SELECTOR_RPL    BITS(1, 0)

static const struct tdxsim_insn host_timer = {
    .size = sizeof(host_timer),
    .op = TDXSIM_OP_VMEXIT,
    .exit = {EXIT_EXTERNAL_INTERRUPT, INTR_INFO(INTR_TYPE_EXTERNAL, TDXSIM_TIMER_VECTOR)},
};

/* ---- Steps ---- */

static struct lp *own_lp(const struct tdxsim_guest *guest)
{
    return machine_lp(guest->sim->machine, guest->lp);
}

static enum tdxsim_result perform(struct tdxsim_guest *guest, struct action *action)
{
    if (unlikely(guest->sim->tasks))
        tasks_point(guest->sim);
    action->lp = guest->lp;
    return sim_perform_in_turn(guest->sim, action);
}

static enum tdxsim_result attempt(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                                  struct tdxsim_regs *regs)
{
    return perform(guest, &(struct action){.op = ACTION_STEP, .insn = insn, .regs = regs});
}

static bool keeps_running(enum tdxsim_result result)
{
    return result == TDXSIM_OK || result == TDXSIM_EVENT || result == TDXSIM_RETRY ||
           result == TDXSIM_HALTED;
}

/* If a step has given the LP to another, waits for this VM's next entry. Then updates `state`. */
static void follow(struct tdxsim_guest *guest, enum tdxsim_result result, struct tdxsim_regs *regs)
{
    if (!keeps_running(result)) {
        if (result >= TDXSIM_OK)
            *guest->visit->regs = *regs;
        guest->visit->result = result;
        fiber_suspend(guest->fiber);
        *regs = *guest->visit->regs;
    }
    seam_guest_state(own_lp(guest), &guest->state);
}

/* Has TDH.VP.ENTER return `error`. A TD exit comes first, so that the host can clean up. */
static void report_error(struct tdxsim_guest *guest, enum tdxsim_result error,
                         struct tdxsim_regs *regs)
{
    struct tdxsim_regs host = *regs;

    while (keeps_running(attempt(guest, &host_timer, &host)))
        continue;
    follow(guest, error, regs);
}

static enum tdxsim_result step(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                               struct tdxsim_regs *regs)
{
    enum tdxsim_result result = attempt(guest, insn, regs);

    if (unlikely(result < TDXSIM_OK) && own_lp(guest)->state.mode == LP_GUEST)
        report_error(guest, result, regs);
    else
        follow(guest, result, regs);
    return result;
}

/* ---- Events ---- */

/* Gives the field as it was. A VMCS that cannot be reached fails the next step, which says so. */
static uint64_t change_field(struct tdxsim_guest *guest, uint32_t field, uint64_t clear,
                             uint64_t set)
{
    struct action read = {.op = ACTION_GET_GUEST_FIELD, .arg = {field}};

    perform(guest, &read);

    uint64_t value = (read.value & ~clear) | set;

    if (value != read.value)
        perform(guest, &(struct action){.op = ACTION_SET_GUEST_FIELD, .arg = {field, value}});
    return read.value;
}

/* Gives the privilege level as it was. */
static unsigned change_cpl(struct tdxsim_guest *guest, unsigned cpl)
{
    uint64_t dpl = field_set(0, AR_DPL, cpl);
    unsigned old = field_get(change_field(guest, VMCS_GUEST_SS_AR, AR_DPL, dpl), AR_DPL);

    if (old != cpl) {
        change_field(guest, VMCS_GUEST_CS_AR, AR_DPL, dpl);
        change_field(guest, VMCS_GUEST_CS_SELECTOR, SELECTOR_RPL, cpl);
        change_field(guest, VMCS_GUEST_SS_SELECTOR, SELECTOR_RPL, cpl);
    }
    return old;
}

static void jump(struct tdxsim_guest *guest, uint64_t rip)
{
    perform(guest, &(struct action){.op = ACTION_SET_GUEST_FIELD, .arg = {VMCS_GUEST_RIP, rip}});
    guest->state.rip = rip;
}

static void triple_fault(struct tdxsim_guest *guest, unsigned vector, struct tdxsim_regs *regs)
{
    enum tdxsim_result result = attempt(
        guest, &TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit.reason = EXIT_TRIPLE_FAULT), regs);
    struct caller *caller = caller_self(guest->sim);

    if (caller)
        snprintf(caller->context, sizeof(caller->context),
                 "the guest function of VM %u took a triple fault: vector %u %s", guest->program.vm,
                 vector,
                 guest->nesting == MAX_NESTING ? "came with its handlers nested too deep"
                                               : "has no handler");
    follow(guest, result, regs);
}

static tdxsim_guest_handler *handler_for(const struct tdxsim_program *program, uint32_t event)
{
    if (field_get(event, INTR_TYPE) == INTR_TYPE_EXTERNAL ||
        field_get(event, INTR_TYPE) == INTR_TYPE_NMI)
        return program->on_interrupt;
    return (uint8_t)event == VECTOR_VE ? program->on_ve : program->on_exception;
}

/* INT n, INT1, INT3 and INTO: the handler returns to the instruction after them. */
static bool is_trap(uint32_t event)
{
    return field_get(event, INTR_TYPE) >= INTR_TYPE_SOFTWARE;
}

/* What an interrupt gate, the handler and its IRET do. `insn` is NULL between instructions. */
static void deliver(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                    struct tdxsim_regs *regs)
{
    uint32_t event = guest->state.event;
    tdxsim_guest_handler *handler = handler_for(&guest->program, event);
    struct tdxsim_insn decoded = TDXSIM_INSN(.op = TDXSIM_OP_BOUNDARY);
    struct tdxsim_frame frame = {(uint8_t)event, guest->state.error_code, guest->state.rip, 0, regs,
                                 &decoded};

    if (!handler || guest->nesting == MAX_NESTING) {
        triple_fault(guest, frame.vector, regs);
        return;
    }
    if (insn && is_trap(event))
        frame.rip += guest_insn_length(insn);
    else if (insn)
        decoded = *insn;
    decoded.length = guest_insn_length(&decoded);

    unsigned cpl = change_cpl(guest, 0);

    frame.rflags = change_field(guest, VMCS_GUEST_RFLAGS, CLEARED_BY_GATE, 0);
    jump(guest, HANDLER_RIP(guest->nesting++));
    guest->state.event = 0;
    handler(guest, &frame, guest->program.arg);
    guest->nesting--;

    change_field(guest, VMCS_GUEST_INTERRUPTIBILITY, ENDED_BY_IRET, 0);
    change_field(guest, VMCS_GUEST_RFLAGS, UINT64_MAX, frame.rflags);
    if (cpl != 0)
        change_cpl(guest, cpl);
    jump(guest, frame.rip);
}

/* ---- Instructions ---- */

/* One attempt, or the host's timer in its place; then the handlers of any event that it led to. */
static enum tdxsim_result advance(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                                  struct tdxsim_regs *regs)
{
    uint64_t rip = guest->state.rip;
    enum tdxsim_result result = TDXSIM_HALTED;

    if (++guest->visit->steps <= guest->program.time_slice)
        result = step(guest, insn, regs);
    /* Nothing else would ever wake a halted guest of a single-threaded test. */
    if (unlikely(result == TDXSIM_HALTED)) {
        guest->visit->steps = 0;
        step(guest, &host_timer, regs);
    }
    while (unlikely(guest->state.event))
        deliver(guest, guest->state.rip == rip ? insn : NULL, regs);
    return result;
}

/*
 * A CPU takes an event as soon as an instruction has let it in. So must this, before the function's
 * C looks at what the handler did.
 */
static void take_due_events(struct tdxsim_guest *guest, struct tdxsim_regs *regs)
{
    while (unlikely(guest_may_have_event(own_lp(guest))) &&
           advance(guest, &TDXSIM_INSN(.op = TDXSIM_OP_BOUNDARY), regs) != TDXSIM_OK)
        continue;
}

/* Copies the caller's instruction, which a program built for another release may size otherwise. */
static enum tdxsim_result adopt(struct tdxsim *sim, struct tdxsim_insn *own,
                                const struct tdxsim_insn *insn, const struct tdxsim_regs *regs)
{
    if (!insn || !regs)
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "a guest function passed NULL for an instruction or its registers");
    PASS(sim_sized_read(sim, own, sizeof(*own), insn, "tdxsim_insn"));
    own->size = sizeof(*own);
    return TDXSIM_OK;
}

void tdxsim_guest_exec(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                       struct tdxsim_regs *regs)
{
    struct tdxsim_insn own = {0};
    enum tdxsim_result result;

    if (!guest)
        return;
    if (!guest->visit || !turn_is_mine(&guest->sim->lps[guest->lp].turn)) {
        sim_fail(guest->sim, TDXSIM_E_STATE, "only a guest function itself may use its handle");
        return;
    }
    while ((result = adopt(guest->sim, &own, insn, regs)) != TDXSIM_OK)
        report_error(guest, result, &(struct tdxsim_regs){0});

    /* Whoever emulates the instruction, be it a handler, L1 or a debugger, moves RIP past it. */
    uint64_t rip = guest->state.rip;

    do {
        result = advance(guest, &own, regs);
        if (own.op == TDXSIM_OP_VMEXIT && result != TDXSIM_HALTED && result >= TDXSIM_OK)
            break;
    } while (result != TDXSIM_OK && guest->state.rip == rip);
    take_due_events(guest, regs);
}

/* ---- A function's life ---- */

/* An event that came with the first entry waits until its handler can run in 64-bit mode. */
static void boot(struct tdxsim_guest *guest)
{
    struct tdxsim_regs regs = guest->entry_regs = *guest->visit->regs;
    struct tdxsim_guest_state first;

    seam_guest_state(own_lp(guest), &first);
    change_cpl(guest, 0);
    while (step(guest, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs) != TDXSIM_OK)
        continue;
    guest->state.event = first.event;
    guest->state.error_code = first.error_code;
    while (guest->state.event)
        deliver(guest, NULL, &regs);
}

static void mark_finished(struct tdxsim_guest *guest)
{
    struct roster *roster = &guest->sim->roster;

    pthread_mutex_lock(&roster->mutex);
    guest->vcpu->facts.finished[guest->program.vm] = true;
    roster->version++;
    pthread_mutex_unlock(&roster->mutex);
}

static _Noreturn void halt_for_ever(struct tdxsim_guest *guest)
{
    change_cpl(guest, 0);
    tdxsim_guest_cli(guest);
    for (;;) {
        if (guest->program.vm)
            tdxsim_guest_hlt(guest);
        else
            tdxsim_guest_tdcall(
                guest,
                &(struct tdxsim_regs){.rcx = TDXSIM_GHCI_MASK, .r11 = TDXSIM_GHCI_HLT, .r12 = 1});
    }
}

void guest_run(void *guest)
{
    struct tdxsim_guest *own = guest;

    boot(own);
    if (!own->vcpu->facts.finished[own->program.vm]) {
        own->program.main(own, own->program.arg);
        mark_finished(own);
    }
    halt_for_ever(own);
}
