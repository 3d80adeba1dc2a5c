/* What the two opcodes do to a real thread's registers and flags. */
#include "sim/trap/trap.h"

#include <stdatomic.h>
#include <string.h>

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/tdxsim.h>

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "mem/bits.h"
#include "sim/bind.h"

#define MASK_XMMS BITS(31, 16) /* In RCX of TDG.VP.VMCALL. */
#define XMM_BYTES 16

/*
 * The XMM registers that any hypercall has passed so far. TDH.VP.ENTER does not say which ones its
 * VCPU awaits. Offering too many does no harm, but all 16 would crowd every trace.
 */
static _Atomic unsigned awaited_xmms;

enum opcode trap_decode(uint64_t rip)
{
    const volatile uint8_t *code = (const volatile uint8_t *)(uintptr_t)rip;

    if (code[0] != 0x66 || code[1] != 0x0f || code[2] != 0x01)
        return OPCODE_OTHER;
    return code[3] == 0xcc ? OPCODE_TDCALL : code[3] == 0xcf ? OPCODE_SEAMCALL : OPCODE_OTHER;
}

static void give_xmms(struct tdxsim *sim, unsigned lp, unsigned mask, const uint8_t *xsave)
{
    for (; mask; mask &= mask - 1) {
        unsigned index = __builtin_ctz(mask);

        tdxsim_set_xmm(sim, lp, index, (const uint64_t *)(xsave + XSAVE_XMM + index * XMM_BYTES));
    }
}

static void take_xmms(struct tdxsim *sim, unsigned lp, unsigned mask, uint8_t *xsave)
{
    for (; mask; mask &= mask - 1) {
        unsigned index = __builtin_ctz(mask);

        tdxsim_get_xmm(sim, lp, index, (uint64_t *)(xsave + XSAVE_XMM + index * XMM_BYTES));
        xsave[XSAVE_XSTATE_BV] |= XCR0_SSE;
    }
}

static enum tdxsim_result run_tdcall(struct tdxsim_regs *regs, uint8_t *xsave)
{
    unsigned lp;
    struct tdxsim *sim = tdxsim_bound(&lp);
    struct tdxsim_guest *guest = bind_current_guest(sim);
    unsigned xmms = regs->rax == TDXSIM_TDG_VP_VMCALL ? field_get(regs->rcx, MASK_XMMS) : 0;

    give_xmms(sim, guest ? tdxsim_guest_lp(guest) : lp, xmms, xsave);

    enum tdxsim_result result = tdxsim_bound_tdcall(regs);
    if (result == TDXSIM_OK)
        take_xmms(sim, guest ? tdxsim_guest_lp(guest) : lp, xmms, xsave);
    return result;
}

static enum tdxsim_result run_seamcall(struct tdxsim_regs *regs, uint64_t *rflags, uint8_t *xsave)
{
    unsigned lp;
    struct tdxsim *sim = tdxsim_bound(&lp);
    bool entry = regs->rax == TDXSIM_TDH_VP_ENTER && !bind_current_guest(sim);

    if (entry)
        give_xmms(sim, lp, awaited_xmms, xsave);

    enum tdxsim_result result = tdxsim_bound_seamcall(regs);
    if (result != TDXSIM_OK && result != TDXSIM_VMFAIL_INVALID && result != TDXSIM_VMFAIL_VALID)
        return result;

    *rflags &= ~RFLAGS_ARITHMETIC;
    if (result != TDXSIM_OK) {
        *rflags |= result == TDXSIM_VMFAIL_INVALID ? RFLAGS_CF : RFLAGS_ZF;
    } else if (entry && !(regs->rax & TDXSIM_STATUS_ERROR) &&
               TDXSIM_EXIT_REASON(regs->rax) == EXIT_TDCALL) {
        awaited_xmms |= field_get(regs->rcx, MASK_XMMS);
        take_xmms(sim, lp, field_get(regs->rcx, MASK_XMMS), xsave);
    }
    return TDXSIM_OK;
}

enum tdxsim_result trap_execute(struct trap_frame *frame, uint8_t *xsave, struct tdxsim_regs *regs)
{
    *regs = frame->regs;

    enum tdxsim_result result = trap_decode(frame->rip) == OPCODE_TDCALL
                                    ? run_tdcall(regs, xsave)
                                    : run_seamcall(regs, &frame->rflags, xsave);
    if (result == TDXSIM_OK) {
        frame->regs = *regs;
        frame->rip += OPCODE_BYTES;
    }
    return result;
}
