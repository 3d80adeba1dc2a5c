/* TDG.VP.ENTER, and the other ways into an L2 VM. */
#include "abi/leaves.h"
#include "module/l2/l2.h"
#include "module/mem/gpa.h"
#include "module/mem/track.h"
#include "module/vp/inject.h"

#define OPERAND_VM  BITS(53, 52)
#define ENTER_FLUSH BITS(1, 0)

tdx_status l2_operand_vm(struct call *c, uint64_t flags, unsigned *vm)
{
    *vm = (unsigned)field_get(c->in.rcx, OPERAND_VM);
    if (c->in.rcx & ~(OPERAND_VM | flags))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "RCX is {x}, with reserved bits set",
                      c->in.rcx);
    if (*vm == 0 || *vm > td_l2_vms(c->td))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "VM {d} is not an L2 VM of this TD, which has {d}", *vm, td_l2_vms(c->td));
    return TDX_SUCCESS;
}

void l2_arm_deadline(struct call *c)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    unsigned vm = vcpu_vm(c->vcpu);
    bool armed = tdvps->tsc_deadline[vm] != L2_NO_DEADLINE;

    vmcs_put_bits(c, VMCS_PIN_CONTROLS, PIN_PREEMPTION_TIMER, armed);
    if (!armed)
        return;

    /* The TSC wraps, so a deadline more than half way round has passed. */
    uint64_t left = tdvps->shadow_tsc_deadline[vm] - hw_rdtsc(c->lp);
    uint64_t rate = field_get(c->global->caps.msr.vmx_misc, VMX_MISC_TIMER_RATE);
    vmcs_put(c, VMCS_PREEMPTION_TIMER, left > BIT(63) ? 0 : min_u64(left >> rate, UINT32_MAX));
}

void l2_prepare_resume(struct call *c)
{
    if (c->vcpu->tdvps->nmi_unblocking_due_to_iret)
        vmcs_block_nmi(c, true);
    l2_arm_deadline(c);
}

tdx_status l2_resume(struct call *c, const struct vm_exit *exit)
{
    inject_again_in_l2(c);
    /* Intel's module reports the exit that led to the exception, though it rewrites the VMCS. */
    if (l2_intercept_event(c))
        return l2_exit_to_l1(c, TDX_SUCCESS, exit, 0);
    l2_prepare_resume(c);
    return vp_enter_vm(c, ENTRY_AFTER_EXIT);
}

static void flush(struct call *c, unsigned vm, enum tdxsim_l2_flush what)
{
    if (what == TDXSIM_L2_FLUSH_EPT)
        track_flush_vm(c, c->td, vm);
    else if (what != TDXSIM_L2_FLUSH_NONE)
        hw_try_invvpid(c->lp,
                       what == TDXSIM_L2_FLUSH_TLB ? INVVPID_SINGLE_CONTEXT : INVVPID_KEEP_GLOBALS,
                       vcpu_vpid(c->td->hkid, vm), 0);
}

static tdx_status check_entry(struct call *c, unsigned *vm)
{
    uint64_t rvi = field_get(vmcs_get(c, VMCS_GUEST_INTR_STATUS), INTR_STATUS_RVI);

    if (!is_aligned(c->in.rdx, TDXSIM_L2_STATE_ALIGNMENT))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the register buffer at GPA {x} is not aligned to 256 bytes", c->in.rdx);
    TRY(gpa_check_private(c, c->td, c->in.rdx, OPERAND_RDX));
    TRY(l2_operand_vm(c, ENTER_FLUSH, vm));
    if (c->vcpu->tdvps->l2_vapic_gpa[*vm] == VCPU_NO_ADDRESS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_L2_VAPIC_GPA,
                      "VM {d} has no virtual-APIC page yet; set its address with TDG.VP.WR", *vm);
    if (interrupt_outranks(rvi, vcpu_ppr(c, c->vcpu, 0)))
        return REFUSE(c, TDX_PENDING_INTERRUPT, "L1 must first take its pending interrupt {x}",
                      rvi);
    return TDX_SUCCESS;
}

tdx_status tdg_vp_enter(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    unsigned vm;
    uint64_t gpa;

    TRY(check_entry(c, &vm));
    if (tdvps->l2_debug_ctls[vm] & L2_DEBUG_L1_TO_L2)
        return vp_exit_without_reason(c, TDX_TD_EXIT_BEFORE_L2_ENTRY);
    if (tdvps->l2_enter_guest_state_gpa[vm] != c->in.rdx) {
        tdvps->l2_enter_guest_state_gpa[vm] = c->in.rdx;
        tdvps->l2_enter_guest_state_hpa[vm] = VCPU_NO_ADDRESS;
    }

    vcpu_record_interrupts(c, c->vcpu, 0);
    vcpu_load_vmcs(c, c->vcpu, vm);
    if (!l2_translate_pages(c, vm, &gpa))
        return vp_exit_ept_violation(c, gpa, 0, TDXSIM_EEQ_NONE);

    tdvps->curr_vm = (uint16_t)vm;
    flush(c, vm, (enum tdxsim_l2_flush)field_get(c->in.rcx, ENTER_FLUSH));
    vp_prepare_vmcs(c);
    l2_arm_deadline(c);
    l2_load_state(c);
    return vp_enter_vm(c, ENTRY_BY_L1);
}
