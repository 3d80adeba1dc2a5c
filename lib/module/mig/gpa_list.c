/* Working through a GPA list. */
#include "module/mig/gpa_list.h"

#include "abi/leaves.h"

tdx_status gpa_list_open(struct call *c, const struct td *td, bool attrs_allowed,
                         struct gpa_list *list)
{
    const tdx_status invalid = TDX_OPERAND_INVALID | OPERAND_RCX;
    const uint64_t rcx = c->in.rcx;

    *list = (struct gpa_list){
        .td = td,
        .index = (unsigned)field_get(rcx, GPA_LIST_FIRST),
        .last = (unsigned)field_get(rcx, GPA_LIST_LAST),
    };
    TRY(sept_lock_tree(c, td, LOCK_SHARED));
    if (rcx & GPA_LIST_RESERVED)
        return REFUSE(c, invalid, "bits {x} of RCX are reserved", rcx & GPA_LIST_RESERVED);
    if ((rcx & GPA_LIST_FORMAT) > (attrs_allowed ? TDXSIM_GPA_LIST_WITH_ATTRS : 0))
        return REFUSE(c, invalid, "{leaf} takes no GPA list of format {d}", c->leaf->number,
                      rcx & GPA_LIST_FORMAT);
    if (list->index > list->last)
        return REFUSE(c, invalid, "the GPA list is to start at entry {d}, and its last is {d}",
                      list->index, list->last);
    return hpa_check_shared(c, rcx & HPA_PAGE_MASK, PAGE_BYTES, OPERAND_RCX);
}

uint64_t gpa_list_reject(struct gpa_list *list, uint64_t entry, gpa_status status)
{
    list->failures += status != GPA_STATUS(SKIPPED);
    return field_set(entry & ~ENTRY_OPERATION, ENTRY_STATUS, status);
}

bool gpa_list_advance(struct call *c, struct gpa_list *list, tdx_status *status)
{
    c->out->rcx = field_set(c->in.rcx, GPA_LIST_FIRST, ++list->index);
    if (gpa_list_is_done(list)) {
        *status = TDX_SUCCESS | list->failures;
        return false;
    }
    *status = sept_yield(c, list->td, TDX_INTERRUPTED_RESUMABLE);
    return *status == TDX_SUCCESS;
}

gpa_status gpa_entry_check(struct call *c, const struct gpa_list *list, uint64_t entry, bool idle)
{
    if (entry & ENTRY_MUST_BE_0)
        return REFUSE(c, GPA_STATUS(GPA_LIST_ENTRY_INVALID),
                      "bits {x} of entry {d} of the GPA list must be 0, and pages move as 4 KiB",
                      entry & ENTRY_MUST_BE_0, list->index);
    if (!idle && !gpa_is_private(list->td, entry & MAPPING_GPA))
        return REFUSE(c, GPA_STATUS(GPA_LIST_ENTRY_INVALID),
                      "{x}, in entry {d} of the GPA list, is not a private GPA of the TD",
                      entry & MAPPING_GPA, list->index);
    return GPA_STATUS(SUCCESS);
}

gpa_status gpa_entry_refuse_state(struct call *c, const struct sept_entry *sept)
{
    return REFUSE(c, GPA_STATUS(SEPT_ENTRY_STATE_INCORRECT),
                  "the entry for GPA {x} is {sept_state}, which does not allow what the GPA list "
                  "asks of {leaf}",
                  sept->gpa, septe_state(sept->value), c->leaf->number);
}

gpa_status gpa_entry_lock(struct call *c, const struct gpa_list *list, uint64_t entry,
                          struct sept_entry *sept)
{
    if (!sept_walk(c, list->td, 0, entry & MAPPING_GPA, SEPT_LEVEL_4K, sept))
        return REFUSE(c, GPA_STATUS(SEPT_WALK_FAILED),
                      "the walk for GPA {x} ends at a level {d} entry that is {sept_state}: "
                      "migration needs a table of 4 KiB entries there",
                      sept->gpa, sept->level, septe_state(sept->value));
    if (sept_lock_as_host(c, sept) != TDX_SUCCESS)
        return GPA_STATUS(SEPT_ENTRY_BUSY_HOST_PRIORITY);
    return sept_allows(c, sept->value) ? GPA_STATUS(SUCCESS) : gpa_entry_refuse_state(c, sept);
}
