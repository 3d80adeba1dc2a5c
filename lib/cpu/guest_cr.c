/* A guest's control and debug registers, and its changes of mode. */
#include "cpu/apic.h"
#include "cpu/guest_ops.h"
#include "cpu/insn.h"
#include "cpu/vapic.h"

#define CR3_TARGETS  4
#define CR8_MAX      15
#define DR_QUAL_READ BIT(4)
#define SELECTOR_RPL BITS(1, 0)

static enum tdxsim_result exit_on_cr(const struct guest_op *op, enum cr_access access)
{
    return guest_exit(op, EXIT_CR_ACCESS, field_set(op->insn->address, CR_QUAL_ACCESS, access));
}

static void set_long_mode_active(struct vmcs *vmcs, bool active)
{
    vmcs_change(vmcs, VMCS_GUEST_EFER, EFER_LMA, active ? EFER_LMA : 0);
    vmcs_change(vmcs, VMCS_ENTRY_CONTROLS, ENTRY_CTL_IA32E_GUEST,
                active ? ENTRY_CTL_IA32E_GUEST : 0);
}

/* Whether the two may hold these values together, in the mode that would result. */
static bool are_consistent(const struct guest_op *op, uint64_t cr0, uint64_t cr4)
{
    bool long_mode = (cr0 & CR0_PG) && (vmcs_get(op->vmcs, VMCS_GUEST_EFER) & EFER_LME);

    if (long_mode ? !(cr4 & CR4_PAE) : (cr4 & CR4_PCIDE) || vmx_guest_is_64bit(op->vmcs))
        return false;
    return vmx_cr0_is_valid(op->lp, cr0) && vmx_cr4_is_valid(op->lp, cr4) &&
           (!(cr0 & CR0_NW) || (cr0 & CR0_CD)) && (!(cr4 & CR4_CET) || (cr0 & CR0_WP));
}

static enum tdxsim_result write_cr0_or_cr4(const struct guest_op *op, uint64_t value)
{
    struct vmcs *vmcs = op->vmcs;
    bool is_cr0 = op->insn->address == 0;
    uint64_t mask = vmcs_get(vmcs, is_cr0 ? VMCS_CR0_MASK : VMCS_CR4_MASK);
    uint64_t efer = vmcs_get(vmcs, VMCS_GUEST_EFER);
    uint64_t cr0 = vmcs_get(vmcs, VMCS_GUEST_CR0);
    uint64_t cr4 = vmcs_get(vmcs, VMCS_GUEST_CR4);

