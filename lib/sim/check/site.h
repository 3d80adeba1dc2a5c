/* Sites: where in the program, or in a trace, a call was made. Each is stored once. */
#ifndef SIM_CHECK_SITE_H
#define SIM_CHECK_SITE_H

#include <tdxsim/base.h>

#define SITE_MAX_DEPTH 48U

/* It never changes, so any thread may read it. */
struct site {
    struct site *next;
    const char *what; /* A static name: a leaf's, or such as "a store". */
    const char *trace;
    uint64_t line;
    unsigned lp; /* TDXSIM_ANY_LP for none. */
    unsigned depth;
    void *returns[];
};

/* Zero is empty. */
struct sites {
    struct site **buckets;
    size_t bucket_count, count;
    /* While a trace is replayed, its step stands in for the stack. The path is not copied. */
    const char *trace;
    uint64_t line;
};

/* The site of the calling thread, or NULL if memory is short. */
const struct site *site_here(struct sites *sites, const char *what, unsigned lp);

void sites_free(struct sites *sites);

#endif
