/* TLB tracking, and TDH.MEM.TRACK. */
#include "module/mem/track.h"

#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/mem/sept.h"

#define FATAL_EPOCH_OVERFLOW 56

/* Only two epochs ever have VCPUs in them, so their counts take turns in two places. */
static _Atomic uint16_t *vcpus_in(const struct td *td, uint64_t epoch)
{
    return &td->tdcs->refcount[epoch & 1];
}

uint64_t track_epoch(const struct td *td)
{
    return atomic_load(&td->tdcs->td_epoch);
}

tdx_status track_enter(struct call *c, const struct td *td, uint64_t *epoch)
{
    TRY(lock_take(c, &td->tdcs->epoch_lock, LOCK_SHARED, OPERAND_TD_EPOCH));
    *epoch = track_epoch(td);
    atomic_fetch_add(vcpus_in(td, *epoch), 1);
    call_release_newest(c);
    return TDX_SUCCESS;
}

void track_leave(const struct td *td, uint64_t epoch)
{
    atomic_fetch_sub(vcpus_in(td, epoch), 1);
}

void track_flush_vm(struct call *c, const struct td *td, unsigned vm)
{
    hw_invept(c->lp, INVEPT_SINGLE_CONTEXT, sept_eptp(c, td, vm));
}

void track_flush_all(struct call *c, const struct td *td)
{
    for (unsigned vm = 0; vm <= td_l2_vms(td); vm++)
        track_flush_vm(c, td, vm);
}

bool track_is_done(const struct td *td, uint64_t block_epoch)
{
    if ((block_epoch & BEPOCH_MIG_FLAG) || track_epoch(td) <= block_epoch)
        return false;

    /* The count may be a later epoch's by now, but that epoch began only once this one was empty.
     */
    return atomic_load(vcpus_in(td, block_epoch)) == 0 || track_epoch(td) > block_epoch + 1;
}

tdx_status track_check(struct call *c, const struct td *td, uint64_t block_epoch, tdx_status status)
{
    if (track_is_done(td, block_epoch))
        return TDX_SUCCESS;
    if (block_epoch & BEPOCH_MIG_FLAG)
        return REFUSE(c, status, "migration has used the page since it was last blocked");
    if (track_epoch(td) <= block_epoch)
        return REFUSE(c, status,
                      "TDH.MEM.TRACK has not been called since the block, in TLB epoch {d}",
                      block_epoch);
    return REFUSE(c, status,
                  "{d} VCPU(s) entered in TLB epoch {d}, before TDH.MEM.TRACK, and have not left "
                  "the TD since: send their LPs an IPI",
                  atomic_load(vcpus_in(td, block_epoch)), block_epoch);
}

tdx_status tdh_mem_track(struct call *c)
{
    struct td td;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED));
    TRY(lock_take(c, &td.tdcs->epoch_lock, LOCK_EXCLUSIVE, OPERAND_TD_EPOCH));

    uint64_t epoch = track_epoch(&td);
    uint16_t stragglers = atomic_load(vcpus_in(&td, epoch - 1));

    if (stragglers)
        return REFUSE(c, TDX_PREVIOUS_TLB_EPOCH_BUSY,
                      "{d} VCPU(s) entered in TLB epoch {d}, before the last TDH.MEM.TRACK, and "
                      "have not left the TD since: send their LPs an IPI",
                      stragglers, epoch - 1);
    if (epoch + 1 >= BEPOCH_MIG_FLAG - 1)
        module_fatal_td(c, FATAL_EPOCH_OVERFLOW, "the TD has run out of TLB epochs", td.hpa);

    atomic_store(&td.tdcs->td_epoch, epoch + 1);
    return TDX_SUCCESS;
}
