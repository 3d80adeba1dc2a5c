/* A guest's instructions that move EDX:EAX: MSRs, the TSC, performance counters and XCR0. */
#include "cpu/clock.h"
#include "cpu/guest_ops.h"
#include "cpu/insn.h"
#include "cpu/mca.h"
#include "cpu/msr.h"
#include "cpu/vapic.h"

#define TSC_FRACTION_BITS 48
#define RDPMC_FIXED       BIT(30)

static enum tdxsim_result give(const struct guest_op *op, uint64_t value)
{
    op->regs->rax = (uint32_t)value;
    op->regs->rdx = value >> 32;
    return TDXSIM_OK;
}

static bool has_cr4(const struct guest_op *op, uint64_t bit)
{
    return vmcs_get(op->vmcs, VMCS_GUEST_CR4) & bit;
}

static uint64_t guest_tsc(const struct guest_op *op)
{
    uint64_t tsc = clock_read(op->lp);

    if (!guest_has_control(op, PROC_TSC_OFFSETTING))
        return tsc;
    if (vmcs_proc2(op->vmcs) & PROC2_TSC_SCALING)
        tsc = (unsigned __int128)tsc * vmcs_get(op->vmcs, VMCS_TSC_MULTIPLIER) >> TSC_FRACTION_BITS;
    return tsc + vmcs_get(op->vmcs, VMCS_TSC_OFFSET);
}

/* TDXSIM_OK if the bitmap lets the access through. */
static enum tdxsim_result consult_bitmap(const struct guest_op *op, uint32_t msr, bool write)
{
    uint32_t index = msr >= MSR_BITMAP_HIGH_BASE ? msr - MSR_BITMAP_HIGH_BASE : msr;
    unsigned offset = (write ? MSR_BITMAP_WRITE_LOW : MSR_BITMAP_READ_LOW) +
                      (msr >= MSR_BITMAP_HIGH_BASE ? MSR_BITMAP_READ_HIGH : 0);
    bool exits = true;

    if (guest_has_control(op, PROC_MSR_BITMAPS) && index < MSR_BITMAP_RANGE &&
        !guest_bitmap_bit(op, VMCS_MSR_BITMAP, offset * 8 + index, &exits))
        return mca_consume(op->lp, false);
    return exits ? guest_exit(op, write ? EXIT_WRMSR : EXIT_RDMSR, 0) : TDXSIM_OK;
}

static bool is_virtual_spec_ctrl(const struct guest_op *op, uint32_t msr)
{
    return msr == MSR_SPEC_CTRL && (vmcs_proc3(op->vmcs) & PROC3_VIRTUAL_SPEC_CTRL);
}

enum tdxsim_result guest_rdmsr(const struct guest_op *op)
{
    uint32_t msr = op->regs->rcx;
    enum tdxsim_result result = consult_bitmap(op, msr, false);
    uint64_t value = 0;

    if (result != TDXSIM_OK)
        return result;
    if (msr == MSR_TSC)
        value = guest_tsc(op);
    else if (is_virtual_spec_ctrl(op, msr))
        value = vmcs_get(op->vmcs, VMCS_SPEC_CTRL_SHADOW);
    else if (vapic_claims(op->vmcs, msr, false))
        result = vapic_read(op->lp, msr, &value);
    else if (cpu_rdmsr(op->lp, msr, &value) != TDXSIM_OK)
        return guest_fault(op, VECTOR_GP);
    return result == TDXSIM_OK ? give(op, value) : result;
}

enum tdxsim_result guest_wrmsr(const struct guest_op *op)
{
    uint32_t msr = op->regs->rcx;
    uint64_t value = op->regs->rdx << 32 | (uint32_t)op->regs->rax;
    uint64_t real = value;
    enum tdxsim_result result = consult_bitmap(op, msr, true);

    if (result != TDXSIM_OK)
        return result;
    if (vapic_claims(op->vmcs, msr, true))
        return vapic_write(op->lp, msr, value);
    if (is_virtual_spec_ctrl(op, msr)) {
        uint64_t kept = vmcs_get(op->vmcs, VMCS_SPEC_CTRL_MASK);

        real = (msr_value(op->lp, msr) & kept) | (value & ~kept);
    }
    if (cpu_wrmsr(op->lp, msr, real) != TDXSIM_OK)
        return guest_fault(op, VECTOR_GP);
    if (is_virtual_spec_ctrl(op, msr))
        vmcs_set(op->vmcs, VMCS_SPEC_CTRL_SHADOW, value);
    return TDXSIM_OK;
}

enum tdxsim_result guest_rdtsc(const struct guest_op *op)
{
    if (has_cr4(op, CR4_TSD) && vmx_guest_cpl(op->vmcs) != 0)
        return guest_fault(op, VECTOR_GP);
    if (guest_has_control(op, PROC_RDTSC_EXITING))
        return guest_exit(op, EXIT_RDTSC, 0);
    return give(op, guest_tsc(op));
}

enum tdxsim_result guest_rdpmc(const struct guest_op *op)
{
    uint32_t counter = op->regs->rcx;
    uint64_t value;

    if (!has_cr4(op, CR4_PCE) && vmx_guest_cpl(op->vmcs) != 0)
        return guest_fault(op, VECTOR_GP);
    if (guest_has_control(op, PROC_RDPMC_EXITING))
        return guest_exit(op, EXIT_RDPMC, 0);
    if (counter < MSR_PMCS)
        return give(op, msr_value(op->lp, MSR_A_PMC0 + counter));
    if ((counter ^ RDPMC_FIXED) < MSR_FIXED_COUNTERS &&
        cpu_rdmsr(op->lp, MSR_FIXED_CTR0 + (counter ^ RDPMC_FIXED), &value) == TDXSIM_OK)
        return give(op, value);
    return guest_fault(op, VECTOR_GP);
}

enum tdxsim_result guest_xgetbv(const struct guest_op *op)
{
    const struct lp_state *state = &op->lp->state;
    uint32_t which = op->regs->rcx;

    if (!has_cr4(op, CR4_OSXSAVE))
        return guest_fault(op, VECTOR_UD);
    if (which > 1)
        return guest_fault(op, VECTOR_GP);
    return give(op, which == 0 ? state->xcr0 : state->xcr0 & state->xinuse);
}

enum tdxsim_result guest_xsetbv(const struct guest_op *op)
{
    if (!has_cr4(op, CR4_OSXSAVE))
        return guest_fault(op, VECTOR_UD);
    if (vmx_guest_cpl(op->vmcs) != 0)
        return guest_fault(op, VECTOR_GP);
    return guest_exit(op, EXIT_XSETBV, 0);
}
