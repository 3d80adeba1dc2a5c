/* What each kind of action does, and what a trace calls it and its operands. */
#include <inttypes.h>
#include <stdio.h>

#include "cpu/address.h"
#include "cpu/guest.h"
#include "cpu/host.h"
#include "mktme/mktme.h"
#include "sim/caller.h"
#include "sim/calls.h"

#define KEY_BYTES 32U

/* Every performer has this signature. Most use only part of it. */
#define PERFORMER(name)                                                                            \
    static enum tdxsim_result name(__attribute__((unused)) struct tdxsim *sim,                     \
                                   __attribute__((unused)) struct lp *lp,                          \
                                   __attribute__((unused)) struct action *action)

PERFORMER(perform_seamcall)
{
    return sim_seamcall(sim, lp, action->regs);
}

PERFORMER(perform_step)
{
    return sim_step(sim, lp, action->insn, action->regs);
}

PERFORMER(perform_read)
{
    return host_load(lp, action->arg[0], action->into, action->size);
}

PERFORMER(perform_write)
{
    return host_store(lp, action->arg[0], action->from, action->size);
}

PERFORMER(perform_fill)
{
    if (action->arg[2] > UINT8_MAX)
        return lp_refuse(lp, TDXSIM_E_ARGUMENT, "%" PRIu64 " is not a byte", action->arg[2]);
    return host_fill(lp, action->arg[0], action->arg[2], action->arg[1]);
}

PERFORMER(perform_write_uncached)
{
    return host_store_uncached(lp, action->arg[0], action->from, action->size);
}

PERFORMER(perform_movdir64b)
{
    return host_movdir64b(lp, action->arg[0], action->from, LINE_BYTES);
}

PERFORMER(perform_clear)
{
    static const uint8_t zeros[LINE_BYTES];

    return host_movdir64b(lp, action->arg[0], zeros, action->arg[1]);
}

PERFORMER(perform_lock_or)
{
    return host_lock_or(lp, action->arg[0], action->arg[1], &action->value);
}

PERFORMER(perform_clflush)
{
    return host_clflush(lp, action->arg[0], action->arg[1]);
}

PERFORMER(perform_wbinvd)
{
    return host_wbinvd(lp);
}

PERFORMER(perform_pconfig)
{
    struct cpu_key_program program = {.keyid = action->arg[0],
                                      .control_low = action->arg[1],
                                      .control_high = action->arg[1] >> 16};

    memcpy(program.data_key, action->from, KEY_BYTES);
    memcpy(program.tweak_key, (const uint8_t *)action->from + KEY_BYTES, KEY_BYTES);
    return host_pconfig(lp, &program, &action->value);
}

PERFORMER(perform_cpuid)
{
    return host_cpuid(lp, action->arg[0], action->arg[1], action->into);
}

PERFORMER(perform_rdmsr)
{
    return host_rdmsr(lp, action->arg[0], &action->value);
}

PERFORMER(perform_wrmsr)
{
    return host_wrmsr(lp, action->arg[0], action->arg[1]);
}

static enum tdxsim_result check_register(struct lp *lp, uint64_t reg)
{
    _Static_assert((int)TDXSIM_REG_CPL == HOST_CPL && (int)TDXSIM_REG_XCR0 == HOST_XCR0 &&
                       (int)TDXSIM_REG_DR7 == HOST_DR7,
                   "the two enums list the registers alike");

    if (reg > TDXSIM_REG_DR7)
        return lp_refuse(lp, TDXSIM_E_ARGUMENT, "%" PRIu64 " is not a tdxsim_register", reg);
    return TDXSIM_OK;
}

PERFORMER(perform_get_register)
{
    PASS(check_register(lp, action->arg[0]));
    return host_get(lp, action->arg[0], &action->value);
}

PERFORMER(perform_set_register)
{
    PASS(check_register(lp, action->arg[0]));
    return host_set(lp, action->arg[0], action->arg[1]);
}

PERFORMER(perform_xmm)
{
    if (action->arg[0] >= 16)
        return lp_refuse(lp, TDXSIM_E_ARGUMENT, "there is no XMM%" PRIu64, action->arg[0]);
    if (action->op == ACTION_GET_XMM)
        cpu_get_xmm(lp, action->arg[0], action->into);
    else
        cpu_set_xmm(lp, action->arg[0], action->from);
    return TDXSIM_OK;
}

PERFORMER(perform_vmxon)
{
    return host_vmxon(lp, action->arg[0]);
}

PERFORMER(perform_vmxoff)
{
    return host_vmxoff(lp);
}

PERFORMER(perform_vmptrld)
{
    return host_vmptrld(lp, action->arg[0]);
}

PERFORMER(perform_vmptrst)
{
    return host_vmptrst(lp, &action->value);
}

PERFORMER(perform_vmclear)
{
    return host_vmclear(lp, action->arg[0]);
}

PERFORMER(perform_vmread)
{
    return host_vmread(lp, action->arg[0], &action->value);
}

