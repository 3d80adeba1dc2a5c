/* The layout of a field ID, which also heads each sequence of a metadata list, and of a list. */
#ifndef MODULE_MD_FIELD_ID_H
#define MODULE_MD_FIELD_ID_H

#include "module/md/md.h"

#define ID_CODE         BITS(23, 0)
#define ID_ELEMENT_SIZE BITS(33, 32)
#define ID_LAST_ELEMENT BITS(37, 34)
#define ID_LAST_FIELD   BITS(46, 38)
#define ID_HAS_MASK     BIT(51) /* A write mask precedes the sequence's elements. */
#define ID_SCOPE        BITS(54, 52)
#define ID_CLASS        BITS(61, 56)
#define ID_RESERVED     (BITS(31, 24) | BITS(49, 47) | BIT(55) | BIT(62))

/* The code of a CPUID_VALUES field. */
#define ID_CPUID_ELEMENT    BIT(0)
#define ID_CPUID_SUBLEAF    BITS(7, 1)
#define ID_CPUID_NO_SUBLEAF BIT(8)
#define ID_CPUID_LEAF       BITS(15, 9)
#define ID_CPUID_EXTENDED   BIT(16)
#define ID_CPUID_RESERVED   BITS(31, 17)

#define CPUID_EXTENDED_LEAVES UINT32_C(0x80000000)

/* The first word of a list. */
#define LIST_BYTES     BITS(15, 0)
#define LIST_SEQUENCES BITS(31, 16)
#define LIST_RESERVED  BITS(63, 32)

static inline bool id_is_none(uint64_t id)
{
    return (id | ID_SCOPE) == MD_NO_FIELD;
}

static inline bool ids_agree(uint64_t a, uint64_t b, uint64_t parts)
{
    return ((a ^ b) & parts) == 0;
}

static inline uint32_t id_cpuid_leaf(uint64_t id)
{
    return field_get(id, ID_CPUID_LEAF) | (id & ID_CPUID_EXTENDED ? CPUID_EXTENDED_LEAVES : 0);
}

static inline uint32_t id_cpuid_subleaf(uint64_t id)
{
    return id & ID_CPUID_NO_SUBLEAF ? UINT32_MAX : field_get(id, ID_CPUID_SUBLEAF);
}

#endif
