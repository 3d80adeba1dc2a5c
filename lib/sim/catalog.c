/* Read-only access to the generated tables of leaves, fields and states. */
#include <tdxsim/catalog.h>

#include "abi/fields.h"
#include "abi/leaves.h"
#include "mem/bits.h"

#define RAX_NUMBER BITS(15, 0)
#define RAX_LOADER BIT(63)

const struct tdxsim_leaf_info *tdxsim_leaf_find(enum tdxsim_side side, uint64_t rax)
{
    const struct abi_leaf *leaf = NULL;

    if (side == TDXSIM_SIDE_GUEST)
        leaf = abi_guest_leaf(rax & RAX_NUMBER);
    else if (side == TDXSIM_SIDE_HOST && (rax & RAX_LOADER))
        leaf = abi_loader_leaf(rax & ~RAX_LOADER);
    else if (side == TDXSIM_SIDE_HOST)
        leaf = abi_host_leaf(rax & RAX_NUMBER);
    return leaf ? leaf->info : NULL;
}

/* Counts `*index` down over the rows that hold a leaf. */
static const struct tdxsim_leaf_info *nth(const struct abi_leaf *rows, size_t count, size_t *index)
{
    for (size_t i = 0; i < count; i++) {
        if (rows[i].info && (*index)-- == 0)
            return rows[i].info;
    }
    return NULL;
}

const struct tdxsim_leaf_info *tdxsim_leaf_at(enum tdxsim_side side, size_t index)
{
    if (side == TDXSIM_SIDE_GUEST)
        return nth(abi_guest_leaves, ABI_GUEST_LEAF_LIMIT, &index);
    if (side != TDXSIM_SIDE_HOST)
        return NULL;

    const struct tdxsim_leaf_info *leaf = nth(abi_host_leaves, ABI_HOST_LEAF_LIMIT, &index);
    return leaf ? leaf : nth(abi_loader_leaves, ABI_LOADER_LEAF_LIMIT, &index);
}

const char *tdxsim_leaf_name(enum tdxsim_side side, uint64_t rax)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(side, rax);

    return leaf ? leaf->name : "unknown leaf";
}

const struct tdxsim_field_info *tdxsim_field_find(enum tdxsim_scope scope, uint64_t id)
{
    if ((size_t)scope >= COUNT_OF(abi_scopes))
        return NULL;

    const struct abi_field *field = abi_field_find(scope, id);
    return field ? &field->info : NULL;
}

const struct tdxsim_field_info *tdxsim_field_at(enum tdxsim_scope scope, size_t index)
{
    if ((size_t)scope >= COUNT_OF(abi_scopes) || index >= abi_scopes[scope].count)
        return NULL;
    return &abi_scopes[scope].fields[index].info;
}

const char *tdxsim_page_type_name(uint64_t type)
{
    return type < COUNT_OF(abi_page_types) ? abi_page_types[type].name : NULL;
}

const char *tdxsim_op_state_name(uint64_t state)
{
    return state < COUNT_OF(abi_op_states) ? abi_op_states[state].name : NULL;
}

const char *tdxsim_sept_state_name(uint64_t state)
{
    return state < COUNT_OF(abi_sept_states) ? abi_sept_states[state].name : NULL;
}
