/* R9 of the state leaves: a list of the buffers that hold a state bundle, a metadata list each. */
#ifndef MODULE_MIG_PAGE_LIST_H
#define MODULE_MIG_PAGE_LIST_H

#include "module/mig/stream.h"
#include "module/vp/vcpu.h"

#define PAGE_LIST_LAST     BITS(63, 55)
#define PAGE_LIST_RESERVED (BITS(54, 52) | BITS(11, 0))

static inline unsigned page_list_length(const struct call *c)
{
    return (unsigned)field_get(c->in.r9, PAGE_LIST_LAST) + 1;
}

static inline tdx_status page_list_check_form(struct call *c, unsigned least)
{
    if (c->in.r9 & PAGE_LIST_RESERVED)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9, "bits {x} of R9 are reserved",
                      c->in.r9 & PAGE_LIST_RESERVED);
    if (page_list_length(c) < least)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9,
                      "the list in R9 has {d} buffer(s), and the state needs at least {d}",
                      page_list_length(c), least);
    return TDX_SUCCESS;
}

static inline tdx_status page_list_check_address(struct call *c)
{
    return hpa_check_shared(c, c->in.r9 & HPA_PAGE_MASK, PAGE_BYTES, OPERAND_R9);
}

/* Reads and checks the address of a buffer. */
static inline tdx_status page_list_get(struct call *c, unsigned index, uint32_t operand,
                                       uint64_t *hpa)
{
    const uint64_t at = (c->in.r9 & HPA_PAGE_MASK) + index % TDXSIM_MIG_LIST_ENTRIES * sizeof(*hpa);

    *hpa = *(const volatile uint64_t *)hw_map_ro(c->lp, at, sizeof(*hpa));
    return hpa_check_shared(c, *hpa, PAGE_BYTES, operand);
}

/* What the resumption of a state leaf must repeat. `vcpu` is NULL for the state of a TD. */
static inline struct stream_call page_list_call(const struct call *c, const struct vcpu *vcpu)
{
    return (struct stream_call){c->in.rax, {c->in.r9, vcpu ? vcpu->tdvpr : 0}};
}

#endif
