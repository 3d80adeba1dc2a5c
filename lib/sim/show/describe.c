#include "sim/show/describe.h"

#include <inttypes.h>

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/tdxsim.h>

#include "cpu/vmx_defs.h"
#include "mem/bits.h"
#include "sim/show/operands.h"

#define EXCERPT_BYTES   16U
#define NAMED_BY_VMCALL (TDXSIM_VMCALL_GPR(10) | TDXSIM_VMCALL_GPR(11))

static void show_bytes(struct prose *prose, const char *name, const uint8_t *bytes, size_t size)
{
    prose_add(prose, "%s%s=", prose->length ? " " : "", name);
    for (size_t i = 0; i < min_u64(size, EXCERPT_BYTES); i++)
        prose_add(prose, "%02x", bytes[i]);
    prose_add(prose, "%s", size > EXCERPT_BYTES ? "..." : "");
}

static void show_loaded(struct prose *prose, const struct expectation *expected, size_t size)
{
    if (expected->bytes)
        show_bytes(prose, "data", expected->bytes, size);
    else if (expected->has_sha256)
        show_bytes(prose, "sha256", expected->sha256, sizeof(expected->sha256));
}

static void show_conditions(struct prose *prose, const struct conditions *conditions)
{
    const char *operand = tdxsim_operand_name(conditions->busy_operand);

    if (conditions->busy)
        prose_add(prose, " [busy %s]", conditions->busy_operand && operand ? operand : "lock");
    prose_add(prose, "%s%s%s", conditions->no_entropy ? " [no entropy]" : "",
              conditions->pending ? " [interrupt pending]" : "",
              conditions->key_busy ? " [key table busy]" : "");
}

static void show_instruction(struct prose *prose, const struct trace_step *step)
{
    const struct tdxsim_insn *insn = &step->insn;
    const char *reason = tdxsim_exit_reason_name(insn->exit.reason);

    switch (insn->op) {
    case TDXSIM_OP_READ:
    case TDXSIM_OP_WRITE:
    case TDXSIM_OP_FETCH:
        show_number(prose, "gpa", insn->address);
        show_number(prose, "len", insn->count);
        if (insn->from)
            show_bytes(prose, "data", insn->from, insn->count);
        break;
    case TDXSIM_OP_VMEXIT:
        show_number(prose, "reason", insn->exit.reason);
        prose_add(prose, "(%s)", reason ? reason : "unknown");
        show_number(prose, "qualification", insn->exit.qualification);
        show_number(prose, "intr_info", insn->exit.intr_info);
        break;
    case TDXSIM_OP_CPUID:
        show_number(prose, "leaf", (uint32_t)step->regs.rax);
        show_number(prose, "subleaf", (uint32_t)step->regs.rcx);
        break;
    case TDXSIM_OP_RDMSR:
    case TDXSIM_OP_WRMSR:
        show_number(prose, "msr", (uint32_t)step->regs.rcx);
        if (insn->op == TDXSIM_OP_WRMSR)
            show_number(prose, "to", step->regs.rdx << 32 | (uint32_t)step->regs.rax);
        break;
    default:
        if (insn->address)
            show_number(prose, "operand", insn->address);
        if (insn->count)
            show_number(prose, "count", insn->count);
        show_registers(prose, &step->regs, BITS(2, 0));
    }
}

static void start_call(const struct trace_step *step, struct lp_story *story,
                       struct prose *operands)
{
    bool guest = step->action.op == ACTION_STEP;
    enum tdxsim_side side = guest ? TDXSIM_SIDE_GUEST : TDXSIM_SIDE_HOST;

    story->guest_call = guest;
    story->leaf = NULL;
    if (!action_is_call(&step->action)) {
        story->name = trace_guest_ops[step->insn.op];
        show_instruction(operands, step);
        return;
    }
    story->leaf = tdxsim_leaf_find(side, step->regs.rax);
    story->name = story->leaf ? story->leaf->name : guest ? "tdcall" : "seamcall";
    show_inputs(operands, story->leaf, &step->regs);
    if (guest && step->regs.rax == TDXSIM_TDG_VP_VMCALL)
        show_registers(operands, &step->regs, step->regs.rcx & ~NAMED_BY_VMCALL);
}

static void show_td_exit(struct prose *outcome, const struct tdxsim_regs *regs)
{
    const char *reason = tdxsim_exit_reason_name(regs->rax);
    bool hypercall = TDXSIM_EXIT_REASON(regs->rax) == EXIT_TDCALL;

    prose_add(outcome, "TD exit:");
    if (TDXSIM_STATUS_CODE(regs->rax) == TDXSIM_TDX_SUCCESS && hypercall && reason)
        prose_add(outcome, " %s", reason);
    else
        show_outputs(outcome, tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_VP_ENTER), regs);
}

static void show_l2_exit(struct prose *outcome, const struct tdxsim_regs *regs)
{
    prose_add(outcome, "exit to L1:");
    show_outputs(outcome, tdxsim_leaf_find(TDXSIM_SIDE_GUEST, TDXSIM_TDG_VP_ENTER), regs);
}

