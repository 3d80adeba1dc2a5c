/* Looking at more than a call returns, so that a wrong side effect shows close to its cause. */
#ifndef CLI_DIFF_GEN_AUDIT_H
#define CLI_DIFF_GEN_AUDIT_H

#include "diff/gen/world.h"

/*
 * Compares the VMCS of a guest that runs, and at times the LP's MSRs and registers. Gives the
 * outcome back, in a place that lasts until the next SEAMCALL or step.
 */
const struct outcome *audit_step(struct world *w, const struct op *op,
                                 const struct outcome *outcome);

/* Reads what a SEAMCALL may have changed: its buffers, its pages' PAMT, its mapping and its TD. */
void audit_call(struct world *w, const struct tdxsim_regs *in);

/* An MSR that TD entry or exit saves, loads or checks. */
uint32_t any_switched_msr(struct dice *dice);

#endif
