/* Reading a trace, one step at a time. Messages start with the file and the line. */
#ifndef SIM_TRACE_READER_H
#define SIM_TRACE_READER_H

#include <tdxsim/platform.h>

#include "sim/action.h"
#include "sim/profile.h"
#include "sim/text.h"
#include "sim/trace/names.h"

#define TRACE_MAX_DATA   (256U << 20) /* Of one read. */
#define TRACE_MAX_RANDOM 1024U
#define TRACE_MAX_FIELDS 256U

enum step_kind {
    STEP_ACTION,
    STEP_RESUME, /* The call that is held on `action.lp` goes on. */
    STEP_GSTATE,
    STEP_SAVE,
    STEP_RESTORE,
    STEP_DROP,
};

struct guest_field {
    uint64_t field, value;
};

/* What the recording saw. A `has_` flag says that the step checks it. */
struct expectation {
    enum trace_end end;
    bool has_result, has_value, has_vm, has_rip, has_sha256;
    enum tdxsim_result result;
    uint64_t value;
    struct tdxsim_regs regs;
    uint64_t vm, rip, event, error_code;
    uint8_t *bytes; /* NULL if the data is not given. */
    uint8_t sha256[32];
};

/* Its action points into it, so it must stay where it is. */
struct trace_step {
    uint64_t line;
    enum step_kind kind;
    struct action action; /* `into` is left for whoever performs it. */
    struct tdxsim_regs regs;
    struct tdxsim_insn insn;
    struct conditions conditions;
    uint8_t *data;
    bool has_rip;
    uint64_t rip;
    uint64_t hold; /* The lock event at which the call stops, or 0. Then nothing is expected yet. */
    uint64_t id;   /* Of a snapshot. */
    struct guest_field *fields;
    size_t field_count;
    struct expectation expected;
};

struct trace_reader {
    const char *path;
    struct text text;
    bool from_memory;
    struct json_t *header;
    uint64_t version;
    struct tdxsim_config config; /* The seed, flags and extensions. */
};

/* Opens the file, or `size` bytes at `data` if that is not NULL, and reads the header. */
enum tdxsim_result trace_open(struct trace_reader *reader, const char *path, const void *data,
                              size_t size, struct tdxsim_error *error);
void trace_close(struct trace_reader *reader);

/* Reads the platform that the header names. Free `profile` whatever the result. */
enum tdxsim_result trace_profile(struct trace_reader *reader, struct profile *profile,
                                 struct tdxsim_error *error);

/* Gives the next step, for the caller to free; or NULL at the end. */
enum tdxsim_result trace_next(struct trace_reader *reader, struct trace_step **step,
                              struct tdxsim_error *error);
void trace_step_free(struct trace_step *step);

/* Fills a zeroed step from its line. A message names no place. */
enum tdxsim_result trace_parse_step(struct json_t *object, struct trace_step *step,
                                    struct tdxsim_error *error);

#endif