PERFORMER(perform_vmwrite)
{
    return host_vmwrite(lp, action->arg[0], action->arg[1]);
}

PERFORMER(perform_invept)
{
    return host_invept(lp, action->arg[0], action->arg[1]);
}

PERFORMER(perform_take_event)
{
    uint32_t event = 0;
    enum tdxsim_result result = host_take_event(lp, &event);

    action->value = event;
    return result;
}

PERFORMER(perform_get_guest_field)
{
    return guest_read_field(lp, action->arg[0], &action->value);
}

PERFORMER(perform_set_guest_field)
{
    return guest_write_field(lp, action->arg[0], action->arg[1]);
}

PERFORMER(perform_drop_tlb)
{
    tlb_drop(lp);
    return TDXSIM_OK;
}

PERFORMER(perform_send_ipi)
{
    uint64_t kind = action->arg[1];

    PASS(sim_check_lp(sim, action->arg[0]));
    if (kind != TDXSIM_IPI_FIXED && kind != TDXSIM_IPI_SMI && kind != TDXSIM_IPI_NMI &&
        kind != TDXSIM_IPI_INIT)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "%" PRIu64 " is not a tdxsim_ipi", kind);
    if (kind == TDXSIM_IPI_FIXED && (action->arg[2] < 16 || action->arg[2] > UINT8_MAX))
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "an interrupt's vector is 16 to 255, not %" PRIu64,
                        action->arg[2]);
    apic_send(machine_lp(sim->machine, action->arg[0]), kind, action->arg[2]);
    return TDXSIM_OK;
}

PERFORMER(perform_advance_tsc)
{
    machine_advance_tsc(sim->machine, action->arg[0]);
    return TDXSIM_OK;
}

PERFORMER(perform_set_pace)
{
    PASS(sim_check_idle(sim, "set the pace"));
    sim->machine->pace = (struct machine_pace){action->arg[0], action->arg[1]};
    return TDXSIM_OK;
}

static enum tdxsim_result dma_result(struct tdxsim *sim, const struct action *action,
                                     enum tdxsim_result result)
{
    if (result == TDXSIM_E_MEMORY)
        return sim_out_of_memory(sim);

    struct caller *caller = result == TDXSIM_ABORTED ? caller_self(sim) : NULL;
    if (caller)
        snprintf(caller->context, sizeof(caller->context),
                 "DMA of %zu bytes at 0x%" PRIx64
                 " reaches a private KeyID, the SEAM range or a poisoned line",
                 action->size, action->arg[0]);
    return result;
}

PERFORMER(perform_dma_read)
{
    return dma_result(sim, action,
                      machine_dma_read(sim->machine, action->arg[0], action->into, action->size));
}

PERFORMER(perform_dma_write)
{
    return dma_result(sim, action,
                      machine_dma_write(sim->machine, action->arg[0], action->from, action->size));
}

static enum tdxsim_result dimm_result(struct tdxsim *sim, uint64_t pa, enum mktme_result result)
{
    if (result == MKTME_NO_MEMORY)
        return sim_out_of_memory(sim);
    if (result != MKTME_OK)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is not in RAM", pa);
    return TDXSIM_OK;
}

PERFORMER(perform_probe)
{
    struct mktme_dram_line found;
    struct tdxsim_line *line = action->into;

    PASS(
        dimm_result(sim, action->arg[0], mktme_probe(sim->machine->mktme, action->arg[0], &found)));
    *line = (struct tdxsim_line){.mac = found.mac, .owner = found.owner, .poison = found.poison};
    memcpy(line->ciphertext, found.ciphertext, LINE_BYTES);
    return TDXSIM_OK;
}

PERFORMER(perform_tamper)
{
    const struct tdxsim_line *line = action->from;
    struct mktme_dram_line put = {.mac = line->mac, .owner = line->owner, .poison = line->poison};

    /* DEPARTURE: the SEAM range has integrity in both modes, as the module trusts its own data. */
    put.poison |= address_in_seam_range(sim->machine, action->arg[0]);
    memcpy(put.ciphertext, line->ciphertext, LINE_BYTES);
    return dimm_result(sim, action->arg[0],
                       mktme_tamper(sim->machine->mktme, action->arg[0], &put));
}

PERFORMER(perform_poison)
{
    return dimm_result(sim, action->arg[0], mktme_poison(sim->machine->mktme, action->arg[0]));
}

PERFORMER(perform_evict)
{
    return dimm_result(
        sim, action->arg[0],
        mktme_evict(sim->machine->mktme, action->arg[0], action->arg[1], &action->value));
}

PERFORMER(perform_unload)
{
    seam_unload(sim->seam);
    return TDXSIM_OK;
}

PERFORMER(perform_shut_down)
{
    seam_shut_down(sim->seam);
    return TDXSIM_OK;
}

