/* A call that runs on a fiber, so that it can be left standing at one of the module's locks. */
#ifndef SIM_HOLD_H
#define SIM_HOLD_H

#include "seam/hw.h"
#include "sim/action.h"

/* Where to stop: at the nth lock that is won, or as a trace says, at the nth lock event of any
 * kind. */
struct hold_point {
    unsigned nth; /* 0 for nowhere. */
    bool any_event;
    uint32_t operand;
};

/*
 * Each runs the call to `point` and sets `*held`; or to its end, and gives its result and
 * registers. The action is copied, but what its instruction and conditions point to must last until
 * then.
 */
enum tdxsim_result hold_start(struct tdxsim *sim, const struct action *action,
                              struct hold_point point, bool *held);
enum tdxsim_result hold_continue(struct tdxsim *sim, unsigned lp, struct tdxsim_regs *regs,
                                 struct hold_point point, bool *held);

void hold_at_lock(struct tdxsim *sim, unsigned lp, int event, const struct hw_lock *lock);

/* Lets every held call finish. */
void holds_finish(struct tdxsim *sim);

#endif