    if ((value ^ vmcs_get(vmcs, is_cr0 ? VMCS_CR0_SHADOW : VMCS_CR4_SHADOW)) & mask)
        return exit_on_cr(op, CR_ACCESS_MOV_TO);
    if (is_cr0)
        cr0 = (cr0 & mask) | (value & ~mask & ~CR0_IGNORED);
    else
        cr4 = (cr4 & mask) | (value & ~mask);
    if (!are_consistent(op, cr0, cr4) ||
        ((efer & EFER_LMA) && ((cr4 ^ vmcs_get(vmcs, VMCS_GUEST_CR4)) & CR4_LA57)))
        return guest_fault(op, VECTOR_GP);
    vmcs_set(vmcs, VMCS_GUEST_CR0, cr0);
    vmcs_set(vmcs, VMCS_GUEST_CR4, cr4);
    set_long_mode_active(vmcs, (cr0 & CR0_PG) && (efer & EFER_LME));
    /* DEPARTURE: with no page tables to load them from, PAE paging gets empty PDPTEs. */
    if ((cr0 & CR0_PG) && (cr4 & CR4_PAE) && !(efer & EFER_LME)) {
        for (uint32_t field = VMCS_GUEST_PDPTE0; field <= VMCS_GUEST_PDPTE3; field += 2)
            vmcs_set(vmcs, field, 0);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result write_cr3(const struct guest_op *op, uint64_t value)
{
    uint64_t targets = min_u64(vmcs_get(op->vmcs, VMCS_CR3_TARGET_COUNT), CR3_TARGETS);
    bool exits = guest_has_control(op, PROC_CR3_LOAD_EXITING);

    for (unsigned i = 0; exits && i < targets; i++)
        exits = value != vmcs_get(op->vmcs, VMCS_CR3_TARGET0 + 2 * i);
    if (exits)
        return exit_on_cr(op, CR_ACCESS_MOV_TO);
    if (vmcs_get(op->vmcs, VMCS_GUEST_CR4) & CR4_PCIDE)
        value &= ~CR3_NO_FLUSH;
    if (value >> op->lp->machine->address_bits)
        return guest_fault(op, VECTOR_GP);
    vmcs_set(op->vmcs, VMCS_GUEST_CR3, value);
    return TDXSIM_OK;
}

static enum tdxsim_result write_cr8(const struct guest_op *op, uint64_t value)
{
    if (guest_has_control(op, PROC_CR8_LOAD_EXITING))
        return exit_on_cr(op, CR_ACCESS_MOV_TO);
    if (value > CR8_MAX)
        return guest_fault(op, VECTOR_GP);
    if (!guest_has_control(op, PROC_TPR_SHADOW))
        return cpu_set_cr8(op->lp, value);
    return vapic_write(op->lp, MSR_X2APIC(APIC_TPR), field_set(0, APIC_PRIORITY_CLASS, value));
}

static uint64_t source_operand(const struct guest_op *op)
{
    return vmx_guest_is_64bit(op->vmcs) ? op->regs->rax : (uint32_t)op->regs->rax;
}

enum tdxsim_result guest_mov_to_cr(const struct guest_op *op)
{
    uint64_t value = source_operand(op);

    switch (op->insn->address) {
    case 0:
    case 4:
        return write_cr0_or_cr4(op, value);
    case 2:
        op->lp->state.cr2 = value;
        return TDXSIM_OK;
    case 3:
        return write_cr3(op, value);
    case 8:
        return write_cr8(op, value);
    default:
        return guest_fault(op, VECTOR_UD);
    }
}

static uint64_t shadowed(const struct vmcs *vmcs, uint32_t field, uint32_t mask, uint32_t shadow)
{
    return (vmcs_get(vmcs, field) & ~vmcs_get(vmcs, mask)) |
           (vmcs_get(vmcs, shadow) & vmcs_get(vmcs, mask));
}

static enum tdxsim_result read_cr8(const struct guest_op *op)
{
    uint64_t tpr = op->lp->state.apic.tpr;
    enum tdxsim_result result = TDXSIM_OK;

    if (guest_has_control(op, PROC_CR8_STORE_EXITING))
        return exit_on_cr(op, CR_ACCESS_MOV_FROM);
    if (guest_has_control(op, PROC_TPR_SHADOW))
        result = vapic_read(op->lp, MSR_X2APIC(APIC_TPR), &tpr);
    if (result == TDXSIM_OK)
        op->regs->rax = field_get(tpr, APIC_PRIORITY_CLASS);
    return result;
}

enum tdxsim_result guest_mov_from_cr(const struct guest_op *op)
{
    switch (op->insn->address) {
    case 0:
        op->regs->rax = shadowed(op->vmcs, VMCS_GUEST_CR0, VMCS_CR0_MASK, VMCS_CR0_SHADOW);
        return TDXSIM_OK;
    case 2:
        op->regs->rax = op->lp->state.cr2;
        return TDXSIM_OK;
    case 3:
        if (guest_has_control(op, PROC_CR3_STORE_EXITING))
            return exit_on_cr(op, CR_ACCESS_MOV_FROM);
        op->regs->rax = vmcs_get(op->vmcs, VMCS_GUEST_CR3);
        return TDXSIM_OK;
    case 4:
        op->regs->rax = shadowed(op->vmcs, VMCS_GUEST_CR4, VMCS_CR4_MASK, VMCS_CR4_SHADOW);
        return TDXSIM_OK;
    case 8:
        return read_cr8(op);
    default:
        return guest_fault(op, VECTOR_UD);
    }
}

/* DEPARTURE: the registers hold their values, but no breakpoint ever matches. */
enum tdxsim_result guest_mov_dr(const struct guest_op *op)
{
    struct lp_state *state = &op->lp->state;
    uint64_t number = op->insn->address;
    uint64_t value = source_operand(op);
    bool read = op->insn->op == TDXSIM_OP_MOV_FROM_DR;
    bool is_dr6 = number == 4 || number == 6;

    if (number > 7)
        return guest_fault(op, VECTOR_UD);
    if (guest_has_control(op, PROC_MOV_DR_EXITING))
        return guest_exit(op, EXIT_DR_ACCESS, number | (read ? DR_QUAL_READ : 0));
    if ((number == 4 || number == 5) && (vmcs_get(op->vmcs, VMCS_GUEST_CR4) & CR4_DE))
        return guest_fault(op, VECTOR_UD);
    if (vmx_guest_cpl(op->vmcs) != 0 || (!read && number > 3 && value >> 32))
        return guest_fault(op, VECTOR_GP);
    if (read && number > 3)
        op->regs->rax = is_dr6 ? state->dr6 : vmcs_get(op->vmcs, VMCS_GUEST_DR7);
    else if (read)
        op->regs->rax = state->dr[number];
    else if (number <= 3)
        state->dr[number] = value;
    else if (is_dr6)
        cpu_set_dr6(op->lp, value);
    else
        vmcs_set(op->vmcs, VMCS_GUEST_DR7, value | DR7_RESET);
    return TDXSIM_OK;
}

/* The bits that it sets do not cause VM exits, whoever owns them. */
enum tdxsim_result guest_long_mode(const struct guest_op *op)
{
    struct vmcs *vmcs = op->vmcs;

    vmcs_change(vmcs, VMCS_GUEST_CR4, 0, CR4_PAE);
    vmcs_change(vmcs, VMCS_GUEST_CR0, 0, CR0_PE | CR0_PG);
    vmcs_change(vmcs, VMCS_GUEST_EFER, 0, EFER_LME);
    vmcs_change(vmcs, VMCS_GUEST_CS_AR, AR_DEFAULT_BIG, AR_LONG);
    set_long_mode_active(vmcs, true);
    return TDXSIM_OK;
}

enum tdxsim_result guest_set_cpl(const struct guest_op *op)
{
    uint64_t cpl = op->insn->address;

    vmcs_change(op->vmcs, VMCS_GUEST_CS_AR, AR_DPL, field_set(0, AR_DPL, cpl));
    vmcs_change(op->vmcs, VMCS_GUEST_SS_AR, AR_DPL, field_set(0, AR_DPL, cpl));
    vmcs_change(op->vmcs, VMCS_GUEST_CS_SELECTOR, SELECTOR_RPL, cpl);
    vmcs_change(op->vmcs, VMCS_GUEST_SS_SELECTOR, SELECTOR_RPL, cpl);
    return TDXSIM_OK;
}
