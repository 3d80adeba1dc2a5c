/* Which guest physical addresses a TD has, and the operands that carry one. */
#ifndef MODULE_MEM_GPA_H
#define MODULE_MEM_GPA_H

#include "module/call.h"

/* The operand of most TDH.MEM and TDG.MEM leaves. */
#define MAPPING_LEVEL BITS(2, 0)
#define MAPPING_GPA   BITS(51, 12)

/* Bit 47 or bit 51, as a mask. */
uint64_t gpa_shared_bit(const struct td *td);

static inline bool gpa_is_shared(const struct td *td, uint64_t gpa)
{
    return gpa & gpa_shared_bit(td);
}

/* No bit is set beyond the TD's GPA width and virtual MAXPA, except perhaps the shared bit. */
bool gpa_is_valid(const struct td *td, uint64_t gpa);

/* Valid, and not shared. */
bool gpa_is_private(const struct td *td, uint64_t gpa);

/* For a GPA from an EPT violation: whether the guest's paging should have seen reserved bits. */
bool gpa_has_reserved_bits(const struct td *td, uint64_t gpa);

/* These fail with TDX_OPERAND_INVALID for `operand`. */
tdx_status gpa_check_valid(struct call *c, const struct td *td, uint64_t gpa, uint32_t operand);
tdx_status gpa_check_private(struct call *c, const struct td *td, uint64_t gpa, uint32_t operand);

/* Checks the mapping in RCX: reserved bits, level, alignment, and that the GPA is private. */
tdx_status gpa_check_mapping(struct call *c, const struct td *td, unsigned min_level,
                             unsigned max_level);

#endif
