/* Counting what a run did. */
#ifndef CLI_DIFF_TALLY_H
#define CLI_DIFF_TALLY_H

#include <stdio.h>

#include "diff/op.h"

#define TALLY_SLOTS 16384U /* Several times the pairs that exist. */

struct tally {
    uint64_t steps;
    uint64_t instructions; /* Of a guest, TDCALL and forced exits aside. */
    uint64_t forced_exits;
    uint64_t unknown_leaves;
    uint64_t in_l2;
    unsigned pair_count;
    /* A hash table of the statuses that each leaf gave, with their operands. */
    struct tally_pair {
        const struct tdxsim_leaf_info *leaf;
        uint64_t status;
        uint64_t count;
    } pairs[TALLY_SLOTS];
};

/* Stand-ins for a status. */
#define TALLY_ENTERED  UINT64_C(0)
#define TALLY_DIVERTED UINT64_MAX /* A fault, an exit or a shutdown came in place of an answer. */

void tally_step(struct tally *tally, const struct op *op, const struct outcome *outcome);

/* Whether the leaf is one of module 1.5.25. */
bool leaf_is_compared(const struct tdxsim_leaf_info *leaf);

/* How many calls of the leaf there were, or how many of them succeeded. */
uint64_t tally_calls(const struct tally *tally, const struct tdxsim_leaf_info *leaf,
                     bool successes_only);

/* The steps of each family of leaves; and each leaf's statuses. */
void tally_print(const struct tally *tally, FILE *out);
void tally_print_statuses(const struct tally *tally, FILE *out);

#endif
