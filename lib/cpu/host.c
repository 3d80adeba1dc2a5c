/* The host's registers, and the events that it takes. */
#include "cpu/host.h"

#include "cpu/apic.h"

#define MAX_CPL      3
#define DR6_WRITABLE (BITS(16, 13) | BIT(11) | BITS(3, 0))

enum tdxsim_result host_check_running(struct lp *lp)
{
    if (unlikely(lp->state.mode != LP_HOST))
        return lp_refuse(lp, TDXSIM_E_STATE, "LP %u is in %s, so the host cannot run on it",
                         lp->index, lp->state.mode == LP_GUEST ? "a guest" : "the module");
    lp->note.format = NULL;
    return TDXSIM_OK;
}

enum tdxsim_result host_check_kernel(struct lp *lp)
{
    enum tdxsim_result result = host_check_running(lp);

    if (result == TDXSIM_OK && lp->state.host_cpl != 0)
        return lp_explain(lp, TDXSIM_GP, "the instruction needs CPL 0, and the host is at CPL {d}",
                          lp->state.host_cpl, 0);
    return result;
}

enum tdxsim_result host_cpuid(struct lp *lp, uint32_t leaf, uint32_t subleaf,
                              struct tdxsim_cpuid *value)
{
    enum tdxsim_result result = host_check_running(lp);

    if (result == TDXSIM_OK)
        *value = cpu_cpuid(lp, leaf, subleaf);
    return result;
}

enum tdxsim_result host_rdmsr(struct lp *lp, uint32_t msr, uint64_t *value)
{
    enum tdxsim_result result = host_check_kernel(lp);

    return result == TDXSIM_OK ? cpu_rdmsr(lp, msr, value) : result;
}

enum tdxsim_result host_wrmsr(struct lp *lp, uint32_t msr, uint64_t value)
{
    enum tdxsim_result result = host_check_kernel(lp);

    return result == TDXSIM_OK ? cpu_wrmsr(lp, msr, value) : result;
}

enum tdxsim_result host_wbinvd(struct lp *lp)
{
    enum tdxsim_result result = host_check_kernel(lp);

    if (result == TDXSIM_OK)
        cpu_wbinvd(lp);
    return result;
}

enum tdxsim_result host_pconfig(struct lp *lp, const struct cpu_key_program *program,
                                uint64_t *status)
{
    enum tdxsim_result result = host_check_kernel(lp);

    if (result == TDXSIM_GP)
        return TDXSIM_UD;
    return result == TDXSIM_OK ? cpu_pconfig(lp, program, status) : result;
}

enum tdxsim_result cpu_set_dr6(struct lp *lp, uint64_t value)
{
    if (value >> 32)
        return lp_explain(lp, TDXSIM_GP, "DR6 does not take the value {x}", value, 0);
    lp->state.dr6 = (DR6_RESET & ~DR6_WRITABLE) | (value & DR6_WRITABLE);
    return TDXSIM_OK;
}

static enum tdxsim_result no_such_register(struct lp *lp, enum host_register reg)
{
    return lp_refuse(lp, TDXSIM_E_ARGUMENT, "there is no host register %d", reg);
}

enum tdxsim_result host_get(struct lp *lp, enum host_register reg, uint64_t *value)
{
    const struct lp_state *state = &lp->state;
    const struct vmcs *host = &state->transfer_vmcs;
    const uint64_t values[] = {
        [HOST_CPL] = state->host_cpl,
        [HOST_INTERRUPT_FLAG] = field_get(vmcs_get(host, VMCS_GUEST_RFLAGS), RFLAGS_IF),
        [HOST_MOV_SS_BLOCKING] = state->host_mov_ss,
        [HOST_XCR0] = state->xcr0,
        [HOST_CR2] = state->cr2,
        [HOST_CR8] = cpu_get_cr8(lp),
        [HOST_DR0] = state->dr[0],
        [HOST_DR1] = state->dr[1],
        [HOST_DR2] = state->dr[2],
        [HOST_DR3] = state->dr[3],
        [HOST_DR6] = state->dr6,
        [HOST_DR7] = vmcs_get(host, VMCS_GUEST_DR7),
    };
    enum tdxsim_result result = host_check_running(lp);

    if (result != TDXSIM_OK)
        return result;
    if ((size_t)reg >= COUNT_OF(values))
        return no_such_register(lp, reg);
    *value = values[reg];
    return TDXSIM_OK;
}

enum tdxsim_result host_set(struct lp *lp, enum host_register reg, uint64_t value)
{
    struct lp_state *state = &lp->state;
    enum tdxsim_result result = host_check_running(lp);

    if (result != TDXSIM_OK)
        return result;
    switch (reg) {
    case HOST_CPL:
        if (value > MAX_CPL)
            return lp_refuse(lp, TDXSIM_E_ARGUMENT, "the CPL is from 0 to %d", MAX_CPL);
        state->host_cpl = value;
        return TDXSIM_OK;
    case HOST_INTERRUPT_FLAG:
        vmcs_change(&state->transfer_vmcs, VMCS_GUEST_RFLAGS, RFLAGS_IF, value ? RFLAGS_IF : 0);
        return TDXSIM_OK;
    case HOST_MOV_SS_BLOCKING:
        state->host_mov_ss = value != 0;
        return TDXSIM_OK;
    case HOST_XCR0:
        return cpu_xsetbv(lp, value);
    case HOST_CR2:
        state->cr2 = value;
        return TDXSIM_OK;
    case HOST_CR8:
        return cpu_set_cr8(lp, value);
    case HOST_DR0:
    case HOST_DR1:
    case HOST_DR2:
    case HOST_DR3:
        state->dr[reg - HOST_DR0] = value;
        return TDXSIM_OK;
    case HOST_DR6:
        return cpu_set_dr6(lp, value);
    case HOST_DR7:
        if (value >> 32)
            return lp_explain(lp, TDXSIM_GP, "DR7 does not take the value {x}", value, 0);
        vmcs_set(&state->transfer_vmcs, VMCS_GUEST_DR7, value | DR7_RESET);
        return TDXSIM_OK;
    default:
        return no_such_register(lp, reg);
    }
}

enum tdxsim_result host_take_event(struct lp *lp, uint32_t *event)
{
    enum tdxsim_result result = host_check_running(lp);
    unsigned vector;

    if (result != TDXSIM_OK)
        return result;
    apic_settle_in_host(lp, apic_signals(lp));
    apic_clear(lp, LP_SIGNAL_INIT);
    apic_end_host_interrupts(lp);
    vector = apic_next_vector(lp);
    *event = 0;
    if (lp->state.host_mc) {
        lp->state.host_mc = false;
        *event = INTR_INFO(INTR_TYPE_EXCEPTION, VECTOR_MC);
    } else if (apic_signals(lp) & LP_SIGNAL_NMI) {
        apic_clear(lp, LP_SIGNAL_NMI);
        *event = INTR_INFO(INTR_TYPE_NMI, VECTOR_NMI);
    } else if (vector && (vmcs_get(&lp->state.transfer_vmcs, VMCS_GUEST_RFLAGS) & RFLAGS_IF)) {
        apic_acknowledge(lp, vector);
        apic_eoi(lp);
        *event = INTR_INFO(INTR_TYPE_EXTERNAL, vector);
    }
    return TDXSIM_OK;
}
