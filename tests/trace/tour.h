/* Recording a run, and a run that takes every kind of step. */
#ifndef TRACE_TOUR_H
#define TRACE_TOUR_H

#include <tdxsim/trace.h>

#include "support/support.h"

/* tour_record() as release 0.1 wrote it, with a "gstate" put in. It must never be recorded anew. */
#define VERSION_2_TRACE TDXSIM_SOURCE_DIR "/tests/trace/version-2.jsonl"

struct recording {
    struct world world;
    char path[64];
};

/* A TD of two VCPUs on the built-in core, with just 1 GiB to initialise. */
struct recording recording_start(uint32_t flags);

/* Ends the run and replays it, which must go the same way. Gives the trace, to free. */
char *recording_replay(struct recording *recording);

void tour_record(struct recording *recording);

/* The whole of a text file, to free. */
char *read_text(const char *path);

#endif
