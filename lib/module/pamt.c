/* Finding and locking pages in the PAMT, and handing them to TDs. */
#include "module/fatal.h"
#include "module/pamt_tree.h"
#include "module/td.h"

/* TDMRs are sorted and disjoint, and are there by the time that any leaf names a page. */
static inline const struct tdmr_span *first_ending_above(const struct call *c, uint64_t gib)
{
    const struct tdmr_span *tdmr = c->global->tdmrs;

    while (gib >= tdmr->end)
        tdmr++;
    return tdmr;
}

static inline const struct tdmr_span *find_tdmr(const struct call *c, uint64_t hpa)
{
    const uint64_t gib = hpa / GIB;
    const struct tdmr_span *tdmr = first_ending_above(c, gib);

    return gib >= tdmr->base && gib < tdmr->ready_end ? tdmr : NULL;
}

const struct tdmr_span *pamt_find_tdmr(const struct call *c, uint64_t hpa)
{
    return find_tdmr(c, hpa);
}

APART static tdx_status refuse_range(struct call *c, uint64_t hpa, uint32_t operand)
{
    const struct tdmr_span *tdmr = first_ending_above(c, hpa / GIB);

    if (tdmr->end != TDMR_SPAN_END.end && hpa / GIB >= tdmr->base)
        return REFUSE(c, TDX_OPERAND_ADDR_RANGE_ERROR | operand,
                      "page {x} in {operand} is beyond {x}, where TDH.SYS.TDMR.INIT has got to",
                      hpa, operand, tdmr->ready_end * GIB);
    return REFUSE(c, TDX_OPERAND_ADDR_RANGE_ERROR | operand, "page {x} in {operand} is in no TDMR",
                  hpa, operand);
}

tdx_status pamt_locate(struct call *c, uint64_t hpa, uint32_t operand,
                       const struct tdmr_span **tdmr)
{
    *tdmr = find_tdmr(c, hpa);
    return *tdmr ? TDX_SUCCESS : refuse_range(c, hpa, operand);
}

static inline struct pamt_entry *array_entry(struct call *c, const struct tdmr_span *tdmr,
                                             uint64_t hpa, unsigned level)
{
    return hw_map_rw(c->lp, pamt_entry_hpa(tdmr, hpa, level), sizeof(struct pamt_entry));
}

APART static struct pamt_entry *node_child(struct call *c, const struct pamt_entry *node,
                                           uint64_t hpa)
{
    unsigned index = (hpa >> PAGE_SHIFT) % PAMT_FANOUT;
    uint64_t page = pamt_node_page(node, index / PAMT_ENTRIES_PER_PAGE);

    return pamt_map(c, page + index % PAMT_ENTRIES_PER_PAGE * sizeof(*node), sizeof(*node));
}

static inline struct pamt_entry *small_entry(struct call *c, const struct tdmr_span *tdmr,
                                             const struct pamt_entry *middle, uint64_t hpa)
{
    return c->global->dynamic_pamt ? node_child(c, middle, hpa)
                                   : array_entry(c, tdmr, hpa, PAGE_4K);
}

/* Ends a walk at a large page, whose lock is shared so far. */
static tdx_status stop_at(struct call *c, struct page *page, struct page large, enum lock_mode mode,
                          uint32_t operand)
{
    *page = large;
    return mode == LOCK_EXCLUSIVE ? lock_upgrade_as_host(c, &large.entry->lock, operand)
                                  : TDX_SUCCESS;
}

static tdx_status walk(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                       enum lock_mode mode, uint32_t operand, enum lock_contender who)
{
    const struct tdmr_span *tdmr = find_tdmr(c, hpa);

    if (unlikely(!tdmr))
        return refuse_range(c, hpa, operand);

    struct pamt_entry *root = array_entry(c, tdmr, hpa, PAGE_1G);
    TRY(lock_acquire(c, &root->lock.lock, who, LOCK_SHARED, operand));
    if (unlikely(level == PAGE_1G || pamt_type(root) != PT_NDA))
        return stop_at(c, page, (struct page){hpa, PAGE_1G, root}, mode, operand);

    struct pamt_entry *middle = array_entry(c, tdmr, hpa, PAGE_2M);
    TRY(lock_acquire(c, &middle->lock.lock, who, LOCK_SHARED, operand));

    const bool dynamic = unlikely(c->global->dynamic_pamt);
    if (unlikely(level == PAGE_2M || pamt_type(middle) != (dynamic ? PT_PAMT : PT_NDA)))
        return stop_at(c, page, (struct page){hpa, PAGE_2M, middle}, mode, operand);

    page->hpa = hpa;
    page->level = PAGE_4K;
    page->counter = dynamic ? middle : NULL;
    page->entry = dynamic ? node_child(c, middle, hpa) : array_entry(c, tdmr, hpa, PAGE_4K);
    return lock_acquire(c, &page->entry->lock.lock, who, mode, operand);
}

