/* The calls of the API that are one action each. */
#include <string.h>

#include "sim/platform.h"
#include "sim/sized.h"

#define ACTION(kind, ...) (&(struct action){.op = ACTION_##kind, __VA_ARGS__})

/* The body of a call that needs a platform, and `pointers`, and has no number to give. */
#define RETURN_PERFORMED(pointers, kind, ...)                                                      \
    do {                                                                                           \
        NEED(sim, sim && (pointers));                                                              \
        return sim_perform(sim, ACTION(kind, __VA_ARGS__));                                        \
    } while (0)

/* Performs the action and stores the number that it gives, if `value` is not NULL. */
static enum tdxsim_result perform_for(struct tdxsim *sim, struct action *action, uint64_t *value)
{
    PASS(sim_perform(sim, action));
    if (value)
        *value = action->value;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_guest_state(struct tdxsim *sim, unsigned lp,
                                      struct tdxsim_guest_state *state)
{
    struct tdxsim_guest_state found = {0};

    NEED(sim, sim && state);
    PASS(sim_check_lp(sim, lp));

    struct sim_lp *own = &sim->lps[lp];
    bool have_turn = turn_is_mine(&own->turn);
    if (!have_turn)
        PASS(turn_take(sim, &own->turn, "the LP"));
    seam_guest_state(machine_lp(sim->machine, lp), &found);
    found.tdvpr = own->vcpu & ~VCPU_RUNNING;
    if (!have_turn)
        turn_end(&own->turn);
    return sim_sized_write(sim, state, &found, sizeof(found), "tdxsim_guest_state");
}

enum tdxsim_result tdxsim_get_guest_field(struct tdxsim *sim, unsigned lp, uint32_t field,
                                          uint64_t *value)
{
    NEED(sim, sim && value);
    return perform_for(sim, ACTION(GET_GUEST_FIELD, .lp = lp, .arg = {field}), value);
}

enum tdxsim_result tdxsim_set_guest_field(struct tdxsim *sim, unsigned lp, uint32_t field,
                                          uint64_t value)
{
    RETURN_PERFORMED(true, SET_GUEST_FIELD, .lp = lp, .arg = {field, value});
}

enum tdxsim_result tdxsim_drop_tlb(struct tdxsim *sim, unsigned lp)
{
    RETURN_PERFORMED(true, DROP_TLB, .lp = lp);
}

enum tdxsim_result tdxsim_set_pace(struct tdxsim *sim, uint64_t cycles, uint64_t instructions)
{
    RETURN_PERFORMED(true, SET_PACE, .arg = {cycles, instructions});
}

enum tdxsim_result tdxsim_advance_tsc(struct tdxsim *sim, uint64_t cycles)
{
    RETURN_PERFORMED(true, ADVANCE_TSC, .arg = {cycles});
}

enum tdxsim_result tdxsim_read(struct tdxsim *sim, unsigned lp, uint64_t hpa, void *data,
                               size_t size)
{
    RETURN_PERFORMED(data, READ, .lp = lp, .arg = {hpa}, .into = data, .size = size);
}

enum tdxsim_result tdxsim_write(struct tdxsim *sim, unsigned lp, uint64_t hpa, const void *data,
                                size_t size)
{
    RETURN_PERFORMED(data, WRITE, .lp = lp, .arg = {hpa}, .from = data, .size = size);
}

enum tdxsim_result tdxsim_fill(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint8_t byte,
                               uint64_t size)
{
    RETURN_PERFORMED(true, FILL, .lp = lp, .arg = {hpa, size, byte});
}

enum tdxsim_result tdxsim_write_uncached(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                         const void *data, size_t size)
{
    RETURN_PERFORMED(data, WRITE_UNCACHED, .lp = lp, .arg = {hpa}, .from = data, .size = size);
}

enum tdxsim_result tdxsim_movdir64b(struct tdxsim *sim, unsigned lp, uint64_t hpa, const void *line)
{
    RETURN_PERFORMED(line, MOVDIR64B, .lp = lp, .arg = {hpa}, .from = line, .size = LINE_BYTES);
}

enum tdxsim_result tdxsim_clear(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint64_t size)
{
    RETURN_PERFORMED(true, CLEAR, .lp = lp, .arg = {hpa, size});
}

enum tdxsim_result tdxsim_lock_or(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint64_t bits,
                                  uint64_t *old)
{
    NEED(sim, sim);
    return perform_for(sim, ACTION(LOCK_OR, .lp = lp, .arg = {hpa, bits}), old);
}

enum tdxsim_result tdxsim_clflush(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint64_t size)
{
    RETURN_PERFORMED(true, CLFLUSH, .lp = lp, .arg = {hpa, size});
}

enum tdxsim_result tdxsim_wbinvd(struct tdxsim *sim, unsigned lp)
{
    RETURN_PERFORMED(true, WBINVD, .lp = lp);
}

enum tdxsim_result tdxsim_pconfig(struct tdxsim *sim, unsigned lp, uint16_t keyid, uint32_t control,
                                  const uint8_t data_key[32], const uint8_t tweak_key[32],
                                  uint64_t *status)
{
    uint8_t keys[2][32];

    NEED(sim, sim && data_key && tweak_key && status);
    memcpy(keys[0], data_key, sizeof(keys[0]));
    memcpy(keys[1], tweak_key, sizeof(keys[1]));
    return perform_for(
        sim, ACTION(PCONFIG, .lp = lp, .arg = {keyid, control}, .from = keys, .size = sizeof(keys)),
        status);
}

enum tdxsim_result tdxsim_cpuid(struct tdxsim *sim, unsigned lp, uint32_t leaf, uint32_t subleaf,
                                struct tdxsim_cpuid *value)
{
    RETURN_PERFORMED(value, CPUID, .lp = lp, .arg = {leaf, subleaf}, .into = value,
                     .size = sizeof(*value));
}

enum tdxsim_result tdxsim_rdmsr(struct tdxsim *sim, unsigned lp, uint32_t msr, uint64_t *value)
{
    NEED(sim, sim && value);
    return perform_for(sim, ACTION(RDMSR, .lp = lp, .arg = {msr}), value);
}

enum tdxsim_result tdxsim_wrmsr(struct tdxsim *sim, unsigned lp, uint32_t msr, uint64_t value)
{
    RETURN_PERFORMED(true, WRMSR, .lp = lp, .arg = {msr, value});
}

enum tdxsim_result tdxsim_get_register(struct tdxsim *sim, unsigned lp, enum tdxsim_register reg,
                                       uint64_t *value)
{
    NEED(sim, sim && value);
    return perform_for(sim, ACTION(GET_REGISTER, .lp = lp, .arg = {reg}), value);
}

enum tdxsim_result tdxsim_set_register(struct tdxsim *sim, unsigned lp, enum tdxsim_register reg,
                                       uint64_t value)
{
    RETURN_PERFORMED(true, SET_REGISTER, .lp = lp, .arg = {reg, value});
}

enum tdxsim_result tdxsim_get_xmm(struct tdxsim *sim, unsigned lp, unsigned index,
                                  uint64_t value[2])
{
    RETURN_PERFORMED(value, GET_XMM, .lp = lp, .arg = {index}, .into = value, .size = 16);
}

enum tdxsim_result tdxsim_set_xmm(struct tdxsim *sim, unsigned lp, unsigned index,
                                  const uint64_t value[2])
{
    RETURN_PERFORMED(value, SET_XMM, .lp = lp, .arg = {index}, .from = value, .size = 16);
}

enum tdxsim_result tdxsim_vmxon(struct tdxsim *sim, unsigned lp, uint64_t hpa)
{
    RETURN_PERFORMED(true, VMXON, .lp = lp, .arg = {hpa});
}

enum tdxsim_result tdxsim_vmxoff(struct tdxsim *sim, unsigned lp)
{
    RETURN_PERFORMED(true, VMXOFF, .lp = lp);
}

enum tdxsim_result tdxsim_vmptrld(struct tdxsim *sim, unsigned lp, uint64_t hpa)
{
    RETURN_PERFORMED(true, VMPTRLD, .lp = lp, .arg = {hpa});
}

enum tdxsim_result tdxsim_vmptrst(struct tdxsim *sim, unsigned lp, uint64_t *hpa)
{
    NEED(sim, sim && hpa);
    return perform_for(sim, ACTION(VMPTRST, .lp = lp), hpa);
}

enum tdxsim_result tdxsim_vmclear(struct tdxsim *sim, unsigned lp, uint64_t hpa)
{
    RETURN_PERFORMED(true, VMCLEAR, .lp = lp, .arg = {hpa});
}

enum tdxsim_result tdxsim_vmread(struct tdxsim *sim, unsigned lp, uint64_t field, uint64_t *value)
{
    NEED(sim, sim && value);
    return perform_for(sim, ACTION(VMREAD, .lp = lp, .arg = {field}), value);
}

enum tdxsim_result tdxsim_vmwrite(struct tdxsim *sim, unsigned lp, uint64_t field, uint64_t value)
{
    RETURN_PERFORMED(true, VMWRITE, .lp = lp, .arg = {field, value});
}

enum tdxsim_result tdxsim_invept(struct tdxsim *sim, unsigned lp, uint64_t type, uint64_t eptp)
{
    RETURN_PERFORMED(true, INVEPT, .lp = lp, .arg = {type, eptp});
}

enum tdxsim_result tdxsim_send_ipi(struct tdxsim *sim, unsigned lp, enum tdxsim_ipi kind,
                                   uint8_t vector)
{
    RETURN_PERFORMED(true, SEND_IPI, .arg = {lp, kind, vector});
}

enum tdxsim_result tdxsim_take_interrupt(struct tdxsim *sim, unsigned lp, int *vector)
{
    uint64_t event = 0;

