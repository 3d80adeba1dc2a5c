/* Host physical addresses: the KeyID in their upper bits, and the checks on them as operands. */
#ifndef MODULE_HPA_H
#define MODULE_HPA_H

#include "module/state.h"

#define HPA_WIDTH     52
#define HPA_PAGE_MASK BITS(51, 12)
#define NULL_PA       UINT64_MAX

static inline uint16_t hpa_keyid(const struct call *c, uint64_t hpa)
{
    return (uint16_t)((hpa & c->global->hkid_mask) >> c->global->hkid_start_bit);
}

static inline uint64_t hpa_without_keyid(const struct call *c, uint64_t hpa)
{
    return hpa & ~c->global->hkid_mask;
}

static inline uint64_t hpa_with_keyid(const struct call *c, uint64_t hpa, uint16_t keyid)
{
    return hpa_without_keyid(c, hpa) | (uint64_t)keyid << c->global->hkid_start_bit;
}

static inline bool keyid_is_private(const struct call *c, uint16_t keyid)
{
    return keyid >= c->global->private_hkid_min && keyid <= c->global->private_hkid_max;
}

/* Whether the host may name these bytes as shared memory: a shared KeyID, and not the SEAM range.
 */
bool hpa_is_shared(const struct call *c, uint64_t hpa, uint64_t size);

/* The checks below fail with TDX_OPERAND_INVALID | operand. */

/* A shared buffer of `size` bytes that is aligned to its size, a power of two. */
tdx_status hpa_check_shared(struct call *c, uint64_t hpa, uint64_t size, uint32_t operand);

/* Says what is wrong with an address that hpa_check_private() does not like. */
tdx_status hpa_refuse_private(struct call *c, uint64_t hpa, uint64_t alignment, uint32_t operand);

/* The address of a private page: aligned, and without a KeyID. */
static inline tdx_status hpa_check_private(struct call *c, uint64_t hpa, uint64_t alignment,
                                           uint32_t operand)
{
    if (likely(!(hpa & (BITS(63, HPA_WIDTH) | c->global->hkid_mask | (alignment - 1)))))
        return TDX_SUCCESS;
    return hpa_refuse_private(c, hpa, alignment, operand);
}

#endif
