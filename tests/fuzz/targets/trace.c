/* The reader of traces, and the player behind it. A trace held in memory opens no other file. */
#include <string.h>

#include <tdxsim/trace.h>

#include "fuzz/target.h"
#include "mem/bits.h"
#include "sim/trace/reader.h"

#define MAX_ACCESS_BYTES MIB /* More would only make an input slow. */

static bool is_quick(const struct trace_step *step)
{
    const struct action *action = &step->action;
    const char *const *keys = action_types[action->op].keys;

    for (unsigned i = 0; i < ACTION_ARGS; i++) {
        if (keys[i] && strcmp(keys[i], "len") == 0 && action->arg[i] > MAX_ACCESS_BYTES)
            return false;
    }
    return action->size <= MAX_ACCESS_BYTES;
}

/* Reads as far as the trace is well formed. Returns whether to play it. */
static bool skim(const uint8_t *data, size_t size)
{
    struct trace_reader reader;
    struct tdxsim_error error;
    struct trace_step *step;
    unsigned steps = 0;
    bool quick = true;
    enum tdxsim_result result = trace_open(&reader, "input", data, size, &error);

    if (result == TDXSIM_OK) {
        for (; (result = trace_next(&reader, &step, &error)) == TDXSIM_OK && step; steps++) {
            quick &= is_quick(step);
            trace_step_free(step);
        }
        trace_close(&reader);
    }
    if (result != TDXSIM_OK)
        require_clear_refusal(result, &error, "input:");
    return steps && quick;
}

static bool check_report(void *arg, const char *report)
{
    (void)arg;
    REQUIRE(strncmp(report, "input:", strlen("input:")) == 0, "a mismatch has no place: %s",
            report);
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.on_mismatch = check_report, .text = data, .text_size = size);
    struct tdxsim_error error;

    if (!skim(data, size))
        return 0;

    enum tdxsim_result result = tdxsim_replay("input", &replay, &error);
    if (result != TDXSIM_OK)
        require_clear_refusal(result, &error, "input:");
    return 0;
}
