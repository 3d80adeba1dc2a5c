/*
 * TDH.MEM.RANGE.BLOCK and TDH.MEM.RANGE.UNBLOCK.
 *
 * The L1 entry is blocked first and unblocked last. An L2 VM that faults in between then exits to
 * the host, who caused the fault, and not to L1.
 */
#include "module/mem/host_steps.h"
#include "module/mem/track.h"

#define FATAL_BLOCK_ALIAS_MISSING   11
#define FATAL_UNBLOCK_ALIAS_MISSING 13

tdx_status tdh_mem_range_block(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct page target;

    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_lock_mapping(c, &td, SEPT_LEVEL_4K, sept_top_level(&td), LOCK_EXCLUSIVE, &entry));
    if (septe_is_blocked(entry.value)) {
        sept_report(c, &td, &entry);
        return REFUSE(c, TDX_GPA_RANGE_ALREADY_BLOCKED | OPERAND_RCX,
                      "the level {d} entry for GPA {x} is {sept_state} already", entry.level,
                      entry.gpa, septe_state(entry.value));
    }
    TRY(sept_check_state(c, &td, &entry));

    uint64_t before = entry.value;

    sept_store(&entry, septe_block(before, entry.level));
    sept_block_aliases(c, &td, &entry, before, FATAL_BLOCK_ALIAS_MISSING);
    mem_find_target(c, &entry, &target);
    page_set_bepoch(&target, track_epoch(&td));
    return TDX_SUCCESS;
}

tdx_status tdh_mem_range_unblock(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct page target;

    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_4K, sept_top_level(&td), LOCK_EXCLUSIVE, &entry));
    mem_find_target(c, &entry, &target);
    TRY(mem_check_unreachable(c, &td, &entry, &target));

    if (!septe_is_pending(entry.value))
        sept_change_aliases(c, &td, &entry, alias_unblock, FATAL_UNBLOCK_ALIAS_MISSING);
    sept_store(&entry, septe_unblock(entry.value));
    return TDX_SUCCESS;
}
