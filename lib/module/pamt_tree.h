/*
 * Where PAMT entries lie, for the code that walks or reshapes the PAMT.
 *
 * Each TDMR has an array of entries for each level. With dynamic PAMT the 4 KiB array is a bitmap
 * instead, whose set bits are the pages that are reserved or serve as PAMT. A 2 MiB entry of type
 * PT_PAMT is then a "node": it points to a pair of pages that hold its 512 children.
 */
#ifndef MODULE_PAMT_TREE_H
#define MODULE_PAMT_TREE_H

#include "module/pamt.h"

#define PAMT_FANOUT           512U
#define PAMT_ENTRIES_PER_PAGE 256U
#define PAMT_PAIR             2U

/* A node's pair takes the place of the owner and BEPOCH, where TDH.PHYMEM.PAGE.RDMD can see it. */
#define NODE_FIRST_PAGE   BITS(51, 16) /* of the owner's HPA */
#define NODE_SECOND_PAGE  BITS(63, 28) /* of BEPOCH */
#define NODE_PAGES_IN_USE BITS(9, 0)   /* of BEPOCH */

_Static_assert(sizeof(struct pamt_entry) * PAMT_ENTRIES_PER_PAGE == PAGE_BYTES, "16-byte entries");

static inline unsigned pamt_type(const struct pamt_entry *entry)
{
    return atomic_load_explicit(&entry->type, memory_order_relaxed);
}

static inline void pamt_set_type(struct pamt_entry *entry, unsigned type)
{
    atomic_store_explicit(&entry->type, (uint8_t)type, memory_order_relaxed);
}

static inline void pamt_set_owner(struct pamt_entry *entry, uint64_t hpa)
{
    uint64_t number = hpa >> PAGE_SHIFT;

    atomic_store_explicit(&entry->owner_high, (uint8_t)(number >> 32), memory_order_relaxed);
    atomic_store_explicit(&entry->owner_low, (uint32_t)number, memory_order_relaxed);
}

/* The first half of an entry that is not locked, as hw_fill() takes it. */
static inline uint64_t pamt_first_word(unsigned type, uint64_t owner)
{
    uint64_t number = owner >> PAGE_SHIFT;

    return (uint64_t)type << 8 * offsetof(struct pamt_entry, type) |
           (uint64_t)(uint8_t)(number >> 32) << 8 * offsetof(struct pamt_entry, owner_high) |
           number << 8 * offsetof(struct pamt_entry, owner_low);
}

/* Bytes of the PAMT, or of anything else that is under the module's own KeyID. */
static inline void *pamt_map(struct call *c, uint64_t hpa, size_t size)
{
    return hw_map_rw(c->lp, hpa | c->global->hkid_bits, size);
}

/* The entry for `hpa` in the TDMR's array for `level`, with the module's KeyID. */
static inline uint64_t pamt_entry_hpa(const struct tdmr_span *tdmr, uint64_t hpa, unsigned level)
{
    return tdmr->origin[level] + hpa / level_bytes(level) * sizeof(struct pamt_entry);
}

/* Sets up a span whose `base` is known. `hpa` is the array's, with the module's KeyID. */
static inline void pamt_place(struct tdmr_span *tdmr, unsigned level, uint64_t hpa)
{
    tdmr->origin[level] = hpa - tdmr->base * GIB / level_bytes(level) * sizeof(struct pamt_entry);
}

/* The TDMR's array for `level`. */
static inline uint64_t pamt_array_hpa(const struct tdmr_span *tdmr, unsigned level)
{
    return pamt_entry_hpa(tdmr, tdmr->base * GIB, level);
}

/* One page of a node's pair. */
static inline uint64_t pamt_node_page(const struct pamt_entry *node, unsigned which)
{
    return (which ? field_get(node->bepoch, NODE_SECOND_PAGE)
                  : field_get(pamt_owner(node), NODE_FIRST_PAGE))
           << PAGE_SHIFT;
}

/* The TDMR whose initialised part holds `hpa`, or NULL. */
const struct tdmr_span *pamt_find_tdmr(const struct call *c, uint64_t hpa);

/* The same, failing with TDX_OPERAND_ADDR_RANGE_ERROR. */
tdx_status pamt_locate(struct call *c, uint64_t hpa, uint32_t operand,
                       const struct tdmr_span **tdmr);

/* Walks down to `level`, or to a leaf above it, and locks what it reaches in `mode`. */
tdx_status pamt_walk(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                     enum lock_mode mode, uint32_t operand);

/* Fails with TDX_PAGE_METADATA_INCORRECT unless the page has that type, and is no part of a pair.
 */
tdx_status pamt_check_type(struct call *c, const struct page *page, unsigned type,
                           uint32_t operand);

/* ---- Dynamic PAMT ---- */

/* The bitmap's bits for `pages` pages from `hpa` on, which is in a TDMR; rounded out to words. */
_Atomic uint64_t *pamt_bitmap(struct call *c, const struct tdmr_span *tdmr, uint64_t hpa,
                              unsigned pages);

bool pamt_bitmap_test(struct call *c, uint64_t hpa);

/* Two pages that the host offers for a node. */
struct pamt_pair {
    uint64_t hpa[PAMT_PAIR];
    uint32_t operand[PAMT_PAIR];
};

/*
 * Checks that the pair is free and marks it in the bitmap. A page within `locked_range`, the 2 MiB
 * that the caller has locked and found free, needs no walk.
 */
tdx_status pamt_pair_claim(struct call *c, const struct pamt_pair *pair, uint64_t locked_range);

/* Clears one page's mark. Returns false if it is in no TDMR. */
bool pamt_pair_unclaim(struct call *c, uint64_t hpa);

/* Turns an entry into a node, whose children are all free or all like `entry` was. */
void pamt_make_node(struct call *c, struct pamt_entry *entry, const struct pamt_pair *pair);

#endif
