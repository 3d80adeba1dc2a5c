/* TDH.PHYMEM.PAMT.ADD and REMOVE: lending the dynamic PAMT a pair of pages for one 2 MiB range. */
#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/pamt_tree.h"

#define RANGE_LEVEL BITS(2, 0)

static tdx_status check_range(struct call *c, uint64_t *hpa)
{
    *hpa = c->in.rcx & ~RANGE_LEVEL;
    if (!c->global->dynamic_pamt)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX,
                      "TDH.SYS.CONFIG did not enable dynamic PAMT");
    if (field_get(c->in.rcx, RANGE_LEVEL) != PAGE_2M)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the level in RCX is {d}, and must be 1 for 2 MiB",
                      field_get(c->in.rcx, RANGE_LEVEL));
    return hpa_check_private(c, *hpa, level_bytes(PAGE_2M), OPERAND_RCX);
}

tdx_status tdh_phymem_pamt_add(struct call *c)
{
    const struct pamt_pair pair = {{c->in.rdx, c->in.r8}, {OPERAND_RDX, OPERAND_R8}};
    const struct tdmr_span *tdmr;
    struct page range;
    uint64_t hpa;

    TRY(check_range(c, &hpa));
    for (unsigned i = 0; i < PAMT_PAIR; i++) {
        TRY(hpa_check_private(c, pair.hpa[i], PAGE_BYTES, pair.operand[i]));
        TRY(pamt_locate(c, pair.hpa[i], pair.operand[i], &tdmr));
    }
    TRY(pamt_walk(c, &range, hpa, PAGE_2M, LOCK_EXCLUSIVE, OPERAND_RCX));
    if (page_type(&range) == PT_PAMT)
        return REFUSE(c, TDX_HPA_RANGE_NOT_FREE | OPERAND_RCX,
                      "the 2 MiB at {x} have their PAMT pages already", hpa);
    if (page_type(&range) != PT_NDA)
        return REFUSE(c, TDX_HPA_RANGE_NOT_FREE | OPERAND_RCX,
                      "the 2 MiB at {x} are in a large page of TD {x}", hpa, page_owner(&range));
    TRY(pamt_pair_claim(c, &pair, hpa));

    pamt_make_node(c, range.entry, &pair);
    return TDX_SUCCESS;
}

static tdx_status check_empty(struct call *c, const struct page *range, unsigned half)
{
    const struct pamt_entry *entries = pamt_map(c, pamt_node_page(range->entry, half), PAGE_BYTES);

    for (unsigned i = 0; i < PAMT_ENTRIES_PER_PAGE; i++)
        if (pamt_type(&entries[i]) != PT_NDA)
            return REFUSE(c, TDX_PAMT_PAGE_NOT_EMPTY | half,
                          "page {x} in the range is still {page_type}",
                          range->hpa + (half * PAMT_ENTRIES_PER_PAGE + i) * PAGE_BYTES,
                          pamt_type(&entries[i]));
    return TDX_SUCCESS;
}

tdx_status tdh_phymem_pamt_remove(struct call *c)
{
    struct page range;
    uint64_t hpa;

    TRY(check_range(c, &hpa));
    TRY(pamt_walk(c, &range, hpa, PAGE_2M, LOCK_EXCLUSIVE, OPERAND_RCX));
    if (range.level != PAGE_2M || page_type(&range) != PT_PAMT)
        return REFUSE(c, TDX_NO_PAMT_PAGE_PAIR | OPERAND_RCX, "the 2 MiB at {x} have no PAMT pages",
                      hpa);
    for (unsigned half = 0; half < PAMT_PAIR; half++)
        TRY(check_empty(c, &range, half));
    module_require(c, !(page_bepoch(&range) & NODE_PAGES_IN_USE), 343,
                   "an empty PAMT page pair counts pages in use");

    c->out->rdx = pamt_node_page(range.entry, 0);
    c->out->r8 = pamt_node_page(range.entry, 1);
    module_require(c, pamt_pair_unclaim(c, c->out->rdx) && pamt_pair_unclaim(c, c->out->r8), 338,
                   "a page of the dynamic PAMT is in no TDMR");
    pamt_set_type(range.entry, PT_NDA);
    return TDX_SUCCESS;
}
