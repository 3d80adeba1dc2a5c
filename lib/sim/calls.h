/* SEAMCALL and a guest's step, on an LP whose turn the caller has. No watcher hears of them. */
#ifndef SIM_CALLS_H
#define SIM_CALLS_H

#include "sim/platform.h"

/* Both keep the reason for a failure, for tdxsim_why() or tdxsim_last_error(). */
enum tdxsim_result sim_seamcall(struct tdxsim *sim, struct lp *lp, struct tdxsim_regs *regs);
enum tdxsim_result sim_step(struct tdxsim *sim, struct lp *lp, const struct tdxsim_insn *insn,
                            struct tdxsim_regs *regs);

#endif
