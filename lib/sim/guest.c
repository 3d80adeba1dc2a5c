/* Attaching guest functions to VCPUs, and running them for the length of a TDH.VP.ENTER. */
#include "sim/guest.h"

#include <inttypes.h>
#include <stdlib.h>

#include "sim/guest_run.h"
#include "sim/sized.h"

#define DEFAULT_STACK MIB
#define MINIMUM_STACK (256 * KIB) /* The module runs on it too. */
#define DEFAULT_SLICE 100000U

static struct tdxsim_guest *create(struct tdxsim *sim, struct roster_vcpu *vcpu, unsigned vm)
{
    struct tdxsim_guest *guest = malloc(sizeof(*guest));

    if (!guest)
        return NULL;
    *guest = (struct tdxsim_guest){.sim = sim, .vcpu = vcpu, .program = vcpu->facts.programs[vm]};
    guest->fiber = fiber_create(guest_run, guest, guest->program.stack_size);
    if (!guest->fiber) {
        free(guest);
        return NULL;
    }
    /* While a function is under way the roster differs from every snapshot. */
    sim->roster.version++;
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
    (*guest)->visit = visit;
    (*guest)->lp = visit->lp;
    fiber_resume((*guest)->fiber);
    (*guest)->visit = NULL;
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
    return guest ? guest->lp : TDXSIM_ANY_LP;
}
