/*
 * A guest function runs on a fiber and steps the CPU itself. It suspends only when another party
 * runs next on the LP: the host after a TD exit, or another VM of its VCPU.
 */
#include "sim/guest.h"

#include <inttypes.h>
#include <stdlib.h>

#include <tdxsim/ghci.h>

#include "cpu/guest.h"
#include "sim/fiber.h"
#include "sim/platform.h"
#include "sim/sized.h"
#include "sim/tasks.h"

#define DEFAULT_STACK MIB
#define MINIMUM_STACK (256 * KIB) /* The module runs on it too. */
#define DEFAULT_SLICE 100000U
#define MAX_NESTING   16U /* Of handlers. A real guest overflows its stack, and triple-faults. */

/* One TDH.VP.ENTER, as the functions that run during it hand the LP from one to the next. */
struct visit {
    unsigned lp;
    struct tdxsim_regs *regs;
    enum tdxsim_result result;
    uint32_t steps;
};

struct tdxsim_guest {
    struct tdxsim *sim;
    struct roster_vcpu *vcpu;
    struct tdxsim_program program;
    struct fiber *fiber;
    struct visit *visit;
    struct tdxsim_regs entry_regs;
    struct tdxsim_guest_state state;
    unsigned nesting;
};

static void look_around(struct tdxsim_guest *guest)
{
    seam_guest_state(machine_lp(guest->sim->machine, guest->visit->lp), &guest->state);
}

static enum tdxsim_result perform(struct tdxsim_guest *guest, struct action *action)
{
    if (unlikely(guest->sim->tasks))
        tasks_point(guest->sim);
    action->lp = guest->visit->lp;
    return sim_perform_in_turn(guest->sim, action);
}

/* Hands the LP over with `result`, and comes back at this VM's next entry. */
static void leave(struct tdxsim_guest *guest, enum tdxsim_result result, struct tdxsim_regs *regs)
{
    if (result >= TDXSIM_OK)
        *guest->visit->regs = *regs;
    guest->visit->result = result;
    fiber_suspend(guest->fiber);
    *regs = *guest->visit->regs;
}

/* One attempt at an instruction. Afterwards `state` says where the guest stands. */
static enum tdxsim_result step(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                               struct tdxsim_regs *regs)
{
    enum tdxsim_result result =
        perform(guest, &(struct action){.op = ACTION_STEP, .insn = insn, .regs = regs});

    if (result != TDXSIM_OK && result != TDXSIM_EVENT && result != TDXSIM_RETRY &&
        result != TDXSIM_HALTED)
        leave(guest, result, regs);
    look_around(guest);
    return result;
}

static void force_exit(struct tdxsim_guest *guest, uint32_t reason, uint32_t intr_info,
                       struct tdxsim_regs *regs)
{
    step(guest,
         &TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit = {.reason = reason, .intr_info = intr_info}),
         regs);
}

static uint64_t access_field(struct tdxsim_guest *guest, enum action_op op, uint32_t field,
                             uint64_t value)
{
    struct action action = {.op = op, .arg = {field, value}};

    /* A VMCS that cannot be reached fails the next step, which reports it. */
    perform(guest, &action);
    return action.value;
}

static tdxsim_guest_handler *handler_for(const struct tdxsim_program *program, uint32_t event)
{
    if (field_get(event, INTR_TYPE) == INTR_TYPE_EXTERNAL ||
        field_get(event, INTR_TYPE) == INTR_TYPE_NMI)
        return program->on_interrupt;
    return (uint8_t)event == VECTOR_VE ? program->on_ve : program->on_exception;
}

/* What an interrupt gate, the handler and its IRET do. */
static void deliver(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                    struct tdxsim_regs *regs)
{
    uint32_t event = guest->state.event;
    tdxsim_guest_handler *handler = handler_for(&guest->program, event);
    struct tdxsim_frame frame = {
        (uint8_t)event, guest->state.error_code, guest->state.rip, 0, regs, insn};

    if (!handler || guest->nesting == MAX_NESTING) {
        force_exit(guest, EXIT_TRIPLE_FAULT, 0, regs);
        return;
    }

    frame.rflags = access_field(guest, ACTION_GET_GUEST_FIELD, VMCS_GUEST_RFLAGS, 0);
    access_field(guest, ACTION_SET_GUEST_FIELD, VMCS_GUEST_RFLAGS, frame.rflags & ~RFLAGS_IF);
    guest->state.event = 0;
    guest->nesting++;
    handler(guest, &frame, guest->program.arg);
    if (field_get(event, INTR_TYPE) == INTR_TYPE_NMI)
        tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = TDXSIM_OP_IRET), regs);
    guest->nesting--;
    access_field(guest, ACTION_SET_GUEST_FIELD, VMCS_GUEST_RFLAGS, frame.rflags);
    access_field(guest, ACTION_SET_GUEST_FIELD, VMCS_GUEST_RIP, frame.rip);
    guest->state.rip = frame.rip;
}

