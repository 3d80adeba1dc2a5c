/* What each VM exit means when it comes from a plain guest, or from the L1 VMM of a partitioned TD.
 */
#include "module/virt/exits.h"
#include "module/vp/inject.h"
#include "module/vp/transition.h"

static tdx_status raise_ve(struct call *c, uint32_t reason, uint64_t qualification,
                           enum ve_category category)
{
    inject_ve(c, &(struct ve_cause){
                     .reason = reason, .category = category, .qualification = qualification});
    return TDX_SUCCESS;
}

/* For what the guest has to emulate itself, usually with a call to the host. */
static tdx_status paravirtualize(struct call *c, const struct vm_exit *exit)
{
    return raise_ve(c, exit->reason, exit->qualification, VE_NON_CONFIG_PARAVIRT);
}

static tdx_status pconfig(struct call *c, const struct vm_exit *exit)
{
    return raise_ve(c, exit->reason, exit->qualification, VE_CONFIG_PARAVIRT);
}

static tdx_status undefined(struct call *c, const struct vm_exit *exit)
{
    (void)exit;
    inject_ud(c);
    return TDX_SUCCESS;
}

static tdx_status forbidden(struct call *c, const struct vm_exit *exit)
{
    (void)exit;
    inject_gp(c);
    return TDX_SUCCESS;
}

/* A #VE reports `ve_reason` and `ve_qualification`, which are not always those of the exit. */
static tdx_status carry_out(struct call *c, const struct vm_exit *exit, enum virt_verdict verdict,
                            uint32_t ve_reason, uint64_t ve_qualification)
{
    if (verdict == VIRT_DONE)
        return TDX_SUCCESS;
    if (verdict == VIRT_GP)
        return forbidden(c, exit);
    if (virt_is_ve(verdict))
        return raise_ve(c, ve_reason, ve_qualification, (enum ve_category)verdict);
    return vp_unexpected_exit(c, exit);
}

static tdx_status cpuid(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_cpuid(c), EXIT_CPUID, 0);
}

static tdx_status rdmsr(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_rdmsr(c), exit->reason, 0);
}

static tdx_status wrmsr(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_wrmsr(c), exit->reason, 0);
}

static tdx_status cr_access(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_cr_access(c, exit->qualification), EXIT_CR_ACCESS,
                     exit->qualification);
}

static tdx_status xsetbv(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_xsetbv(c), exit->reason, 0);
}

static tdx_status rdpmc(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_rdpmc(c), exit->reason, 0);
}

static tdx_status exception_or_nmi(struct call *c, const struct vm_exit *exit)
{
    TRY(vp_nmi_or_machine_check(c, exit));
    module_require(c, td_is_debug(c->td), 107, "an exception in a production TD caused a VM exit");
    return vp_pass_event_to_host(c, exit);
}

static tdx_status triple_fault(struct call *c, const struct vm_exit *exit)
{
    return REFUSE(c, vp_exit_as(c, TDX_NON_RECOVERABLE_VCPU, exit, 0),
                  "the guest took a triple fault, and this VCPU cannot run again");
}

static tdx_status nmi_window(struct call *c, const struct vm_exit *exit)
{
    (void)exit;
    inject_pending_nmi(c);
    return TDX_SUCCESS;
}

static tdx_status notification(struct call *c, const struct vm_exit *exit)
{
    /* The IRET that unblocked NMIs will run again. */
    if (exit->qualification & EPT_QUAL_NMI_UNBLOCKED)
        vmcs_block_nmi(c, true);
    return vp_notification(c, exit);
}

static tdx_status pml_full(struct call *c, const struct vm_exit *exit)
{
    if (!td_is_debug(c->td))
        vp_fatal_exit(c, 95, exit, 0);
    return vp_pass_to_host(c, exit);
}

