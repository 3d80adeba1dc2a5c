/*
 * The PAMT, which records the type and owner of each physical page, and holds its lock.
 *
 * A page that the host names is reached by a walk from its 1 GiB entry, which shares the lock of
 * each entry above it. A page that the module found in its own structures is "implicit": only its
 * own entry is touched. Page types are the PT_ values of abi/states.h.
 */
#ifndef MODULE_PAMT_H
#define MODULE_PAMT_H

#include "abi/states.h"
#include "module/hpa.h"

enum page_level {
    PAGE_4K = 0,
    PAGE_2M = 1,
    PAGE_1G = 2,
};

/* With dynamic PAMT, marks an output HPA whose 2 MiB range no longer needs its PAMT pages. */
#define PAMT_REMOVAL_HINT BIT(62)

/* BEPOCH holds the TD epoch in which the page was blocked, or else these. */
#define BEPOCH_MIG_EPOCH    BITS(31, 0)
#define BEPOCH_EXPORT_COUNT BITS(62, 32)
#define BEPOCH_MIG_FLAG     BIT(63)

struct pamt_entry {
    struct priority_lock lock;
    _Atomic uint8_t type;
    _Atomic uint8_t owner_high; /* The page number of the owner's TDR, in two parts. */
    _Atomic uint32_t owner_low;
    _Atomic uint64_t bepoch;
};

/* A page whose entry has been found. */
struct page {
    uint64_t hpa; /* Without KeyID. */
    unsigned level;
    struct pamt_entry *entry;
    struct pamt_entry *counter; /* With dynamic PAMT, the entry above a 4 KiB page; else NULL. */
};

static inline unsigned page_type(const struct page *page)
{
    return atomic_load_explicit(&page->entry->type, memory_order_relaxed);
}

static inline uint64_t pamt_owner(const struct pamt_entry *entry)
{
    uint64_t high = atomic_load_explicit(&entry->owner_high, memory_order_relaxed);
    uint64_t low = atomic_load_explicit(&entry->owner_low, memory_order_relaxed);

    return (high << 32 | low) << PAGE_SHIFT;
}

/* The HPA of the TDR. */
static inline uint64_t page_owner(const struct page *page)
{
    return pamt_owner(page->entry);
}

static inline uint64_t page_bepoch(const struct page *page)
{
    return atomic_load_explicit(&page->entry->bepoch, memory_order_relaxed);
}

static inline void page_set_bepoch(const struct page *page, uint64_t bepoch)
{
    atomic_store_explicit(&page->entry->bepoch, bepoch, memory_order_relaxed);
}

/* ---- Pages that the host names. To let go early, use call_mark() and call_unwind(). ---- */

/* Checks the address of a 4 KiB page, locks the page and checks its type. */
tdx_status page_lock(struct call *c, struct page *page, uint64_t hpa, unsigned type,
                     enum lock_mode mode, uint32_t operand);

/* The same with a guest's priority, and shared. */
tdx_status page_lock_as_guest(struct call *c, struct page *page, uint64_t hpa, unsigned type,
                              uint32_t operand);

/* The same, exclusively, for 4 KiB or 2 MiB that must all be free. */
tdx_status page_lock_free(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                          uint32_t operand);

/* Ends a shared page_lock() or page_lock_implicit() of 4 KiB that an earlier call kept. */
void page_release_kept(struct call *c, uint64_t hpa, bool implicit);

/* ---- Implicit pages. A KeyID in `hpa` is ignored, and a page that is not in use is fatal. ---- */

void page_find(struct call *c, struct page *page, uint64_t hpa, unsigned level);
tdx_status page_lock_implicit(struct call *c, struct page *page, uint64_t hpa, unsigned level,
                              enum lock_mode mode, uint32_t operand);

/* ---- Changes ---- */

/*
 * Gives a free page to a TD, and counts it in the TDR and in a dynamic PAMT. BEPOCH keeps its old
 * value, which the host can read: clear it where Intel's module does.
 * `owner` is NULL for a page of no TD, such as a TDR.
 */
void page_assign(struct call *c, const struct page *page, unsigned type, struct td *owner);

/* The reverse; the entry keeps its owner and BEPOCH. Returns PAMT_REMOVAL_HINT or 0. */
uint64_t page_free(struct call *c, const struct page *page, struct td *owner);

/*
 * Merges the entries of 512 pages into one at `level`, or fails as busy on RCX. `released` gets the
 * two pages that held them, which a dynamic PAMT gives back to the host if the level is PAGE_2M.
 */
tdx_status pamt_promote(struct call *c, uint64_t hpa, unsigned level, uint64_t released[2]);

/*
 * Splits the entry at `level`, or fails as busy on RCX. For a 2 MiB page a dynamic PAMT checks and
 * takes the two pages that the host gave in R12 and R13.
 */
tdx_status pamt_demote(struct call *c, uint64_t hpa, unsigned level);

#endif
