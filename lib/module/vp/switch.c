/* Switching extended state, debug registers and MSRs at TD entry and TD exit. */
#include "module/vp/switch.h"

#include "module/seamcall.h"
#include "module/virt/config.h"
#include "module/vp/exit.h"
#include "module/vp/vmcs.h"

#define TSX_DISABLED (TSX_CTRL_RTM_DISABLE | TSX_CTRL_CPUID_CLEAR)

tdx_status vp_check_tsc_adjust(struct call *c)
{
    uint64_t adjust = hw_rdmsr(c->lp, MSR_TSC_ADJUST);

    if (unlikely(adjust != c->global->caps.msr.tsc_adjust))
        return REFUSE(c, TDX_INCONSISTENT_MSR | MSR_TSC_ADJUST,
                      "IA32_TSC_ADJUST is {x} on this LP, but was {x} at TDH.SYS.INIT", adjust,
                      c->global->caps.msr.tsc_adjust);
    return TDX_SUCCESS;
}

RARE static tdx_status fail_entry(struct call *c, uint32_t reason, uint64_t extended)
{
    return vp_exit(c, &(struct td_exit){.status = TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE,
                                        .reason = reason,
                                        .extended = extended});
}

tdx_status switch_load_msr(struct call *c, uint32_t msr, uint64_t value)
{
    if (likely(hw_try_wrmsr(c->lp, msr, value)))
        return TDX_SUCCESS;
    return REFUSE(c, fail_entry(c, EXIT_BAD_MSR_LOAD, TDXSIM_EEQ(TDXSIM_EEQ_MSR_LOAD_FAILURE, msr)),
                  "the CPU refused {x}, the VCPU's value of MSR {x}", value, msr);
}

/* Lets XSAVES and XRSTORS reach every component that the TD may use. */
static void enable_xfam(struct call *c)
{
    const uint64_t xfam = c->td->tdcs->xfam;

    hw_set(c->lp, HW_XCR0, xfam & XCR0_USER_MASK);
    hw_wrmsr(c->lp, MSR_XSS, xfam & XCR0_SUPERVISOR_MASK);
}

static bool cpu_has_tsx_ctrl(const struct call *c)
{
    return c->global->caps.msr.arch_capabilities & ARCH_CAPABILITIES_TSX_CTRL;
}

static bool cpu_has_uarch_misc_ctl(const struct call *c)
{
    return !c->global->caps.gnr_a0;
}

/* All of it before the first load that can fail, since the TD exit then puts it back. */
static void save_host(struct call *c)
{
    struct vp_host_state *host = &c->local->vp.host;

    host->rbp = c->in.rbp;
    host->ds_area = hw_rdmsr(c->lp, MSR_DS_AREA);
    if (!td_has_flag(c->td, FLAG_TSX) && cpu_has_tsx_ctrl(c))
        host->tsx_ctrl = hw_rdmsr(c->lp, MSR_TSX_CTRL);
    perfmon_save_host(c);
}

static tdx_status load_tsx_ctrl(struct call *c, uint64_t flags)
{
    if (flags & FLAG_TSX)
        return switch_load_msr(c, MSR_TSX_CTRL, c->vcpu->tdvps->ia32_tsx_ctrl);
    if (!cpu_has_tsx_ctrl(c) ||
        (c->local->vp.host.tsx_ctrl & ~TSX_CTRL_CPUID_CLEAR) == TSX_CTRL_RTM_DISABLE)
        return TDX_SUCCESS;
    return switch_load_msr(c, MSR_TSX_CTRL, TSX_DISABLED);
}

static tdx_status load_msrs(struct call *c)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    const uint64_t flags = td_flags(c->td);

    TRY(switch_load_msr(c, MSR_DS_AREA, tdvps->ia32_ds_area));
    /* XRSTORS drops the branch records unless the depth is already the one that was saved. */
    if (c->td->tdcs->xfam & XCR0_LBR)
        TRY(switch_load_msr(c, MSR_LBR_DEPTH, tdvps->ia32_lbr_depth));
    TRY(perfmon_to_guest(c));
    if (flags & FLAG_WAITPKG)
        TRY(switch_load_msr(c, MSR_UMWAIT_CONTROL, tdvps->ia32_umwait_control));
    TRY(load_tsx_ctrl(c, flags));
    if (cpu_has_uarch_misc_ctl(c))
        TRY(switch_load_msr(c, MSR_UARCH_MISC_CTL, tdvps->ia32_uarch_misc_ctl));
    TRY(switch_load_msr(c, MSR_TSC_AUX, tdvps->ia32_tsc_aux));
    TRY(switch_load_msr(c, MSR_STAR, tdvps->ia32_star));
    TRY(switch_load_msr(c, MSR_LSTAR, tdvps->ia32_lstar));
    TRY(switch_load_msr(c, MSR_FMASK, tdvps->ia32_fmask));
    return switch_load_msr(c, MSR_KERNEL_GS_BASE, tdvps->ia32_kernel_gs_base);
}