tdx_status pamt_walk(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                     enum lock_mode mode, uint32_t operand)
{
    return walk(c, page, hpa, level, mode, operand, LOCK_BY_HOST);
}

tdx_status pamt_check_type(struct call *c, const struct page *page, unsigned type, uint32_t operand)
{
    if (page_type(page) != type)
        return REFUSE(c, TDX_PAGE_METADATA_INCORRECT | operand,
                      "page {x} in {operand} is {page_type}, and must be {page_type}", page->hpa,
                      operand, page_type(page), type);
    if (c->global->dynamic_pamt && type == PT_NDA && pamt_bitmap_test(c, page->hpa))
        return REFUSE(c, TDX_PAGE_METADATA_INCORRECT | operand,
                      "page {x} in {operand} is reserved, or part of the dynamic PAMT", page->hpa,
                      operand);
    return TDX_SUCCESS;
}

APART static tdx_status check_found(struct call *c, uint64_t hpa, unsigned found_level,
                                    struct pamt_entry *entry, unsigned level, unsigned type,
                                    uint32_t operand)
{
    const struct page *page = &(struct page){hpa, found_level, entry};

    if (page->level == level)
        return pamt_check_type(c, page, type, operand);
    if (type == PT_NDA && page_type(page) == PT_NDA)
        return REFUSE(c, TDX_MISSING_PAMT_PAGE_PAIR | operand,
                      "page {x} in {operand} needs TDH.PHYMEM.PAMT.ADD for the 2 MiB at {x}",
                      page->hpa, operand, align_down(page->hpa, level_bytes(PAGE_2M)));
    return REFUSE(c, TDX_PAGE_METADATA_INCORRECT | operand,
                  "page {x} in {operand} is part of {d} MiB that are {page_type} as a whole",
                  page->hpa, operand, level_bytes(page->level) / MIB, page_type(page));
}

/* On failure no lock is left, so that a leaf that works through a list can go on. */
static inline tdx_status lock_explicit(struct call *c, struct page *page, uint64_t hpa,
                                       unsigned level, unsigned type, enum lock_mode mode,
                                       uint32_t operand, enum lock_contender who)
{
    struct call_record *mark = c->unused;

    TRY(hpa_check_private(c, hpa, level_bytes(level), operand));
    tdx_status status = walk(c, page, hpa, level, mode, operand, who);
    if (likely(status == TDX_SUCCESS) &&
        unlikely(page->level != level || page_type(page) != type || page->counter ||
                 (level != PAGE_4K && c->global->dynamic_pamt)))
        status = check_found(c, hpa, page->level, page->entry, level, type, operand);
    if (unlikely(status != TDX_SUCCESS))
        call_unwind(c, mark - c->held);
    return status;
}

tdx_status page_lock(struct call *c, struct page *page, uint64_t hpa, unsigned type,
                     enum lock_mode mode, uint32_t operand)
{
    return lock_explicit(c, page, hpa, PAGE_4K, type, mode, operand, LOCK_BY_HOST);
}

tdx_status page_lock_as_guest(struct call *c, struct page *page, uint64_t hpa, unsigned type,
                              uint32_t operand)
{
    return lock_explicit(c, page, hpa, PAGE_4K, type, LOCK_SHARED, operand, LOCK_BY_GUEST);
}

void page_release_kept(struct call *c, uint64_t hpa, bool implicit)
{
    const struct tdmr_span *tdmr = first_ending_above(c, hpa / GIB);
    struct pamt_entry *middle =
        !implicit || c->global->dynamic_pamt ? array_entry(c, tdmr, hpa, PAGE_2M) : NULL;

    lock_release_kept(c, &small_entry(c, tdmr, middle, hpa)->lock);
    if (implicit)
        return;
    lock_release_kept(c, &middle->lock);
    lock_release_kept(c, &array_entry(c, tdmr, hpa, PAGE_1G)->lock);
}

