/* Holding what a step did against what the trace expects of it. */
#ifndef SIM_TRACE_COMPARE_H
#define SIM_TRACE_COMPARE_H

#include "sim/prose.h"
#include "sim/trace/reader.h"

struct outcome {
    enum tdxsim_result result;
    bool held;
    bool in_guest;
    struct tdxsim_regs regs;
    struct tdxsim_guest_state state;
    uint64_t value;
    const uint8_t *data; /* What a load gave. */
    size_t size;
};

/* The step's leaf, or else its op. */
const char *trace_step_name(const struct trace_step *step);

/*
 * Adds a line to `report` for each difference. `call` is the step that started what `step` ends:
 * the same one, unless that is a "resume".
 */
void trace_compare(const struct trace_step *call, const struct trace_step *step,
                   const struct outcome *outcome, struct prose *report);

#endif