/* Runs handlers until no event is waiting. `insn` is the instruction at `rip`. */
static void take_events(struct tdxsim_guest *guest, const struct tdxsim_insn *insn, uint64_t rip,
                        struct tdxsim_regs *regs)
{
    while (guest->state.event) {
        struct tdxsim_insn decoded =
            guest->state.rip == rip ? *insn : TDXSIM_INSN(.op = TDXSIM_OP_NOP);

        decoded.length = guest_insn_length(&decoded);
        deliver(guest, &decoded, regs);
    }
}

void tdxsim_guest_exec(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                       struct tdxsim_regs *regs)
{
    if (!guest)
        return;
    while (!insn || !regs || insn->size != sizeof(*insn))
        leave(guest,
              sim_fail(guest->sim, TDXSIM_E_ARGUMENT,
                       "a guest function passed no registers, or an instruction not made by "
                       "TDXSIM_INSN()"),
              &(struct tdxsim_regs){0});

    uint64_t rip = guest->state.rip;
    enum tdxsim_result result = TDXSIM_OK;
    do {
        /* Nothing else would ever wake a halted guest of a single-threaded test. */
        if (result == TDXSIM_HALTED || ++guest->visit->steps > guest->program.time_slice) {
            guest->visit->steps = 0;
            force_exit(guest, EXIT_EXTERNAL_INTERRUPT,
                       INTR_INFO(INTR_TYPE_EXTERNAL, TDXSIM_TIMER_VECTOR), regs);
            result = TDXSIM_RETRY;
        } else {
            result = step(guest, insn, regs);
        }
        take_events(guest, insn, rip, regs);
    } while (result != TDXSIM_OK && guest->state.rip == rip);
}

static void mark_finished(struct tdxsim_guest *guest)
{
    struct roster *roster = &guest->sim->roster;

    pthread_mutex_lock(&roster->mutex);
    guest->vcpu->facts.finished[guest->program.vm] = true;
    roster->version++;
    pthread_mutex_unlock(&roster->mutex);
}

static void run(void *arg)
{
    struct tdxsim_guest *guest = arg;
    struct tdxsim_regs regs = guest->entry_regs = *guest->visit->regs;
    const struct tdxsim_insn boot = TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE);

    look_around(guest);
    take_events(guest, &boot, guest->state.rip, &regs);
    tdxsim_guest_exec(guest, &boot, &regs);
    if (!guest->vcpu->facts.finished[guest->program.vm]) {
        guest->program.main(guest, guest->program.arg);
        mark_finished(guest);
    }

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

static struct tdxsim_guest *create(struct tdxsim *sim, struct roster_vcpu *vcpu, unsigned vm)
{
    struct tdxsim_guest *guest = malloc(sizeof(*guest));

    if (!guest)
        return NULL;
    *guest = (struct tdxsim_guest){.sim = sim, .vcpu = vcpu, .program = vcpu->facts.programs[vm]};
    guest->fiber = fiber_create(run, guest, guest->program.stack_size);
    if (!guest->fiber) {
        free(guest);
        return NULL;
    }
    return guest;
}

void guest_free(struct tdxsim_guest *guest)
{
    if (guest)
        fiber_free(guest->fiber);
    free(guest);
}

/* Runs the function of the VM that has just been entered. False if it has none. */
static bool resume(struct tdxsim *sim, struct roster_vcpu *vcpu, struct visit *visit)
{
    struct tdxsim_guest_state state;

    seam_guest_state(machine_lp(sim->machine, visit->lp), &state);
    if (state.vm >= MAX_VMS || !vcpu->facts.programs[state.vm].main)
        return false;

    struct tdxsim_guest **guest = &vcpu->guests[state.vm];
    if (!*guest)
        *guest = create(sim, vcpu, state.vm);
    if (!*guest) {
        visit->result = sim_out_of_memory(sim);
        return false;
    }
    /* While a function is under way the roster differs from every snapshot. */
    if (!(*guest)->visit)
        sim->roster.version++;
    (*guest)->visit = visit;
    fiber_resume((*guest)->fiber);
    return true;
}

