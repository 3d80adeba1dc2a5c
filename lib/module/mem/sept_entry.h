/*
 * The bits of a Secure EPT entry of the L1 tree, and its state. Nothing here touches memory.
 *
 * The CPU walks these entries, so the architectural bits are the SDM's. The state lives in bits
 * that the CPU ignores, placed as Intel's module places them, since fatal-error records show them.
 */
#ifndef MODULE_MEM_SEPT_ENTRY_H
#define MODULE_MEM_SEPT_ENTRY_H

#include "abi/states.h"
#include "mem/bits.h"

#define SEPT_TABLE_ENTRIES 512U

enum sept_level {
    SEPT_LEVEL_4K,
    SEPT_LEVEL_2M,
    SEPT_LEVEL_1G,
    SEPT_LEVEL_512G,
    SEPT_LEVEL_256T,
};

/* What the CPU reads. */
#define SEPTE_R           BIT(0)
#define SEPTE_W           BIT(1)
#define SEPTE_XS          BIT(2)
#define SEPTE_MEMORY_TYPE BITS(5, 3)
#define SEPTE_RAM         BIT(6) /* Ignore PAT; clear in a leaf that maps MMIO. */
#define SEPTE_LEAF        BIT(7) /* Set at 4 KiB too. */
#define SEPTE_ACCESSED    BIT(8)
#define SEPTE_DIRTY       BIT(9) /* In the L1 tree: written since it was exported. */
#define SEPTE_XU          BIT(10)
#define SEPTE_HPA         BITS(51, 12) /* With the TD's KeyID. */
#define SEPTE_VGP         BIT(57)
#define SEPTE_SUPPRESS_VE BIT(63)

#define SEPTE_PRESENT    (SEPTE_R | SEPTE_W | SEPTE_XS)
#define SEPTE_RWX        (SEPTE_PRESENT | SEPTE_XU)
#define SEPTE_WRITE_BACK (UINT64_C(6) << 3)

/* What only the module reads. */
#define SEPTE_LOCKED        BIT(11)
#define SEPTE_HOST_PRIORITY BIT(52)
#define SEPTE_EXPORTED      BIT(53)
#define SEPTE_BLOCKEDW      BIT(54)
#define SEPTE_BLOCKED       BIT(55)
#define SEPTE_PENDING       BIT(56)
#define SEPTE_ALIASES       BITS(60, 58)
#define SEPTE_ALIAS(vm)     BIT(57 + (vm)) /* The entry of L2 VM 1, 2 or 3 is not free. */

#define SEPTE_LOCK_BITS (SEPTE_LOCKED | SEPTE_HOST_PRIORITY)
#define SEPTE_STATE                                                                                \
    (SEPTE_RAM | SEPTE_LEAF | SEPTE_DIRTY | SEPTE_EXPORTED | SEPTE_BLOCKEDW | SEPTE_BLOCKED |      \
     SEPTE_PENDING)

/* In a pending 2 MiB leaf: how many 4 KiB pages an interrupted TDG.MEM.PAGE.ACCEPT has zeroed. */
#define SEPTE_ACCEPT_COUNT BITS(20, 12)

/* In a REMOVED entry: the migration epoch in which the page went. */
#define SEPTE_REMOVED_EPOCH       BITS(43, 12)
#define SEPTE_REMOVED_EPOCH_VALID BIT(44)

/* No page is both blocked and blocked for writing, which leaves that pair to mean "no page". */
#define SEPTE_VACANT (SEPTE_BLOCKED | SEPTE_BLOCKEDW)
#define SEPTE_FREE   (SEPTE_VACANT | SEPTE_EXPORTED | SEPTE_SUPPRESS_VE)

/* Bits that spell no state read as FREE. */
enum sept_state septe_state(uint64_t entry);

/* The same entry in another state, with the memory type to match. Permissions are left alone. */
uint64_t septe_with_state(uint64_t entry, enum sept_state state);

