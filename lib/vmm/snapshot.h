/* The host's records as part of its platform's snapshots, so that they always describe it. */
#ifndef VMM_SNAPSHOT_H
#define VMM_SNAPSHOT_H

#include "vmm/host.h"

/* From now on snapshots hold this host's records, in place of those of any host before it. */
enum tdxsim_result vmm_join_snapshots(struct tdxsim_vmm *vmm);

/* Takes its records out of every snapshot. The platform may be gone already. */
void vmm_leave_snapshots(struct tdxsim_vmm *vmm);

#endif
