#include "sim/hold.h"

#include <stdlib.h>

#include <tdxsim/race.h>

#include "sim/check/check.h"
#include "sim/fiber.h"
#include "sim/guest.h"
#include "sim/image.h"
#include "sim/platform.h"
#include "sim/sized.h"

#define HOLD_STACK (256 * KIB)

struct hold {
    struct tdxsim *sim;
    struct fiber *fiber;
    struct hold_point point;
    struct action action;
    struct tdxsim_regs regs;
    struct tdxsim_insn insn;
    enum tdxsim_result result;
    bool finished;
};

static void run(void *arg)
{
    struct hold *hold = arg;

    hold->result = sim_perform_in_turn(hold->sim, &hold->action);
    hold->finished = true;
    fiber_suspend(hold->fiber);
}

static bool reached(struct hold_point *point, unsigned events, int event,
                    const struct hw_lock *lock)
{
    if (point->any_event)
        return events == point->nth;
    if (!point->nth || event != HW_LOCK_WON || (point->operand && point->operand != lock->operand))
        return false;
    return --point->nth == 0;
}

void hold_at_lock(struct tdxsim *sim, unsigned lp, int event, const struct hw_lock *lock)
{
    struct hold *hold = sim->lps[lp].hold;

    if (!reached(&hold->point, sim->lps[lp].lock_events, event, lock))
        return;
    watched_pause(sim, lp);
    fiber_suspend(hold->fiber);
    watched_resume(sim);
}

enum tdxsim_result hold_continue(struct tdxsim *sim, unsigned lp, struct tdxsim_regs *regs,
                                 struct hold_point point, bool *held)
{
    PASS(sim_check_lp(sim, lp));

    struct sim_lp *own = &sim->lps[lp];
    if (!turn_is_mine(&own->turn) || !own->hold)
        return sim_fail(sim, TDXSIM_E_STATE, "this thread holds no call on LP %u", lp);

    struct hold *hold = own->hold;
    hold->point = point;
    fiber_resume(hold->fiber);
    *held = !hold->finished;
    if (*held)
        return TDXSIM_OK;

    own->hold = NULL;
    enum tdxsim_result result =
        hold->result == TDXSIM_ENTERED ? guest_follow(sim, &hold->action) : hold->result;
    *regs = hold->regs;
    fiber_free(hold->fiber);
    free(hold);
    sim_end_turn(sim, lp);
    return result;
}

enum tdxsim_result hold_start(struct tdxsim *sim, const struct action *action,
                              struct hold_point point, bool *held)
{
    unsigned lp = action->lp;

    *held = false;
    PASS(sim_check_lp(sim, lp));
    PASS(sim_take_lp(sim, &lp));

    struct hold *hold = malloc(sizeof(*hold));
    struct fiber *fiber = hold ? fiber_create(run, hold, HOLD_STACK) : NULL;
    if (!fiber) {
        free(hold);
        sim_end_turn(sim, lp);
        return sim_out_of_memory(sim);
    }

    *hold = (struct hold){.sim = sim, .fiber = fiber, .action = *action, .regs = *action->regs};
    hold->action.regs = &hold->regs;
    if (action->insn) {
        hold->insn = *action->insn;
        hold->action.insn = &hold->insn;
    }
    sim->lps[lp].hold = hold;
    check_before_hold(sim, action);
    sim_start_watching(sim, true);
    return hold_continue(sim, lp, action->regs, point, held);
}

void holds_finish(struct tdxsim *sim)
{
    struct tdxsim_regs regs;
    bool held;

    /* No guest function is to start on the way out. */
    sim->roster.has_programs = false;
    for (unsigned lp = 0; lp < sim->lp_count; lp++) {
        if (!sim->lps[lp].hold)
            continue;
        turn_end(&sim->lps[lp].turn);
        turn_try(&sim->lps[lp].turn);
        hold_continue(sim, lp, &regs, (struct hold_point){0}, &held);
    }
}

enum tdxsim_result tdxsim_hold(struct tdxsim *sim, unsigned lp, const struct tdxsim_regs *regs,
                               const struct tdxsim_hold *hold)
{
    struct tdxsim_hold want;
    struct tdxsim_insn insn;
    char status[TDXSIM_STATUS_TEXT_SIZE];
    bool held;

    NEED(sim, sim && regs);
    PASS(sim_sized_read(sim, &want, sizeof(want), hold, "tdxsim_hold"));
    PASS(sim_sized_read(sim, &insn, sizeof(insn), want.insn, "tdxsim_insn"));
    if (sim_runs_image(sim))
        return sim_fail(
            sim, TDXSIM_E_UNSUPPORTED,
            "a module image does not say where its locks are, so no call can be held at one");

    struct tdxsim_regs out = *regs;
    struct action action = {.op = want.insn ? ACTION_STEP : ACTION_SEAMCALL,
                            .lp = lp,
                            .regs = &out,
                            .insn = want.insn ? &insn : NULL};
    insn.size = sizeof(insn);

    enum tdxsim_result result = hold_start(
        sim, &action, (struct hold_point){.nth = want.nth ? want.nth : 1, .operand = want.operand},
        &held);
    if (held || result < TDXSIM_OK)
        return result;
    tdxsim_status_format_for(want.insn ? NULL : tdxsim_leaf_find(TDXSIM_SIDE_HOST, regs->rax),
                             out.rax, status, sizeof(status));
    return sim_fail(sim, TDXSIM_E_STATE, "the call never won that lock: it ended with %s",
                    result == TDXSIM_OK ? status : tdxsim_result_name(result));
}

enum tdxsim_result tdxsim_resume(struct tdxsim *sim, unsigned lp, struct tdxsim_regs *regs)
{
    bool held;

    NEED(sim, sim && regs);
    return hold_continue(sim, lp, regs, (struct hold_point){0}, &held);
}
