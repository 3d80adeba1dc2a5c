/* From an L2 VM back to L1, whose TDG.VP.ENTER then returns: at once, or by way of the host. */
#include "module/l2/l2.h"
#include "module/vp/inject.h"

#define NO_EXIT_REASON (EXIT_REASON_ENTRY_FAILED | EXIT_REASON_BASIC)

static uint64_t pair(struct call *c, enum vmcs_field high, enum vmcs_field low)
{
    return vmcs_get(c, high) << 32 | vmcs_get(c, low);
}

/* L1's registers, as far as they do not depend on there having been a VM exit. */
static void report_outcome(struct call *c, tdx_status status, const struct vm_exit *exit,
                           uint64_t extended)
{
    struct tdxsim_regs *regs = &c->vcpu->tdvps->gprs;

    *regs = (struct tdxsim_regs){
        .rax = status | exit->reason,
        .rcx = exit->qualification,
        .rsp = regs->rsp,
        .rbp = regs->rbp,
        .rsi = vmcs_get(c, VMCS_GUEST_CS_LIMIT) << 32 |
               (vmcs_get(c, VMCS_GUEST_CS_AR) & UINT16_MAX) << 16 |
               vmcs_get(c, VMCS_GUEST_CS_SELECTOR),
        .rdi = vmcs_get(c, VMCS_GUEST_CS_BASE),
        .r12 = vmcs_cpl(c),
        .r13 = extended,
    };
}

static void report_details(struct call *c, uint64_t intr_info, uint64_t gpa)
{
    struct tdxsim_regs *regs = &c->vcpu->tdvps->gprs;

    regs->rdx = vmcs_get(c, VMCS_GUEST_LINEAR_ADDR);
    regs->r8 = gpa;
    regs->r9 = vmcs_get(c, VMCS_EXIT_ERROR_CODE) << 32 | intr_info;
    regs->r10 = pair(c, VMCS_IDT_VECTORING_ERROR_CODE, VMCS_IDT_VECTORING_INFO);
    regs->r11 = pair(c, VMCS_EXIT_INSN_LENGTH, VMCS_EXIT_INSN_INFO);
}

static void switch_to_l1(struct call *c)
{
    c->vcpu->tdvps->curr_vm = 0;
    vcpu_load_vmcs(c, c->vcpu, 0);
}

static tdx_status leave(struct call *c, tdx_status status, const struct vm_exit *exit,
                        uint64_t extended, bool vm_exited)
{
    unsigned vm = vcpu_vm(c->vcpu);

    if (c->vcpu->tdvps->l2_debug_ctls[vm] & L2_DEBUG_L2_TO_L1) {
        module_require(c, td_is_debug(c->td), 283, "a production TD has L2 debug controls set");
        return vp_exit_as(c, TDX_TD_EXIT_ON_L2_TO_L1, exit, exit->intr_info);
    }

    l2_store_state(c);
    report_outcome(c, status, exit, extended);
    if (vm_exited)
        report_details(c, exit->intr_info, vmcs_get(c, VMCS_GUEST_PHYSICAL_ADDR));
    vcpu_record_interrupts(c, c->vcpu, vm);

    switch_to_l1(c);
    vp_prepare_vmcs(c);
    vp_retire_instruction(c);
    return vp_enter_vm(c, ENTRY_BACK_TO_L1);
}

tdx_status l2_exit_to_l1(struct call *c, tdx_status status, const struct vm_exit *exit,
                         uint64_t extended)
{
    return leave(c, status, exit, extended, true);
}

tdx_status l2_entry_failed(struct call *c, enum entry_cause cause)
{
    return leave(c, TDX_L2_VM_ENTRY_FAILED, &(struct vm_exit){.reason = NO_EXIT_REASON},
                 TDXSIM_EEQ(TDXSIM_EEQ_L2_ENTRY_FAILURE, cause), false);
}

bool l2_intercept_event(struct call *c)
{
    if (!inject_is_intercepted(c))
        return false;

    uint64_t event = vmcs_get(c, VMCS_ENTRY_INTR_INFO);
    vmcs_put(c, VMCS_ENTRY_INTR_INFO, event & ~INTR_VALID);
    vmcs_put(c, VMCS_EXIT_REASON, EXIT_EXCEPTION_OR_NMI);
    vmcs_put(c, VMCS_EXIT_QUALIFICATION, 0);
    vmcs_put(c, VMCS_EXIT_INTR_INFO, event);
    vmcs_put(c, VMCS_EXIT_ERROR_CODE, vmcs_get(c, VMCS_ENTRY_ERROR_CODE));
    return true;
}

void l2_route_to_l1(struct vcpu *vcpu)
{
    struct tdvps *tdvps = vcpu->tdvps;

    if (tdvps->l2_exit_host_routing == L2_NOT_ROUTED)
        tdvps->l2_exit_host_routing =
            tdvps->last_td_exit == LAST_EXIT_VMCALL ? L2_ROUTED_VMCALL : L2_ROUTED_ASYNC;
}

bool l2_follow_route(struct call *c, const struct vm_exit *last, uint64_t *gpa)
{
    static const struct vm_exit exception = {.reason = EXIT_EXCEPTION_OR_NMI};
    struct tdvps *tdvps = c->vcpu->tdvps;

    /* If L1 is resumed, an event that was being delivered is for it to sort out. */
    if (tdvps->l2_exit_host_routing == L2_NOT_ROUTED)
        inject_again_in_l2(c);
    if (l2_intercept_event(c)) {
        last = &exception;
        l2_route_to_l1(c->vcpu);
    }
    if (tdvps->l2_exit_host_routing == L2_NOT_ROUTED)
        return true;

    /* L1 sees the VM as it is just after a TDG.VP.VMCALL has returned. */
    if (tdvps->last_td_exit == LAST_EXIT_VMCALL) {
        vmcall_take_results(c);
        tdvps->last_td_exit = LAST_EXIT_FAULT;
    }
    bool vmcall = tdvps->l2_exit_host_routing == L2_ROUTED_VMCALL;
    if (vmcall) {
        if (!l2_translate_state(c, vcpu_vm(c->vcpu), gpa))
            return false;
        l2_store_state(c);
    }

    report_outcome(c, vmcall ? TDX_L2_EXIT_HOST_ROUTED_TDVMCALL : TDX_L2_EXIT_HOST_ROUTED_ASYNC,
                   last, 0);
    report_details(c, vmcs_get(c, VMCS_EXIT_INTR_INFO), *gpa);
    tdvps->l2_exit_host_routing = L2_NOT_ROUTED;
    switch_to_l1(c);
    vmcs_skip_instruction(c);
    return true;
}
