/* A guest function that has been entered, as the host's side and the function's own share it. */
#ifndef SIM_GUEST_RUN_H
#define SIM_GUEST_RUN_H

#include "sim/fiber.h"
#include "sim/platform.h"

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
    struct visit *visit; /* NULL while the function is suspended. */
    unsigned lp;
    struct tdxsim_regs entry_regs;
    struct tdxsim_guest_state state;
    unsigned nesting; /* Of handlers. */
};

/* The body of a function's fiber. `guest` is its struct tdxsim_guest. */
void guest_run(void *guest);

#endif
