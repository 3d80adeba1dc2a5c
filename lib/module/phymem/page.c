/* TDH.PHYMEM.PAGE.RDMD, RECLAIM and WBINVD: the leaves that take any physical page. */
#include "abi/leaves.h"
#include "module/pamt_tree.h"
#include "module/td.h"

#define RDMD_LEVEL    BITS(2, 0)
#define RDMD_NON_LEAF BIT(63)

static void clear_outputs(struct call *c)
{
    c->out->rcx = 0;
    c->out->rdx = 0;
    c->out->r8 = 0;
    c->out->r9 = 0;
    c->out->r10 = 0;
    c->out->r11 = 0;
}

static void describe(struct call *c, const struct page *page)
{
    const unsigned type = page_type(page);

    c->out->rcx = type;
    c->out->r8 = page->level;
    if (type == PT_PAMT) {
        c->out->rcx |= RDMD_NON_LEAF;
        c->out->r10 = pamt_node_page(page->entry, 0);
        c->out->r11 = pamt_node_page(page->entry, 1);
    } else {
        c->out->rdx = page_owner(page);
    }
}

tdx_status tdh_phymem_page_rdmd(struct call *c)
{
    const bool dynamic = c->global->dynamic_pamt;
    const unsigned level = (unsigned)field_get(c->in.rcx, RDMD_LEVEL);
    const uint64_t hpa = c->in.rcx & ~RDMD_LEVEL;
    struct page page;

    clear_outputs(c);
    if (level > (dynamic ? PAGE_1G : PAGE_4K))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the level in RCX is {d}, and must be 0, or up to 2 with dynamic PAMT",
                      level);
    TRY(hpa_check_private(c, hpa, level_bytes(level), OPERAND_RCX));
    TRY(pamt_walk(c, &page, hpa, level, LOCK_SHARED, OPERAND_RCX));

    const unsigned type = page_type(&page);
    if (dynamic && level == PAGE_4K && type == PT_NDA && pamt_bitmap_test(c, hpa)) {
        c->out->rcx = PT_PAMT;
        return TDX_SUCCESS;
    }
    describe(c, &page);
    if (type == PT_REG || type == PT_EPT)
        c->out->r9 = page_bepoch(&page);
    return TDX_SUCCESS;
}

static bool belongs_to_td(unsigned type)
{
    return type == PT_REG || type == PT_EPT || type == PT_TDR || type == PT_TDCX ||
           type == PT_TDVPR;
}

static tdx_status check_torn_down(struct call *c, const struct tdr *tdr, uint64_t tdr_hpa)
{
    if (tdr->lifecycle_state == TD_TEARDOWN)
        return TDX_SUCCESS;
    return REFUSE(c, TDX_LIFECYCLE_STATE_INCORRECT,
                  "TD {x} gives no page back before its TDH.MNG.KEY.FREEID", tdr_hpa);
}

static tdx_status reclaim_tdr(struct call *c, const struct page *page)
{
    const struct tdr *tdr = pamt_map(c, page->hpa, sizeof(*tdr));

    TRY(check_torn_down(c, tdr, page->hpa));
    if (tdr->chldcnt)
        return REFUSE(c, TDX_TD_ASSOCIATED_PAGES_EXIST,
                      "TD {x} still owns {d} pages, and its TDR goes last", page->hpa,
                      tdr->chldcnt);
    c->out->r9 = page_free(c, page, NULL);
    return TDX_SUCCESS;
}

tdx_status tdh_phymem_page_reclaim(struct call *c)
{
    struct page page;
    struct td td;

    clear_outputs(c);
    TRY(hpa_check_private(c, c->in.rcx, PAGE_BYTES, OPERAND_RCX));
    TRY(pamt_walk(c, &page, c->in.rcx, PAGE_4K, LOCK_EXCLUSIVE, OPERAND_RCX));
    const unsigned type = page_type(&page);
    if (!belongs_to_td(type))
        return REFUSE(c, TDX_PAGE_METADATA_INCORRECT | OPERAND_RCX,
                      "page {x} is {page_type}: no TD owns it", page.hpa, type);

    describe(c, &page);
    if (!is_aligned(page.hpa, level_bytes(page.level)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "{x} is inside a {d} MiB page, which is reclaimed whole by its first address",
                      page.hpa, level_bytes(page.level) / MIB);
    if (type == PT_TDR)
        return reclaim_tdr(c, &page);

    TRY(td_lock_owner(c, &td, &page, LOCK_SHARED));
    TRY(check_torn_down(c, td.tdr, td.hpa));
    c->out->r9 = page_free(c, &page, &td);
    return TDX_SUCCESS;
}

tdx_status tdh_phymem_page_wbinvd(struct call *c)
{
    const uint64_t hpa = hpa_without_keyid(c, c->in.rcx);
    struct page page;

    TRY(hpa_check_private(c, hpa, PAGE_BYTES, OPERAND_RCX));
    TRY(pamt_walk(c, &page, hpa, PAGE_4K, LOCK_SHARED, OPERAND_RCX));
    TRY(pamt_check_type(c, &page, PT_NDA, OPERAND_RCX));
    hw_clflush(c->lp, c->in.rcx, PAGE_BYTES);
    return TDX_SUCCESS;
}
