/*
 * The bench is what the generator drives: a pair of platforms, and the script that brought them to
 * where they are. After a difference it ignores every op, until it is rewound to an earlier mark.
 */
#ifndef CLI_DIFF_BENCH_H
#define CLI_DIFF_BENCH_H

#include "diff/pair.h"
#include "diff/tally.h"

struct bench {
    struct pair pair;
    struct script script;
    struct tally tally;
    uint64_t step_limit;
    uint64_t accidents; /* Of pair_met_accident(). They are not differences. */

    /* Returns whether the run is to go on. The script ends in the op that differed. */
    bool (*on_difference)(void *arg, const struct script *script,
                          const struct difference *difference);
    void *arg;

    bool stuck; /* The cores have parted ways, or there is nothing left to learn. */
    bool ended;
    bool out_of_memory;
};

struct bench_mark {
    struct pair_snapshot snapshot;
    size_t script_count;
    bool stuck;
};

static inline bool bench_is_live(const struct bench *bench)
{
    return !bench->stuck && !bench->ended;
}

/* Gives the outcome, which lasts until the next op; one with TDXSIM_E_STATE if nothing was done. */
const struct outcome *bench_do(struct bench *bench, const struct op *op);

/* The same for an op that changes nothing. It enters the script only if it shows a difference. */
const struct outcome *bench_peek(struct bench *bench, const struct op *op);

/* Rewinding takes the ops since the mark out of the script, so no script needs a snapshot. */
void bench_mark(struct bench *bench, struct bench_mark *mark);
void bench_rewind(struct bench *bench, struct bench_mark *mark);

#endif
