/* One call of the run loop, as its parts share it. */
#ifndef VMM_RUN_H
#define VMM_RUN_H

#include <tdxsim/run.h>

#include "vmm/td.h"

struct run {
    struct tdxsim_td *td;
    struct vmm_vcpu *vcpu;
    unsigned index;
    unsigned lp;
    struct tdxsim_run_ops ops;
    struct tdxsim_stop stop; /* `regs` are those of the exit that is being served. */
    bool stopped;

    uint64_t stalled_gpa; /* The last faults that the host could do nothing about. */
    unsigned stalls;
};

static inline void run_stop(struct run *run, enum tdxsim_stop_reason reason)
{
    run->stop.reason = reason;
    run->stopped = true;
}

/* Serves a TDG.VP.VMCALL, and leaves the answer for the VCPU's next entry. */
enum tdxsim_result run_hypercall(struct run *run);

#endif
