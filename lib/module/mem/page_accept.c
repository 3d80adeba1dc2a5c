/* TDG.MEM.PAGE.ACCEPT: the guest takes a pending page, which the module zeroes. */
#include "module/mem/guest_steps.h"

#define FATAL_ALIAS_MISSING 1

/*
 * Zeroes what is left of the page. If an interrupt is pending, it zeroes 4 KiB, counts them in the
 * entry and returns false.
 *
 * DEPARTURE: Intel's module looks for an interrupt after every 4 KiB. No time passes here, so one
 * look does, and an interrupt from another thread counts as having come after the last.
 */
static bool zero_page(struct call *c, struct sept_entry *entry)
{
    uint64_t hpa = td_hpa(c, c->td, entry->value & EPT_ADDRESS);
    uint64_t size = level_bytes(entry->level);
    uint64_t left = size - (hpa & (size - 1));
    bool interrupted = left > PAGE_BYTES && hw_rdmsr(c->lp, MSR_INTR_PENDING) != 0;

    hw_fill(c->lp, hpa, interrupted ? PAGE_BYTES : left, 0, 0);
    if (interrupted)
        sept_store(entry, entry->value + PAGE_BYTES);
    return !interrupted;
}

/* Intel's module goes by whether the entry was a leaf before it was locked. */
static tdx_status lock_page(struct call *c, struct sept_entry *entry)
{
    const bool was_leaf = septe_is_leaf(entry->value);

    TRY(sept_lock_as_guest(c, entry));
    if (was_leaf || septe_is_free(entry->value))
        return TDX_SUCCESS;
    if (!septe_is_leaf(entry->value))
        return guest_refuse_table(c, entry, TDX_PAGE_SIZE_MISMATCH);
    return REFUSE(c, TDX_PAGE_SIZE_MISMATCH | entry->level,
                  "the host mapped GPA {x} during this call, which takes that for a mismatch: "
                  "try again",
                  entry->gpa);
}

tdx_status tdg_mem_page_accept(struct call *c)
{
    struct sept_entry entry;
    bool reached = false;

    TRY(guest_walk_mapping(c, SEPT_LEVEL_2M, &entry, &reached));
    if (!reached)
        return guest_cannot_accept(c, &entry);
    TRY(lock_page(c, &entry));
    if (!sept_allows(c, entry.value))
        return guest_cannot_accept(c, &entry);

    if (!zero_page(c, &entry)) {
        vp_interrupted(c);
        return TDX_SUCCESS;
    }
    sept_change_aliases(c, c->td, &entry, alias_unblock, FATAL_ALIAS_MISSING);
    sept_store(&entry,
               (septe_without_accept_count(entry.value, entry.level) & ~SEPTE_PENDING) | SEPTE_RWX);
    return TDX_SUCCESS;
}
