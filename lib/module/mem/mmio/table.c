/* The MMIO metadata table, and the TDH.MMIO.MT leaves that build it. */
#include "module/mem/mmio/table.h"

#include "abi/leaves.h"
#include "module/mem/gpa.h"

#define ROOT_LEVEL       5U
#define ENTRIES_PER_PAGE (PAGE_BYTES / sizeof(struct mmio_entry))
#define QUARTER_PRESENT  BIT(11)

/* In RDX of TDH.MMIO.MT.SET, beside MMIO_FUNCTION_ID. */
#define SET_PAGE BIT(0)

#define WRONG_ENTRY (TDX_MMIO_INVALID_PAGE_METADATA | OPERAND_RCX)

/* GLOBAL_PAGE_MMIO */
struct mmio_root {
    struct mmio_entry entry;
    struct lock lock;
};

/* An entry that RCX names by address and level. */
struct place {
    uint64_t hpa;
    unsigned level;
    struct mmio_entry *entry;
};

static uint64_t *quarter_for(struct mmio_entry *entry, unsigned level, uint64_t hpa)
{
    return &entry->quarter[hpa / (level_bytes(level) / MMIO_QUARTERS) % MMIO_QUARTERS];
}

static uint64_t with_module_key(const struct call *c, uint64_t pointer)
{
    return hpa_with_keyid(c, pointer & HPA_PAGE_MASK, c->global->hkid);
}

static bool is_unused(const struct mmio_entry *entry)
{
    return !(entry->quarter[0] | entry->quarter[1] | entry->quarter[2] | entry->quarter[3]);
}

tdx_status mmio_find(struct call *c, uint64_t hpa, unsigned level, struct mmio_entry **entry)
{
    struct mmio_root *root = global_page(c, GLOBAL_PAGE_MMIO, sizeof(*root));

    TRY(lock_take(c, &root->lock, LOCK_EXCLUSIVE, OPERAND_RCX));
    *entry = &root->entry;
    for (unsigned at = ROOT_LEVEL; at > level; at--) {
        uint64_t quarter = *quarter_for(*entry, at, hpa);
        uint64_t index = hpa / level_bytes(at - 1) % ENTRIES_PER_PAGE;

        if (((*entry)->flags & MMIO_IS_PAGE) || !(quarter & QUARTER_PRESENT))
            return REFUSE(c, TDX_MMIOMT_NOT_PRESENT | OPERAND_RCX,
                          "TDH.MMIO.MT.ADD has not added a page under the level {d} entry for {x}",
                          at, hpa);
        *entry = hw_map_rw(c->lp, with_module_key(c, quarter) + index * sizeof(**entry),
                           sizeof(**entry));
    }
    return TDX_SUCCESS;
}

void mmio_assign(struct mmio_entry *entry, struct td *td)
{
    entry->flags |= MMIO_MAPPED;
    entry->owner = td->hpa;
    atomic_fetch_add(&td->tdr->chldcnt, 1);
}

void mmio_release(struct mmio_entry *entry, struct td *td)
{
    entry->flags &= ~MMIO_MAPPED;
    entry->owner = 0;
    atomic_fetch_sub(&td->tdr->chldcnt, 1);
}

static tdx_status read_place(struct call *c, unsigned min_level, unsigned max_level,
                             struct place *place)
{
    place->hpa = c->in.rcx & ~MAPPING_LEVEL;
    place->level = (unsigned)(c->in.rcx & MAPPING_LEVEL);
    if (place->level < min_level || place->level > max_level)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the level in RCX is {d}, and {leaf} takes {d} to {d}", place->level,
                      c->leaf->number, min_level, max_level);
    return hpa_check_private(c, place->hpa, PAGE_BYTES, OPERAND_RCX);
}

/* Finds the pointer that TDH.MMIO.MT.ADD or TDH.MMIO.MT.REMOVE is to change. */
static tdx_status find_quarter(struct call *c, struct place *place, bool present,
                               uint64_t **quarter)
{
    TRY(mmio_find(c, place->hpa, place->level, &place->entry));
    *quarter = quarter_for(place->entry, place->level, place->hpa);
    if (place->entry->flags & MMIO_IS_PAGE)
        return REFUSE(c, WRONG_ENTRY, "the level {d} entry for {x} describes an MMIO page",
                      place->level, place->hpa);
    if (present && !(**quarter & QUARTER_PRESENT))
        return REFUSE(c, WRONG_ENTRY, "the level {d} entry has no page for {x}", place->level,
                      place->hpa);
    if (!present && (**quarter & QUARTER_PRESENT))
        return REFUSE(c, WRONG_ENTRY, "the level {d} entry has a page for {x} already",
                      place->level, place->hpa);
    return TDX_SUCCESS;
}

tdx_status tdh_mmio_mt_add(struct call *c)
{
    struct place place;
    struct page page;
    uint64_t *quarter = NULL;

    TRY(read_place(c, 1, ROOT_LEVEL, &place));
    TRY(page_lock(c, &page, c->in.rdx, PT_NDA, LOCK_EXCLUSIVE, OPERAND_RDX));
    TRY(find_quarter(c, &place, false, &quarter));

    hw_fill(c->lp, with_module_key(c, page.hpa), PAGE_BYTES, 0, 0);
    page_assign(c, &page, PT_MMIO_MT, NULL);
    *quarter = page.hpa | QUARTER_PRESENT;
    return TDX_SUCCESS;
}

