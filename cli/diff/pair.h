/* Two platforms that differ in their core alone, and to which the same ops are done. */
#ifndef CLI_DIFF_PAIR_H
#define CLI_DIFF_PAIR_H

#include <tdxsim/platform.h>

#include "diff/script.h"

enum {
    OURS,
    THEIRS,
    SIDES
};

struct pair {
    struct tdxsim *sim[SIDES];
    struct outcome outcome[SIDES]; /* Of the last op. */
    struct difference difference;  /* The last one. */
};

struct pair_snapshot {
    struct tdxsim_snapshot *of[SIDES];
};

enum tdxsim_result pair_open(struct pair *pair, const struct setup *setup,
                             const struct core *theirs, struct tdxsim_error *error);
void pair_close(struct pair *pair);

/* Whether both made the same of it. */
bool pair_agrees(struct pair *pair, const struct op *op);

/*
 * Whether one core has just shut down, where for the image that depends on its linear addresses or
 * on what was left on its stack. docs/differential-testing.md describes both cases.
 */
bool pair_met_accident(struct pair *pair, const struct op *op);

/* The first two are false if memory is short. */
bool pair_save(struct pair *pair, struct pair_snapshot *snapshot);
bool pair_restore(struct pair *pair, const struct pair_snapshot *snapshot);
void pair_forget(struct pair *pair, struct pair_snapshot *snapshot);

#endif
