/* Dynamic PAMT: the bitmap of pages that are spoken for, and the page pairs below a node. */
#include "module/pamt_tree.h"

#define WORD_BITS 64U

static uint64_t bit_of(uint64_t hpa)
{
    return BIT((hpa >> PAGE_SHIFT) % WORD_BITS);
}

_Atomic uint64_t *pamt_bitmap(struct call *c, const struct tdmr_span *tdmr, uint64_t hpa,
                              unsigned pages)
{
    uint64_t word = ((hpa - tdmr->base * GIB) >> PAGE_SHIFT) / WORD_BITS;

    return pamt_map(c, pamt_array_hpa(tdmr, PAGE_4K) + word * sizeof(uint64_t),
                    align_up(pages, WORD_BITS) / 8);
}

static _Atomic uint64_t *word_of(struct call *c, uint64_t hpa)
{
    return pamt_bitmap(c, pamt_find_tdmr(c, hpa), hpa, 1);
}

bool pamt_bitmap_test(struct call *c, uint64_t hpa)
{
    return *word_of(c, hpa) & bit_of(hpa);
}

bool pamt_pair_unclaim(struct call *c, uint64_t hpa)
{
    if (!pamt_find_tdmr(c, hpa))
        return false;
    atomic_fetch_and(word_of(c, hpa), ~bit_of(hpa));
    return true;
}

static tdx_status lock_unassigned(struct call *c, uint64_t hpa, uint32_t operand)
{
    struct page page;

    TRY(pamt_walk(c, &page, hpa, PAGE_4K, LOCK_SHARED, operand));
    if (page_type(&page) != PT_NDA)
        return REFUSE(c, TDX_PAGE_NOT_FREE | operand, "page {x} in {operand} is {page_type}", hpa,
                      operand, page_type(&page));
    return TDX_SUCCESS;
}

tdx_status pamt_pair_claim(struct call *c, const struct pamt_pair *pair, uint64_t locked_range)
{
    for (unsigned i = 0; i < PAMT_PAIR; i++)
        if (align_down(pair->hpa[i], level_bytes(PAGE_2M)) != locked_range)
            TRY(lock_unassigned(c, pair->hpa[i], pair->operand[i]));

    for (unsigned i = 0; i < PAMT_PAIR; i++) {
        uint64_t bit = bit_of(pair->hpa[i]);
        if (!(atomic_fetch_or(word_of(c, pair->hpa[i]), bit) & bit))
            continue;
        if (i > 0)
            pamt_pair_unclaim(c, pair->hpa[0]);
        return REFUSE(c, TDX_PAGE_NOT_FREE | pair->operand[i],
                      "page {x} in {operand} is reserved, or already part of the dynamic PAMT",
                      pair->hpa[i], pair->operand[i]);
    }
    return TDX_SUCCESS;
}

void pamt_make_node(struct call *c, struct pamt_entry *entry, const struct pamt_pair *pair)
{
    const unsigned type = pamt_type(entry);
    const uint64_t owner = pamt_owner(entry);
    const uint64_t child = type == PT_NDA ? 0 : pamt_first_word(type, owner);

    for (unsigned i = 0; i < PAMT_PAIR; i++)
        hw_fill(c->lp, pair->hpa[i] | c->global->hkid_bits, PAGE_BYTES, child, 0);

    pamt_set_type(entry, PT_PAMT);
    pamt_set_owner(entry, field_set(owner, NODE_FIRST_PAGE, pair->hpa[0] >> PAGE_SHIFT));
    entry->bepoch =
        field_set(type == PT_NDA ? 0 : PAMT_FANOUT, NODE_SECOND_PAGE, pair->hpa[1] >> PAGE_SHIFT);
}
