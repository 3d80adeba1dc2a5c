/* One line of a trace, from its JSON object to a step. */
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include <tdxsim/host.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/json.h"
#include "sim/trace/reader.h"

#define MAX_LP       (TDXSIM_ANY_LP - 1)
#define MAX_SNAPSHOT UINT32_MAX

static int index_of(const char *const *names, const char *name)
{
    for (int i = 0; names[i]; i++) {
        if (strcasecmp(names[i], name) == 0)
            return i;
    }
    return -1;
}

static enum tdxsim_result get_u32(const json_t *object, const char *key, uint32_t *value,
                                  struct tdxsim_error *error)
{
    uint64_t wide = *value;

    PASS(get_number(object, key, UINT32_MAX, &wide, error));
    *value = wide;
    return TDXSIM_OK;
}

static enum tdxsim_result need_lp(const json_t *object, struct trace_step *step,
                                  struct tdxsim_error *error)
{
    uint64_t lp;

    PASS(need_number(object, "lp", MAX_LP, &lp, error));
    step->action.lp = lp;
    return TDXSIM_OK;
}

static enum tdxsim_result get_regs(const json_t *object, const char *key, struct tdxsim_regs *regs,
                                   struct tdxsim_error *error)
{
    json_t *values = NULL;
    json_t *value;
    const char *name;

