/*
 * Traces: runs written down as JSON Lines. docs/traces.md has the format. To record one, set
 * `trace` in the platform's configuration, or the environment variable TDXSIM_TRACE.
 */
#ifndef TDXSIM_TRACE_H
#define TDXSIM_TRACE_H

#include <stdio.h>

#include <tdxsim/base.h>

/* The file that the platform is being recorded to, or NULL. */
TDXSIM_API const char *tdxsim_trace_path(struct tdxsim *sim);

/* Ends the recording, and says whether all of it was written. No other call may be under way. */
TDXSIM_API enum tdxsim_result tdxsim_trace_finish(struct tdxsim *sim);

struct tdxsim_replay {
    uint32_t size;      /* sizeof(struct tdxsim_replay) */
    uint32_t flags;     /* enum tdxsim_config_flag, added to those of the trace */
    const char *module; /* As in struct tdxsim_config. */

    /* Hears of each step that went differently, in several lines. Returns whether to go on. */
    bool (*on_mismatch)(void *arg, const char *report);
    /* May set the new platform up, before the first step; and look it over, after the last. */
    void (*on_start)(void *arg, struct tdxsim *sim);
    void (*on_end)(void *arg, struct tdxsim *sim);
    void *arg;

    /* If set, the trace itself; the path then only names it, and no other file is opened for it. */
    const void *text;
    size_t text_size;

    /* The steps are added to these. */
    uint64_t passed;
    uint64_t failed;

    uint64_t last_line; /* If not 0, the replay ends after this line of the file. */
};

#define TDXSIM_REPLAY(...)                                                                         \
    ((struct tdxsim_replay){.size = sizeof(struct tdxsim_replay), __VA_ARGS__})

/*
 * Runs a trace on a new platform, as it is read. A mismatch is no error: it is counted, and without
 * `on_mismatch` it ends the replay. `error` may be NULL.
 */
TDXSIM_API enum tdxsim_result tdxsim_replay(const char *path, struct tdxsim_replay *replay,
                                            struct tdxsim_error *error);

enum tdxsim_show_format {
    TDXSIM_SHOW_TEXT = 0,     /* A line for each step, with its operands by name. */
    TDXSIM_SHOW_PERFETTO = 1, /* A timeline by LP, in the JSON trace event format. */
};

/* Writes out what a trace says, without running it. `error` may be NULL. */
TDXSIM_API enum tdxsim_result tdxsim_trace_show(const char *path, enum tdxsim_show_format format,
                                                FILE *out, struct tdxsim_error *error);

#endif
