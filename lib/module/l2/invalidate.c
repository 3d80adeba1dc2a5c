/* TDG.VP.INVEPT and TDG.VP.INVGLA: L1 drops what this LP has cached for its L2 VMs. */
#include "abi/leaves.h"
#include "module/l2/l2.h"
#include "module/mem/guest_access.h"
#include "module/mem/track.h"

/* A range of pages: the linear address of the first, and in the low bits how many more follow. */
#define RANGE_MORE_PAGES BITS(11, 0)

#define LIST_FIRST   BITS(8, 0)
#define LIST_GPA     BITS(51, 12)
#define LIST_COUNT   BITS(61, 52)
#define LIST_ENTRIES (PAGE_BYTES / sizeof(uint64_t))

tdx_status tdg_vp_invept(struct call *c)
{
    unsigned count = td_l2_vms(c->td);
    uint64_t l2_vms = BITS(count, 0) & ~BIT(0);

    if (c->in.rcx & ~l2_vms)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the mask is {x}, but that of the TD's L2 VMs is {x}", c->in.rcx, l2_vms);
    for (unsigned vm = 1; vm <= count; vm++)
        if (c->in.rcx & BIT(vm))
            track_flush_vm(c, c->td, vm);
    return TDX_SUCCESS;
}

static tdx_status invalidate_range(struct call *c, unsigned vm, uint64_t range)
{
    for (uint64_t page = 0; page <= (range & RANGE_MORE_PAGES); page++) {
        uint64_t linear = (range & ~RANGE_MORE_PAGES) + page * PAGE_BYTES;

        if (!hw_try_invvpid(c->lp, INVVPID_ADDRESS, vcpu_vpid(c->td->hkid, vm), linear))
            return REFUSE(c, TDX_GLA_NOT_CANONICAL, "linear address {x} is not canonical", linear);
    }
    return TDX_SUCCESS;
}

static tdx_status invalidate_list(struct call *c, unsigned vm, uint64_t list)
{
    uint64_t next = field_get(list, LIST_FIRST);
    uint64_t end = next + field_get(list, LIST_COUNT);
    uint64_t hpa;

    if ((list & ~(LIST_FIRST | LIST_GPA | LIST_COUNT)) || end > LIST_ENTRIES)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the list {x} has reserved bits set, or runs past its page", list);
    TRY(guest_translate(c, list & LIST_GPA, false, GPA_PRIVATE_ONLY, OPERAND_RDX, &hpa));

    while (next < end && !c->vcpu->interrupted) {
        const uint64_t *range = hw_map_ro(c->lp, hpa + next * sizeof(*range), sizeof(*range));

        TRY(invalidate_range(c, vm, *range));
        next++;
        if (hw_rdmsr(c->lp, MSR_INTR_PENDING) != 0)
            vp_interrupted(c);
    }
    c->out->rdx = field_set(field_set(list, LIST_FIRST, next), LIST_COUNT, end - next);
    return TDX_SUCCESS;
}

tdx_status tdg_vp_invgla(struct call *c)
{
    unsigned vm;

    TRY(l2_operand_vm(c, TDXSIM_INVGLA_LIST, &vm));
    if (c->in.rcx & TDXSIM_INVGLA_LIST)
        return invalidate_list(c, vm, c->in.rdx);
    return invalidate_range(c, vm, c->in.rdx);
}
