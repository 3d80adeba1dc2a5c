/*
 * How a TDCALL leaf ends other than by completing. All of these act on c->vcpu.
 *
 * Those that return a status return CALL_DIVERTED, which the leaf passes up (TRY does). The exit
 * itself happens once the call's locks are released.
 */
#ifndef MODULE_VP_EXIT_H
#define MODULE_VP_EXIT_H

#include <tdxsim/abi/vcpu.h>

#include "module/vp/vcpu.h"

/*
 * A TD exit. The status says what becomes of the guest: FATAL makes the TD fatal, NON_RECOVERABLE
 * disables the VCPU, the host-recoverability hint completes the TDCALL with c->out as it stands,
 * and otherwise the instruction runs again.
 */
tdx_status vp_exit(struct call *c, const struct td_exit *exit);

/* Hides the page offset and the qualification's bits 12:7. See TDXSIM_EEQ_* for `extended`. */
tdx_status vp_exit_ept_violation(struct call *c, uint64_t gpa, uint64_t qualification,
                                 uint64_t extended);
tdx_status vp_exit_ept_misconfig(struct call *c, uint64_t gpa);

/* A service TD's call failed on its target: the guest gets `guest_status`, the host `status`. */
tdx_status vp_exit_cross_td(struct call *c, tdx_status status, tdx_status guest_status,
                            uint64_t target_tdr);

/* The TDCALL takes a #VE for an EPT violation on one of its operands, and RAX stays as it was. */
tdx_status vp_raise_ept_ve(struct call *c, uint64_t gpa, uint64_t qualification,
                           enum ve_category category);

/*
 * An interrupt is pending: once the leaf has returned (any status), the guest resumes at the same
 * TDCALL with RAX unchanged, and the other registers as c->out has them.
 */
static inline void vp_interrupted(struct call *c)
{
    c->vcpu->interrupted = true;
}

/* The module's entry point for every VM exit. */
void vp_vm_exit(struct lp *lp);

#endif
