/* VM exit: the way into the module from any VM of a TD, and the exits that they all share. */
#include "module/l2/l2.h"
#include "module/mem/gpa.h"
#include "module/seamcall.h"
#include "module/vp/stepping.h"
#include "module/vp/switch.h"

#define REASON_NEVER_SET (BITS(25, 16) | BITS(30, 28))

static void save_guest(struct call *c, const struct vm_exit *exit)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    uint64_t rsp = tdvps->rsp_placeholder;

    tdvps->gprs = c->in;
    tdvps->rsp_placeholder = rsp;
    tdvps->last_exit_tsc = hw_rdtsc(c->lp);
    tdvps->nmi_unblocking_due_to_iret = false;
    tdvps->ia32_spec_ctrl = hw_rdmsr(c->lp, MSR_SPEC_CTRL);
    hw_wrmsr(c->lp, MSR_SPEC_CTRL, module_spec_ctrl(c));
    if (!(exit->reason & EXIT_REASON_ENTRY_FAILED))
        tdvps->vm_launched[vcpu_vm(c->vcpu)] = true;
}

static tdx_status handle(struct call *c, const struct vm_exit *exit)
{
    unsigned vm = vcpu_vm(c->vcpu);
    bool swallowed;

    if (unlikely(c->td->tdr->fatal))
        return REFUSE(c,
                      vp_exit_as(c, TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE, exit, exit->intr_info),
                      "the TD became fatal on another LP while this VCPU ran");
    if (exit->reason & EXIT_REASON_BUS_LOCK_SEEN)
        c->local->vp.bus_lock_preempted = true;
    if (unlikely((exit->reason & REASON_NEVER_SET) && !td_is_debug(c->td)))
        module_fatal(c, 94, "the exit reason has flags that no exit from a TD can have");
    if (vm != 0 && (c->vcpu->tdvps->l2_debug_ctls[vm] & L2_DEBUG_VM_EXIT))
        return vp_exit_as(c, TDX_TD_EXIT_ON_L2_VM_EXIT, exit, exit->intr_info);

    TRY(single_step_filter(c, exit, &swallowed));
    if (unlikely(swallowed))
        return vm == 0 ? l1_resume(c) : l2_resume(c, exit);
    return vm == 0 ? l1_handle_exit(c, exit) : l2_handle_exit(c, exit);
}

FLAT void vp_vm_exit(struct lp *lp)
{
    struct call call;
    struct call *c = &call;
    struct td td;
    struct vcpu vcpu;

    call_begin(c, lp);
    td_view(c, &td, c->local->vp.tdr);

    uint64_t tdvpr = c->local->vp.tdvpr;
    struct tdvps *tdvps = hw_map_rw(lp, td_hpa(c, &td, tdvpr), sizeof(*tdvps));
    vcpu_begin(&vcpu, tdvpr, tdvps, tdvps->curr_vm % VCPU_MAX_VMS);
    c->td = &td;
    c->vcpu = &vcpu;
    c->out = &tdvps->gprs;

    struct vm_exit exit = {.reason = (uint32_t)vmcs_get(c, VMCS_EXIT_REASON),
                           .intr_info = (uint32_t)vmcs_get(c, VMCS_EXIT_INTR_INFO),
                           .qualification = vmcs_get(c, VMCS_EXIT_QUALIFICATION)};
    save_guest(c, &exit);
    handle(c, &exit);
    vp_finish(c);
}

void vp_fatal_exit(struct call *c, unsigned id, const struct vm_exit *exit, uint32_t detail)
{
    module_fatal_vm_exit(c, id, "a VM exit occurred that the TD's VMCS cannot cause", c->td->hpa,
                         vcpu_vm(c->vcpu), basic_reason(exit), detail);
}

tdx_status vp_pass_to_host(struct call *c, const struct vm_exit *exit)
{
    return vp_exit_as(c, TDX_SUCCESS, exit, 0);
}

tdx_status vp_pass_event_to_host(struct call *c, const struct vm_exit *exit)
{
    return vp_exit_as(c, TDX_SUCCESS, exit, exit->intr_info);
}

/* Only a debugger can ask for exits that the module does not handle. */
tdx_status vp_unexpected_exit(struct call *c, const struct vm_exit *exit)
{
    if (td_is_debug(c->td))
        return vp_pass_to_host(c, exit);
    return REFUSE(c, vp_exit_as(c, TDX_NON_RECOVERABLE_TD, exit, 0),
                  "exit reason {d} cannot be handled for a production TD", basic_reason(exit));
}

static tdx_status machine_check(struct call *c, const struct vm_exit *exit, uint32_t intr_info)
{
    return REFUSE(c, vp_exit_as(c, TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE, exit, intr_info),
                  "a machine check occurred while the TD ran; it can only be torn down");
}

tdx_status vp_nmi_or_machine_check(struct call *c, const struct vm_exit *exit)
{
    if (field_get(exit->intr_info, INTR_TYPE) == INTR_TYPE_NMI)
        return vp_pass_event_to_host(c, exit);
    if (field_get(exit->intr_info, INTR_VECTOR) == VECTOR_MC)
        return machine_check(c, exit, exit->intr_info);
    return TDX_SUCCESS;
}

tdx_status vp_machine_check_on_entry(struct call *c, const struct vm_exit *exit)
{
    return machine_check(c, exit, 0);
}

tdx_status vp_smi(struct call *c, const struct vm_exit *exit)
{
    if (exit->qualification & SMI_QUAL_MSMI)
        return machine_check(c, exit, exit->intr_info);
    return vp_pass_event_to_host(c, exit);
}

tdx_status vp_notification(struct call *c, const struct vm_exit *exit)
{
    if (!(exit->qualification & NOTIFY_QUAL_CONTEXT_INVALID))
        return vp_pass_to_host(c, exit);
    return REFUSE(c, vp_exit_as(c, TDX_NON_RECOVERABLE_TD, exit, 0),
                  "a notification exit left the VCPU's context invalid");
}

tdx_status vp_ept_misconfig(struct call *c, const struct vm_exit *exit)
{
    uint64_t gpa = vmcs_get(c, VMCS_GUEST_PHYSICAL_ADDR);

    if (!gpa_is_shared(c->td, gpa))
        module_fatal_td(c, 106, "an entry of the Secure EPT is misconfigured", c->td->hpa);
    return vp_exit_for_gpa(c, &(struct vm_exit){.reason = exit->reason}, gpa, 0);
}

tdx_status vp_report_bus_lock(struct call *c)
{
    if (likely(!c->local->vp.bus_lock_preempted))
        return TDX_SUCCESS;
    return vp_exit(c, &(struct td_exit){.reason = EXIT_BUS_LOCK});
}

bool vp_instruction_completed(struct call *c)
{
    return !c->vcpu->interrupted && !(vmcs_get(c, VMCS_ENTRY_INTR_INFO) & INTR_VALID);
}

void vp_retire_instruction(struct call *c)
{
    perfmon_count_instructions(c, 1);
    vmcs_skip_instruction(c);
}
