/* TDH.MEM.PAGE.ADD: gives a TD that is being built a page of initial contents. */
#include "module/mem/host_steps.h"
#include "module/mr/measure.h"

FLAT tdx_status tdh_mem_page_add(struct call *c)
{
    uint64_t gpa = c->in.rcx & MAPPING_GPA;
    struct td td;
    struct sept_entry entry;
    struct page page;

    /* With the TDR to itself, this leaf needs no lock on op state, tree or entry. */
    mem_clear_report(c);
    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_EXCLUSIVE, LOCK_NONE));
    TRY(gpa_check_mapping(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_4K));
    TRY(sept_find(c, &td, gpa, SEPT_LEVEL_4K, &entry));
    TRY(sept_check_state(c, &td, &entry));
    TRY(hpa_check_shared(c, c->in.r9, PAGE_BYTES, OPERAND_R9));
    TRY(page_lock(c, &page, c->in.r8, PT_NDA, LOCK_EXCLUSIVE, OPERAND_R8));
    TRY(mrtd_check(c, &td));

    uint64_t hpa = td_hpa(c, &td, page.hpa);

    page_assign(c, &page, PT_REG, &td);
    page_set_bepoch(&page, 0);
    atomic_store(entry.slot, septe_page(hpa, SEPTE_RWX, SEPT_STATE_MAPPED));
    /* After the atomic operations, which would each wait for the copy to reach the cache. */
    hw_copy_page(c->lp, hpa, c->in.r9);
    mrtd_add_page(&td, gpa);
    return TDX_SUCCESS;
}