    NEED(sim, sim && vector);
    PASS(perform_for(sim, ACTION(TAKE_EVENT, .lp = lp), &event));
    *vector = event ? (uint8_t)event : -1;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_dma_read(struct tdxsim *sim, uint64_t hpa, void *data, size_t size)
{
    RETURN_PERFORMED(data, DMA_READ, .arg = {hpa}, .into = data, .size = size);
}

enum tdxsim_result tdxsim_dma_write(struct tdxsim *sim, uint64_t hpa, const void *data, size_t size)
{
    RETURN_PERFORMED(data, DMA_WRITE, .arg = {hpa}, .from = data, .size = size);
}

enum tdxsim_result tdxsim_probe(struct tdxsim *sim, uint64_t pa, struct tdxsim_line *line)
{
    RETURN_PERFORMED(line, PROBE, .arg = {pa}, .into = line, .size = sizeof(*line));
}

enum tdxsim_result tdxsim_tamper(struct tdxsim *sim, uint64_t pa, const struct tdxsim_line *line)
{
    RETURN_PERFORMED(line, TAMPER, .arg = {pa}, .from = line, .size = sizeof(*line));
}

enum tdxsim_result tdxsim_poison(struct tdxsim *sim, uint64_t pa)
{
    RETURN_PERFORMED(true, POISON, .arg = {pa});
}

enum tdxsim_result tdxsim_evict(struct tdxsim *sim, uint64_t pa, uint64_t size,
                                uint64_t *overwritten)
{
    NEED(sim, sim);
    return perform_for(sim, ACTION(EVICT, .arg = {pa, size}), overwritten);
}