enum tdxsim_result guest_follow(struct tdxsim *sim, const struct action *action)
{
    struct sim_lp *own = &sim->lps[action->lp];
    struct visit visit = {action->lp, action->regs, TDXSIM_ENTERED};

    if (!atomic_load_explicit(&sim->roster.has_programs, memory_order_relaxed))
        return TDXSIM_ENTERED;
    struct roster_vcpu *vcpu =
        roster_find_running(&sim->roster, own->vcpu & ~VCPU_RUNNING, &own->hint);
    if (!vcpu)
        return TDXSIM_ENTERED;

    /* The module lets another LP in at the TD exit, a moment before the fiber has suspended. */
    for (unsigned attempt = 0; atomic_exchange(&vcpu->in_use, true); attempt++)
        turn_give_way(sim, attempt);
    own->in_function = true;
    while (visit.result == TDXSIM_ENTERED && resume(sim, vcpu, &visit))
        continue;
    own->in_function = false;
    vcpu->in_use = false;
    return visit.result == TDXSIM_EXITED && action->op == ACTION_SEAMCALL ? TDXSIM_OK
                                                                          : visit.result;
}

static enum tdxsim_result replace(struct tdxsim *sim, uint64_t tdvpr,
                                  const struct tdxsim_program *program)
{
    struct roster *roster = &sim->roster;
    enum tdxsim_result result = TDXSIM_OK;

    if (program->vm >= MAX_VMS)
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "there is no VM %u: L1 is 0, and the L2 VMs are 1 to 3", program->vm);

    pthread_mutex_lock(&roster->mutex);
    struct roster_vcpu *vcpu = roster_find(roster, tdvpr);
    if (!vcpu) {
        result = sim_fail(sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is not the TDVPR page of a VCPU",
                          tdvpr);
    } else if (atomic_exchange(&vcpu->in_use, true)) {
        result = sim_fail(sim, TDXSIM_E_STATE,
                          "the VCPU at 0x%" PRIx64 " is running a guest function", tdvpr);
    } else {
        guest_free(vcpu->guests[program->vm]);
        vcpu->guests[program->vm] = NULL;
        vcpu->facts.programs[program->vm] = *program;
        vcpu->facts.finished[program->vm] = false;
        vcpu->in_use = false;
        roster->has_programs = true;
        roster->version++;
    }
    pthread_mutex_unlock(&roster->mutex);
    return result;
}

enum tdxsim_result tdxsim_guest_attach(struct tdxsim *sim, uint64_t tdvpr,
                                       const struct tdxsim_program *program)
{
    struct tdxsim_program own;

    NEED(sim, sim && program);
    PASS(sim_sized_read(sim, &own, sizeof(own), program, "tdxsim_program"));
    if (!own.main)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "the program has no main function");
    own.stack_size = own.stack_size ? max_u64(own.stack_size, MINIMUM_STACK) : DEFAULT_STACK;
    own.time_slice = own.time_slice ? own.time_slice : DEFAULT_SLICE;
    return replace(sim, tdvpr, &own);
}

enum tdxsim_result tdxsim_guest_detach(struct tdxsim *sim, uint64_t tdvpr, unsigned vm)
{
    NEED(sim, sim);
    return replace(sim, tdvpr, &TDXSIM_PROGRAM(.vm = vm));
}

bool tdxsim_guest_finished(struct tdxsim *sim, uint64_t tdvpr, unsigned vm)
{
    if (!sim || vm >= MAX_VMS)
        return false;

    pthread_mutex_lock(&sim->roster.mutex);
    const struct roster_vcpu *vcpu = roster_find(&sim->roster, tdvpr);
    bool finished = vcpu && vcpu->facts.finished[vm];
    pthread_mutex_unlock(&sim->roster.mutex);
    return finished;
}

const struct tdxsim_regs *tdxsim_guest_entry_regs(const struct tdxsim_guest *guest)
{
    return guest ? &guest->entry_regs : NULL;
}

struct tdxsim *tdxsim_guest_platform(const struct tdxsim_guest *guest)
{
    return guest ? guest->sim : NULL;
}

unsigned tdxsim_guest_lp(const struct tdxsim_guest *guest)
{
    return guest ? guest->visit->lp : TDXSIM_ANY_LP;
}
