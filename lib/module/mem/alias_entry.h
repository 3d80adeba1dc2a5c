/*
 * The bits of a Secure EPT entry of an L2 tree. Nothing here touches memory.
 *
 * An L2 leaf is an alias: it maps the same page as the L1 leaf, with attributes that L1 chose. Its
 * one blocked state stands for pending, blocked and blocked for writing alike, and parks the
 * permissions that are withheld in bits that the CPU then ignores. The L1 entry tells which it is.
 */
#ifndef MODULE_MEM_ALIAS_ENTRY_H
#define MODULE_MEM_ALIAS_ENTRY_H

#include "module/mem/sept_entry.h"

#define ALIAS_FREE UINT64_C(0)

/* GPA_ATTR: 16 bits for each VM, with L1 lowest. */
#define GPA_ATTR_R        0x0001U
#define GPA_ATTR_W        0x0002U
#define GPA_ATTR_XS       0x0004U
#define GPA_ATTR_XU       0x0008U
#define GPA_ATTR_VGP      0x0010U
#define GPA_ATTR_PWA      0x0020U
#define GPA_ATTR_SSS      0x0040U
#define GPA_ATTR_SVE      0x0080U
#define GPA_ATTR_RESERVED 0x7f00U
#define GPA_ATTR_VALID    0x8000U
#define GPA_ATTR_RWX      (GPA_ATTR_R | GPA_ATTR_W | GPA_ATTR_XS | GPA_ATTR_XU)

static inline uint16_t gpa_attr_get(uint64_t attrs, unsigned vm)
{
    return (uint16_t)(attrs >> (16 * vm));
}

static inline uint64_t gpa_attr_set(uint64_t attrs, unsigned vm, uint16_t attr)
{
    return field_set(attrs, BITS(15, 0) << (16 * vm), attr);
}

/* Whether the attributes ask for an alias at all. */
static inline bool gpa_attr_is_present(uint16_t attr)
{
    return attr & GPA_ATTR_RWX;
}

bool gpa_attr_is_legal(uint16_t attr);

static inline bool alias_is_free(uint64_t alias)
{
    return !(alias & (EPT_READ | SEPTE_RAM | EPT_LEAF | SEPTE_BLOCKED));
}

/* A new L2_NL_MAPPED entry. `hpa` has the TD's KeyID. */
static inline uint64_t alias_table(uint64_t hpa)
{
    return (hpa & EPT_ADDRESS) | SEPTE_RWX;
}

/* A new alias of the page at `hpa`, which has the TD's KeyID. Blocked if the page is pending. */
uint64_t alias_page(uint64_t hpa, uint16_t attr, bool blocked);

/* The attributes, parked ones included, of the alias of `l1_entry`. */
uint16_t alias_attr(uint64_t alias, uint64_t l1_entry);
uint64_t alias_with_attr(uint64_t alias, uint16_t attr);

/* `l1_entry` is as it was before it was blocked. Unblocking leaves other states as they are. */
uint64_t alias_block(uint64_t alias, uint64_t l1_entry);
uint64_t alias_unblock(uint64_t alias);

/* For migration: only writes are withheld. */
uint64_t alias_block_writes(uint64_t alias);
uint64_t alias_unblock_writes(uint64_t alias);

#endif
