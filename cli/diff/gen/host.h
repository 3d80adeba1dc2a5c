/* The generator as a host: SEAMCALLs, sound and spoiled, and the host's memory. */
#ifndef CLI_DIFF_GEN_HOST_H
#define CLI_DIFF_GEN_HOST_H

#include "diff/gen/world.h"

#define REGS(...)  ((struct tdxsim_regs){__VA_ARGS__})
#define VERSION(n) ((uint64_t)(n) << 16)

/* In RAX, for a call that gave no status. */
#define NO_ANSWER UINT64_MAX

static inline bool is_status(struct tdxsim_regs out, uint64_t code)
{
    return TDXSIM_STATUS_CODE(out.rax) == code;
}

/* Performs a SEAMCALL or step, learns from it, and compares the state that it leaves. */
const struct outcome *perform(struct world *w, const struct op *op);

/* An LP on which the host runs. If there is none, a guest has to make way. */
unsigned host_lp(struct world *w);

/* One call, as it is given. */
struct tdxsim_regs seamcall_once(struct world *w, unsigned lp, struct tdxsim_regs in,
                                 uint32_t fault);

/*
 * A call that is meant to succeed. Spoiled copies may come first, and it may be interrupted; it is
 * then resumed, and given the PAMT pages that it lacks.
 */
struct tdxsim_regs seamcall_on(struct world *w, unsigned lp, struct tdxsim_regs in);
struct tdxsim_regs seamcall(struct world *w, struct tdxsim_regs in);

/* The same on the VCPU's LP, with the VCPU in the register that the leaf has for it. */
struct tdxsim_regs vcpu_call(struct world *w, struct vcpu *vcpu, struct tdxsim_regs in);

/* A leaf with operands that are merely plausible, whatever state things are in. */
void wild_seamcall(struct world *w, struct td *td, const struct tdxsim_leaf_info *leaf);
void any_wild_seamcall(struct world *w, struct td *td);

void add_pamt_pair(struct world *w, uint64_t page);

void host_write(struct world *w, uint64_t hpa, const void *data, size_t size);

/* Compares a range. `data` may be NULL, and gets zeros if the range cannot be read. */
void host_read(struct world *w, uint64_t hpa, void *data, size_t size);

/* Changes one of the host's MSRs or registers, which the module has to check or to preserve. */
void disturb_host_state(struct world *w, unsigned lp);

#endif
