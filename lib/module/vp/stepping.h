/* Defences against a host that watches a guest by running it in tiny steps. */
#ifndef MODULE_VP_STEPPING_H
#define MODULE_VP_STEPPING_H

#include "module/vp/transition.h"

/*
 * Single steps: an interrupt that comes just after TD entry is held back while the guest runs a
 * random number of instructions. Sees every VM exit, and sets `swallowed` if the guest should just
 * be resumed. Diverts if it cannot hold an interrupt back.
 */
tdx_status single_step_filter(struct call *c, const struct vm_exit *exit, bool *swallowed);

/*
 * Zero steps: once an instruction has missed private pages too often, the host cannot enter the
 * VCPU until every page that the instruction missed is mapped.
 */
enum zero_step_verdict {
    ZERO_STEP_ENTER,
    ZERO_STEP_NOTIFY, /* Enter, and tell the guest, which has asked to know. */
    ZERO_STEP_REFUSE, /* The instruction would fault again. */
};

/* Notes an EPT violation on a private GPA that is going to the host. */
void zero_step_record(struct call *c, uint64_t gpa);

/* At TD entry. Takes the Secure EPT lock if it has anything to check. `gpa` is set on a refusal. */
tdx_status zero_step_check(struct call *c, enum zero_step_verdict *verdict, uint64_t *gpa);

/* The #VE that tells L1, if it is safe to deliver one. */
void zero_step_notify(struct call *c, const struct vm_exit *exit, uint64_t gpa);

/* The guest has moved on to another instruction. */
static inline void zero_step_reset(struct tdvps *tdvps)
{
    tdvps->last_epf_gpa_list_idx = 0;
    tdvps->possibly_epf_stepping = 0;
}

#endif
