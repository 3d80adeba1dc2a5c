/* The generator of call sequences. docs/differential-testing.md describes what it does. */
#ifndef CLI_DIFF_GEN_GENERATE_H
#define CLI_DIFF_GEN_GENERATE_H

#include "diff/bench.h"

enum focus {
    FOCUS_ALL,
    FOCUS_BRINGUP,
    FOCUS_MEMORY,
    FOCUS_METADATA,
    FOCUS_GUEST,
    FOCUS_L2,
    FOCUS_MIGRATION,
    FOCUS_COUNT,
};

/* Drives one pair of platforms after another, until the bench has ended. */
enum tdxsim_result generate(struct bench *bench, const struct core *theirs, uint64_t seed,
                            enum focus focus, struct tdxsim_error *error);

#endif
