/* TD exit: from a running VCPU back to the host, as the return of its TDH.VP.ENTER. */
#include "module/l2/l2.h"
#include "module/mem/track.h"
#include "module/seamcall.h"
#include "module/vp/switch.h"
#include "module/vp/transition.h"

#define STATUS_CODE            BITS(63, 32)
#define STATUS_FATAL           BIT(61)
#define STATUS_NON_RECOVERABLE BIT(62)

#define EXIT_RCX_VM BITS(33, 32)

/* What an EPT violation's qualification says of the guest's own paging is not for the host. */
#define EPT_QUAL_PRIVATE BITS(12, 7)

/* vm_ctls: the conditions under which the host is asked to resume the VCPU at once. */
#define HINT_ON_VINTR_PENDING    BIT(1)
#define HINT_ON_VINTR_IN_SERVICE BIT(2)
#define HINT_ON_VNMI_PENDING     BIT(3)

static bool wants_to_resume(const struct call *c)
{
    uint64_t controls = c->td->tdcs->vm_ctls[vcpu_vm(c->vcpu)];
    uint64_t details = c->vcpu->tdvps->vcpu_state_details;

    return ((controls & HINT_ON_VINTR_PENDING) && (details & VCPU_VINTR_PENDING)) ||
           ((controls & HINT_ON_VINTR_IN_SERVICE) && (details & VCPU_VINTR_IN_SERVICE)) ||
           ((controls & HINT_ON_VNMI_PENDING) && (details & VCPU_VNMI_PENDING));
}

/* `trap` completes the TDCALL that the guest is in. */
static void suspend_guest(struct call *c, bool trap)
{
    unsigned vm = vcpu_vm(c->vcpu);

    if (vm == 0)
        vcpu_update_l1_details(c, c->vcpu);
    else
        vcpu_record_interrupts(c, c->vcpu, vm);
    c->out->rcx = with_bits(c->out->rcx, TDXSIM_EXIT_RESUME_AT_ONCE, wants_to_resume(c));
    switch_save_guest(c);

    if (trap)
        vmcs_skip_instruction(c);
    else if (vm != 0)
        l2_store_state(c); /* Now, while TLB tracking still keeps L1's buffer in place. */
    track_leave(c->td, c->vcpu->tdvps->vcpu_epoch);
}

static void restore_host(struct call *c)
{
    c->local->vp.bus_lock_preempted = false;
    if (c->td->tdcs->config_flags & TD_CONFIG_NO_RBP_MOD)
        c->out->rbp = c->local->vp.host.rbp;
    hw_vmptrld_seam(c->lp);
    switch_to_host(c);
}

/* Lets go of the locks that TDH.VP.ENTER kept. */
static void return_to_host(struct call *c)
{
    page_release_kept(c, c->td->hpa, true);
    page_release_kept(c, c->vcpu->tdvpr, false);
    call_unwind(c, 0);
    seamcall_return(c);
}

void vp_report_exit(struct call *c, const struct td_exit *exit)
{
    bool keep_rbp = c->td->tdcs->config_flags & TD_CONFIG_NO_RBP_MOD;

    *c->out = (struct tdxsim_regs){
        .rax = (exit->status & STATUS_CODE) | exit->reason,
        .rcx = field_set(exit->qualification, EXIT_RCX_VM, vcpu_vm(c->vcpu)),
        .rdx = exit->extended,
        .rsp = c->out->rsp,
        .rbp = keep_rbp ? c->out->rbp : 0,
        .r8 = exit->gpa,
        .r9 = exit->intr_info,
    };
}

