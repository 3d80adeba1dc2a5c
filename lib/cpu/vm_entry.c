/* VMLAUNCH and VMRESUME. */
#include "cpu/insn.h"
#include "cpu/vapic.h"
#include "cpu/vmx.h"

static enum tdxsim_result fail_on_controls(struct lp *lp, const char *fault)
{
    return lp_explain(lp, vmx_fail(lp, VMX_ERROR_ENTRY_CONTROLS), fault, 0, 0);
}

/* Unlike a true VM exit, this leaves the other fields as they were. */
static enum tdxsim_result fail_late(struct lp *lp, enum vmx_exit_reason reason)
{
    vmcs_set(lp->vmcs, VMCS_EXIT_REASON, EXIT_REASON_ENTRY_FAILED | reason);
    vmcs_set(lp->vmcs, VMCS_EXIT_QUALIFICATION, 0);
    lp->state.mode = LP_EXITING;
    return TDXSIM_OK;
}

static void inject(struct lp *lp, uint32_t event)
{
    struct vmcs *vmcs = lp->vmcs;
    bool has_code = event & INTR_HAS_ERROR_CODE;

    vmcs_set(vmcs, VMCS_ENTRY_INTR_INFO, event & ~INTR_VALID);
    if (field_get(event, INTR_TYPE) == INTR_TYPE_OTHER) {
        vmx_exit(lp, EXIT_MONITOR_TRAP, 0, 0);
        return;
    }
    vmcs_set(vmcs, VMCS_GUEST_PENDING_DEBUG, 0);
    vmx_deliver(lp, event, has_code ? vmcs_get(vmcs, VMCS_ENTRY_ERROR_CODE) : 0);
}

/* Interrupts, virtual ones included, wait for the guest's next step. */
static enum tdxsim_result start_guest(struct lp *lp, bool fields_changed)
{
    struct vmcs *vmcs = lp->vmcs;
    uint32_t event = vmcs_get(vmcs, VMCS_ENTRY_INTR_INFO);

    if (unlikely(fields_changed)) {
        enum tdxsim_result result = vapic_enter(lp);

        if (result == TDXSIM_MC)
            return fail_late(lp, EXIT_MC_DURING_ENTRY);
        if (result != TDXSIM_OK)
            return result;
    }
    vmcs->launched = true;
    lp->state.mode = LP_GUEST;
    lp->state.pause_loop.open = false;
    vmx_track_guest(lp);
    if (unlikely(vmcs_get(vmcs, VMCS_PIN_CONTROLS) & PIN_PREEMPTION_TIMER))
        vmx_start_timer(lp);
    if (unlikely(event & INTR_VALID))
        inject(lp, event);
    else if (unlikely(vmx_awaits_exit(vmcs)))
        vmx_exit_if_due(lp);
    return TDXSIM_OK;
}

static const char *check_controls(struct lp *lp)
{
    const char *fault = vmx_check_controls(lp);

    if (!fault && !vapic_meets_threshold(lp))
        return "VM entry failed on its controls: the virtual TPR is below the TPR threshold";
    return fault;
}

/*
 * Whether the checks hold until a field changes. What passed for a virtual-8086 guest says nothing
 * about its segments in any other mode. Nor is the virtual TPR a field, and that of an L2 VM lies
 * in the memory of L1, which may change it between two entries.
 */
static bool stays_valid(const struct vmcs *vmcs)
{
    return !(vmcs_get(vmcs, VMCS_GUEST_RFLAGS) & RFLAGS_VM) &&
           !vmcs_get(vmcs, VMCS_TPR_THRESHOLD) && !(vmcs_get(vmcs, VMCS_VPID) & BITS(1, 0));
}

enum tdxsim_result cpu_vmenter(struct lp *lp, bool launch)
{
    struct vmcs *vmcs = lp->vmcs;
    const char *fault = NULL;
    bool changed;

    if (unlikely(!vmcs))
        return TDXSIM_VMFAIL_INVALID;
    if (unlikely(launch == (vmcs->launched != 0)))
        return vmx_fail(lp,
                        launch ? VMX_ERROR_VMLAUNCH_NOT_CLEAR : VMX_ERROR_VMRESUME_NOT_LAUNCHED);

    changed = !vmcs->checked;
    if (unlikely(changed))
        fault = check_controls(lp);
    if (unlikely(!fault && (vmcs_get(vmcs, VMCS_ENTRY_INTR_INFO) & INTR_VALID)))
        fault = vmx_check_injection(lp);
    if (unlikely(fault))
        return fail_on_controls(lp, fault);

    if (unlikely(changed))
        fault = vmx_check_guest_registers(lp);
    if (likely(!fault))
        fault = vmx_check_guest_position(lp);
    if (unlikely(fault))
        return lp_explain(lp, fail_late(lp, EXIT_BAD_GUEST_STATE), fault, 0, 0);

    if (unlikely(changed))
        vmcs->checked = stays_valid(vmcs);
    return start_guest(lp, changed);
}