tdx_status tdh_mmio_mt_remove(struct call *c)
{
    struct place place;
    struct page page;
    uint64_t *quarter = NULL;

    TRY(read_place(c, 1, ROOT_LEVEL, &place));
    TRY(find_quarter(c, &place, true, &quarter));
    TRY(page_lock_implicit(c, &page, *quarter & HPA_PAGE_MASK, PAGE_4K, LOCK_EXCLUSIVE,
                           OPERAND_RCX));

    const struct mmio_entry *entries = hw_map_ro(c->lp, with_module_key(c, page.hpa), PAGE_BYTES);

    for (unsigned i = 0; i < ENTRIES_PER_PAGE; i++)
        if (!is_unused(&entries[i]))
            return REFUSE(c, WRONG_ENTRY, "entry {d} of the page at {x} is still in use", i,
                          page.hpa);

    *quarter = 0;
    page_free(c, &page, NULL);
    c->out->rcx = page.hpa >> PAGE_SHIFT;
    return TDX_SUCCESS;
}

tdx_status tdh_mmio_mt_rd(struct call *c)
{
    struct place place;

    TRY(read_place(c, 0, ROOT_LEVEL, &place));
    TRY(mmio_find(c, place.hpa, place.level, &place.entry));

    struct mmio_entry shown = *place.entry;

    if (shown.flags & MMIO_IS_PAGE)
        shown.owner = 0; /* Reserved in Intel's layout. */
    c->out->rcx = shown.quarter[0];
    c->out->rdx = shown.quarter[1];
    c->out->r8 = shown.quarter[2];
    c->out->r9 = shown.quarter[3];
    return TDX_SUCCESS;
}

/* The page would otherwise be a second, unchecked mapping of memory under the TD's key. */
static tdx_status check_not_memory(struct call *c, uint64_t base, uint64_t size)
{
    for (unsigned i = 0; i < HW_MAX_CMRS; i++) {
        const struct tdxsim_range *cmr = &c->hw->sysinfo->cmrs[i];

        if (cmr->size && base < cmr->base + cmr->size && cmr->base < base + size)
            return REFUSE(c, TDX_MMIO_PAGE_NOT_IN_ASSOC_RANGE | OPERAND_RCX,
                          "the {x} bytes at {x} are not MMIO: they overlap CMR {d}", size, base, i);
    }
    return TDX_SUCCESS;
}

static tdx_status describe_page(struct call *c, const struct place *place)
{
    uint64_t size = level_bytes(place->level);

    if (!is_unused(place->entry))
        return REFUSE(c, TDX_MMIO_INVALID_PAGE_METADATA | OPERAND_MMIOMT,
                      "the level {d} entry for {x} is in use", place->level, place->hpa);
    TRY(check_not_memory(c, align_down(place->hpa, size), size));

    place->entry->flags = MMIO_IS_PAGE | (c->in.rdx & MMIO_FUNCTION_ID);
    return TDX_SUCCESS;
}

/* PROVISIONAL: a TD in teardown has no Secure EPT to unmap from, so this ends its mapping too. */
static tdx_status forget_page(struct call *c, const struct place *place)
{
    const tdx_status wrong = TDX_MMIO_INVALID_PAGE_METADATA | OPERAND_MMIOMT;
    struct mmio_entry *entry = place->entry;
    struct td td;

    if (!(entry->flags & MMIO_IS_PAGE))
        return REFUSE(c, wrong, "the level {d} entry for {x} describes no MMIO page", place->level,
                      place->hpa);
    if (entry->flags & MMIO_MAPPED) {
        TRY(td_lock(c, &td, entry->owner, LOCK_SHARED, OPERAND_TDR));
        if (td.tdr->lifecycle_state != TD_TEARDOWN)
            return REFUSE(c, wrong,
                          "the TD at {x} still maps {x}: unmap it, or free the TD's KeyID first",
                          td.hpa, place->hpa);
        mmio_release(entry, &td);
    }
    *entry = (struct mmio_entry){.quarter = {0}};
    return TDX_SUCCESS;
}

tdx_status tdh_mmio_mt_set(struct call *c)
{
    uint64_t info = c->in.rdx;
    struct place place;

    TRY(read_place(c, PAGE_4K, PAGE_1G, &place));
    TRY(mmio_find(c, place.hpa, place.level, &place.entry));
    if (info == 0)
        return forget_page(c, &place);
    if ((info & ~MMIO_FUNCTION_ID) != SET_PAGE || !(info & MMIO_FUNCTION_ID))
        return REFUSE(
            c, TDX_OPERAND_INVALID | OPERAND_RDX,
            "RDX is {x}: it must be 0, or 1 with a FUNCTION_ID other than 0 in bits 43:12", info);
    return describe_page(c, &place);
}
