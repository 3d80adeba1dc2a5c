/* TDH.VP.ENTER: TD entry. */
#include "abi/leaves.h"
#include "module/l2/l2.h"
#include "module/mem/gpa.h"
#include "module/mem/track.h"
#include "module/virt/config.h"
#include "module/vp/inject.h"
#include "module/vp/stepping.h"
#include "module/vp/switch.h"

#define ENTER_FLAGS (TDXSIM_ENTER_RECOVERABILITY_HINT | TDXSIM_ENTER_RESUME_L1)

#define MISC_ENABLE_MONITOR BIT(18)

static tdx_status apply_flags(struct call *c)
{
    const tdx_status invalid = TDX_OPERAND_INVALID | OPERAND_RCX;

    if ((c->in.rcx & TDXSIM_ENTER_RECOVERABILITY_HINT) &&
        c->vcpu->tdvps->last_td_exit != LAST_EXIT_TRAP)
        return REFUSE(c, invalid, "HOST_RECOVERABILITY_HINT is set, but the last exit was no trap");
    if (c->in.rcx & TDXSIM_ENTER_RESUME_L1) {
        if (vcpu_vm(c->vcpu) == 0)
            return REFUSE(c, invalid, "RESUME_L1 is set, but the last exit was not from an L2 VM");
        l2_route_to_l1(c->vcpu);
    }
    return TDX_SUCCESS;
}

static tdx_status check_lp(struct call *c, uint64_t misc_enable)
{
    uint64_t now = hw_rdtsc(c->lp);
    uint64_t last_exit = c->vcpu->tdvps->last_exit_tsc;

    TRY(vp_check_tsc_adjust(c));
    if (unlikely((int64_t)(now - last_exit) < 0))
        return REFUSE(c, TDX_TSC_ROLLBACK, "the TSC is {d}, but was {d} at the VCPU's last exit",
                      now, last_exit);
    if (unlikely(td_has_flag(c->td, FLAG_MONITOR) && !(misc_enable & MISC_ENABLE_MONITOR)))
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_MISC_ENABLE,
                      "the TD may use MONITOR, but IA32_MISC_ENABLE disables it on this LP");
    c->local->vp.stepping.entry_tsc = now;
    return TDX_SUCCESS;
}

static tdx_status join_epoch(struct call *c)
{
    struct vcpu *vcpu = c->vcpu;
    uint64_t epoch;

    TRY(track_enter(c, c->td, &epoch));
    /* A VCPU that comes from another LP was flushed there. */
    if (epoch != vcpu->tdvps->vcpu_epoch && !vcpu->newly_associated)
        vcpu_flush_translations(c, c->td, vcpu);
    vcpu->tdvps->vcpu_epoch = epoch;
    return TDX_SUCCESS;
}

/* Returns to the host as if the guest had run and written to `gpa`. */
static tdx_status feign_ept_violation(struct call *c, uint64_t gpa)
{
    switch_reset_extended_state(c);
    c->vcpu->tdvps->last_td_exit = LAST_EXIT_FAULT;
    vp_report_exit(
        c, &(struct td_exit){.qualification = EPT_QUAL_WRITE, .gpa = align_down(gpa, PAGE_BYTES)});
    return EXIT_EPT_VIOLATION;
}

static tdx_status missing_l2_page(struct call *c, uint64_t gpa)
{
    return REFUSE(c, feign_ept_violation(c, gpa),
                  "GPA {x}, which holds an L2 VM's registers or virtual APIC, is not writable",
                  gpa);
}

/* The rare entries: to or from an L2 VM, or under suspicion of a zero-step attack. */
APART static tdx_status choose_vm(struct call *c)
{
    struct vm_exit last = {.reason = (uint32_t)vmcs_get(c, VMCS_EXIT_REASON),
                           .qualification = vmcs_get(c, VMCS_EXIT_QUALIFICATION)};
    uint64_t gpa = vmcs_get(c, VMCS_GUEST_PHYSICAL_ADDR);
    const bool under_suspicion = c->vcpu->tdvps->last_epf_gpa_list_idx != 0;
    enum zero_step_verdict verdict;

    TRY(zero_step_check(c, &verdict, &gpa));
    bool notify = verdict == ZERO_STEP_NOTIFY && basic_reason(&last) == EXIT_EPT_VIOLATION &&
                  !gpa_is_shared(c->td, gpa);

    if (vcpu_vm(c->vcpu) != 0) {
        if (notify)
            l2_route_to_l1(c->vcpu);
        if (!l2_follow_route(c, &last, &gpa))
            return missing_l2_page(c, gpa);
    } else if (notify) {
        zero_step_notify(c, &last, gpa);
    }

    if (verdict == ZERO_STEP_REFUSE)
        return REFUSE(c, feign_ept_violation(c, gpa),
                      "the guest was not entered: its instruction keeps faulting, and GPA {x} is "
                      "still not mapped",
                      gpa);
    if (vcpu_vm(c->vcpu) != 0 && !l2_translate_pages(c, vcpu_vm(c->vcpu), &gpa))
        return missing_l2_page(c, gpa);
    if (under_suspicion)
        call_release_newest(c); /* zero_step_check() has locked the Secure EPT. */
    return TDX_SUCCESS;
}

