/* How a host leaf gets from a GPA to a locked entry, and what it says when it cannot. */
#include "abi/leaves.h"
#include "module/mem/sept.h"

bool sept_allows(const struct call *c, uint64_t value)
{
    return abi_leaf_allows_sept_state(c->leaf, septe_state(value));
}

APART static tdx_status refuse_walk(struct call *c, const struct td *td,
                                    const struct sept_entry *entry, tdx_status status)
{
    enum sept_state state = septe_state(entry->value);

    sept_report(c, td, entry);
    status |= OPERAND_RCX;
    if (septe_is_leaf(entry->value))
        return REFUSE(c, status,
                      "the walk for GPA {x} ends at a level {d} page, which is {sept_state}",
                      entry->gpa, entry->level, state);
    if (septe_is_blocked(entry->value))
        return REFUSE(c, status,
                      "GPA {x} lies in a range that is blocked at level {d}: unblock that first",
                      entry->gpa, entry->level);
    if (entry->level == SEPT_LEVEL_4K)
        return REFUSE(c, status, "no page is mapped at GPA {x}", entry->gpa);
    return REFUSE(c, status,
                  "the level {d} entry for GPA {x} is {sept_state}: TDH.MEM.SEPT.ADD has not added "
                  "a table there",
                  entry->level, entry->gpa, state);
}

tdx_status sept_find(struct call *c, const struct td *td, uint64_t gpa, unsigned level,
                     struct sept_entry *entry)
{
    if (unlikely(!sept_walk(c, td, 0, gpa, level, entry)))
        return refuse_walk(c, td, entry, TDX_EPT_WALK_FAILED);
    return TDX_SUCCESS;
}

tdx_status sept_find_page(struct call *c, const struct td *td, uint64_t gpa,
                          tdx_status if_not_present, struct sept_entry *entry)
{
    TRY(gpa_check_private(c, td, gpa, OPERAND_RCX));
    sept_walk(c, td, 0, gpa, SEPT_LEVEL_4K, entry);
    if (!septe_is_leaf(entry->value) || !(entry->value & SEPTE_PRESENT))
        return refuse_walk(c, td, entry, if_not_present);
    return TDX_SUCCESS;
}

tdx_status sept_check_state(struct call *c, const struct td *td, const struct sept_entry *entry)
{
    if (likely(sept_allows(c, entry->value)))
        return TDX_SUCCESS;
    sept_report(c, td, entry);
    return REFUSE(
        c, TDX_EPT_ENTRY_STATE_INCORRECT | OPERAND_RCX,
        "the level {d} entry for GPA {x} is {sept_state}, a state that {leaf} does not take",
        entry->level, entry->gpa, septe_state(entry->value), c->leaf->number);
}

tdx_status sept_lock_found(struct call *c, const struct td *td, struct sept_entry *entry)
{
    tdx_status status = sept_lock_as_host(c, entry);

    if (unlikely(status != TDX_SUCCESS))
        sept_report(c, td, entry);
    return status;
}

tdx_status sept_lock_mapping(struct call *c, const struct td *td, unsigned min_level,
                             unsigned max_level, enum lock_mode tree_mode, struct sept_entry *entry)
{
    TRY(gpa_check_mapping(c, td, min_level, max_level));
    TRY(sept_lock_tree(c, td, tree_mode));
    TRY(sept_find(c, td, c->in.rcx & MAPPING_GPA, (unsigned)(c->in.rcx & MAPPING_LEVEL), entry));
    return sept_lock_found(c, td, entry);
}

tdx_status sept_acquire(struct call *c, const struct td *td, unsigned min_level, unsigned max_level,
                        enum lock_mode tree_mode, struct sept_entry *entry)
{
    TRY(sept_lock_mapping(c, td, min_level, max_level, tree_mode, entry));
    return sept_check_state(c, td, entry);
}

tdx_status sept_refuse_l2_walk(struct call *c, const struct sept_entry *entry)
{
    return REFUSE(c, TDX_L2_SEPT_WALK_FAILED | sept_l2_details(entry),
                  "the tree of L2 VM {d} has no table at level {d} for GPA {x}: version 1 of "
                  "TDH.MEM.SEPT.ADD adds one",
                  entry->vm, entry->level, entry->gpa);
}
