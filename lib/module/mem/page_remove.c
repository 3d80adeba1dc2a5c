/* TDH.MEM.PAGE.REMOVE: takes a page away from a TD. */
#include "module/mem/host_steps.h"

#define FATAL_ALIAS_MISSING 10

static uint64_t remove_alias(uint64_t alias)
{
    (void)alias;
    return ALIAS_FREE;
}

/* During an import the entry remembers the removal, so that an old bundle cannot undo it. */
static uint64_t vacant_entry(const struct td *td)
{
    if (abi_op_state_is(td_op_state(td), OP_FACT_IMPORTING))
        return septe_removed(atomic_load(&td->tdcs->mig_epoch));
    return SEPTE_FREE;
}

tdx_status tdh_mem_page_remove(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct page page;

    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_1G, LOCK_SHARED, &entry));
    TRY(mem_lock_target(c, &entry, &page));
    TRY(mem_check_unreachable(c, &td, &entry, &page));

    sept_change_aliases(c, &td, &entry, remove_alias, FATAL_ALIAS_MISSING);
    sept_store(&entry, vacant_entry(&td));
    c->out->rcx = page.hpa | page_free(c, &page, &td);
    return TDX_SUCCESS;
}
