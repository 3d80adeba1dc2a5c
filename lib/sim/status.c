/* Takes completion statuses apart, and puts them into words. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <tdxsim/status.h>

#include "abi/status.h"
#include "mem/bits.h"

#define STATUS_DETAILS  BITS(31, 0)
#define STATUS_CLASS    BITS(47, 40)
#define STATUS_IDENTITY BITS(59, 32) /* All but the flags, which vary with the circumstances. */

#define PREFIX "TDX_"

static bool is_loader_status(const struct abi_status *row)
{
    return strncmp(row->name, PREFIX, strlen(PREFIX)) != 0;
}

/* P-SEAMLDR's statuses and Linux's have neither details nor flags below bit 63. */
static bool is_foreign(const struct abi_status *row)
{
    return is_loader_status(row) || (row->value & STATUS_DETAILS);
}

static bool matches(const struct abi_status *row, uint64_t status)
{
    if (is_foreign(row))
        return status == row->value;
    if (row->value == TDX_SUCCESS)
        return TDXSIM_STATUS_CODE(status & ~TDXSIM_STATUS_FATAL) == TDX_SUCCESS;
    return ((status ^ row->value) & STATUS_IDENTITY) == 0;
}

static const struct abi_status *find(uint64_t status)
{
    for (const struct abi_status *row = abi_statuses; row->name; row++) {
        if (matches(row, status))
            return row;
    }
    return NULL;
}

const char *tdxsim_status_name(uint64_t status)
{
    const struct abi_status *row = find(status);

    return row ? row->name : "unknown status";
}

bool tdxsim_status_from_name(const char *name, uint64_t *status)
{
    if (!name || !status)
        return false;
    for (const struct abi_status *row = abi_statuses; row->name; row++) {
        if (strcasecmp(name, row->name) == 0 ||
            (!is_loader_status(row) && strcasecmp(name, row->name + strlen(PREFIX)) == 0)) {
            *status = row->value;
            return true;
        }
    }
    return false;
}

const char *tdxsim_operand_name(uint32_t operand)
{
    return operand < ABI_NAME_LIMIT ? abi_operands[operand] : NULL;
}

const char *tdxsim_exit_reason_name(uint32_t reason)
{
    uint16_t basic = (uint16_t)reason;

    return basic < ABI_NAME_LIMIT ? abi_exit_reasons[basic] : NULL;
}

static enum tdxsim_detail detail_kind(const struct abi_status *row, uint32_t detail)
{
    static const char *const labels[] = {
        [TDXSIM_DETAIL_OPERAND] = "operand",   [TDXSIM_DETAIL_EXIT_REASON] = "exit reason",
        [TDXSIM_DETAIL_MSR] = "MSR",           [TDXSIM_DETAIL_VMCS_FIELD] = "VMCS field",
        [TDXSIM_DETAIL_OP_STATE] = "op state",
    };

    if (!row || !row->detail) {
        bool has_details = row ? detail != (uint32_t)row->value : detail != 0;

        return has_details ? TDXSIM_DETAIL_OTHER : TDXSIM_DETAIL_NONE;
    }
    for (enum tdxsim_detail kind = TDXSIM_DETAIL_OPERAND; kind < COUNT_OF(labels); kind++) {
        /* Zero is an exit reason too, but far more often it means that there was no exit. */
        if (strcmp(row->detail, labels[kind]) == 0)
            return kind == TDXSIM_DETAIL_EXIT_REASON && detail == 0 ? TDXSIM_DETAIL_NONE : kind;
    }
    return TDXSIM_DETAIL_OTHER;
}

static const char *detail_name(enum tdxsim_detail kind, uint32_t detail)
{
    const struct tdxsim_field_info *field = tdxsim_field_find(TDXSIM_SCOPE_VCPU, detail);

    switch (kind) {
    case TDXSIM_DETAIL_OPERAND:
        return tdxsim_operand_name(detail);
    case TDXSIM_DETAIL_EXIT_REASON:
        return tdxsim_exit_reason_name(detail);
    case TDXSIM_DETAIL_VMCS_FIELD:
        return field ? field->name : NULL;
    case TDXSIM_DETAIL_OP_STATE:
        return tdxsim_op_state_name(detail);
    default:
        return NULL;
    }
}

static struct tdxsim_status_info take_apart(uint64_t status)
{
    const struct abi_status *row = find(status);
    const char *class_name = abi_classes[field_get(status, STATUS_CLASS)];
    uint32_t detail = (uint32_t)status;
    enum tdxsim_detail kind = detail_kind(row, detail);
    bool is_error = status & TDXSIM_STATUS_ERROR;
    bool has_flags = !row || !is_foreign(row);
    bool retry = status == PSEAMLDR_EINTERRUPT || status == PSEAMLDR_ENOENTROPY;

