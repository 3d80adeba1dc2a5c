#include "sim/show/operands.h"

#include <inttypes.h>

#include <tdxsim/status.h>

#include "mem/bits.h"
#include "sim/trace/names.h"

#define LEVEL      BITS(2, 0)
#define SEPT_STATE BITS(15, 8)
#define VERSION    BITS(23, 16)

static const char *gap(const struct prose *prose)
{
    return prose->length ? " " : "";
}

void show_number(struct prose *prose, const char *name, uint64_t value)
{
    prose_add(prose, value < 10 ? "%s%s=%" PRIu64 : "%s%s=0x%" PRIx64, gap(prose), name, value);
}

void show_registers(struct prose *prose, const struct tdxsim_regs *regs, uint64_t mask)
{
    for (unsigned i = 0; i < COUNT_OF(regs->gpr); i++) {
        if ((mask & BIT(i)) && regs->gpr[i])
            show_number(prose, trace_registers[i], regs->gpr[i]);
    }
}

/* The name that the ABI has for an operand's value, or NULL. */
static const char *meaning(const struct tdxsim_leaf_info *leaf, enum tdxsim_kind kind,
                           uint64_t value)
{
    const struct tdxsim_field_info *field = kind == TDXSIM_KIND_FIELD_ID && value != UINT64_MAX
                                                ? tdxsim_field_find(leaf->scope, value)
                                                : NULL;

    if (kind == TDXSIM_KIND_PAGE_TYPE)
        return tdxsim_page_type_name(value);
    if (kind == TDXSIM_KIND_SEPT_STATE)
        return tdxsim_sept_state_name(field_get(value, SEPT_STATE));
    return field ? field->name : NULL;
}

static void show_operand(struct prose *prose, const struct tdxsim_leaf_info *leaf,
                         const struct tdxsim_operand_info *operand, uint64_t value)
{
    static const char *const sizes[] = {"4K", "2M", "1G", "512G", "256T"};
    const char *name = meaning(leaf, operand->kind, value);
    bool has_level =
        operand->kind == TDXSIM_KIND_GPA_LEVEL || operand->kind == TDXSIM_KIND_HPA_LEVEL;

    if (has_level && (value & LEVEL) < COUNT_OF(sizes)) {
        show_number(prose, operand->name, value & ~LEVEL);
        prose_add(prose, "/%s", sizes[value & LEVEL]);
    } else if (operand->kind == TDXSIM_KIND_KEYID && value <= UINT16_MAX) {
        prose_add(prose, "%s%s=%" PRIu64, gap(prose), operand->name, value);
    } else {
        show_number(prose, operand->name, value);
    }
    if (name)
        prose_add(prose, "(%s)", name);
}

void show_inputs(struct prose *prose, const struct tdxsim_leaf_info *leaf,
                 const struct tdxsim_regs *regs)
{
    if (!leaf) {
        show_registers(prose, regs, UINT64_MAX);
        return;
    }
    if (field_get(regs->rax, VERSION))
        show_number(prose, "version", field_get(regs->rax, VERSION));
    for (size_t i = 0; leaf->inputs[i]; i++) {
        uint64_t value = regs->gpr[leaf->inputs[i]->reg];

        /* Pages that only some forms of a leaf take are left out where there is none. */
        if (i < 3 || leaf->inputs[i]->kind != TDXSIM_KIND_FREE_PAGE || (value && ~value))
            show_operand(prose, leaf, leaf->inputs[i], value);
    }
}

void show_outputs(struct prose *prose, const struct tdxsim_leaf_info *leaf,
                  const struct tdxsim_regs *regs)
{
    char status[TDXSIM_STATUS_TEXT_SIZE];

    tdxsim_status_format_for(leaf, regs->rax, status, sizeof(status));
    prose_add(prose, "%s%s", gap(prose), status);
    for (size_t i = 0; leaf && leaf->outputs[i]; i++) {
        uint64_t value = regs->gpr[leaf->outputs[i]->reg];

        if (value && (~value || leaf->outputs[i]->kind != TDXSIM_KIND_HPA))
            show_operand(prose, leaf, leaf->outputs[i], value);
    }
}
