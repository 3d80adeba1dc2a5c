/* What the files on VMX have in common: failing an instruction, checking an entry, and exiting. */
#ifndef CPU_VMX_H
#define CPU_VMX_H

#include "cpu/machine.h"

enum tdxsim_result vmx_fail(struct lp *lp, enum vmx_insn_error error);
uint32_t vmx_revision(const struct lp *lp);

static inline void vmx_load_transfer_vmcs(struct lp *lp)
{
    lp->vmcs = &lp->state.transfer_vmcs;
    lp->state.vmcs_hpa = lp->transfer_vmcs_hpa;
}

/* ---- VM-entry checks on the current VMCS. Each gives a note on the first fault, or NULL. ---- */

/* These two concern only fields whose change clears `checked`. */
const char *vmx_check_controls(const struct lp *lp);
const char *vmx_check_guest_registers(const struct lp *lp);

const char *vmx_check_injection(const struct lp *lp);
const char *vmx_check_guest_position(const struct lp *lp);

/* Whether VMX operation allows the current guest that value. */
bool vmx_cr0_is_valid(const struct lp *lp, uint64_t cr0);
bool vmx_cr4_is_valid(const struct lp *lp, uint64_t cr4);

/* ---- The guest that the current VMCS describes ---- */

static inline unsigned vmx_guest_cpl(const struct vmcs *vmcs)
{
    return field_get(vmcs_get(vmcs, VMCS_GUEST_SS_AR), AR_DPL);
}

static inline bool vmx_guest_is_64bit(const struct vmcs *vmcs)
{
    return (vmcs_get(vmcs, VMCS_ENTRY_CONTROLS) & ENTRY_CTL_IA32E_GUEST) &&
           (vmcs_get(vmcs, VMCS_GUEST_CS_AR) & AR_LONG);
}

static inline bool vmx_vector_has_error_code(unsigned vector)
{
    return vector == VECTOR_DF || (vector >= VECTOR_TS && vector <= VECTOR_PF) ||
           vector == VECTOR_AC || vector == VECTOR_CP;
}

/* Keeps what seam_guest_state() reports. The module puts the VM's index in the VPID. */
static inline void vmx_track_guest(struct lp *lp)
{
    lp->state.guest_rip = vmcs_get(lp->vmcs, VMCS_GUEST_RIP);
    lp->state.guest_vm = vmcs_get(lp->vmcs, VMCS_VPID) & BITS(1, 0);
}

/* ---- VM exits and events. Each yields TDXSIM_RETRY: the instruction did not complete. ---- */

/* This sets the other exit-information fields to zero, so fill those in afterwards. */
enum tdxsim_result vmx_exit(struct lp *lp, uint32_t reason, uint64_t qualification,
                            uint32_t length);
/* The guest takes an event through its IDT. */
enum tdxsim_result vmx_deliver(struct lp *lp, uint32_t event, uint32_t error_code);
/* An exception, which exits or is delivered as the exception bitmap says. */
enum tdxsim_result vmx_raise(struct lp *lp, unsigned vector, uint32_t error_code,
                             uint64_t qualification);
/* #MC or MSMI, as the platform is set up. */
enum tdxsim_result vmx_machine_check(struct lp *lp);

static inline bool vmx_awaits_window(const struct vmcs *vmcs)
{
    return vmcs_get(vmcs, VMCS_PROC_CONTROLS) &
           (PROC_NMI_WINDOW_EXITING | PROC_INTR_WINDOW_EXITING);
}

static inline bool vmx_awaits_exit(const struct vmcs *vmcs)
{
    return (vmcs_get(vmcs, VMCS_PIN_CONTROLS) & PIN_PREEMPTION_TIMER) | vmx_awaits_window(vmcs);
}

/* Exits, and returns true, if the preemption timer has expired or an awaited window is open. */
bool vmx_exit_if_due(struct lp *lp);
void vmx_start_timer(struct lp *lp);

/* Whether the guest could take an interrupt now. */
static inline bool vmx_interrupts_open(const struct vmcs *vmcs)
{
    return (vmcs_get(vmcs, VMCS_GUEST_RFLAGS) & RFLAGS_IF) &&
           !(vmcs_get(vmcs, VMCS_GUEST_INTERRUPTIBILITY) & (BLOCKING_BY_STI | BLOCKING_BY_MOV_SS));
}

#endif
