/* Finds fields by ID, and steps through them. */
#include "module/md/cursor.h"

#include "abi/cpuid.h"
#include "module/fatal.h"
#include "module/td.h"
#include "module/virt/config.h"

/* `id`, changed to name the first element of a row of the CPUID table. */
static uint64_t with_cpuid_row(uint64_t id, unsigned row)
{
    uint32_t leaf = abi_cpuid_rules[row].leaf;
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    id = field_set(id, ID_CPUID_LEAF, leaf);
    id = field_set(id, ID_CPUID_EXTENDED, leaf >= CPUID_EXTENDED_LEAVES);
    id = field_set(id, ID_CPUID_SUBLEAF, subleaf);
    id = field_set(id, ID_CPUID_NO_SUBLEAF, subleaf == ABI_CPUID_NO_SUBLEAF);
    return id & ~ID_CPUID_ELEMENT;
}

/* The fields of L2 VMs come last in their scopes, VM by VM. */
static void enter(struct md_cursor *at, const struct abi_field *field)
{
    if (field == at->end || field->info.vm > at->l2_vms) {
        at->field = NULL;
        at->id = MD_NO_FIELD;
        return;
    }
    at->field = field;
    at->id = field->by_cpuid ? with_cpuid_row(field->info.id, 0) : field->info.id;
}

static struct md_cursor cursor_in(const struct md_view *view)
{
    const struct abi_scope *scope = &abi_scopes[view->scope];

    return (struct md_cursor){
        .end = scope->fields + scope->count,
        .l2_vms = view->scope == TDXSIM_SCOPE_GLOBAL ? 0 : td_l2_vms(view->td),
    };
}

void md_skip_unreadable(struct md_cursor *at, enum tdxsim_actor actor)
{
    while (at->field && !at->field->info.read_mask[actor])
        enter(at, at->field + 1);
}

struct md_cursor md_first(const struct md_view *view, bool writable)
{
    struct md_cursor at = cursor_in(view);

    enter(&at, abi_scopes[view->scope].fields);
    if (!writable)
        md_skip_unreadable(&at, view->actor);
    while (writable && at.field && !at.field->info.write_mask[view->actor])
        enter(&at, at.field + 1);
    return at;
}

tdx_status md_seek_element(struct call *c, const struct md_view *view, uint64_t id,
                           struct md_cursor *at)
{
    *at = cursor_in(view);
    at->field = abi_field_find(view->scope, id);
    at->id = id;
    if (!at->field)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT, "this scope has no field {x}", id);
    if (at->field->info.vm > at->l2_vms)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                      "field {x} belongs to L2 VM {d}, and the TD has {d}", id, at->field->info.vm,
                      at->l2_vms);
    return TDX_SUCCESS;
}

static unsigned codes_per_field(const struct abi_field *field)
{
    return field->info.elements * field->info.stride;
}

static uint64_t code_offset(const struct md_cursor *at)
{
    return (at->id & ID_CODE) - (at->field->info.id & ID_CODE);
}

tdx_status md_seek_field(struct call *c, const struct md_view *view, uint64_t id,
                         struct md_cursor *at)
{
    TRY(md_seek_element(c, view, id, at));
    if (code_offset(at) % codes_per_field(at->field) != 0)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT, "{x} is not the start of a field", id);
    if (!ids_agree(id, at->field->info.id, ID_ELEMENT_SIZE))
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                      "the elements of field {x} have {d} bytes, which bits 33:32 must say", id,
                      at->field->info.element_size);
    at->id = field_set(at->field->info.id, ID_CODE, id);
    return TDX_SUCCESS;
}

static void next_cpuid_leaf(struct call *c, struct md_cursor *at)
{
    int row = virt_cpuid_row(id_cpuid_leaf(at->id), id_cpuid_subleaf(at->id));

    module_require(c, row >= 0, 230,
                   "the next field was asked for after a CPUID leaf that reads as zero only "
                   "through CPUID_FIXED0_BITMAP");
    if (row + 1 < ABI_CPUID_ROWS)
        at->id = with_cpuid_row(at->id, row + 1);
    else
        enter(at, at->field + 1);
}

static void advance(struct md_cursor *at, unsigned codes)
{
    if (code_offset(at) + codes < at->field->span)
        at->id += codes;
    else
        enter(at, at->field + 1);
}

void md_next_element(struct call *c, struct md_cursor *at)
{
    if (at->field->by_cpuid && (at->id & ID_CPUID_ELEMENT))
        next_cpuid_leaf(c, at);
    else
        advance(at, at->field->info.stride);
}

void md_next_field(struct call *c, struct md_cursor *at)
{
    if (at->field->by_cpuid)
        next_cpuid_leaf(c, at);
    else
        advance(at, codes_per_field(at->field));
}
