/* What the host learns of a Secure EPT entry: the bits that a plain EPT would have, and a state. */
#include "module/mem/sept.h"

#define INFO_STATE BITS(15, 8)
#define INFO_VM    BITS(17, 16)

#define SHOWN_OF_PAGE (EPT_ADDRESS | EPT_MEMORY_TYPE | EPT_IGNORE_PAT | EPT_LEAF | EPT_SUPPRESS_VE)
#define ALIAS_ATTRS   (SEPTE_RWX | EPT_VERIFY_PAGING | EPT_PAGING_WRITE | EPT_SHADOW_STACK)

static uint64_t shown_of_l1(uint64_t entry)
{
    if (septe_is_free(entry))
        return EPT_SUPPRESS_VE;
    return entry & (septe_is_leaf(entry) ? SEPTE_RWX | SHOWN_OF_PAGE : SEPTE_RWX);
}

/* The attributes that L1 gave an alias are the TD's secret, unless it is debuggable. */
static uint64_t shown_of_l2(uint64_t alias, bool debug)
{
    if (alias_is_free(alias))
        return EPT_SUPPRESS_VE;
    if (!septe_is_leaf(alias))
        return alias & SEPTE_RWX;
    if (debug)
        return alias & (SHOWN_OF_PAGE | ALIAS_ATTRS);
    return (alias & SHOWN_OF_PAGE) | (alias & SEPTE_BLOCKED ? 0 : SEPTE_RWX);
}

static enum sept_state state_of_l2(uint64_t alias)
{
    if (alias_is_free(alias))
        return SEPT_STATE_L2_FREE;
    if (septe_is_leaf(alias))
        return alias & SEPTE_BLOCKED ? SEPT_STATE_L2_BLOCKED : SEPT_STATE_L2_MAPPED;
    return alias & SEPTE_BLOCKED ? SEPT_STATE_L2_NL_BLOCKED : SEPT_STATE_L2_NL_MAPPED;
}

void sept_report(struct call *c, const struct td *td, const struct sept_entry *entry)
{
    uint64_t shown =
        entry->vm ? shown_of_l2(entry->value, td_is_debug(td)) : shown_of_l1(entry->value);
    enum sept_state state = entry->vm ? state_of_l2(entry->value) : septe_state(entry->value);

    c->out->rcx = hpa_without_keyid(c, shown);
    c->out->rdx = field_set(field_set(entry->level, INFO_STATE, state), INFO_VM, entry->vm);
}