static tdx_status load_extended_state(struct call *c)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;

    enable_xfam(c);
    if (unlikely(!hw_try_xrstors(c->lp, &tdvps->tdvps_page_pa[TDVPS_XBUFF], c->td->tdcs->xfam)))
        return REFUSE(c, fail_entry(c, EXIT_BAD_GUEST_STATE, TDXSIM_EEQ_XSTATE_LOAD_FAILURE),
                      "XRSTORS refused the VCPU's XSAVE area");
    hw_set(c->lp, HW_XCR0, tdvps->xcr0);
    TRY(switch_load_msr(c, MSR_XSS, tdvps->ia32_xss));
    if (td_has_flag(c->td, FLAG_XFD)) {
        TRY(switch_load_msr(c, MSR_XFD, tdvps->ia32_xfd));
        TRY(switch_load_msr(c, MSR_XFD_ERR, tdvps->ia32_xfd_err));
    }
    return TDX_SUCCESS;
}

tdx_status switch_to_guest(struct call *c)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    struct lp *lp = c->lp;

    save_host(c);
    hw_set(lp, HW_CR2, tdvps->cr2);
    hw_set(lp, HW_DR0, tdvps->dr0);
    hw_set(lp, HW_DR1, tdvps->dr1);
    hw_set(lp, HW_DR2, tdvps->dr2);
    hw_set(lp, HW_DR3, tdvps->dr3);
    hw_set(lp, HW_DR6, tdvps->dr6);
    TRY(load_msrs(c));
    TRY(load_extended_state(c));
    return switch_load_msr(c, MSR_SPEC_CTRL, tdvps->ia32_spec_ctrl);
}

/* IA32_SPEC_CTRL is saved at every VM exit, and IA32_XSS whenever the guest writes it. */
void switch_save_guest(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    const uint64_t flags = td_flags(c->td);
    struct lp *lp = c->lp;

    tdvps->cr2 = hw_get(lp, HW_CR2);
    tdvps->xcr0 = hw_get(lp, HW_XCR0);
    tdvps->dr0 = hw_get(lp, HW_DR0);
    tdvps->dr1 = hw_get(lp, HW_DR1);
    tdvps->dr2 = hw_get(lp, HW_DR2);
    tdvps->dr3 = hw_get(lp, HW_DR3);
    tdvps->dr6 = hw_get(lp, HW_DR6);

    tdvps->ia32_ds_area = hw_rdmsr(lp, MSR_DS_AREA);
    tdvps->ia32_tsc_aux = hw_rdmsr(lp, MSR_TSC_AUX);
    tdvps->ia32_star = hw_rdmsr(lp, MSR_STAR);
    tdvps->ia32_lstar = hw_rdmsr(lp, MSR_LSTAR);
    tdvps->ia32_fmask = hw_rdmsr(lp, MSR_FMASK);
    tdvps->ia32_kernel_gs_base = hw_rdmsr(lp, MSR_KERNEL_GS_BASE);
    if (flags & FLAG_XFD) {
        tdvps->ia32_xfd = hw_rdmsr(lp, MSR_XFD);
        tdvps->ia32_xfd_err = hw_rdmsr(lp, MSR_XFD_ERR);
    }
    if (c->td->tdcs->xfam & XCR0_LBR)
        tdvps->ia32_lbr_depth = hw_rdmsr(lp, MSR_LBR_DEPTH);
    if (flags & FLAG_WAITPKG)
        tdvps->ia32_umwait_control = hw_rdmsr(lp, MSR_UMWAIT_CONTROL);
    if (flags & FLAG_TSX)
        tdvps->ia32_tsx_ctrl = hw_rdmsr(lp, MSR_TSX_CTRL);
    if (cpu_has_uarch_misc_ctl(c))
        tdvps->ia32_uarch_misc_ctl = hw_rdmsr(lp, MSR_UARCH_MISC_CTL);
    perfmon_save_guest(c);

    enable_xfam(c);
    hw_xsaves(lp, &tdvps->tdvps_page_pa[TDVPS_XBUFF], c->td->tdcs->xfam);
}

