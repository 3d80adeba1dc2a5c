#include "sim/trace/compare.h"

#include <inttypes.h>
#include <openssl/sha.h>
#include <string.h>

#include <tdxsim/status.h>

#include "cpu/vmx_defs.h"
#include "mem/bits.h"

#define RSP_INDEX     4
#define EXCERPT_BYTES 16U

const char *trace_step_name(const struct trace_step *step)
{
    const struct action *action = &step->action;

    if (step->kind != STEP_ACTION)
        return step->kind == STEP_GSTATE ? "gstate" : "resume";
    if (action_is_call(action))
        return tdxsim_leaf_name(action->op == ACTION_STEP ? TDXSIM_SIDE_GUEST : TDXSIM_SIDE_HOST,
                                step->regs.rax);
    return action->op == ACTION_STEP ? trace_guest_ops[step->insn.op]
                                     : action_types[action->op].name;
}

static void compare_number(const char *name, uint64_t expected, uint64_t actual,
                           struct prose *report)
{
    if (expected != actual)
        prose_add(report, "\n  %s: expected 0x%" PRIx64 ", actual 0x%" PRIx64, name, expected,
                  actual);
}

static void add_status(struct prose *report, const char *label, const struct trace_step *call,
                       uint64_t status)
{
    const struct tdxsim_leaf_info *leaf =
        call->action.op == ACTION_STEP ? NULL : tdxsim_leaf_find(TDXSIM_SIDE_HOST, call->regs.rax);
    char text[TDXSIM_STATUS_TEXT_SIZE];

    tdxsim_status_format_for(leaf, status, text, sizeof(text));
    prose_add(report, "%s 0x%" PRIx64 " %s", label, status, text);
}

static void compare_regs(const struct trace_step *call, const struct tdxsim_regs *expected,
                         const struct tdxsim_regs *actual, bool rax_is_status, struct prose *report)
{
    if (rax_is_status && expected->rax != actual->rax) {
        add_status(report, "\n  rax: expected", call, expected->rax);
        add_status(report, ", actual", call, actual->rax);
    }
    for (unsigned i = rax_is_status; i < COUNT_OF(actual->gpr); i++) {
        if (i != RSP_INDEX)
            compare_number(trace_registers[i], expected->gpr[i], actual->gpr[i], report);
    }
}

static void add_hex(struct prose *report, const char *label, const uint8_t *bytes, size_t size)
{
    prose_add(report, "%s", label);
    for (size_t i = 0; i < size; i++)
        prose_add(report, "%02x", bytes[i]);
}

static void compare_data(const struct expectation *expected, const struct outcome *outcome,
                         struct prose *report)
{
    uint8_t digest[SHA256_DIGEST_LENGTH];

    if (expected->bytes && memcmp(expected->bytes, outcome->data, outcome->size) != 0) {
        size_t at = 0;

        while (expected->bytes[at] == outcome->data[at])
            at++;
        prose_add(report, "\n  data from byte %zu: ", at);
        add_hex(report, "expected ", expected->bytes + at,
                min_u64(outcome->size - at, EXCERPT_BYTES));
        add_hex(report, ", actual ", outcome->data + at,
                min_u64(outcome->size - at, EXCERPT_BYTES));
    }
    if (expected->has_sha256 &&
        memcmp(expected->sha256, SHA256(outcome->data, outcome->size, digest), sizeof(digest)) !=
            0) {
        add_hex(report, "\n  sha256: expected ", expected->sha256, sizeof(digest));
        add_hex(report, ", actual ", digest, sizeof(digest));
    }
}

static bool is_fault(enum tdxsim_result result)
{
    return result >= TDXSIM_UD && result != TDXSIM_SHUTDOWN;
}

static bool ends_so(const struct expectation *expected, const struct outcome *outcome)
{
    switch (expected->end) {
    case END_HOST:
        return !outcome->in_guest && outcome->result != TDXSIM_SHUTDOWN &&
               (expected->has_result || !is_fault(outcome->result));
    case END_GUEST:
        return outcome->in_guest;
    case END_DONE:
        return outcome->in_guest && outcome->result == TDXSIM_OK;
    case END_DIRECT:
        return outcome->in_guest && outcome->state.vm_exits == 0;
    default:
        return outcome->result == TDXSIM_SHUTDOWN;
    }
}

static void report_ending(const struct trace_step *call, const struct expectation *expected,
                          const struct outcome *outcome, struct prose *report)
{
    prose_add(report, "\n  end: expected %s", trace_ends[expected->end]);
    if (expected->end == END_HOST)
        add_status(report, " with rax", call, expected->regs.rax);

    if (outcome->in_guest) {
        prose_add(report, ", actual guest (%s, event 0x%x, %u VM exits)",
                  tdxsim_result_name(outcome->result), outcome->state.event,
                  outcome->state.vm_exits);
    } else if (outcome->result >= TDXSIM_UD) {
        prose_add(report, ", actual %s", tdxsim_result_name(outcome->result));
    } else {
        add_status(report, ", actual host with rax", call, outcome->regs.rax);
    }
}

static void compare_guest(const struct expectation *expected,
                          const struct tdxsim_guest_state *state, struct prose *report)
{
    if (expected->has_vm)
        compare_number("vm", expected->vm, state->vm, report);
    if (expected->has_rip)
        compare_number("next_rip", expected->rip, state->rip, report);
    compare_number("event", expected->event, state->event, report);
    if (expected->event & state->event & INTR_HAS_ERROR_CODE)
        compare_number("error_code", expected->error_code, state->error_code, report);
}

static void compare_call(const struct trace_step *call, const struct expectation *expected,
                         const struct outcome *outcome, struct prose *report)
{
    if (!ends_so(expected, outcome)) {
        report_ending(call, expected, outcome, report);
        return;
    }
    if (expected->end == END_HOST)
        compare_regs(call, &expected->regs, &outcome->regs, true, report);
    if (expected->end == END_GUEST) {
        compare_regs(call, &expected->regs, &outcome->regs,
                     call->insn.op == TDXSIM_OP_TDCALL && outcome->result == TDXSIM_OK, report);
        compare_guest(expected, &outcome->state, report);
    }
    if (outcome->result == TDXSIM_OK && outcome->data)
        compare_data(expected, outcome, report);
}

void trace_compare(const struct trace_step *call, const struct trace_step *step,
                   const struct outcome *outcome, struct prose *report)
{
    const struct expectation *expected = &step->expected;
    bool is_call = step->action.regs;

    if (outcome->held != (step->hold != 0))
        prose_add(report,
                  "\n  hold: expected a stop at lock event %" PRIu64
                  ", but the call ended before it",
                  step->hold);
    if (outcome->held || step->hold)
        return;

    if ((expected->has_result || !is_call) && expected->result != outcome->result)
        prose_add(report, "\n  result: expected %s, actual %s",
                  tdxsim_result_name(expected->result), tdxsim_result_name(outcome->result));
    if (is_call) {
        compare_call(call, expected, outcome, report);
        return;
    }
    if (outcome->result == TDXSIM_OK && expected->has_value)
        compare_number("value", expected->value, outcome->value, report);
    if (outcome->result == TDXSIM_OK && outcome->data)
        compare_data(expected, outcome, report);
}
