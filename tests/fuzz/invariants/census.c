#include "fuzz/invariants/census.h"

#include <string.h>

#include "mktme/mktme.h"
#include "module/pamt_tree.h"
#include "seam/state.h"
#include "sim/platform.h"

void peek(const struct rig *rig, uint64_t hpa, void *data, size_t size, const char *what)
{
    REQUIRE(mktme_peek(rig->sim->machine->mktme, hpa, data, size).result == MKTME_OK,
            "%s, at %#" PRIx64 ", cannot be read under its key", what, hpa);
}

void peek_global(const struct rig *rig, unsigned page, void *data, size_t size)
{
    peek(rig, rig->sim->seam->state.global_hpa + page * PAGE_BYTES, data, size,
         "the module's data");
}

bool module_is_ready(const struct rig *rig)
{
    uint8_t state;

    _Static_assert(offsetof(struct module_global, sys_state) == 0, "the state comes first");
    if (!rig->sim->seam->state.module_ready)
        return false;
    peek_global(rig, GLOBAL_PAGE_MAIN, &state, sizeof(state));
    return state == SYS_READY;
}

/* A host that lost a lock and gave up leaves its flag, as on hardware. */
void require_unlocked(const struct lock *lock, const char *name, uint64_t hpa)
{
    REQUIRE(!(lock->word & ~LOCK_HOST_PRIORITY), "the %s lock of %#" PRIx64 " is still held (%#x)",
            name, hpa, lock->word);
}

/* Returns whether the entry gives its page to somebody. */
static bool note(struct census *census, const struct pamt_entry *entry, uint64_t hpa,
                 unsigned level)
{
    unsigned type = pamt_type(entry);

    require_unlocked(&entry->lock.lock, "PAMT", hpa);
    if (type == PT_NDA || (type == PT_PAMT && level == PAGE_2M))
        return false;
    REQUIRE(tdxsim_page_type_name(type) && type != PT_RSVD && type != PT_PAMT &&
                (level == PAGE_4K || type == PT_REG),
            "page %#" PRIx64 " of level %u has type %u", hpa, level, type);
    census->pages[census->count++] =
        (struct owned_page){hpa, pamt_owner(entry), (uint8_t)type, (uint8_t)level, false};
    return true;
}

/* Returns how many of a block's 4 KiB pages are in use. */
static unsigned note_small_pages(struct census *census, uint64_t block, const uint64_t halves[2])
{
    static const uint8_t never_used[PAGE_BYTES];
    struct pamt_entry entries[PAMT_ENTRIES_PER_PAGE];
    unsigned used = 0;

    for (unsigned half = 0; half < PAMT_PAIR; half++) {
        peek(census->rig, halves[half] | census->module_key, entries, sizeof(entries), "the PAMT");
        if (memcmp((const uint8_t *)entries, never_used, PAGE_BYTES) == 0)
            continue;
        for (unsigned i = 0; i < PAMT_ENTRIES_PER_PAGE; i++)
            used += note(census, &entries[i],
                         block + (half * PAMT_ENTRIES_PER_PAGE + i) * PAGE_BYTES, PAGE_4K);
    }
    return used;
}

static struct owned_page *find(struct census *census, uint64_t hpa)
{
    unsigned low = 0;

    for (unsigned high = census->count; high - low > 1;) {
        unsigned middle = (low + high) / 2;

        *(census->pages[middle].hpa <= hpa ? &low : &high) = middle;
    }

    struct owned_page *page = &census->pages[low];
    return census->count && hpa - page->hpa < level_bytes(page->level) ? page : NULL;
}

/* The pages that a dynamic PAMT has borrowed are those in its bitmap, and are nobody else's. */
static void check_pairs(struct census *census)
{
    static struct pamt_entry nodes[TDMR_BYTES / (2 * MIB)];
    static uint64_t bitmap[TDMR_BYTES / PAGE_BYTES / 64];

    peek(census->rig, PAMT_2M | census->module_key, nodes, sizeof(nodes), "the PAMT");
    peek(census->rig, PAMT_4K | census->module_key, bitmap, sizeof(bitmap), "the PAMT's bitmap");

    for (const struct pamt_entry *node = nodes; node < nodes + COUNT_OF(nodes); node++) {
        for (unsigned half = 0; pamt_type(node) == PT_PAMT && half < PAMT_PAIR; half++) {
            uint64_t hpa = pamt_node_page(node, half);
            uint64_t index = (hpa - TDMR_BASE) / PAGE_BYTES;

            REQUIRE(rig_is_usable(census->rig, hpa) && (bitmap[index / 64] & BIT(index % 64)) &&
                        !find(census, hpa),
                    "page %#" PRIx64 " serves as PAMT, and is free or has a second owner", hpa);
            bitmap[index / 64] &= ~BIT(index % 64);
        }
    }
    for (uint64_t word = 0; word < COUNT_OF(bitmap); word++) {
        uint64_t hpa = TDMR_BASE + word * 64 * PAGE_BYTES;

        REQUIRE(!bitmap[word] || !rig_is_usable(census->rig, hpa),
                "a page after %#" PRIx64 " is marked as PAMT, but is in no pair", hpa);
    }
}