static vm_exit_handler *const handlers[] = {
    [EXIT_TDCALL] = vp_tdcall,
    [EXIT_EPT_VIOLATION] = l1_ept_violation,
    [EXIT_EPT_MISCONFIG] = vp_ept_misconfig,
    [EXIT_NMI_WINDOW] = nmi_window,

    /* Emulated */
    [EXIT_CPUID] = cpuid,
    [EXIT_RDMSR] = rdmsr,
    [EXIT_WRMSR] = wrmsr,
    [EXIT_CR_ACCESS] = cr_access,
    [EXIT_XSETBV] = xsetbv,
    [EXIT_RDPMC] = rdpmc,

    /* #VE */
    [EXIT_HLT] = paravirtualize,
    [EXIT_IO] = paravirtualize,
    [EXIT_INVD] = paravirtualize,
    [EXIT_WBINVD] = paravirtualize,
    [EXIT_VMCALL] = paravirtualize,
    [EXIT_APIC_WRITE] = paravirtualize,
    [EXIT_PCONFIG] = pconfig,

    /* A TD has no VMX, SMX, SMM, SGX or PASIDs, and MONITOR only if that was configured. */
    [EXIT_VMCLEAR... EXIT_VMXON] = undefined,
    [EXIT_INVEPT] = undefined,
    [EXIT_INVVPID] = undefined,
    [EXIT_VMFUNC] = undefined,
    [EXIT_SEAMCALL] = undefined,
    [EXIT_GETSEC] = undefined,
    [EXIT_RSM] = undefined,
    [EXIT_ENCLS] = undefined,
    [EXIT_ENCLV] = undefined,
    [EXIT_MONITOR] = undefined,
    [EXIT_MWAIT] = undefined,
    [EXIT_ENQCMDS_PASID] = undefined,
    [EXIT_ENQCMD_PASID] = forbidden,

    /* The host's business */
    [EXIT_EXCEPTION_OR_NMI] = exception_or_nmi,
    [EXIT_TRIPLE_FAULT] = triple_fault,
    [EXIT_INIT] = vp_pass_to_host,
    [EXIT_OTHER_SMI] = vp_smi,
    [EXIT_C_STATE_SMI] = vp_pass_event_to_host,
    [EXIT_TASK_SWITCH] = vp_pass_to_host,
    [EXIT_BUS_LOCK] = vp_pass_to_host,
    [EXIT_NOTIFY] = notification,
    [EXIT_PML_FULL] = pml_full,
};

/* The exit came while the CPU delivered an event, which the next entry must deliver afresh. */
APART static tdx_status keep_interrupted_event(struct call *c, const struct vm_exit *exit,
                                               uint32_t vectoring)
{
    unsigned reason = basic_reason(exit);

    if (reason != EXIT_EPT_VIOLATION && reason != EXIT_EPT_MISCONFIG &&
        reason != EXIT_TASK_SWITCH) {
        if (!td_is_debug(c->td))
            vp_fatal_exit(c, 20, exit, vectoring);
        return vp_pass_to_host(c, exit);
    }
    if (field_get(vectoring, INTR_TYPE) == INTR_TYPE_NMI)
        vmcs_block_nmi(c, false);
    inject_again(c, vectoring);
    return TDX_SUCCESS;
}

APART static tdx_status entry_failed(struct call *c, const struct vm_exit *exit)
{
    switch (basic_reason(exit)) {
    case EXIT_BAD_GUEST_STATE:
        return vp_exit_as(c, td_is_debug(c->td) ? TDX_SUCCESS : TDX_NON_RECOVERABLE_TD, exit, 0);
    case EXIT_MC_DURING_ENTRY:
        return vp_machine_check_on_entry(c, exit);
    case EXIT_BAD_MSR_LOAD:
        vp_fatal_exit(c, 92, exit, 0);
    default:
        vp_fatal_exit(c, 93, exit, 0);
    }
}

tdx_status l1_handle_exit(struct call *c, const struct vm_exit *exit)
{
    uint32_t vectoring = (uint32_t)vmcs_get(c, VMCS_IDT_VECTORING_INFO);
    unsigned reason = basic_reason(exit);

    if (unlikely(vectoring & INTR_VALID))
        TRY(keep_interrupted_event(c, exit, vectoring));
    if (reason == EXIT_EXTERNAL_INTERRUPT)
        return vp_pass_event_to_host(c, exit);
    if (unlikely(exit->reason & EXIT_REASON_ENTRY_FAILED))
        return entry_failed(c, exit);
    if (unlikely(reason >= COUNT_OF(handlers) || !handlers[reason]))
        return vp_unexpected_exit(c, exit);

    TRY(handlers[reason](c, exit));
    if (vp_instruction_completed(c)) {
        inject_await_nmi_window(c);
        vp_retire_instruction(c);
    }
    TRY(vp_report_bus_lock(c));
    return l1_resume(c);
}

APART FLAT tdx_status l1_resume(struct call *c)
{
    /* The exception bitmap does not apply to injected events, so the module does that itself. */
    if (td_is_debug(c->td) && inject_is_intercepted(c))
        return vp_exit(c,
                       &(struct td_exit){.reason = EXIT_EXCEPTION_OR_NMI,
                                         .intr_info = (uint32_t)vmcs_get(c, VMCS_ENTRY_INTR_INFO)});
    return vp_enter_vm(c, ENTRY_AFTER_EXIT);
}