/* A new leaf. `hpa` has the TD's KeyID, and `permissions` is SEPTE_RWX, or 0 if it is pending. */
static inline uint64_t septe_page(uint64_t hpa, uint64_t permissions, enum sept_state state)
{
    return septe_with_state((hpa & SEPTE_HPA) | permissions, state);
}

/* A new NL_MAPPED entry. `hpa` has the TD's KeyID. */
static inline uint64_t septe_table(uint64_t hpa)
{
    return (hpa & SEPTE_HPA) | SEPTE_RWX | SEPTE_SUPPRESS_VE;
}

static inline uint64_t septe_removed(uint32_t mig_epoch)
{
    return field_set(SEPTE_VACANT | SEPTE_SUPPRESS_VE | SEPTE_REMOVED_EPOCH_VALID,
                     SEPTE_REMOVED_EPOCH, mig_epoch);
}

/* BLOCKED, PENDING_BLOCKED or NL_BLOCKED, and back. Unblocking leaves other states as they are. */
uint64_t septe_block(uint64_t entry, unsigned level);
uint64_t septe_unblock(uint64_t entry);

static inline bool septe_is_leaf(uint64_t entry)
{
    return entry & SEPTE_LEAF;
}

static inline bool septe_is_free(uint64_t entry)
{
    return (entry & SEPTE_STATE) == (SEPTE_FREE & SEPTE_STATE);
}

/* FREE or REMOVED. */
static inline bool septe_is_vacant(uint64_t entry)
{
    return (entry & SEPTE_VACANT) == SEPTE_VACANT;
}

/* Each of the next five is true of every state that has the word in its name. */
static inline bool septe_is_blocked(uint64_t entry)
{
    return (entry & SEPTE_VACANT) == SEPTE_BLOCKED;
}

static inline bool septe_is_blockedw(uint64_t entry)
{
    return (entry & SEPTE_VACANT) == SEPTE_BLOCKEDW;
}

static inline bool septe_is_pending(uint64_t entry)
{
    return entry & SEPTE_PENDING;
}

static inline bool septe_is_exported(uint64_t entry)
{
    return septe_is_leaf(entry) && (entry & SEPTE_EXPORTED);
}

static inline bool septe_is_dirty(uint64_t entry)
{
    return septe_is_exported(entry) && (entry & SEPTE_DIRTY);
}

/* PENDING or PENDING_EXPORTED_DIRTY: all that the page lacks is the guest's acceptance. */
static inline bool septe_is_acceptable(uint64_t entry)
{
    return (entry & (SEPTE_PENDING | SEPTE_VACANT)) == SEPTE_PENDING;
}

/* A leaf that L1 can read: accepted, and at most blocked for writing. */
static inline bool septe_is_readable(uint64_t entry)
{
    return (entry & (SEPTE_LEAF | SEPTE_PENDING | SEPTE_BLOCKED)) == SEPTE_LEAF;
}

/* MAPPED or EXPORTED_DIRTY. */
static inline bool septe_is_writable(uint64_t entry)
{
    return septe_is_readable(entry) && !(entry & SEPTE_BLOCKEDW);
}

/* False for vacant entries, and for pages that were exported and not unblocked since. */
static inline bool septe_needs_tracking(uint64_t entry)
{
    return !septe_is_vacant(entry) && (entry & (SEPTE_EXPORTED | SEPTE_DIRTY)) != SEPTE_EXPORTED;
}

/* The HPA, with KeyID, to which a leaf of either tree at `level` takes `gpa`. */
static inline uint64_t septe_translate(uint64_t entry, unsigned level, uint64_t gpa)
{
    uint64_t offset = level_bytes(level) - 1;

    return (entry & SEPTE_HPA & ~offset) | (gpa & offset);
}

/* Forgets the progress of an interrupted TDG.MEM.PAGE.ACCEPT. */
static inline uint64_t septe_without_accept_count(uint64_t entry, unsigned level)
{
    return level == SEPT_LEVEL_2M && septe_is_acceptable(entry) ? entry & ~SEPTE_ACCEPT_COUNT
                                                                : entry;
}

#endif
