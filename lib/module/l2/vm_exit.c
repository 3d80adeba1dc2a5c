/* What each VM exit means when it comes from an L2 VM: handled here, L1's, or the host's. */
#include "abi/leaves.h"
#include "module/l2/l2.h"
#include "module/mem/sept.h"
#include "module/virt/exits.h"
#include "module/vp/inject.h"
#include "module/vp/stepping.h"

static tdx_status to_l1(struct call *c, const struct vm_exit *exit)
{
    return l2_exit_to_l1(c, TDX_SUCCESS, exit, TDXSIM_EEQ_NONE);
}

static tdx_status carry_out(struct call *c, const struct vm_exit *exit, enum virt_verdict verdict)
{
    if (verdict == VIRT_GP)
        inject_gp(c);
    else if (verdict != VIRT_DONE)
        return to_l1(c, exit);
    return TDX_SUCCESS;
}

static tdx_status rdmsr(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_rdmsr(c));
}

static tdx_status wrmsr(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_wrmsr(c));
}

static tdx_status cr_access(struct call *c, const struct vm_exit *exit)
{
    return carry_out(c, exit, virt_cr_access(c, exit->qualification));
}

static tdx_status exception_or_nmi(struct call *c, const struct vm_exit *exit)
{
    TRY(vp_nmi_or_machine_check(c, exit));
    return to_l1(c, exit);
}

static tdx_status tdcall(struct call *c, const struct vm_exit *exit)
{
    bool may_call_host = c->vcpu->tdvps->l2_ctls[vcpu_vm(c->vcpu)] & L2_CTL_TDVMCALL;

    if (may_call_host && (uint16_t)c->in.rax == TDG_VP_VMCALL)
        return vp_tdcall(c, exit);
    return to_l1(c, exit);
}

/* NMIs are blocked again only if the VM is resumed; L1 would want to see them as they are. */
static void note_nmi_unblocking(struct call *c, const struct vm_exit *exit)
{
    if ((exit->qualification & EPT_QUAL_NMI_UNBLOCKED) &&
        !(vmcs_get(c, VMCS_IDT_VECTORING_INFO) & INTR_VALID))
        c->vcpu->tdvps->nmi_unblocking_due_to_iret = true;
}

static tdx_status notification(struct call *c, const struct vm_exit *exit)
{
    if (!(exit->qualification & NOTIFY_QUAL_CONTEXT_INVALID))
        note_nmi_unblocking(c, exit);
    return vp_notification(c, exit);
}

/* L1 gets the violations that it can mend: those on a page that the TD as a whole has. */
static tdx_status ept_violation(struct call *c, const struct vm_exit *exit)
{
    uint64_t gpa = vmcs_get(c, VMCS_GUEST_PHYSICAL_ADDR);

    if (gpa_has_reserved_bits(c->td, gpa) && (exit->qualification & EPT_QUAL_LINEAR_VALID))
        return to_l1(c, exit);
    if (!gpa_is_shared(c->td, gpa)) {
        bool loads = exit->qualification & (EPT_QUAL_READ | EPT_QUAL_FETCH);
        struct sept_entry l1;

        sept_walk(c, c->td, 0, gpa, SEPT_LEVEL_4K, &l1);
        if (loads ? septe_is_readable(l1.value) : septe_is_writable(l1.value))
            return to_l1(c, exit);
        if (septe_is_acceptable(l1.value))
            return l2_exit_to_l1(c, TDX_SUCCESS, exit, TDXSIM_EEQ_PENDING);
        zero_step_record(c, gpa);
    }
    note_nmi_unblocking(c, exit);
    return vp_exit_for_gpa(c, exit, gpa, TDXSIM_EEQ_NONE);
}

static tdx_status pml_full(struct call *c, const struct vm_exit *exit)
{
    if (!td_is_debug(c->td))
        vp_fatal_exit(c, 97, exit, 0);
    return vp_pass_to_host(c, exit);
}

static vm_exit_handler *const handlers[] = {
    [EXIT_EXCEPTION_OR_NMI] = exception_or_nmi,
    [EXIT_EXTERNAL_INTERRUPT] = l2_external_interrupt,
    [EXIT_EPT_VIOLATION] = ept_violation,
    [EXIT_TDCALL] = tdcall,
    [EXIT_RDMSR] = rdmsr,
    [EXIT_WRMSR] = wrmsr,
    [EXIT_CR_ACCESS] = cr_access,

    /* The host's */
    [EXIT_INIT] = vp_pass_to_host,
    [EXIT_IO_SMI] = vp_pass_to_host,
    [EXIT_OTHER_SMI] = vp_smi,
    [EXIT_C_STATE_SMI] = vp_pass_event_to_host,
    [EXIT_BUS_LOCK] = vp_pass_to_host,
    [EXIT_NOTIFY] = notification,
    [EXIT_EPT_MISCONFIG] = vp_ept_misconfig,
    [EXIT_PML_FULL] = pml_full,

    /* L1's: every other instruction, and the VM's own events. */
    [EXIT_TRIPLE_FAULT] = to_l1,
    [EXIT_INTERRUPT_WINDOW... EXIT_VMXON] = to_l1,
    [EXIT_DR_ACCESS] = to_l1,
    [EXIT_IO] = to_l1,
    [EXIT_MWAIT] = to_l1,
    [EXIT_MONITOR] = to_l1,
    [EXIT_PAUSE] = to_l1,
    [EXIT_TPR_BELOW_THRESHOLD] = to_l1,
    [EXIT_VIRTUALIZED_EOI... EXIT_LDTR_TR] = to_l1,
    [EXIT_INVEPT... EXIT_RDSEED] = to_l1,
    [EXIT_XSAVES... EXIT_PCONFIG] = to_l1,
    [EXIT_UMWAIT... EXIT_ENQCMDS_PASID] = to_l1,
    [EXIT_SEAMCALL] = to_l1,
};

static tdx_status entry_failed(struct call *c, const struct vm_exit *exit)
{
    if (basic_reason(exit) == EXIT_EXTERNAL_INTERRUPT)
        TRY(l2_external_interrupt(c, exit));
    if (basic_reason(exit) == EXIT_BAD_GUEST_STATE)
        return to_l1(c, exit);
    if (basic_reason(exit) != EXIT_MC_DURING_ENTRY)
        vp_fatal_exit(c, 96, exit, 0);
    return vp_machine_check_on_entry(c, exit);
}

tdx_status l2_handle_exit(struct call *c, const struct vm_exit *exit)
{
    unsigned reason = basic_reason(exit);

    if (unlikely(exit->reason & EXIT_REASON_ENTRY_FAILED))
        return entry_failed(c, exit);
    if (unlikely(reason >= COUNT_OF(handlers) || !handlers[reason]))
        return vp_unexpected_exit(c, exit);

    TRY(handlers[reason](c, exit));
    if (vp_instruction_completed(c))
        vp_retire_instruction(c);
    TRY(vp_report_bus_lock(c));
    return l2_resume(c, exit);
}