    PASS(get_typed(object, key, JSON_OBJECT, &values, error));
    json_object_foreach (values, name, value) {
        int index = index_of(trace_registers, name);

        if (index < 0)
            return error_set(error, TDXSIM_E_FORMAT, "%s: \"%.60s\" is not a register", key, name);
        if (to_number(value, name, UINT64_MAX, &regs->gpr[index], error) != TDXSIM_OK)
            return error_prefix(error, "%s", key);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result get_conditions(const json_t *object, struct conditions *conditions,
                                         struct tdxsim_error *error)
{
    json_t *list = NULL;

    PASS(get_flag(object, "no_entropy", &conditions->no_entropy, error));
    PASS(get_flag(object, "pending", &conditions->pending, error));
    PASS(get_flag(object, "key_busy", &conditions->key_busy, error));
    conditions->busy = json_object_get(object, "busy");
    PASS(get_u32(object, "busy", &conditions->busy_operand, error));

    PASS(get_typed(object, "rand", JSON_ARRAY, &list, error));
    if (!list)
        return TDXSIM_OK;
    if (json_array_size(list) > TRACE_MAX_RANDOM)
        return error_set(error, TDXSIM_E_LIMIT, "\"rand\" has more than the limit of %u values",
                         TRACE_MAX_RANDOM);

    uint64_t *values = calloc(json_array_size(list) + 1, sizeof(*values));
    if (!values)
        return error_out_of_memory(error);
    conditions->random = values;
    for (size_t *at = &conditions->random_count; *at < json_array_size(list); ++*at)
        PASS(to_number(json_array_get(list, *at), "rand", UINT64_MAX, &values[*at], error));
    return TDXSIM_OK;
}

/* The bytes that a store writes. */
static enum tdxsim_result need_data(const json_t *object, struct trace_step *step, size_t *size,
                                    struct tdxsim_error *error)
{
    PASS(get_bytes(object, "hex", &step->data, size, error));
    return step->data ? TDXSIM_OK : missing_key("hex", error);
}

/* The length of a load, and what it should give. */
static enum tdxsim_result need_load(const json_t *object, struct expectation *expected,
                                    size_t *size, struct tdxsim_error *error)
{
    uint8_t *digest;
    size_t given = 0;
    uint64_t length;

    PASS(need_number(object, "len", TRACE_MAX_DATA, &length, error));
    *size = length;
    PASS(get_bytes(object, "hex", &expected->bytes, &given, error));
    if (expected->bytes && given != length)
        return error_set(error, TDXSIM_E_FORMAT, "\"hex\" has %zu bytes, but \"len\" is %zu", given,
                         *size);

    PASS(get_bytes(object, "sha256", &digest, &given, error));
    expected->has_sha256 = digest;
    if (digest && given == sizeof(expected->sha256))
        memcpy(expected->sha256, digest, given);
    free(digest);
    if (expected->has_sha256 && given != sizeof(expected->sha256))
        return error_set(error, TDXSIM_E_FORMAT, "\"sha256\" has %zu bytes, not 32", given);
    return TDXSIM_OK;
}

static enum tdxsim_result get_result(const json_t *object, struct expectation *expected,
                                     struct tdxsim_error *error)
{
    unsigned result = TDXSIM_OK;

    expected->has_result = json_object_get(object, "result");
    PASS(get_choice(object, "result", trace_results, &result, error));
    expected->result = result;
    return TDXSIM_OK;
}

/* How a call ends, or where it is held. */
static enum tdxsim_result need_ending(const json_t *object, struct trace_step *step,
                                      struct tdxsim_error *error)
{
    struct expectation *expected = &step->expected;
    unsigned end = END_HOST;

    PASS(get_number(object, "hold", UINT32_MAX, &step->hold, error));
    if (!step->hold && !json_object_get(object, "end"))
        return missing_key("end", error);
    PASS(get_choice(object, "end", trace_ends, &end, error));
    expected->end = end;
    expected->has_vm = json_object_get(object, "vm");
    expected->has_rip = json_object_get(object, "next_rip");
    PASS(get_result(object, expected, error));
    PASS(get_regs(object, "out", &expected->regs, error));
    PASS(get_number(object, "vm", UINT32_MAX, &expected->vm, error));
    PASS(get_number(object, "next_rip", UINT64_MAX, &expected->rip, error));
    PASS(get_number(object, "event", UINT32_MAX, &expected->event, error));
    return get_number(object, "error_code", UINT32_MAX, &expected->error_code, error);
}

static enum tdxsim_result parse_call(json_t *object, struct trace_step *step,
                                     struct tdxsim_error *error)
{
    static const char *const keys[] = {
        "op",
        "lp",
        "in",
        "out",
        "end",
        "leaf",
        "rip",
        "vm",
        "next_rip",
        "event",
        "error_code",
        "result",
        "hold",
        "rand",
        "no_entropy",
        "pending",
        "key_busy",
        "busy",
        "gpa",
        "len",
        "hex",
        "sha256",
        "operand",
        "count",
        "length",
        "reason",
        "qualification",
        "intr_info",
        "retired",
        "vectoring",
        "vectoring_error_code",
        NULL,
    };

    PASS(check_keys(object, key_is_among, keys, error));
    PASS(need_lp(object, step, error));
    PASS(get_regs(object, "in", &step->regs, error));
    PASS(get_conditions(object, &step->conditions, error));
    step->action.regs = &step->regs;
    step->action.conditions = &step->conditions;
    return need_ending(object, step, error);
}

static enum tdxsim_result parse_guest_access(const json_t *object, struct trace_step *step,
                                             struct tdxsim_error *error)
{
    struct tdxsim_insn *insn = &step->insn;
    size_t size = insn->count;

    PASS(need_number(object, "gpa", UINT64_MAX, &insn->address, error));
    if (insn->op == TDXSIM_OP_READ)
        PASS(need_load(object, &step->expected, &size, error));
    if (insn->op == TDXSIM_OP_WRITE)
        PASS(need_data(object, step, &size, error));
    insn->from = step->data;
    insn->count = size;
    return TDXSIM_OK;
}

static enum tdxsim_result parse_guest(json_t *object, enum tdxsim_op op, struct trace_step *step,
                                      struct tdxsim_error *error)
{
    struct tdxsim_insn *insn = &step->insn;

    *insn = TDXSIM_INSN(.op = op);
    step->action = (struct action){.op = ACTION_STEP, .insn = insn};
    step->has_rip = json_object_get(object, "rip");
    PASS(parse_call(object, step, error));
    PASS(get_number(object, "rip", UINT64_MAX, &step->rip, error));
    PASS(get_u32(object, "length", &insn->length, error));
    PASS(get_u32(object, "count", &insn->count, error));
    PASS(get_u32(object, "vectoring", &insn->vectoring, error));
    PASS(get_u32(object, "vectoring_error_code", &insn->vectoring_error_code, error));
    PASS(get_number(object, "operand", UINT64_MAX, &insn->address, error));

    if (op == TDXSIM_OP_READ || op == TDXSIM_OP_WRITE || op == TDXSIM_OP_FETCH)
        return parse_guest_access(object, step, error);
    if (op != TDXSIM_OP_VMEXIT)
        return TDXSIM_OK;
    if (!json_object_get(object, "reason"))
        return missing_key("reason", error);
    PASS(get_u32(object, "reason", &insn->exit.reason, error));
    PASS(get_u32(object, "intr_info", &insn->exit.intr_info, error));
    PASS(get_number(object, "qualification", UINT64_MAX, &insn->exit.qualification, error));
    return get_number(object, "retired", UINT64_MAX, &insn->exit.retired, error);
}

static enum tdxsim_result parse_gstate(json_t *object, struct trace_step *step,
                                       struct tdxsim_error *error)
{
    json_t *fields = NULL;
    json_t *value;
    const char *key;

    step->kind = STEP_GSTATE;
    PASS(check_keys(object, key_is_among, (const char *[]){"op", "lp", "vmcs", NULL}, error));
    PASS(need_lp(object, step, error));
    PASS(get_typed(object, "vmcs", JSON_OBJECT, &fields, error));
    if (!fields)
        return missing_key("vmcs", error);
    if (json_object_size(fields) > TRACE_MAX_FIELDS)
        return error_set(error, TDXSIM_E_LIMIT, "\"vmcs\" has more than the limit of %u fields",
                         TRACE_MAX_FIELDS);

    step->fields = calloc(json_object_size(fields) + 1, sizeof(*step->fields));
    if (!step->fields)
        return error_out_of_memory(error);
    json_object_foreach (fields, key, value) {
        struct guest_field *field = &step->fields[step->field_count++];

        if (!parse_number(key, &field->field))
            return error_set(error, TDXSIM_E_FORMAT,
                             "vmcs: \"%.60s\" is not the encoding of a field", key);
        PASS(to_number(value, key, UINT64_MAX, &field->value, error));
    }
    return TDXSIM_OK;
}

static bool is_key_of(const char *key, const void *context)
{
    static const char *const shared[] = {"op", "lp", "result", NULL};
    const struct action_type *type = context;

    for (unsigned i = 0; i < ACTION_ARGS && type->keys[i]; i++) {
        if (strcmp(type->keys[i], key) == 0)
            return true;
    }
    return key_is_among(key, shared) ||
           ((type->traits & TRAIT_VALUE) && strcmp(key, "value") == 0) ||
           ((type->traits & TRAIT_FROM) && strcmp(key, "hex") == 0) ||
           ((type->traits & TRAIT_INTO) &&
            key_is_among(key, (const char *[]){"len", "hex", "sha256", NULL}));
}

static enum tdxsim_result parse_action(json_t *object, enum action_op op, struct trace_step *step,
                                       struct tdxsim_error *error)
{
    const struct action_type *type = &action_types[op];
    struct action *action = &step->action;
    uint64_t lp = TDXSIM_ANY_LP;

    action->op = op;
    PASS(check_keys(object, is_key_of, type, error));
    PASS(get_number(object, "lp", MAX_LP, &lp, error));
    action->lp = lp;
    for (unsigned i = 0; i < ACTION_ARGS && type->keys[i]; i++)
        PASS(need_number(object, type->keys[i], UINT64_MAX, &action->arg[i], error));

    if (type->traits & TRAIT_FROM)
        PASS(need_data(object, step, &action->size, error));
    if (type->traits & TRAIT_INTO)
        PASS(need_load(object, &step->expected, &action->size, error));
    if (type->size && action->size != type->size)
        return error_set(error, TDXSIM_E_FORMAT, "\"%s\" takes %zu bytes, not %zu", type->name,
                         type->size, action->size);
    action->from = step->data;

    step->expected.has_value = json_object_get(object, "value");
    PASS(get_number(object, "value", UINT64_MAX, &step->expected.value, error));
    PASS(get_result(object, &step->expected, error));
    if ((type->traits & TRAIT_INTO) && step->expected.result == TDXSIM_OK &&
        !step->expected.bytes && !step->expected.has_sha256)
        return error_set(error, TDXSIM_E_FORMAT,
                         "\"%s\" has neither \"hex\" nor \"sha256\" to check", type->name);
    return TDXSIM_OK;
}

enum tdxsim_result trace_parse_step(json_t *object, struct trace_step *step,
                                    struct tdxsim_error *error)
{
    static const char *const snapshot_ops[] = {"save", "restore", "drop", NULL};
    const char *op = NULL;

    PASS(get_string(object, "op", &op, error));
    if (!op)
        return missing_key("op", error);

    if (strcasecmp(op, "seamcall") == 0 || strcasecmp(op, "resume") == 0) {
        step->kind = strcasecmp(op, "resume") == 0 ? STEP_RESUME : STEP_ACTION;
        step->action.op = ACTION_SEAMCALL;
        return parse_call(object, step, error);
    }
    if (index_of(snapshot_ops, op) >= 0) {
        step->kind = STEP_SAVE + index_of(snapshot_ops, op);
        PASS(check_keys(object, key_is_among, (const char *[]){"op", "id", NULL}, error));
        return get_number(object, "id", MAX_SNAPSHOT, &step->id, error);
    }
    if (index_of(trace_guest_ops, op) >= 0)
        return parse_guest(object, index_of(trace_guest_ops, op), step, error);
    if (strcasecmp(op, "gstate") == 0)
        return parse_gstate(object, step, error);
    for (enum action_op action = ACTION_READ; action < ACTION_OPS; action++) {
        if (strcasecmp(action_types[action].name, op) == 0)
            return parse_action(object, action, step, error);
    }
    return error_set(error, TDXSIM_E_FORMAT, "unknown op \"%.60s\"", op);
}
