/* A script is a platform's configuration and the ops done to it, so that they can be done again. */
#ifndef CLI_DIFF_SCRIPT_H
#define CLI_DIFF_SCRIPT_H

#include <tdxsim/image.h>

#include "diff/op.h"

/* What sets one of the two platforms apart. All zero is the built-in core. */
struct core {
    struct tdxsim_image *image;
    uint32_t extensions;
};

struct setup {
    uint64_t seed;
    uint32_t integrity;
    uint64_t cycles, instructions; /* The pace of a guest. */
    char profile_json[2048];
};

struct script {
    struct setup setup;
    struct op *ops;
    size_t count, capacity;
};

/* A new platform, recorded to `trace` unless that is NULL. */
enum tdxsim_result setup_open(const struct setup *setup, const struct core *core, const char *trace,
                              struct tdxsim **sim, struct tdxsim_error *error);

/* Keeps a copy of the op and its data. False if memory is short. */
bool script_append(struct script *script, const struct op *op);

void script_remove(struct script *script, size_t first, size_t count);
void script_free(struct script *script);

/* Runs it on a new platform, and keeps what that core answers as a trace. */
enum tdxsim_result script_record(const struct script *script, const struct core *core,
                                 const char *path, struct tdxsim_error *error);

#endif
