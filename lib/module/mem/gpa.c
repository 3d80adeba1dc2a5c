/* Checks on guest physical addresses. */
#include "module/mem/gpa.h"

#include "module/td.h"

#define GPA_MAX_WIDTH 52U

static unsigned gpa_width(const struct td *td)
{
    return td->tdcs->gpaw ? GPA_MAX_WIDTH : 48;
}

static unsigned virtual_maxpa(const struct td *td)
{
    unsigned width = td->tdcs->virt_maxpa;

    return width == 0 || width > GPA_MAX_WIDTH ? GPA_MAX_WIDTH : width;
}

uint64_t gpa_shared_bit(const struct td *td)
{
    return BIT(gpa_width(td) - 1);
}

bool gpa_is_valid(const struct td *td, uint64_t gpa)
{
    return (gpa & ~gpa_shared_bit(td)) >> min_u64(gpa_width(td), virtual_maxpa(td)) == 0;
}

bool gpa_is_private(const struct td *td, uint64_t gpa)
{
    /* A virtual MAXPA of 0 wraps around, to no limit. */
    uint8_t top_bit = td->tdcs->virt_maxpa - 1;

    return gpa >> 1 >> min_u64(gpa_width(td) - 2, top_bit) == 0;
}

bool gpa_has_reserved_bits(const struct td *td, uint64_t gpa)
{
    return !gpa_is_valid(td, gpa & BITS(GPA_MAX_WIDTH - 1, 0));
}

tdx_status gpa_check_valid(struct call *c, const struct td *td, uint64_t gpa, uint32_t operand)
{
    if (!gpa_is_valid(td, gpa))
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "GPA {x} in {operand} is beyond the TD's {d} address bits", gpa, operand,
                      min_u64(gpa_width(td), virtual_maxpa(td)));
    return TDX_SUCCESS;
}

RARE static tdx_status refuse_as_private(struct call *c, const struct td *td, uint64_t gpa,
                                         uint32_t operand)
{
    if (gpa_is_shared(td, gpa))
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "GPA {x} in {operand} must be private, but has the shared bit, {d}, set", gpa,
                      operand, gpa_width(td) - 1);
    return gpa_check_valid(c, td, gpa, operand);
}

tdx_status gpa_check_private(struct call *c, const struct td *td, uint64_t gpa, uint32_t operand)
{
    return likely(gpa_is_private(td, gpa)) ? TDX_SUCCESS : refuse_as_private(c, td, gpa, operand);
}

tdx_status gpa_check_mapping(struct call *c, const struct td *td, unsigned min_level,
                             unsigned max_level)
{
    const tdx_status invalid = TDX_OPERAND_INVALID | OPERAND_RCX;
    uint64_t reserved = c->in.rcx & ~(MAPPING_GPA | MAPPING_LEVEL);
    uint64_t gpa = c->in.rcx & MAPPING_GPA;
    unsigned level = (unsigned)(c->in.rcx & MAPPING_LEVEL);

    if (reserved)
        return REFUSE(c, invalid, "RCX holds a GPA and a level, and its bits {x} are reserved",
                      reserved);
    if (level < min_level || level > max_level)
        return REFUSE(c, invalid,
                      "the level in RCX is {d}, and this call takes {d} to {d} (0 is 4 KiB)", level,
                      min_level, max_level);
    if (!is_aligned(gpa, level_bytes(level)))
        return REFUSE(c, invalid, "GPA {x} is not aligned to the {x} bytes of level {d}", gpa,
                      level_bytes(level), level);
    return gpa_check_private(c, td, gpa, OPERAND_RCX);
}
