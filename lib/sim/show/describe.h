/* A trace's steps in words, with operands by name. No text of the trace's own gets into them. */
#ifndef SIM_SHOW_DESCRIBE_H
#define SIM_SHOW_DESCRIBE_H

#include "sim/trace/reader.h"

#define DESCRIPTION_BYTES 1536U

/* What an LP is in the middle of, as far as the steps so far tell. */
struct lp_story {
    bool held;
    bool guest_call; /* These three describe its latest call. */
    const char *name;
    const struct tdxsim_leaf_info *leaf;
    uint64_t vm;
    bool entered; /* For the timeline: its span of a TDH.VP.ENTER is open. */
};

struct description {
    const char *name;
    unsigned lp;   /* TDXSIM_ANY_LP for none. */
    bool in_guest; /* It is a guest's instruction. */
    bool resumes;
    bool holds;
    bool enters; /* It ends a TDH.VP.ENTER in the guest. */
    bool exits;  /* It is a guest's instruction that ends in the host. */
    bool failed;
    char operands[DESCRIPTION_BYTES]; /* Such as "tdr=0x1000 keyid=33". */
    char outcome[DESCRIPTION_BYTES];
};

/* `story` is that of the step's LP, or any if it has none. */
void describe_step(const struct trace_step *step, struct lp_story *story, struct description *text);

#endif
