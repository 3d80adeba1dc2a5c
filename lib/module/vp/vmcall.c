/* TDG.VP.VMCALL: the guest calls the host, and chooses which registers the two exchange. */
#include "abi/leaves.h"
#include "module/vp/transition.h"

#define MASK_GPRS BITS(15, 0)
#define MASK_XMMS BITS(31, 16)

#define GPR_BIT(name) TDXSIM_VMCALL_GPR(offsetof(struct tdxsim_regs, name) / sizeof(uint64_t))
#define NEVER_PASSED  (GPR_BIT(rax) | GPR_BIT(rcx) | GPR_BIT(rsp))

#define XMM_COUNT 16

struct xmm {
    uint64_t halves[2];
};

static unsigned lowest_bit(uint64_t mask)
{
    return (unsigned)__builtin_ctzll(mask);
}

tdx_status tdg_vp_vmcall(struct call *c)
{
    uint64_t mask = c->in.rcx;

    if (mask & (NEVER_PASSED | ~(MASK_GPRS | MASK_XMMS)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the mask {x} selects RAX, RCX, RSP or a reserved bit", mask);
    if ((mask & GPR_BIT(rbp)) && (c->td->tdcs->config_flags & TD_CONFIG_NO_RBP_MOD))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the mask {x} selects RBP, but the TD has NO_RBP_MOD", mask);
    return vp_exit_vmcall(c);
}

void vmcall_pass_gprs(struct call *c, struct tdxsim_regs *host)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    const uint64_t mask = tdvps->rcx;

#pragma GCC unroll 16
    for (unsigned i = 0; i < COUNT_OF(host->gpr); i++) {
        if (TDXSIM_VMCALL_GPR(i) != GPR_BIT(rsp))
            host->gpr[i] = mask & TDXSIM_VMCALL_GPR(i) ? tdvps->gprs.gpr[i] : 0;
    }
}

static struct xmm *saved_xmms(struct call *c)
{
    return vcpu_map(c, c->vcpu, TDVPS_XBUFF, XSAVE_XMM, XMM_COUNT * sizeof(struct xmm));
}

void vmcall_pass_xmms(struct call *c)
{
    uint64_t mask = field_get(c->vcpu->tdvps->rcx, MASK_XMMS);

    if (mask == 0)
        return;
    const struct xmm *saved = saved_xmms(c);
    for (uint64_t left = mask; left; left &= left - 1)
        hw_set_xmm(c->lp, lowest_bit(left), saved[lowest_bit(left)].halves);
}

APART static void take_xmms(struct call *c, uint64_t mask)
{
    struct xmm *saved = saved_xmms(c);
    uint64_t *in_use = vcpu_map(c, c->vcpu, TDVPS_XBUFF, XSAVE_XSTATE_BV, sizeof(*in_use));

    for (uint64_t left = mask; left; left &= left - 1)
        hw_get_xmm(c->lp, lowest_bit(left), saved[lowest_bit(left)].halves);
    *in_use |= XCR0_SSE;
}

void vmcall_take_results(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    uint64_t mask = tdvps->rcx; /* Checked by the call, but a debugger may have changed it since. */

    if (mask & MASK_XMMS)
        take_xmms(c, field_get(mask, MASK_XMMS));
#pragma GCC unroll 16
    for (unsigned i = 0; i < COUNT_OF(c->in.gpr); i++) {
        if (mask & ~NEVER_PASSED & TDXSIM_VMCALL_GPR(i))
            tdvps->gprs.gpr[i] = c->in.gpr[i];
    }
    tdvps->rax = TDX_SUCCESS;
}
