/* What an LP remembers between a TD entry and the VM exits that follow it. It starts zeroed. */
#ifndef MODULE_VP_LOCAL_H
#define MODULE_VP_LOCAL_H

#include <stdbool.h>
#include <stdint.h>

/* The single-step defence: after a suspicious interruption, the guest runs on for a while. */
struct vp_stepping {
    uint64_t entry_tsc; /* The guest's state at the last TD entry, to measure its progress by. */
    uint64_t entry_rip;
    uint64_t entry_rcx;
    uint64_t host_cr8;
    uint8_t steps_left;
    uint8_t active;
    uint8_t owes_nmi; /* Events that were swallowed meanwhile, and must be sent again. */
    uint8_t owes_init;
};

/* The few host registers that survive a TD entry. */
struct vp_host_state {
    uint64_t rbp;
    uint64_t ds_area;
    uint64_t tsx_ctrl;
    uint64_t fixed_ctr_ctrl;
    uint64_t fixed_ctr0;
    uint64_t perf_global_status;
};

struct vp_local {
    /* The running VCPU. Its TDVPR and TDR pages stay locked shared until the TD exit. */
    uint64_t tdvpr;
    uint64_t tdr;
    uint64_t last_tdvpr; /* The last one that ran here: its translations may still be cached. */

    uint8_t bus_lock_preempted; /* Sticky until a TD exit has reported it. */
    struct vp_host_state host;
    struct vp_stepping stepping;
};

#endif
