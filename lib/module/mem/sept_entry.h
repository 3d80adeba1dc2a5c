/*
 * The bits of a Secure EPT entry of the L1 tree, and its state. Nothing here touches memory.
 *
 * The CPU walks these entries, so the architectural bits are the SDM's. The state lives in bits
 * that the CPU ignores, placed as Intel's module places them, since fatal-error records show them.
 */
#ifndef MODULE_MEM_SEPT_ENTRY_H
#define MODULE_MEM_SEPT_ENTRY_H

#include "abi/states.h"
#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"

#define SEPT_TABLE_ENTRIES 512U

enum sept_level {
    SEPT_LEVEL_4K,
    SEPT_LEVEL_2M,
    SEPT_LEVEL_1G,
    SEPT_LEVEL_512G,
    SEPT_LEVEL_256T,
};

/*
 * What the CPU reads is named EPT_*. EPT_ADDRESS has the TD's KeyID, EPT_LEAF is set at 4 KiB too,
 * and in the L1 tree the module itself sets EPT_DIRTY, in a page that may differ from its export.
 */
#define SEPTE_PRESENT    EPT_RWX
#define SEPTE_RWX        (EPT_RWX | EPT_USER_EXECUTE)
#define SEPTE_RAM        EPT_IGNORE_PAT /* Clear in a leaf that maps MMIO. */
#define SEPTE_WRITE_BACK ((uint64_t)MEMORY_TYPE_WB << 3)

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
    (SEPTE_RAM | EPT_LEAF | EPT_DIRTY | SEPTE_EXPORTED | SEPTE_BLOCKEDW | SEPTE_BLOCKED |          \
     SEPTE_PENDING)

/* In a pending 2 MiB leaf: how many 4 KiB pages an interrupted TDG.MEM.PAGE.ACCEPT has zeroed. */
#define SEPTE_ACCEPT_COUNT BITS(20, 12)

/* In a REMOVED entry: the migration epoch in which the page went. */
#define SEPTE_REMOVED_EPOCH       BITS(43, 12)
#define SEPTE_REMOVED_EPOCH_VALID BIT(44)

/* No page is both blocked and blocked for writing, which leaves that pair to mean "no page". */
#define SEPTE_VACANT (SEPTE_BLOCKED | SEPTE_BLOCKEDW)
#define SEPTE_FREE   (SEPTE_VACANT | SEPTE_EXPORTED | EPT_SUPPRESS_VE)

/* Where each bit of a SEPT_ENCODING_ value lies in the entry. */
#define SEPTE_ENCODING_0   EPT_DIRTY
#define SEPTE_ENCODING_4_1 BITS(56, 53)
#define SEPTE_ENCODING_6_5 BITS(7, 6)

/* Bits that spell no state read as FREE. */
static inline enum sept_state septe_state(uint64_t entry)
{
    return abi_sept_state_of[field_get(entry, SEPTE_ENCODING_0) |
                             field_get(entry, SEPTE_ENCODING_4_1) << 1 |
                             field_get(entry, SEPTE_ENCODING_6_5) << 5];
}

/* Whether any of these enum sept_fact holds for the entry's state. */
static inline bool septe_is(uint64_t entry, uint32_t facts)
{
    return abi_sept_state_is(septe_state(entry), facts);
}

/* The same entry in another state, with the memory type to match. Permissions are left alone. */
uint64_t septe_with_state(uint64_t entry, enum sept_state state);

/* A new leaf. `hpa` has the TD's KeyID, and `permissions` is SEPTE_RWX, or 0 if it is pending. */
static inline uint64_t septe_page(uint64_t hpa, uint64_t permissions, enum sept_state state)
{
    return septe_with_state((hpa & EPT_ADDRESS) | permissions, state);
}

/* A new NL_MAPPED entry. `hpa` has the TD's KeyID. */
static inline uint64_t septe_table(uint64_t hpa)
{
    return (hpa & EPT_ADDRESS) | SEPTE_RWX | EPT_SUPPRESS_VE;
}

static inline uint64_t septe_removed(uint32_t mig_epoch)
{
    return field_set(SEPTE_VACANT | EPT_SUPPRESS_VE | SEPTE_REMOVED_EPOCH_VALID,
                     SEPTE_REMOVED_EPOCH, mig_epoch);
}

/* BLOCKED, PENDING_BLOCKED or NL_BLOCKED, and back. Unblocking leaves other states as they are. */
uint64_t septe_block(uint64_t entry, unsigned level);
uint64_t septe_unblock(uint64_t entry);

static inline bool septe_is_leaf(uint64_t entry)
{
    return entry & EPT_LEAF;
}

static inline bool septe_is_mmio(uint64_t entry)
{
    return (entry & (EPT_LEAF | SEPTE_RAM)) == EPT_LEAF;
}

static inline bool septe_is_free(uint64_t entry)
{
    return (entry & SEPTE_STATE) == (SEPTE_FREE & SEPTE_STATE);
}

/* Each of the next three is true of every state with the word in its name, MMIO_PENDING aside. */
static inline bool septe_is_blocked(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_BLOCKED);
}

static inline bool septe_is_blockedw(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_WRITE_BLOCKED);
}

static inline bool septe_is_pending(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_PENDING);
}

/* All that the page lacks is the guest's acceptance. */
static inline bool septe_is_acceptable(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_ACCEPTABLE);
}

/* A leaf that L1 can read: accepted, and at most blocked for writing. */
static inline bool septe_is_readable(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_GUEST_ACCESSIBLE);
}

static inline bool septe_is_writable(uint64_t entry)
{
    return septe_is(entry, SEPT_FACT_GUEST_WRITABLE);
}

/* Where the entry for `gpa` lies, in the table at `level` that an entry or an EPTP points to. */
static inline uint64_t septe_slot_hpa(uint64_t pointer, unsigned level, uint64_t gpa)
{
    return (pointer & EPT_ADDRESS) +
           gpa / level_bytes(level) % SEPT_TABLE_ENTRIES * sizeof(uint64_t);
}

/* The HPA, with KeyID, to which a leaf of either tree at `level` takes `gpa`. */
static inline uint64_t septe_translate(uint64_t entry, unsigned level, uint64_t gpa)
{
    uint64_t offset = level_bytes(level) - 1;

    return (entry & EPT_ADDRESS & ~offset) | (gpa & offset);
}

/* Forgets the progress of an interrupted TDG.MEM.PAGE.ACCEPT. */
static inline uint64_t septe_without_accept_count(uint64_t entry, unsigned level)
{
    return level == SEPT_LEVEL_2M && septe_is_acceptable(entry) ? entry & ~SEPTE_ACCEPT_COUNT
                                                                : entry;
}

#endif
