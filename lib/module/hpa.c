/* Checks of host physical addresses. */
#include "module/hpa.h"

static bool touches_seam_range(const struct call *c, uint64_t hpa, uint64_t size)
{
    uint64_t start = hpa_without_keyid(c, hpa);

    return start < c->global->seamrr_base + c->global->seamrr_size &&
           c->global->seamrr_base < start + size;
}

bool hpa_is_shared(const struct call *c, uint64_t hpa, uint64_t size)
{
    return hpa < BIT(HPA_WIDTH) && !touches_seam_range(c, hpa, size) &&
           hpa_keyid(c, hpa) < c->global->private_hkid_min;
}

static tdx_status check_form(struct call *c, uint64_t hpa, uint64_t alignment, uint32_t operand)
{
    if (!is_aligned(hpa, alignment))
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "address {x} in {operand} is not aligned to {d} bytes", hpa, operand,
                      alignment);
    if (hpa >= BIT(HPA_WIDTH))
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "address {x} in {operand} is wider than 52 bits", hpa, operand);
    return TDX_SUCCESS;
}

tdx_status hpa_check_shared(struct call *c, uint64_t hpa, uint64_t size, uint32_t operand)
{
    TRY(check_form(c, hpa, size, operand));
    if (touches_seam_range(c, hpa, size))
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "address {x} in {operand} lies in the SEAM range", hpa, operand);
    if (hpa_keyid(c, hpa) >= c->global->private_hkid_min)
        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "address {x} in {operand} has private KeyID {d}, and must be shared", hpa,
                      operand, hpa_keyid(c, hpa));
    return TDX_SUCCESS;
}

RARE tdx_status hpa_refuse_private(struct call *c, uint64_t hpa, uint64_t alignment,
                                   uint32_t operand)
{
    TRY(check_form(c, hpa, alignment, operand));
    return REFUSE(c, TDX_OPERAND_INVALID | operand,
                  "address {x} in {operand} has KeyID {d}, and must have none", hpa, operand,
                  hpa_keyid(c, hpa));
}
