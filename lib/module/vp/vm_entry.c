/* VM entry: the last steps on every way into a guest. */
#include "module/l2/l2.h"
#include "module/seamcall.h"
#include "module/virt/exits.h"
#include "module/vp/switch.h"
#include "module/vp/transition.h"

/* A VM exit comes back to the same module, stack and tables as a SEAMCALL on this LP. */
APART static void copy_host_state(struct call *c)
{
    static const enum vmcs_field fields[] = {
        VMCS_HOST_CR0,         VMCS_HOST_CR3,         VMCS_HOST_CR4,         VMCS_HOST_PAT,
        VMCS_HOST_EFER,        VMCS_HOST_S_CET,       VMCS_HOST_CS_SELECTOR, VMCS_HOST_SS_SELECTOR,
        VMCS_HOST_FS_SELECTOR, VMCS_HOST_GS_SELECTOR, VMCS_HOST_TR_SELECTOR, VMCS_HOST_FS_BASE,
        VMCS_HOST_GS_BASE,     VMCS_HOST_GDTR_BASE,   VMCS_HOST_IDTR_BASE,   VMCS_HOST_RSP,
        VMCS_HOST_SSP,         VMCS_HOST_RIP,
    };
    uint64_t values[COUNT_OF(fields)];

    hw_vmptrld_seam(c->lp);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        values[i] = vmcs_get(c, fields[i]);
    hw_vmptrld(c->lp, vcpu_vmcs_hpa(c->vcpu, vcpu_vm(c->vcpu)));
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        vmcs_put(c, fields[i], values[i]);
}

void vp_prepare_vmcs(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    unsigned vm = vcpu_vm(c->vcpu);

    if (unlikely(!tdvps->module_dependent_fields_updated[vm] ||
                 !tdvps->lp_dependent_hpa_updated[vm])) {
        copy_host_state(c);
        tdvps->module_dependent_fields_updated[vm] = true;
        tdvps->lp_dependent_hpa_updated[vm] = true;
    }
    if (!td_has_perfmon(c->td))
        vmcs_put(c, VMCS_GUEST_PERF_GLOBAL_CTRL,
                 c->local->perf_global_ctrl | PERF_GLOBAL_FIXED_CTR0);
    if (virt_hides_ddpd(c, c->td) && !c->global->caps.gnr_a0)
        vmcs_put(c, VMCS_SPEC_CTRL_SHADOW, tdvps->ia32_spec_ctrl & ~SPEC_CTRL_DDPD_U);
}

tdx_status vp_enter_vm(struct call *c, enum entry_cause cause)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    struct tdxsim_regs *gprs = c->hw->gprs;
    unsigned vm = vcpu_vm(c->vcpu);
    uint64_t rsp = gprs->rsp;

    if (cause != ENTRY_BY_HOST)
        hw_wrmsr(c->lp, MSR_SPEC_CTRL, tdvps->ia32_spec_ctrl);
    *gprs = tdvps->gprs;
    gprs->rsp = rsp;
    if (likely(hw_vmenter(c->lp, cause != ENTRY_AFTER_EXIT && !tdvps->vm_launched[vm])))
        return CALL_DIVERTED;

    if (vm == 0)
        module_fatal_td(c, 19, "the CPU refused the controls in the TD's VMCS", c->td->hpa);
    return l2_entry_failed(c, cause);
}

void vp_finish(struct call *c)
{
    call_unwind(c, 0);
    while (c->then) {
        void (*then)(struct call * c) = c->then;

        c->then = NULL;
        then(c);
    }
}
