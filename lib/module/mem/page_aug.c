/* TDH.MEM.PAGE.AUG: maps a page that the guest has yet to accept. */
#include "module/mem/host_steps.h"

FLAT tdx_status tdh_mem_page_aug(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct page page;

    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_2M, LOCK_SHARED, &entry));
    TRY(page_lock_free(c, &page, c->in.r8, entry.level, OPERAND_R8));

    page_assign(c, &page, PT_REG, &td);
    page_set_bepoch(&page, 0);
    sept_store(&entry, septe_page(td_hpa(c, &td, page.hpa), 0, SEPT_STATE_PENDING));
    return TDX_SUCCESS;
}
