/* The instructions that act on keys and caches. */
#include "cpu/insn.h"

#define KEY_BYTES 32

static bool is_zero(const uint8_t *bytes, size_t size)
{
    while (size && bytes[size - 1] == 0)
        size--;
    return size == 0;
}

enum tdxsim_result cpu_pconfig(struct lp *lp, const struct cpu_key_program *program,
                               uint64_t *status)
{
    const struct mktme_key_program request = {
        .keyid = program->keyid,
        .control = (uint32_t)program->control_high << 16 | program->control_low,
        .data_key = program->data_key,
        .tweak_key = program->tweak_key,
        .in_seam = lp->state.mode == LP_SEAM_ROOT,
        .no_entropy = lp->conditions.no_entropy,
        .device_busy = lp->conditions.pconfig_busy,
    };
    enum mktme_program_status outcome = MKTME_PROG_RESERVED_BITS;

    if (is_zero(program->reserved, sizeof(program->reserved)) &&
        is_zero(program->data_key + KEY_BYTES, sizeof(program->data_key) - KEY_BYTES) &&
        is_zero(program->tweak_key + KEY_BYTES, sizeof(program->tweak_key) - KEY_BYTES))
        outcome = mktme_pconfig(lp->machine->mktme, lp->package, &request);
    if (outcome == MKTME_PROG_NO_MEMORY)
        return lp_refuse(lp, TDXSIM_E_MEMORY, "out of memory for a key");
    if (outcome == MKTME_PROG_RESERVED_BITS)
        return lp_explain(lp, TDXSIM_GP, "PCONFIG: the structure has reserved bits set", 0, 0);
    *status = outcome;
    return TDXSIM_OK;
}

void cpu_wbinvd(struct lp *lp)
{
    mktme_wbinvd(lp->machine->mktme, lp->package);
}

void cpu_clflush(struct lp *lp, uint64_t hpa, uint64_t size)
{
    mktme_clflush(lp->machine->mktme, hpa, size);
}
