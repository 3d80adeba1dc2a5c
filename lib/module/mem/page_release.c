/*
 * TDG.MEM.PAGE.RELEASE: the guest makes a page pending again.
 *
 * PROVISIONAL: the leaf's number, its operand and the change of state are those that Linux uses.
 * The statuses and exits are modelled on TDG.MEM.PAGE.ACCEPT.
 */
#include "module/mem/guest_steps.h"
#include "module/mem/track.h"

/* That of TDG.MEM.PAGE.ACCEPT, for the same inconsistency. */
#define FATAL_ALIAS_MISSING 1

tdx_status tdg_mem_page_release(struct call *c)
{
    struct sept_entry entry;
    bool reached = false;

    if (!(c->td->tdcs->config_flags & TD_CONFIG_PAGE_RELEASE))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX,
                      "TDG.MEM.PAGE.RELEASE needs a TD that has CONFIG_FLAGS.PAGE_RELEASE (bit 6)");
    TRY(guest_walk_mapping(c, SEPT_LEVEL_1G, &entry, &reached));
    if (septe_is_mmio(entry.value))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "GPA {x} is MMIO, not memory",
                      entry.gpa);
    if (reached)
        TRY(guest_lock_page(c, &entry, TDX_PAGE_SIZE_MISMATCH));
    if (septe_is_pending(entry.value))
        return TDX_SUCCESS;
    if (!reached || !sept_allows(c, entry.value))
        return guest_exit_on_entry(c, TDXSIM_EEQ_ACCEPT, &entry);

    uint64_t before = entry.value;

    sept_store(&entry, (before & ~SEPTE_RWX) | SEPTE_PENDING);
    sept_block_aliases(c, c->td, &entry, before, FATAL_ALIAS_MISSING);

    /* Other LPs keep what they have cached, so the host must still block and track the page. */
    track_flush_all(c, c->td);
    return TDX_SUCCESS;
}