static void note_block(struct census *census, const struct module_global *global, uint64_t block)
{
    const uint64_t index = (block - TDMR_BASE) / level_bytes(PAGE_2M);
    const uint64_t array = PAMT_4K + index * PAMT_PAIR * PAGE_BYTES;
    struct pamt_entry entry;

    peek(census->rig, (PAMT_2M + index * sizeof(entry)) | census->module_key, &entry, sizeof(entry),
         "the PAMT");
    bool large = note(census, &entry, block, PAGE_2M);

    if (!global->dynamic_pamt) {
        unsigned used = note_small_pages(census, block, (uint64_t[]){array, array + PAGE_BYTES});

        REQUIRE(!large || !used, "the 2 MiB page %#" PRIx64 " holds %u pages of others", block,
                used);
    } else if (pamt_type(&entry) == PT_PAMT) {
        unsigned used = note_small_pages(
            census, block, (uint64_t[]){pamt_node_page(&entry, 0), pamt_node_page(&entry, 1)});

        unsigned counted = entry.bepoch & NODE_PAGES_IN_USE;

        /* Like Intel's module, an import that cancels a page may go on counting it. */
        REQUIRE(counted == used || (counted > used && census->rig->book.imported),
                "the PAMT pair of %#" PRIx64 " miscounts its %u pages", block, used);
    }
}

/* Returns whether the GiB is one page. */
static bool note_root(struct census *census, uint64_t hpa)
{
    struct pamt_entry root;

    peek(census->rig, (PAMT_1G + (hpa - TDMR_BASE) / GIB * sizeof(root)) | census->module_key,
         &root, sizeof(root), "the PAMT");
    return note(census, &root, hpa, PAGE_1G);
}

static void note_giant(struct census *census, const struct module_global *global)
{
    const bool whole = note_root(census, GIANT);
    const unsigned count = census->count;

    for (uint64_t block = GIANT; block < GIANT_END; block += level_bytes(PAGE_2M))
        note_block(census, global, block);
    REQUIRE(!whole || census->count == count, "the 1 GiB page holds %u pages of others",
            census->count - count);
}

void census_take(struct census *census, const struct rig *rig)
{
    struct module_global global;

    peek_global(rig, GLOBAL_PAGE_MAIN, &global, sizeof(global));
    require_unlocked(&global.global_lock, "global", 0);
    require_unlocked(&global.kot_lock, "KeyID table's", 0);
    census->rig = rig;
    census->module_key = global.hkid_bits;
    census->count = 0;

    if (rig->book.has_giant)
        note_giant(census, &global);
    REQUIRE(!note_root(census, align_down(ARENA, GIB)), "reserved memory is in a 1 GiB page");
    for (unsigned block = 0; block < ARENA_BLOCKS; block++)
        note_block(census, &global, arena_block(block));
    if (global.dynamic_pamt)
        check_pairs(census);

    for (const struct owned_page *page = census->pages; page < census->pages + census->count;
         page++) {
        const struct owned_page *owner = find(census, page->owner);

        REQUIRE(
            page->type == PT_TDR || page->type == PT_MMIO_MT || (owner && owner->type == PT_TDR),
            "page %#" PRIx64 " belongs to %#" PRIx64 ", which is no TD", page->hpa, page->owner);
    }
}

void census_claim(struct census *census, uint64_t tdr, unsigned keyid, uint64_t hpa, unsigned type,
                  unsigned level)
{
    const struct machine *machine = census->rig->sim->machine;
    uint64_t pa = hpa & machine->address_mask;
    struct owned_page *page = find(census, pa);

    REQUIRE(page && page->hpa == pa && page->owner == tdr && page->type == type &&
                page->level == level,
            "TD %#" PRIx64 " uses %#" PRIx64 " as a %s page of level %u, and the PAMT disagrees",
            tdr, pa, tdxsim_page_type_name(type), level);
    REQUIRE(hpa >> machine->keyid_shift == keyid,
            "TD %#" PRIx64 " reaches %#" PRIx64 " under a KeyID that is not its own", tdr, hpa);
    REQUIRE(!page->claimed, "TD %#" PRIx64 " uses page %#" PRIx64 " twice", tdr, pa);
    page->claimed = true;
}
