/* TDH.VP.CREATE and TDH.VP.ADDCX: the host gives a VCPU its pages. */
#include "abi/leaves.h"
#include "module/td.h"
#include "module/vp/vcpu.h"

tdx_status tdh_vp_create(struct call *c)
{
    struct td td;
    struct page page;

    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_SHARED, LOCK_SHARED));
    TRY(page_lock(c, &page, c->in.rcx, PT_NDA, LOCK_EXCLUSIVE, OPERAND_RCX));

    uint64_t hpa = td_hpa(c, &td, page.hpa);
    hw_fill(c->lp, hpa, PAGE_BYTES, 0, 0);

    struct tdvps *tdvps = hw_map_rw(c->lp, hpa, sizeof(*tdvps));
    tdvps->tdvps_page_pa[TDVPS_ROOT] = hpa;
    tdvps->num_tdvps_pages = 1;
    tdvps->assoc_lpid = VCPU_NO_LP;
    page_assign(c, &page, PT_TDVPR, &td);
    return TDX_SUCCESS;
}

static bool holds_msr_bitmaps(unsigned index)
{
    return index >= TDVPS_BASE_PAGES &&
           (index - TDVPS_BASE_PAGES) % TDVPS_PAGES_PER_L2 != TDVPS_L2_VMCS;
}

tdx_status tdh_vp_addcx(struct call *c)
{
    struct td td;
    struct vcpu vcpu;
    struct page page;

    TRY(vcpu_lock(c, c->in.rdx, OPERAND_RDX, LOCK_EXCLUSIVE, LOCK_SHARED, &td, &vcpu));
    TRY(td_check_state(c, &td, LOCK_SHARED));

    struct tdvps *tdvps = hw_map_rw(c->lp, td_hpa(c, &td, vcpu.tdvpr), sizeof(*tdvps));
    unsigned index = tdvps->num_tdvps_pages;

    if (tdvps->vcpu_state != VCPU_UNINITIALIZED)
        return REFUSE(c, TDX_VCPU_STATE_INCORRECT | tdvps->vcpu_state,
                      "pages can be added to a VCPU only until it is initialised");
    if (index >= TDVPS_MAX_PAGES)
        return REFUSE(c, TDX_TDCX_NUM_INCORRECT, "the VCPU has all {d} pages that it can have",
                      TDVPS_MAX_PAGES);
    TRY(page_lock(c, &page, c->in.rcx, PT_NDA, LOCK_EXCLUSIVE, OPERAND_RCX));

    /* Until L1 says otherwise, every MSR access of an L2 VM exits. */
    uint64_t content = holds_msr_bitmaps(index) ? UINT64_MAX : 0;
    tdvps->tdvps_page_pa[index] = td_hpa(c, &td, page.hpa);
    hw_fill(c->lp, tdvps->tdvps_page_pa[index], PAGE_BYTES, content, content);
    tdvps->num_tdvps_pages++;
    page_assign(c, &page, PT_TDCX, &td);
    return TDX_SUCCESS;
}
