/* TDG.VP.VMCALL: the guest calls the host, and chooses which registers the two exchange. */
#include <string.h>

#include "abi/leaves.h"
#include "module/vp/transition.h"

#define MASK_GPRS BITS(15, 0)
#define MASK_XMMS BITS(31, 16)

#define GPR_INDEX(name) (offsetof(struct tdxsim_regs, name) / sizeof(uint64_t))
#define GPR_BIT(name)   TDXSIM_VMCALL_GPR(GPR_INDEX(name))
#define NEVER_PASSED    (GPR_BIT(rax) | GPR_BIT(rcx) | GPR_BIT(rsp))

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

/* Copies the registers in `mask`. Those of the standard hypercalls, R10 to R15, lie together. */
static void copy_gprs(struct tdxsim_regs *to, const struct tdxsim_regs *from, uint64_t mask)
{
    const uint64_t standard = BITS(15, 10);

    if ((mask & standard) == standard) {
        memcpy(&to->r10, &from->r10, sizeof(*to) - offsetof(struct tdxsim_regs, r10));
        mask &= ~standard;
    }
    for (; mask; mask &= mask - 1)
        to->gpr[lowest_bit(mask)] = from->gpr[lowest_bit(mask)];
}

void vmcall_pass_gprs(struct call *c, struct tdxsim_regs *host)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    const uint64_t rsp = host->rsp;

#pragma GCC unroll 16
    for (unsigned i = 0; i < COUNT_OF(host->gpr); i++)
        host->gpr[i] = i == GPR_INDEX(rsp) ? rsp : 0;
    copy_gprs(host, &tdvps->gprs, tdvps->rcx & MASK_GPRS);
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
    copy_gprs(&tdvps->gprs, &c->in, mask & MASK_GPRS & ~NEVER_PASSED);
    tdvps->rax = TDX_SUCCESS;
}
