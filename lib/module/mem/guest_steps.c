/* Steps that the TDG.MEM leaves share. */
#include "module/mem/guest_steps.h"

/* The information in the extended exit qualification. */
#define EEQ_REQUESTED_LEVEL BITS(2, 0)
#define EEQ_LEVEL           BITS(5, 3)
#define EEQ_STATE           BITS(13, 6)
#define EEQ_LEAF            BIT(14)
#define EEQ_VM              BITS(21, 20)

tdx_status guest_walk_mapping(struct call *c, unsigned max_level, struct sept_entry *entry,
                              bool *reached)
{
    TRY(gpa_check_mapping(c, c->td, SEPT_LEVEL_4K, max_level));
    *reached = sept_walk(c, c->td, 0, c->in.rcx & MAPPING_GPA,
                         (unsigned)(c->in.rcx & MAPPING_LEVEL), entry);
    return TDX_SUCCESS;
}

tdx_status guest_refuse_table(struct call *c, const struct sept_entry *entry, tdx_status status)
{
    return REFUSE(
        c, status | entry->level,
        "the level {d} entry for GPA {x} is {sept_state}, not a page: ask for smaller ones",
        entry->level, entry->gpa, septe_state(entry->value));
}

/* As in Intel's module, a REMOVED entry counts as a table here. */
tdx_status guest_lock_page(struct call *c, struct sept_entry *entry, tdx_status if_smaller)
{
    TRY(sept_lock_as_guest(c, entry));
    if (septe_is_leaf(entry->value) || septe_is_free(entry->value))
        return TDX_SUCCESS;
    return guest_refuse_table(c, entry, if_smaller);
}

tdx_status guest_exit_on_entry(struct call *c, enum tdxsim_eeq_type type,
                               const struct sept_entry *entry)
{
    uint64_t qualification = field_set(EPT_QUAL_WRITE, EPT_QUAL_RIGHTS, entry->value);
    uint64_t info = field_set(field_set(0, EEQ_VM, entry->vm), EEQ_LEVEL, entry->level);

    if (entry->vm == 0) {
        info = field_set(info, EEQ_REQUESTED_LEVEL, c->in.rcx & MAPPING_LEVEL);
        info = field_set(info, EEQ_STATE, septe_state(entry->value));
        info = field_set(info, EEQ_LEAF, septe_is_leaf(entry->value));
    } else if (entry->value & EPT_USER_EXECUTE) {
        qualification |= EPT_QUAL_USER_EXECUTABLE;
    }
    return vp_exit_ept_violation(c, entry->gpa, qualification, TDXSIM_EEQ(type, info));
}

tdx_status guest_cannot_accept(struct call *c, const struct sept_entry *entry)
{
    if (septe_is_readable(entry->value))
        return REFUSE(c, TDX_PAGE_ALREADY_ACCEPTED | entry->level,
                      "GPA {x} is in a level {d} page that is {sept_state} already", entry->gpa,
                      entry->level, septe_state(entry->value));
    return guest_exit_on_entry(c, TDXSIM_EEQ_ACCEPT, entry);
}