const struct action_type action_types[ACTION_OPS] = {
    [ACTION_SEAMCALL] = {"seamcall", perform_seamcall},
    [ACTION_STEP] = {"step", perform_step},
    [ACTION_READ] = {"read", perform_read, TRAIT_INTO, {"pa"}},
    [ACTION_WRITE] = {"write", perform_write, TRAIT_FROM, {"pa"}},
    [ACTION_FILL] = {"fill", perform_fill, 0, {"pa", "len", "byte"}},
    [ACTION_WRITE_UNCACHED] = {"write_uncached", perform_write_uncached, TRAIT_FROM, {"pa"}},
    [ACTION_MOVDIR64B] = {"movdir64b", perform_movdir64b, TRAIT_FROM, {"pa"}, LINE_BYTES},
    [ACTION_CLEAR] = {"clear", perform_clear, 0, {"pa", "len"}},
    [ACTION_LOCK_OR] = {"lock_or", perform_lock_or, TRAIT_VALUE, {"pa", "bits"}},
    [ACTION_CLFLUSH] = {"clflush", perform_clflush, 0, {"pa", "len"}},
    [ACTION_WBINVD] = {"host_wbinvd", perform_wbinvd},
    [ACTION_PCONFIG] =
        {"pconfig", perform_pconfig, TRAIT_FROM | TRAIT_VALUE, {"keyid", "control"}, 2 * KEY_BYTES},
    [ACTION_CPUID] =
        {"host_cpuid", perform_cpuid, TRAIT_INTO, {"eax", "ecx"}, sizeof(struct tdxsim_cpuid)},
    [ACTION_RDMSR] = {"host_rdmsr", perform_rdmsr, TRAIT_VALUE, {"msr"}},
    [ACTION_WRMSR] = {"host_wrmsr", perform_wrmsr, 0, {"msr", "to"}},
    [ACTION_GET_REGISTER] = {"get_register", perform_get_register, TRAIT_VALUE, {"register"}},
    [ACTION_SET_REGISTER] = {"set_register", perform_set_register, 0, {"register", "to"}},
    [ACTION_GET_XMM] = {"get_xmm", perform_xmm, TRAIT_INTO, {"register"}, 16},
    [ACTION_SET_XMM] = {"set_xmm", perform_xmm, TRAIT_FROM, {"register"}, 16},
    [ACTION_VMXON] = {"vmxon", perform_vmxon, 0, {"pa"}},
    [ACTION_VMXOFF] = {"vmxoff", perform_vmxoff},
    [ACTION_VMPTRLD] = {"vmptrld", perform_vmptrld, 0, {"pa"}},
    [ACTION_VMPTRST] = {"vmptrst", perform_vmptrst, TRAIT_VALUE},
    [ACTION_VMCLEAR] = {"vmclear", perform_vmclear, 0, {"pa"}},
    [ACTION_VMREAD] = {"vmread", perform_vmread, TRAIT_VALUE, {"field"}},
    [ACTION_VMWRITE] = {"vmwrite", perform_vmwrite, 0, {"field", "to"}},
    [ACTION_INVEPT] = {"invept", perform_invept, 0, {"type", "eptp"}},
    [ACTION_TAKE_EVENT] = {"take_event", perform_take_event, TRAIT_VALUE},
    [ACTION_GET_GUEST_FIELD] = {"get_guest_field", perform_get_guest_field, TRAIT_VALUE, {"field"}},
    [ACTION_SET_GUEST_FIELD] = {"set_guest_field", perform_set_guest_field, 0, {"field", "to"}},
    [ACTION_DROP_TLB] = {"drop_tlb", perform_drop_tlb},
    [ACTION_SEND_IPI] = {"ipi", perform_send_ipi, TRAIT_NO_LP, {"to", "type", "vector"}},
    [ACTION_ADVANCE_TSC] = {"advance_tsc", perform_advance_tsc, TRAIT_NO_LP, {"cycles"}},
    [ACTION_SET_PACE] = {"pace", perform_set_pace, TRAIT_NO_LP, {"cycles", "retired"}},
    [ACTION_DMA_READ] = {"dma_read", perform_dma_read, TRAIT_NO_LP | TRAIT_INTO, {"pa"}},
    [ACTION_DMA_WRITE] = {"dma_write", perform_dma_write, TRAIT_NO_LP | TRAIT_FROM, {"pa"}},
    [ACTION_PROBE] =
        {"probe", perform_probe, TRAIT_NO_LP | TRAIT_INTO, {"pa"}, sizeof(struct tdxsim_line)},
    [ACTION_TAMPER] =
        {"tamper", perform_tamper, TRAIT_NO_LP | TRAIT_FROM, {"pa"}, sizeof(struct tdxsim_line)},
    [ACTION_POISON] = {"poison", perform_poison, TRAIT_NO_LP, {"pa"}},
    [ACTION_EVICT] = {"evict", perform_evict, TRAIT_NO_LP | TRAIT_VALUE, {"pa", "len"}},
    [ACTION_UNLOAD] = {"unload", perform_unload, TRAIT_NO_LP},
    [ACTION_SHUT_DOWN] = {"shut_down", perform_shut_down, TRAIT_NO_LP},
};
