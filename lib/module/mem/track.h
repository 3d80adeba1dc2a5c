/*
 * TLB tracking: proof that no LP still caches a translation that was blocked.
 *
 * A VCPU counts itself into the TD's epoch at TD entry and out at TD exit, and flushes when it
 * enters in a new epoch. TDH.MEM.TRACK starts an epoch. What was blocked in one epoch is out of
 * reach once a later one has started and the earlier one's count is zero.
 */
#ifndef MODULE_MEM_TRACK_H
#define MODULE_MEM_TRACK_H

#include "module/call.h"

/*
 * TD entry. Fails with TDX_OPERAND_BUSY for the epoch while TDH.MEM.TRACK runs. If `*epoch` is not
 * that of the VCPU's last entry, and the VCPU was already associated with this LP, the caller must
 * track_flush_all() and drop the HPAs that it cached.
 */
tdx_status track_enter(struct call *c, const struct td *td, uint64_t *epoch);

/* TD exit, or an entry that fails after track_enter(). */
void track_leave(const struct td *td, uint64_t epoch);

/* INVEPT on this LP, for one VM or for all. */
void track_flush_vm(struct call *c, const struct td *td, unsigned vm);
void track_flush_all(struct call *c, const struct td *td);

/* The epoch to record for something that has just been blocked. Read it after the store. */
uint64_t track_epoch(const struct td *td);

bool track_is_done(const struct td *td, uint64_t block_epoch);

/* Unless tracking is done, fails with `status` and says which step is missing. */
tdx_status track_check(struct call *c, const struct td *td, uint64_t block_epoch,
                       tdx_status status);

#endif