static void take_async_exit(struct call *c)
{
    const struct td_exit *exit = &c->vcpu->exit;
    struct tdvps *tdvps = c->vcpu->tdvps;
    bool trap = exit->status & STATUS_HINT;

    c->out = c->hw->gprs;
    vp_report_exit(c, exit);
    if (exit->status & STATUS_FATAL)
        c->td->tdr->fatal = true;
    /* After a machine check any of the TD's memory may be poisoned. */
    if (exit->status != TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE)
        suspend_guest(c, trap);

    if (!(exit->status & (STATUS_FATAL | STATUS_NON_RECOVERABLE))) {
        tdvps->last_td_exit = trap ? LAST_EXIT_TRAP : LAST_EXIT_FAULT;
        tdvps->vcpu_state = VCPU_READY;
    } else if (!(exit->status & STATUS_FATAL)) {
        tdvps->vcpu_state = VCPU_DISABLED;
    }

    restore_host(c);
    /* The host finds NMIs blocked, as after any VM exit that one caused. */
    if (field_get(exit->reason, EXIT_REASON_BASIC) == EXIT_EXCEPTION_OR_NMI &&
        field_get(exit->intr_info, INTR_TYPE) == INTR_TYPE_NMI)
        vmcs_block_nmi(c, true);
    return_to_host(c);
}

static uint32_t bus_lock_flag(const struct call *c)
{
    return c->local->vp.bus_lock_preempted ? EXIT_REASON_BUS_LOCK_SEEN : 0;
}

FLAT static void take_vmcall_exit(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;

    c->out = c->hw->gprs;
    vmcall_pass_gprs(c, c->out);
    c->out->rax = EXIT_TDCALL | bus_lock_flag(c);
    c->out->rcx = field_set(tdvps->rcx, EXIT_RCX_VM, vcpu_vm(c->vcpu));
    suspend_guest(c, true);
    tdvps->last_td_exit = LAST_EXIT_VMCALL;
    atomic_store_explicit(&tdvps->vcpu_state, VCPU_READY, memory_order_release);

    restore_host(c);
    vmcall_pass_xmms(c);
    return_to_host(c);
}

tdx_status vp_exit_vmcall(struct call *c)
{
    c->then = take_vmcall_exit;
    return CALL_DIVERTED;
}

static tdx_status divert(struct call *c, const struct td_exit *exit)
{
    c->vcpu->exit = *exit;
    c->then = take_async_exit;
    return CALL_DIVERTED;
}

tdx_status vp_exit(struct call *c, const struct td_exit *exit)
{
    divert(c, exit);
    c->vcpu->exit.reason |= bus_lock_flag(c);
    return CALL_DIVERTED;
}

tdx_status vp_exit_as(struct call *c, tdx_status status, const struct vm_exit *exit,
                      uint32_t intr_info)
{
    return vp_exit(c, &(struct td_exit){.status = status,
                                        .reason = exit->reason,
                                        .qualification = exit->qualification,
                                        .intr_info = intr_info});
}

tdx_status vp_exit_without_reason(struct call *c, tdx_status status)
{
    return divert(c, &(struct td_exit){.status = status});
}

tdx_status vp_exit_cross_td(struct call *c, tdx_status status, tdx_status guest_status,
                            uint64_t target_tdr)
{
    c->vcpu->tdvps->rax = guest_status;
    return divert(c,
                  &(struct td_exit){.status = status, .extended = guest_status, .gpa = target_tdr});
}

tdx_status vp_exit_for_gpa(struct call *c, const struct vm_exit *exit, uint64_t gpa,
                           uint64_t extended)
{
    return vp_exit(c, &(struct td_exit){.reason = exit->reason,
                                        .qualification = exit->qualification & ~EPT_QUAL_PRIVATE,
                                        .extended = extended,
                                        .gpa = align_down(gpa, PAGE_BYTES)});
}

tdx_status vp_exit_ept_violation(struct call *c, uint64_t gpa, uint64_t qualification,
                                 uint64_t extended)
{
    struct vm_exit exit = {.reason = EXIT_EPT_VIOLATION, .qualification = qualification};

    return vp_exit_for_gpa(c, &exit, gpa, extended);
}

tdx_status vp_exit_ept_misconfig(struct call *c, uint64_t gpa)
{
    return vp_exit_for_gpa(c, &(struct vm_exit){.reason = EXIT_EPT_MISCONFIG}, gpa, 0);
}
