/* Events that the next VM entry delivers to the running VM of c->vcpu, whose VMCS is current. */
#ifndef MODULE_VP_INJECT_H
#define MODULE_VP_INJECT_H

#include "module/vp/vcpu.h"

void inject_ud(struct call *c);
void inject_gp(struct call *c);

/* For L1. On top of an event that was being delivered this is a #DF, or a triple fault. */
tdx_status inject_pf(struct call *c, uint64_t linear, uint32_t error_code);

struct ve_cause {
    uint32_t reason;
    enum ve_category category;
    uint64_t qualification;
    uint64_t gpa;
    uint64_t gla;
};

/* For L1. A #DF instead, if the guest has not collected the last one with TDG.VP.VEINFO.GET. */
void inject_ve(struct call *c, const struct ve_cause *cause);

/* Has L1 exit as soon as it can take the NMI that the host asked for, if there is one. */
void inject_await_nmi_window(struct call *c);
/* That exit: delivers the NMI, unless a #VE has come first. */
void inject_pending_nmi(struct call *c);

/* Sets up again the event whose delivery the VM exit interrupted, as `vectoring` describes it. */
void inject_again(struct call *c, uint32_t vectoring);
/* The same for an L2 VM, at most once for each VM exit. Returns whether there was such an event. */
bool inject_again_in_l2(struct call *c);

/* Whether the event that is set up is an exception that the VM's exception bitmap intercepts. */
bool inject_is_intercepted(struct call *c);

#endif