static void show_guest(const struct trace_step *step, const struct lp_story *story,
                       struct prose *outcome)
{
    const struct expectation *expected = &step->expected;
    bool completed = expected->result == TDXSIM_OK && !expected->event;
    bool enters = !story->guest_call || expected->vm > story->vm;

    if (enters)
        prose_add(outcome, "enters VM %" PRIu64, expected->vm);
    else if (expected->has_vm && expected->vm < story->vm)
        show_l2_exit(outcome, &expected->regs);
    else if (completed && story->leaf)
        show_outputs(outcome, story->leaf, &expected->regs);
    else if (completed && step->insn.op != TDXSIM_OP_NOP)
        show_registers(outcome, &expected->regs, BITS(3, 0));
    else if (!completed && !expected->event)
        prose_add(outcome, "%s", trace_results[expected->result]);
    if (expected->event)
        show_number(outcome, "event", expected->event);
    show_loaded(outcome, expected, step->insn.count);
}

static void end_call(const struct trace_step *step, const struct lp_story *story,
                     struct description *text, struct prose *outcome)
{
    const struct expectation *expected = &step->expected;

    text->failed = expected->end == END_SHUTDOWN || expected->result >= TDXSIM_UD;
    text->enters = !story->guest_call && expected->end == END_GUEST;
    text->exits = story->guest_call && (expected->end == END_HOST || text->failed);
    if (text->failed) {
        prose_add(
            outcome, "%s",
            tdxsim_result_name(expected->end == END_SHUTDOWN ? TDXSIM_SHUTDOWN : expected->result));
    } else if (text->exits) {
        show_td_exit(outcome, &expected->regs);
    } else if (expected->end == END_HOST) {
        show_outputs(outcome, story->leaf, &expected->regs);
    } else if (expected->end == END_GUEST) {
        show_guest(step, story, outcome);
    } else {
        show_loaded(outcome, expected, step->insn.count);
    }
    text->failed |=
        (story->leaf || text->exits) && !text->enters && (expected->regs.rax & TDXSIM_STATUS_ERROR);
}

static void describe_call(const struct trace_step *step, struct lp_story *story,
                          struct description *text, struct prose *operands, struct prose *outcome)
{
    text->resumes = step->kind == STEP_RESUME && story->held;
    text->holds = story->held = step->hold != 0;
    if (step->kind == STEP_ACTION)
        start_call(step, story, operands);
    else if (!text->resumes)
        *story = (struct lp_story){story->held, .name = "resume", .entered = story->entered};
    text->name = story->name;
    text->in_guest = story->guest_call;
    show_conditions(operands, &step->conditions);
    if (text->holds)
        prose_add(outcome, "held at lock event %" PRIu64, step->hold);
    else
        end_call(step, story, text, outcome);
    if (step->expected.has_vm)
        story->vm = step->expected.vm;
}

static void describe_plain(const struct trace_step *step, struct description *text,
                           struct prose *operands, struct prose *outcome)
{
    const struct action *action = &step->action;
    const struct action_type *type = &action_types[action->op];

    text->name = type->name;
    for (unsigned i = 0; i < ACTION_ARGS && type->keys[i]; i++)
        show_number(operands, type->keys[i], action->arg[i]);
    if (type->traits & (TRAIT_FROM | TRAIT_INTO))
        show_number(operands, "len", action->size);
    if (type->traits & TRAIT_FROM)
        show_bytes(operands, "data", action->from, action->size);

    text->failed = step->expected.result != TDXSIM_OK;
    if (text->failed)
        prose_add(outcome, "%s", tdxsim_result_name(step->expected.result));
    if (step->expected.has_value)
        show_number(outcome, "value", step->expected.value);
    show_loaded(outcome, &step->expected, action->size);
}

void describe_step(const struct trace_step *step, struct lp_story *story, struct description *text)
{
    static const char *const names[] = {[STEP_GSTATE] = "gstate",
                                        [STEP_SAVE] = "save",
                                        [STEP_RESTORE] = "restore",
                                        [STEP_DROP] = "drop"};

    *text = (struct description){names[step->kind], step->action.lp};

    struct prose operands = prose_start(text->operands, sizeof(text->operands));
    struct prose outcome = prose_start(text->outcome, sizeof(text->outcome));
    if (step->kind >= STEP_SAVE) {
        text->lp = TDXSIM_ANY_LP;
        show_number(&operands, "id", step->id);
    } else if (step->kind == STEP_GSTATE) {
        for (size_t i = 0; i < step->field_count; i++) {
            char field[sizeof("0x") + 2 * sizeof(uint64_t)];

            snprintf(field, sizeof(field), "0x%" PRIx64, step->fields[i].field);
            show_number(&operands, field, step->fields[i].value);
        }
    } else if (step->action.regs) {
        describe_call(step, story, text, &operands, &outcome);
    } else {
        describe_plain(step, text, &operands, &outcome);
    }
}
