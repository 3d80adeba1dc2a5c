/*
 * Dirty tracking at the source: TDH.EXPORT.BLOCKW, TDH.EXPORT.UNBLOCKW and TDH.EXPORT.RESTORE.
 *
 * Three bits of a leaf's state belong to the export. BLOCKEDW withholds writes, EXPORTED says that
 * the destination has a copy, and DIRTY that the guest has been free to write since.
 */
#include "module/mig/write_block.h"

#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/mem/track.h"
#include "module/mig/gpa_list.h"

#define FATAL_ALIAS_BLOCKW   4
#define FATAL_ALIAS_UNBLOCKW 7
#define FATAL_ALIAS_RESTORE  27
#define FATAL_MIG_COUNT      306

/* The aliases of a pending page are blocked altogether, and stay so. */
void page_block_writes(struct call *c, const struct td *td, struct sept_entry *entry,
                       uint64_t marks, unsigned fatal_id)
{
    const bool was_writable = septe_is_writable(entry->value);

    sept_store(entry, (entry->value & ~(EPT_WRITE | EPT_DIRTY)) | SEPTE_BLOCKEDW | marks);
    if (was_writable)
        sept_change_aliases(c, td, entry, alias_block_writes, fatal_id);
}

static void allow_writes(struct call *c, const struct td *td, struct sept_entry *entry,
                         uint64_t marks, unsigned fatal_id)
{
    uint64_t value = (entry->value & ~(SEPTE_BLOCKEDW | SEPTE_EXPORTED | EPT_DIRTY)) | marks;

    if (!septe_is_pending(entry->value)) {
        value |= EPT_WRITE;
        if (septe_is_blockedw(entry->value))
            sept_change_aliases(c, td, entry, alias_unblock_writes, fatal_id);
    }
    sept_store(entry, value);
}

void page_unexport(struct call *c, const struct td *td, struct sept_entry *entry, unsigned fatal_id)
{
    allow_writes(c, td, entry, 0, fatal_id);
}

tdx_status tdh_export_unblockw(struct call *c)
{
    struct td td;
    struct sept_entry entry;

    c->out->rcx = c->out->rdx = 0;
    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_SHARED, LOCK_SHARED));
    TRY(gpa_check_mapping(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_4K));
    TRY(sept_lock_tree(c, &td, LOCK_SHARED));
    TRY(sept_find(c, &td, c->in.rcx & MAPPING_GPA, SEPT_LEVEL_4K, &entry));
    TRY(sept_lock_as_host(c, &entry));
    TRY(sept_check_state(c, &td, &entry));

    if (septe_is(entry.value, SEPT_FACT_EXPORTED_CLEAN))
        td.tdcs->dirty_count++;
    allow_writes(c, &td, &entry, entry.value & SEPTE_EXPORTED ? SEPTE_EXPORTED | EPT_DIRTY : 0,
                 FATAL_ALIAS_UNBLOCKW);
    return TDX_SUCCESS;
}

typedef void page_action(struct call *c, const struct td *td, struct sept_entry *entry);

static gpa_status visit(struct call *c, const struct gpa_list *list, uint64_t entry,
                        page_action *action)
{
    const unsigned operation = TDXSIM_GPA_ENTRY_OP(entry);
    const bool idle = operation == TDXSIM_GPA_OP_NOP || operation == TDXSIM_GPA_OP_CANCEL;
    struct sept_entry sept;

    TRY(gpa_entry_check(c, list, entry, idle));
    if (idle)
        return GPA_STATUS(SKIPPED);
    TRY(gpa_entry_lock(c, list, entry, &sept));
    action(c, list->td, &sept);
    return GPA_STATUS(SUCCESS);
}

static tdx_status for_each_page(struct call *c, page_action *action)
{
    struct td td;
    struct gpa_list list;
    tdx_status status;

    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_SHARED, LOCK_SHARED));
    TRY(gpa_list_open(c, &td, false, &list));
    do {
        const unsigned mark = call_mark(c);
        const uint64_t entry = gpa_list_load(c, &list, c->in.rcx);
        const gpa_status outcome = visit(c, &list, entry, action);

        gpa_list_store(c, &list, c->in.rcx,
                       outcome ? gpa_list_reject(&list, entry, outcome) : entry & ~ENTRY_STATUS);
        if (outcome == GPA_STATUS(GPA_LIST_ENTRY_INVALID))
            return TDX_OPERAND_INVALID | OPERAND_GPA_LIST_ENTRY;
        call_unwind(c, mark);
    } while (gpa_list_advance(c, &list, &status));
    return status;
}

/* One epoch stands for every page, so a block delays the export of those blocked earlier. */
static void block(struct call *c, const struct td *td, struct sept_entry *entry)
{
    page_block_writes(c, td, entry, entry->value & EPT_DIRTY, FATAL_ALIAS_BLOCKW);
    td->tdcs->bw_epoch = track_epoch(td);
}

tdx_status tdh_export_blockw(struct call *c)
{
    return for_each_page(c, block);
}

static void restore(struct call *c, const struct td *td, struct sept_entry *entry)
{
    module_require(c, td->tdcs->mig_count-- != 0, FATAL_MIG_COUNT,
                   "a page is marked as exported, and its TD counts none");
    page_unexport(c, td, entry, FATAL_ALIAS_RESTORE);
}

tdx_status tdh_export_restore(struct call *c)
{
    return for_each_page(c, restore);
}