void switch_reset_extended_state(struct call *c)
{
    enable_xfam(c);
    hw_xrstors_init(c->lp, c->td->tdcs->xfam);
}

/*
 * These two trust the TDVPS to say what the register holds. When the guest's state could not be
 * saved, a value that it set since TD entry may therefore stay, as it does on hardware.
 */
static inline void replace_msr(struct call *c, uint32_t msr, uint64_t guest, uint64_t host)
{
    if (guest != host)
        hw_wrmsr(c->lp, msr, host);
}

static inline void replace_register(struct call *c, enum hw_register reg, uint64_t guest,
                                    uint64_t host)
{
    if (guest != host)
        hw_set(c->lp, reg, host);
}

/* The part of the host's state that SEAMRET loads from the SEAM transfer VMCS. */
static void reset_host_vmcs(struct call *c)
{
    uint64_t kept = DEBUGCTL_BTF | DEBUGCTL_FREEZE_PERFMON_ON_PMI | DEBUGCTL_FREEZE_IN_SMM;

    vmcs_put(c, VMCS_GUEST_DEBUGCTL, vmcs_get(c, VMCS_GUEST_DEBUGCTL) & kept);
    vmcs_put(c, VMCS_GUEST_DR7, DR7_RESET);
    if (td_has_perfmon(c->td))
        vmcs_put(c, VMCS_GUEST_PERF_GLOBAL_CTRL, 0);
    if (c->td->tdcs->xfam & XCR0_PT)
        vmcs_put(c, VMCS_GUEST_RTIT_CTL, 0);
    if (c->td->tdcs->xfam & XCR0_LBR)
        vmcs_put(c, VMCS_GUEST_LBR_CTL, 0);
}

/* IA32_UMWAIT_CONTROL and IA32_LBR_DEPTH keep the guest's values. */
void switch_to_host(struct call *c)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    const uint64_t flags = td_flags(c->td);
    const struct vp_host_state *host = &c->local->vp.host;
    const struct cpu_caps *caps = &c->global->caps;

    switch_reset_extended_state(c);
    hw_set(c->lp, HW_CR2, 0);
    replace_register(c, HW_DR0, tdvps->dr0, 0);
    replace_register(c, HW_DR1, tdvps->dr1, 0);
    replace_register(c, HW_DR2, tdvps->dr2, 0);
    replace_register(c, HW_DR3, tdvps->dr3, 0);
    replace_register(c, HW_DR6, tdvps->dr6, DR6_RESET);

    replace_msr(c, MSR_DS_AREA, tdvps->ia32_ds_area, host->ds_area);
    replace_msr(c, MSR_TSC_AUX, tdvps->ia32_tsc_aux, 0);
    replace_msr(c, MSR_STAR, tdvps->ia32_star, 0);
    replace_msr(c, MSR_LSTAR, tdvps->ia32_lstar, 0);
    replace_msr(c, MSR_FMASK, tdvps->ia32_fmask, FMASK_RESET);
    replace_msr(c, MSR_KERNEL_GS_BASE, tdvps->ia32_kernel_gs_base, 0);
    if (flags & FLAG_XFD) {
        replace_msr(c, MSR_XFD, tdvps->ia32_xfd, 0);
        replace_msr(c, MSR_XFD_ERR, tdvps->ia32_xfd_err, 0);
    }
    if (cpu_has_uarch_misc_ctl(c))
        replace_msr(c, MSR_UARCH_MISC_CTL, tdvps->ia32_uarch_misc_ctl, 0);
    if (flags & FLAG_TSX)
        hw_wrmsr(c->lp, MSR_TSX_CTRL, 0);
    else if ((caps->hle || caps->rtm) && cpu_has_tsx_ctrl(c))
        replace_msr(c, MSR_TSX_CTRL, TSX_DISABLED, host->tsx_ctrl);
    perfmon_to_host(c);
    reset_host_vmcs(c);
}