    if (row && is_loader_status(row))
        class_name = "P-SEAMLDR";
    return (struct tdxsim_status_info){
        .size = sizeof(struct tdxsim_status_info),
        .known = row != NULL,
        .error = is_error,
        .recoverable = has_flags ? is_error && !(status & TDXSIM_STATUS_NON_RECOVERABLE) : retry,
        .fatal = status & TDXSIM_STATUS_FATAL,
        .host_hint = status & TDXSIM_STATUS_HOST_HINT,
        .detail_kind = kind,
        .detail = detail,
        .detail_name = detail_name(kind, detail),
        .name = tdxsim_status_name(status),
        .class_name = class_name ? class_name : "Unknown",
        .cause = row ? row->cause : "Module 1.5.25 and its loader have no such status.",
    };
}

enum tdxsim_result tdxsim_status_explain(uint64_t status, struct tdxsim_status_info *info)
{
    if (!info || info->size < sizeof(*info))
        return TDXSIM_E_ARGUMENT;

    uint32_t size = info->size;
    *info = take_apart(status);
    info->size = size;
    return TDXSIM_OK;
}

/* A buffer that counts what did not fit, as snprintf() does. */
struct writer {
    char *text;
    size_t size, length;
};

__attribute__((format(printf, 2, 3))) static void add(struct writer *to, const char *format, ...)
{
    bool has_room = to->text && to->length < to->size;
    va_list args;

    va_start(args, format);
    to->length += (size_t)vsnprintf(has_room ? to->text + to->length : NULL,
                                    has_room ? to->size - to->length : 0, format, args);
    va_end(args);
}

static void add_details(struct writer *to, uint64_t status, const struct tdxsim_status_info *info)
{
    const struct abi_status *row = find(status);

    add(to, "%s ", row && row->detail ? row->detail : "details");
    if (info->detail_name)
        add(to, "%s", info->detail_name);
    else
        add(to, "0x%" PRIX32, info->detail);
    if (info->detail_name && info->detail > UINT16_MAX)
        add(to, ", flags 0x%" PRIX32, info->detail & ~(uint32_t)UINT16_MAX);
}

size_t tdxsim_status_format(uint64_t status, char *text, size_t size)
{
    struct tdxsim_status_info info = take_apart(status);
    struct writer to = {text, size};

    if (!info.known) {
        add(&to, "0x%016" PRIX64, status);
        return to.length;
    }
    add(&to, "%s", info.name);
    if (info.detail_kind != TDXSIM_DETAIL_NONE) {
        add(&to, " (");
        add_details(&to, status, &info);
        add(&to, ")");
    }
    /* Two statuses that differ must not read the same. */
    if (TDXSIM_STATUS_CODE(status) != TDXSIM_STATUS_CODE(find(status)->value))
        add(&to, " [0x%016" PRIX64 "]", status);
    return to.length;
}

static bool takes_gpa_list(const struct tdxsim_leaf_info *leaf)
{
    return leaf && leaf->inputs[0] && leaf->inputs[0]->kind == TDXSIM_KIND_GPA_LIST;
}

size_t tdxsim_status_format_for(const struct tdxsim_leaf_info *leaf, uint64_t status, char *text,
                                size_t size)
{
    struct writer to = {text, size};

    if (status == TDX_SUCCESS || TDXSIM_STATUS_CODE(status) != TDX_SUCCESS || !takes_gpa_list(leaf))
        return tdxsim_status_format(status, text, size);
    add(&to, "%s (%" PRIu64 " of the entries failed)", tdxsim_status_name(status), status);
    return to.length;
}

static const char *severity(uint64_t status, const struct tdxsim_status_info *info)
{
    if (info->error)
        return info->recoverable ? "error, recoverable" : "error, not recoverable";
    return status & TDXSIM_STATUS_NON_RECOVERABLE ? "completed, not recoverable" : "completed";
}

size_t tdxsim_status_describe(uint64_t status, char *text, size_t size)
{
    struct tdxsim_status_info info = take_apart(status);
    struct writer to = {text, size};

    add(&to, "%s (0x%016" PRIX64 ")\n", info.name, status);
    add(&to, "  Class:       %s\n", info.class_name);
    add(&to, "  Outcome:     %s%s%s\n", severity(status, &info),
        info.fatal ? ", fatal to the TD" : "", info.host_hint ? ", with the host's hint" : "");
    if (info.detail_kind != TDXSIM_DETAIL_NONE) {
        add(&to, "  Bits 31:0:   ");
        add_details(&to, status, &info);
        add(&to, "\n");
    }
    add(&to, "  Usual cause: %s\n", info.cause);
    return to.length;
}
