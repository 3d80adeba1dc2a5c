/* The small TDG.VP leaves: what a guest asks about itself and its #VE, and #VE on CPUID. */
#include "abi/leaves.h"
#include "module/td.h"
#include "module/vp/switch.h"
#include "module/vp/vcpu.h"

#define INFO_HAS_SYS_RD BIT(0)

#define CPUIDVE_SUPERVISOR BIT(0)
#define CPUIDVE_USER       BIT(1)

tdx_status tdg_vp_info(struct call *c)
{
    const struct tdcs *tdcs = c->td->tdcs;

    c->out->rcx = vp_gpa_width(c->td);
    c->out->rdx = tdcs->attributes;
    c->out->r8 = (uint64_t)tdcs->max_vcpus << 32 | tdcs->num_vcpus;
    c->out->r9 = c->vcpu->tdvps->vcpu_index;
    c->out->r10 = INFO_HAS_SYS_RD;
    c->out->r11 = 0;
    return TDX_SUCCESS;
}

tdx_status tdg_vp_veinfo_get(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    struct tdxsim_regs *out = c->out;

    out->rcx = out->rdx = out->r8 = out->r9 = out->r10 = 0;
    if (c->version > 2)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "TDG.VP.VEINFO.GET has no version {d}",
                      c->version);
    if (!tdvps->valid)
        return REFUSE(c, TDX_NO_VALID_VE_INFO, "there has been no #VE since the last such call");

    out->rcx = tdvps->exit_reason;
    out->rdx = tdvps->exit_qualification;
    out->r8 = tdvps->gla;
    out->r9 = tdvps->gpa;
    out->r10 = (uint64_t)tdvps->instruction_information << 32 | tdvps->instruction_length;
    if (c->version >= 1)
        out->rcx |= (uint64_t)tdvps->ve_category << 32;
    if (c->version >= 2) {
        out->r11 = 0;
        out->r12 = tdvps->interruptibility_state;
    }
    tdvps->valid = 0;
    return TDX_SUCCESS;
}

tdx_status tdg_vp_cpuidve_set(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    bool supervisor = c->in.rcx & CPUIDVE_SUPERVISOR;
    bool user = c->in.rcx & CPUIDVE_USER;

    if (c->in.rcx & ~(CPUIDVE_SUPERVISOR | CPUIDVE_USER))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "only bits 0 and 1 of RCX may be set");
    if ((c->td->tdcs->td_ctls & TD_CTLS_LOCK) &&
        (tdvps->cpuid_supervisor_ve != supervisor || tdvps->cpuid_user_ve != user))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "TD_CTLS.LOCK forbids the change");
    tdvps->cpuid_supervisor_ve = supervisor;
    tdvps->cpuid_user_ve = user;
    return TDX_SUCCESS;
}
