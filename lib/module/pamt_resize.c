/* Merging and splitting PAMT entries, as a TD's pages are promoted and demoted. */
#include "module/fatal.h"
#include "module/pamt_tree.h"

static bool has_node(const struct call *c, unsigned level)
{
    return c->global->dynamic_pamt && level == PAGE_2M;
}

static struct pamt_entry *large_entry(struct call *c, const struct tdmr_span *tdmr, uint64_t hpa,
                                      unsigned level)
{
    return pamt_map(c, pamt_entry_hpa(tdmr, hpa, level), sizeof(struct pamt_entry));
}

/* One of the two pages of the array below the entry for `hpa`. */
static uint64_t children_hpa(const struct tdmr_span *tdmr, uint64_t hpa, unsigned level,
                             unsigned half)
{
    return pamt_entry_hpa(tdmr, align_down(hpa, level_bytes(level)), level - 1) + half * PAGE_BYTES;
}

static void absorb(struct call *c, const struct pamt_entry *merged, uint64_t array_hpa)
{
    struct pamt_entry *children = pamt_map(c, array_hpa, PAGE_BYTES);

    for (struct pamt_entry *child = children; child < children + PAMT_ENTRIES_PER_PAGE; child++) {
        module_require(
            c, pamt_type(child) == pamt_type(merged) && pamt_owner(child) == pamt_owner(merged),
            219, "the pages to merge differ in type or owner");
        pamt_set_type(child, PT_NDA);
    }
}

tdx_status pamt_promote(struct call *c, uint64_t hpa, unsigned level, uint64_t released[2])
{
    const uint64_t address = hpa_without_keyid(c, hpa);
    const struct tdmr_span *tdmr = pamt_find_tdmr(c, address);
    const bool node = has_node(c, level);

    module_require(c, level == PAGE_2M || level == PAGE_1G, 216,
                   "pages are merged into no legal size");
    if (!tdmr)
        module_fatal_page(c, 168, "the pages to merge are in no TDMR", hpa, level);

    struct pamt_entry *merged = large_entry(c, tdmr, address, level);
    module_require(c, pamt_type(merged) == (node ? PT_PAMT : PT_NDA), node ? 217 : 223,
                   "the pages to merge are merged in the PAMT already");
    for (unsigned half = 0; half < PAMT_PAIR; half++)
        released[half] =
            node ? pamt_node_page(merged, half) : children_hpa(tdmr, address, level, half);
    TRY(lock_as_host(c, &merged->lock, LOCK_EXCLUSIVE, OPERAND_RCX));

    const struct pamt_entry *first = pamt_map(c, released[0], sizeof(*first));
    pamt_set_type(merged, pamt_type(first));
    pamt_set_owner(merged, pamt_owner(first));
    if (c->global->dynamic_pamt)
        merged->bepoch = 0;
    for (unsigned half = 0; half < PAMT_PAIR; half++) {
        if (!node)
            absorb(c, merged, released[half]);
        else if (!pamt_pair_unclaim(c, released[half]))
            module_fatal_page(c, 337, "a page of the dynamic PAMT is in no TDMR", hpa, level);
    }
    call_release(c, &merged->lock);
    return TDX_SUCCESS;
}

static tdx_status split_into_pair(struct call *c, struct pamt_entry *entry)
{
    const struct pamt_pair pair = {{c->in.r12, c->in.r13}, {OPERAND_R12, OPERAND_R13}};
    const struct tdmr_span *tdmr;

    for (unsigned i = 0; i < PAMT_PAIR; i++)
        TRY(hpa_check_private(c, pair.hpa[i], PAGE_BYTES, pair.operand[i]));
    for (unsigned i = 0; i < PAMT_PAIR; i++)
        TRY(pamt_locate(c, pair.hpa[i], pair.operand[i], &tdmr));
    TRY(pamt_pair_claim(c, &pair, NULL_PA));
    pamt_make_node(c, entry, &pair);
    return TDX_SUCCESS;
}

static void pass_down(struct call *c, const struct pamt_entry *entry, uint64_t array_hpa)
{
    struct pamt_entry *children = pamt_map(c, array_hpa, PAGE_BYTES);

    for (struct pamt_entry *child = children; child < children + PAMT_ENTRIES_PER_PAGE; child++) {
        pamt_set_type(child, pamt_type(entry));
        pamt_set_owner(child, pamt_owner(entry));
        atomic_store_explicit(&child->bepoch, 0, memory_order_relaxed);
    }
}

tdx_status pamt_demote(struct call *c, uint64_t hpa, unsigned level)
{
    const uint64_t address = hpa_without_keyid(c, hpa);
    const struct tdmr_span *tdmr = pamt_find_tdmr(c, address);
    const unsigned mark = call_mark(c);

    module_require(c, level == PAGE_2M || level == PAGE_1G, 220,
                   "the page to split has no legal size");
    if (!tdmr)
        module_fatal_page(c, 169, "the page to split is in no TDMR", hpa, level);

    struct pamt_entry *entry = large_entry(c, tdmr, address, level);
    module_require(c, pamt_type(entry) == PT_REG, 221,
                   "the page to split is not a TD's in the PAMT");
    TRY(lock_as_host(c, &entry->lock, LOCK_EXCLUSIVE, OPERAND_RCX));

    if (has_node(c, level)) {
        TRY(split_into_pair(c, entry));
    } else {
        for (unsigned half = 0; half < PAMT_PAIR; half++)
            pass_down(c, entry, children_hpa(tdmr, address, level, half));
        pamt_set_type(entry, PT_NDA);
    }
    call_unwind(c, mark);
    return TDX_SUCCESS;
}