/* Finishes the TDCALL that the last TD exit left open. */
static void complete_last_exit(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;

    if (tdvps->last_td_exit == LAST_EXIT_VMCALL)
        vmcall_take_results(c);
    else if (tdvps->last_td_exit == LAST_EXIT_TRAP)
        tdvps->rax =
            with_bits(tdvps->rax, STATUS_HINT, c->in.rcx & TDXSIM_ENTER_RECOVERABILITY_HINT);
}

static tdx_status run(struct call *c)
{
    struct vp_local *local = &c->local->vp;
    struct vcpu *vcpu = c->vcpu;

    /* Translations are tagged by TD and VM, so they would leak from one VCPU to the next. */
    if (local->last_tdvpr != vcpu->tdvpr)
        track_flush_all(c, c->td);
    local->last_tdvpr = local->tdvpr = vcpu->tdvpr;
    local->tdr = c->td->hpa;

    complete_last_exit(c);
    local->stepping.entry_rcx = vcpu->tdvps->rcx;
    if (vcpu_vm(vcpu) == 0)
        inject_await_nmi_window(c);
    else
        l2_prepare_resume(c);
    vmcs_put_bits(c, VMCS_GUEST_DEBUGCTL, DEBUGCTL_UNCORE_PMI,
                  c->local->debugctl & DEBUGCTL_UNCORE_PMI);

    TRY(switch_to_guest(c));
    vp_prepare_vmcs(c);
    atomic_store_explicit(&vcpu->tdvps->vcpu_state, VCPU_ACTIVE, memory_order_relaxed);
    return vp_enter_vm(c, ENTRY_BY_HOST);
}

static tdx_status enter(struct call *c, struct td *td, struct vcpu *vcpu)
{
    uint64_t misc_enable = hw_rdmsr(c->lp, MSR_MISC_ENABLE);

    if (unlikely(misc_enable & MISC_ENABLE_LIMIT_CPUID))
        return REFUSE(c, TDX_LIMIT_CPUID_MAXVAL_SET, "IA32_MISC_ENABLE limits the CPUID leaves");
    if (unlikely(c->in.rcx & ~(HPA_PAGE_MASK | ENTER_FLAGS)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "RCX is {x}, but its bits 11:0 and 63:54 are reserved", c->in.rcx);
    TRY(vcpu_lock(c, c->in.rcx & HPA_PAGE_MASK, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED, td, vcpu));
    TRY(td_check_state(c, td, LOCK_SHARED));
    TRY(vcpu_open(c, td, vcpu));
    TRY(vcpu_check_and_associate(c, td, vcpu, false));
    vcpu_load_vmcs(c, vcpu, vcpu_vm(vcpu));
    TRY(apply_flags(c));
    TRY(check_lp(c, misc_enable));
    TRY(join_epoch(c));

    c->local->vp.stepping.entry_rip = vmcs_get(c, VMCS_GUEST_RIP);
    if (unlikely(vcpu_vm(vcpu) != 0 || vcpu->tdvps->last_epf_gpa_list_idx != 0)) {
        tdx_status status = choose_vm(c);

        if (status != TDX_SUCCESS) {
            track_leave(td, vcpu->tdvps->vcpu_epoch);
            return status;
        }
    }

    /* The VMCS stays current, and the TDVPR and TDR pages locked, until the TD exit. */
    vcpu_keep_vmcs(c);
    call_release_newest(c); /* The lock on the op state. */
    call_forget_all(c);
    run(c);
    vp_finish(c);
    return CALL_DIVERTED;
}

FLAT tdx_status tdh_vp_enter(struct call *c)
{
    struct td td;
    struct vcpu vcpu;

    c->td = &td;
    c->vcpu = &vcpu;
    tdx_status status = enter(c, &td, &vcpu);
    c->td = NULL;
    c->vcpu = NULL;
    return status;
}
