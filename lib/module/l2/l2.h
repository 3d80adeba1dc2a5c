/*
 * The L2 VMs of a partitioned TD. Unless it says otherwise, a function here needs c->vcpu to be in
 * an L2 VM, with that VM's VMCS current. Statuses are as in module/vp/transition.h.
 */
#ifndef MODULE_L2_L2_H
#define MODULE_L2_L2_H

#include "module/vp/transition.h"

/* ---- Operands of L1's leaves ---- */

/* Takes the VM from RCX, whose only other bits may be `flags`. */
tdx_status l2_operand_vm(struct call *c, uint64_t flags, unsigned *vm);

/* ---- The VM's pages in L1's memory ---- */

/*
 * Each makes sure that the TDVPS has current HPAs: for the register buffer, or for the virtual APIC
 * page as well. `vm` has the current VMCS. On failure `gpa` is the address that did not translate.
 */
bool l2_translate_state(struct call *c, unsigned vm, uint64_t *gpa);
bool l2_translate_pages(struct call *c, unsigned vm, uint64_t *gpa);

/* Between the VCPU and the buffer that L1 gave to TDG.VP.ENTER. */
void l2_load_state(struct call *c);
void l2_store_state(struct call *c);

/* ---- Into the VM ---- */

/* Starts the VMX-preemption timer for the VM's TSC deadline, or stops it if there is none. */
void l2_arm_deadline(struct call *c);

/* Before the VM goes on from a VM exit that L1 has not seen. */
void l2_prepare_resume(struct call *c);

/* Ends a VM exit that was handled here. */
tdx_status l2_resume(struct call *c, const struct vm_exit *exit);

/* ---- Out of it ---- */

tdx_status l2_handle_exit(struct call *c, const struct vm_exit *exit);
tdx_status l2_external_interrupt(struct call *c, const struct vm_exit *exit);

/* Completes L1's TDG.VP.ENTER with `status` and the exit's information. */
tdx_status l2_exit_to_l1(struct call *c, tdx_status status, const struct vm_exit *exit,
                         uint64_t extended);

/* The same when the CPU refused to enter the VM. */
tdx_status l2_entry_failed(struct call *c, enum entry_cause cause);

/*
 * If the event that is about to be injected is one that L1 intercepts, cancels it and rewrites the
 * VMCS as if the exception had caused a VM exit.
 */
bool l2_intercept_event(struct call *c);

/* ---- TD entry after a TD exit from the VM ---- */

/* Asks for L1 to be resumed. The request stands until an entry gets that far. */
void l2_route_to_l1(struct vcpu *vcpu);

/*
 * Switches the VCPU to L1 if that was asked for, reporting `last` and `*gpa` as the VM's exit. On
 * failure `*gpa` is the address that did not translate.
 */
bool l2_follow_route(struct call *c, const struct vm_exit *last, uint64_t *gpa);

#endif
