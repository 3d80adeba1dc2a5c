/*
 * The module's side of running a VCPU, shared by module/vp and module/l2.
 *
 * A function here that returns a status gives CALL_DIVERTED once it has settled where the LP goes:
 * it has entered a VM, or it has left a TD exit in c->then. TDX_SUCCESS means "carry on".
 */
#ifndef MODULE_VP_TRANSITION_H
#define MODULE_VP_TRANSITION_H

#include "module/td.h"
#include "module/vp/exit.h"
#include "module/vp/vmcs.h"

/* In the status of a TD exit, marks a trap; in a guest's, passes on the host's hint. */
#define STATUS_HINT BIT(60)

/* The exit information that every handler needs. */
struct vm_exit {
    uint32_t reason; /* With its flags */
    uint32_t intr_info;
    uint64_t qualification;
};

typedef tdx_status vm_exit_handler(struct call *c, const struct vm_exit *exit);

static inline unsigned basic_reason(const struct vm_exit *exit)
{
    return (unsigned)field_get(exit->reason, EXIT_REASON_BASIC);
}

/* ---- Into a VM ---- */

/* Who asked for an entry. If an L2 VM's fails, L1 finds this in the extended qualification. */
enum entry_cause {
    ENTRY_BY_HOST = 8,
    ENTRY_BY_L1 = 9,
    ENTRY_AFTER_EXIT = 10, /* Of the same VM, which is resumed whatever the exit says. */
    ENTRY_BACK_TO_L1,      /* L1 is never told of this one. */
};

/* Brings the current VMCS up to date for a VM that was not the last to run. */
void vp_prepare_vmcs(struct call *c);

/* Enters the VCPU's current VM with the registers in the TDVPS. The call must hold no lock. */
tdx_status vp_enter_vm(struct call *c, enum entry_cause cause);

/* Ends the module's turn: releases the call's locks, and takes any TD exit that it decided on. */
void vp_finish(struct call *c);

/* ---- Handling a VM exit ---- */

/* After the steps that all VMs share. */
tdx_status l1_handle_exit(struct call *c, const struct vm_exit *exit);
/* The last step, which is also the only one for an exit that the single-step defence swallowed. */
tdx_status l1_resume(struct call *c);

tdx_status l1_ept_violation(struct call *c, const struct vm_exit *exit);
tdx_status vp_ept_misconfig(struct call *c, const struct vm_exit *exit);
tdx_status vp_tdcall(struct call *c, const struct vm_exit *exit);

/* Exits that mean the same in every VM. */
tdx_status vp_pass_to_host(struct call *c, const struct vm_exit *exit);
tdx_status vp_pass_event_to_host(struct call *c, const struct vm_exit *exit); /* With intr_info */
tdx_status vp_smi(struct call *c, const struct vm_exit *exit);
tdx_status vp_notification(struct call *c, const struct vm_exit *exit);
tdx_status vp_unexpected_exit(struct call *c, const struct vm_exit *exit);

/* Diverts for an NMI or a machine check, and leaves any other exception to the caller. */
tdx_status vp_nmi_or_machine_check(struct call *c, const struct vm_exit *exit);
tdx_status vp_machine_check_on_entry(struct call *c, const struct vm_exit *exit);

/* A TD exit if a bus lock was seen and nothing else has reported it. */
tdx_status vp_report_bus_lock(struct call *c);

/* Whether the instruction that exited is complete: it raised nothing and was not interrupted. */
bool vp_instruction_completed(struct call *c);

/* Completes it, and counts it for the single-step defence. */
void vp_retire_instruction(struct call *c);

_Noreturn void vp_fatal_exit(struct call *c, unsigned id, const struct vm_exit *exit,
                             uint32_t detail);

/* ---- Out of the TD ---- */

/* A TD exit that passes on a VM exit's reason and qualification, under another status. */
tdx_status vp_exit_as(struct call *c, tdx_status status, const struct vm_exit *exit,
                      uint32_t intr_info);

/* vp_exit_ept_violation(), with the reason and qualification of a VM exit. */
tdx_status vp_exit_for_gpa(struct call *c, const struct vm_exit *exit, uint64_t gpa,
                           uint64_t extended);

/* A TD exit that no VM exit explains. */
tdx_status vp_exit_without_reason(struct call *c, tdx_status status);

/* The TD exit of TDG.VP.VMCALL, whose mask has been checked. */
tdx_status vp_exit_vmcall(struct call *c);

/* Fills in the host's registers for an asynchronous TD exit, but for RBP under NO_RBP_MOD. */
void vp_report_exit(struct call *c, const struct td_exit *exit);

/* ---- TDG.VP.VMCALL's registers, as the mask in the guest's RCX selects them ---- */

void vmcall_pass_gprs(struct call *c, struct tdxsim_regs *host);
void vmcall_pass_xmms(struct call *c); /* After XSAVES, and the reset of the host's. */
void vmcall_take_results(struct call *c);

#endif
