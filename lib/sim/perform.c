/* The path of every action: finding its LP, taking the turn, and keeping the reason for a failure.
 */
#include <inttypes.h>
#include <sched.h>
#include <time.h>

#include "sim/caller.h"
#include "sim/platform.h"
#include "sim/tasks.h"

#define EAGER_ATTEMPTS 100U /* Before a waiting thread starts to sleep. */

void turn_give_way(struct tdxsim *sim, unsigned attempt)
{
    if (sim->tasks)
        tasks_give_way(sim);
    else if (attempt < EAGER_ATTEMPTS)
        sched_yield();
    else
        nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
}

static enum tdxsim_result wait_for(struct tdxsim *sim, unsigned attempt, const char *what)
{
    if (sim->tasks && !tasks_wait(sim))
        return sim_fail(sim, TDXSIM_E_STATE, "deadlock: every task waits, this one for %s", what);
    if (!sim->tasks)
        turn_give_way(sim, attempt);
    return TDXSIM_OK;
}

enum tdxsim_result turn_take(struct tdxsim *sim, struct turn *turn, const char *what)
{
    for (unsigned attempt = 0; !turn_try(turn); attempt++) {
        if (turn_is_mine(turn))
            return sim_fail(sim, TDXSIM_E_STATE,
                            "%s is taken by a call that this thread has not finished", what);
        PASS(wait_for(sim, attempt, what));
    }
    return TDXSIM_OK;
}

enum tdxsim_result sim_check_lp(struct tdxsim *sim, uint64_t lp)
{
    if (likely(lp < sim->lp_count))
        return TDXSIM_OK;
    return sim_fail(sim, TDXSIM_E_ARGUMENT,
                    "there is no LP %" PRIu64 ": the platform has LPs 0 to %u", lp,
                    sim->lp_count - 1);
}

enum tdxsim_result sim_check_idle(struct tdxsim *sim, const char *what)
{
    for (unsigned i = 0; i < sim->lp_count; i++) {
        if (atomic_load_explicit(&sim->lps[i].turn.owner, memory_order_acquire))
            return sim_fail(sim, TDXSIM_E_STATE, "cannot %s while LP %u is in the middle of a call",
                            what, i);
    }
    return TDXSIM_OK;
}

static bool take_if_in_host(struct sim_lp *lp)
{
    if (!turn_try(&lp->turn))
        return false;
    if (!sim_lp_in_guest(lp))
        return true;
    turn_end(&lp->turn);
    return false;
}

static enum tdxsim_result take_any_lp(struct tdxsim *sim, unsigned *index)
{
    for (unsigned attempt = 0;; attempt++) {
        bool worth_waiting = false;

        for (*index = 0; *index < sim->lp_count; ++*index) {
            struct sim_lp *lp = &sim->lps[*index];

            if (!turn_try(&lp->turn))
                worth_waiting |= !turn_is_mine(&lp->turn);
            else if (sim_lp_in_guest(lp))
                turn_end(&lp->turn);
            else
                return TDXSIM_OK;
        }
        if (!worth_waiting)
            return sim_fail(sim, TDXSIM_E_STATE,
                            "no LP is free: each is in a guest or a held call");
        PASS(wait_for(sim, attempt, "a free LP"));
    }
}

APART static enum tdxsim_result wait_for_lp(struct tdxsim *sim, unsigned *lp)
{
    if (sim->tasks)
        tasks_point(sim);
    if (*lp == TDXSIM_ANY_LP)
        return take_any_lp(sim, lp);
    PASS(sim_check_lp(sim, *lp));
    return turn_take(sim, &sim->lps[*lp].turn, "the LP");
}

enum tdxsim_result sim_take_lp(struct tdxsim *sim, unsigned *lp)
{
    if (likely(!sim->tasks && *lp < sim->lp_count && turn_try(&sim->lps[*lp].turn)))
        return TDXSIM_OK;
    if (*lp == TDXSIM_ANY_LP && !sim->tasks && take_if_in_host(&sim->lps[0])) {
        *lp = 0;
        return TDXSIM_OK;
    }

    /* By way of a copy, so that the caller's number can stay in a register. */
    unsigned taken = *lp;
    enum tdxsim_result result = wait_for_lp(sim, &taken);
    *lp = taken;
    return result;
}

void sim_end_turn(struct tdxsim *sim, unsigned lp)
{
    turn_end(&sim->lps[lp].turn);
}

enum tdxsim_result sim_perform_in_turn(struct tdxsim *sim, struct action *action)
{
    if (unlikely(sim->watched))
        return watched_perform(sim, action);
    return sim_perform_bare(sim, action);
}

enum tdxsim_result sim_perform(struct tdxsim *sim, struct action *action)
{
    if (action_types[action->op].traits & TRAIT_NO_LP) {
        if (sim->tasks)
            tasks_point(sim);
        return sim_perform_in_turn(sim, action);
    }

    /* A guest function may look at its own LP, whose turn its thread has already. */
    if (action->lp < sim->lp_count && turn_is_mine(&sim->lps[action->lp].turn) &&
        sim->lps[action->lp].in_function)
        return sim_perform_in_turn(sim, action);

    PASS(sim_take_lp(sim, &action->lp));
    enum tdxsim_result result = sim_perform_in_turn(sim, action);
    sim_end_turn(sim, action->lp);
    return result;
}

enum tdxsim_result sim_perform_bare(struct tdxsim *sim, struct action *action)
{
    const struct action_type *type = &action_types[action->op];

    if (type->traits & TRAIT_NO_LP)
        return type->perform(sim, NULL, action);

    struct lp *lp = machine_lp(sim->machine, action->lp);
    enum tdxsim_result result = type->perform(sim, lp, action);
    /* SEAMCALLs and steps, which have registers, see to this themselves. */
    if (result != TDXSIM_OK && !action->regs)
        caller_remember(sim, lp, result);
    return result;
}
