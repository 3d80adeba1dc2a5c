/* What a platform remembers for each thread that calls it: the last error, and the last "why". */
#ifndef SIM_CALLER_H
#define SIM_CALLER_H

#include <pthread.h>

#include "cpu/lp.h"

struct caller {
    struct caller *next;
    pthread_t thread;
    struct lp_note note;
    char context[256]; /* If set, a more exact reason than the module could know. */
    char why[768];
    struct tdxsim_error error;
};

/* The calling thread's record, or NULL if memory is short. */
struct caller *caller_self(struct tdxsim *sim);
/* Keeps, in that record, why an instruction on `lp` came to `result`. Returns the record. */
APART struct caller *caller_remember(struct tdxsim *sim, const struct lp *lp,
                                     enum tdxsim_result result);
void callers_free(struct tdxsim *sim);

/* Writes a note out, with its placeholders filled in. */
void note_format(const struct lp_note *note, char *text, size_t size);

#endif