/* The index of the first page in 2 MiB that is not free, or PAMT_FANOUT. */
APART static unsigned first_in_use(struct call *c, uint64_t hpa)
{
    const struct tdmr_span *tdmr = find_tdmr(c, hpa);

    if (c->global->dynamic_pamt) {
        const _Atomic uint64_t *bitmap = pamt_bitmap(c, tdmr, hpa, PAMT_FANOUT);
        for (unsigned word = 0; word < PAMT_FANOUT / 64; word++) {
            uint64_t bits = bitmap[word];
            if (bits)
                return word * 64 + (unsigned)__builtin_ctzll(bits);
        }
        return PAMT_FANOUT;
    }
    for (unsigned half = 0; half < PAMT_PAIR; half++) {
        uint64_t array = pamt_entry_hpa(tdmr, hpa, PAGE_4K) + half * PAGE_BYTES;
        /* Not mapped, so that for a host that uses large pages this array takes no memory. */
        const struct pamt_entry *entries = hw_glance(c->lp, array);
        for (unsigned i = 0; i < PAMT_ENTRIES_PER_PAGE; i++)
            if (pamt_type(&entries[i]) != PT_NDA)
                return half * PAMT_ENTRIES_PER_PAGE + i;
    }
    return PAMT_FANOUT;
}

tdx_status page_lock_free(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                          uint32_t operand)
{
    if (level == PAGE_4K)
        return page_lock(c, page, hpa, PT_NDA, LOCK_EXCLUSIVE, operand);

    const unsigned mark = call_mark(c);
    TRY(lock_explicit(c, page, hpa, PAGE_2M, PT_NDA, LOCK_EXCLUSIVE, operand, LOCK_BY_HOST));
    unsigned used = first_in_use(c, hpa);
    if (used == PAMT_FANOUT)
        return TDX_SUCCESS;
    call_unwind(c, mark);
    return REFUSE(c, TDX_PAGE_METADATA_INCORRECT | operand,
                  "the 2 MiB at {x} in {operand} are not all free: page {x} is not", hpa, operand,
                  hpa + used * PAGE_BYTES);
}

void page_find(struct call *c, struct page *page, uint64_t hpa, unsigned level)
{
    *page = (struct page){.hpa = hpa_without_keyid(c, hpa), .level = level};

    const struct tdmr_span *tdmr = find_tdmr(c, page->hpa);
    if (unlikely(!tdmr))
        module_fatal_page(c, 109, "a page that the module recorded is in no TDMR", hpa, level);
    if (unlikely(level > PAGE_1G))
        module_fatal_page(c, 171, "a page that the module recorded is above 1 GiB in size", hpa,
                          level);

    if (level == PAGE_4K && c->global->dynamic_pamt) {
        page->counter = array_entry(c, tdmr, page->hpa, PAGE_2M);
        if (pamt_type(page->counter) != PT_PAMT)
            module_fatal_page(c, 336, "a page that is in use has no PAMT page pair", hpa, level);
        page->entry = node_child(c, page->counter, page->hpa);
    } else {
        page->entry = array_entry(c, tdmr, page->hpa, level);
    }

    unsigned type = page_type(page);
    module_require(c, type != PT_NDA && type != PT_RSVD, 339,
                   "a page that is in use is free in the PAMT");
    module_require(c, type != PT_PAMT, 340, "a 2 MiB page that is in use is split in the PAMT");
}

tdx_status page_lock_implicit(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                              enum lock_mode mode, uint32_t operand)
{
    page_find(c, page, hpa, level);
    return lock_as_host(c, &page->entry->lock, mode, operand);
}

static inline uint64_t small_pages(const struct page *page)
{
    return level_bytes(page->level) / PAGE_BYTES;
}

void page_assign(struct call *c, const struct page *page, unsigned type, struct td *owner)
{
    pamt_set_type(page->entry, type);
    pamt_set_owner(page->entry, owner ? owner->hpa : 0);
    if (owner)
        atomic_fetch_add(&owner->tdr->chldcnt, small_pages(page));
    if (page->counter) {
        uint64_t before = atomic_fetch_add(&page->counter->bepoch, 1) & NODE_PAGES_IN_USE;
        module_require(c, before != PAMT_FANOUT, 351,
                       "a PAMT page pair counts more than 512 pages");
    }
}

uint64_t page_free(struct call *c, const struct page *page, struct td *owner)
{
    if (owner)
        atomic_fetch_sub(&owner->tdr->chldcnt, small_pages(page));
    pamt_set_type(page->entry, PT_NDA);
    if (!page->counter)
        return 0;

    uint64_t before = atomic_fetch_sub(&page->counter->bepoch, 1) & NODE_PAGES_IN_USE;
    module_require(c, before != 0, 170, "a PAMT page pair that counts no page had one freed");
    return before == 1 ? PAMT_REMOVAL_HINT : 0;
}
