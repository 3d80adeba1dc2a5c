/* What becomes of a difference: it is shrunk, written as a trace and reported. */
#ifndef CLI_DIFF_FINDINGS_H
#define CLI_DIFF_FINDINGS_H

#include <stdio.h>

#include "diff/script.h"

#define MAX_FINDINGS 32U

struct findings {
    const struct core *theirs;
    const char *path; /* Of the first trace. Later ones have a number before the suffix. */
    bool keep_going;
    FILE *out;

    uint64_t count;
    unsigned kind_count;
    struct difference kinds[MAX_FINDINGS];
    struct tdxsim_error error; /* Unless its code is TDXSIM_OK, a trace could not be made. */
};

/* The `on_difference` of a bench. */
bool findings_add(void *arg, const struct script *script, const struct difference *difference);

#endif
