/* Laying TDMRs and their PAMTs over a platform's CMRs. */
#ifndef VMM_TDMR_H
#define VMM_TDMR_H

#include "vmm/host.h"

struct tdmr_plan {
    unsigned count;
    struct tdxsim_tdmr_info tdmrs[TDXSIM_MAX_CMRS];
};

/* One TDMR for each CMR, rounded outward to 1 GiB as Linux does. The PAMTs leave the pool. */
enum tdxsim_result tdmr_plan(struct tdxsim_vmm *vmm, struct tdmr_plan *plan);

#endif
