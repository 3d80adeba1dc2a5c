/* The calls that play a guest one instruction at a time. tdxsim/step.h describes the instructions.
 */
#ifndef TDXSIM_STEPPING_H
#define TDXSIM_STEPPING_H

#include <tdxsim/step.h>

/* The guest on `lp` executes `insn`. */
TDXSIM_API enum tdxsim_result tdxsim_step(struct tdxsim *sim, unsigned lp,
                                          const struct tdxsim_insn *insn, struct tdxsim_regs *regs);

/* The same for TDCALL. */
TDXSIM_API enum tdxsim_result tdxsim_tdcall(struct tdxsim *sim, unsigned lp,
                                            struct tdxsim_regs *regs);

TDXSIM_API enum tdxsim_result tdxsim_guest_state(struct tdxsim *sim, unsigned lp,
                                                 struct tdxsim_guest_state *state);

/*
 * A field of the running guest's VMCS, by its encoding. Setting one stands for code that is not
 * stepped, such as a jump or a segment load, and nothing checks the value until the next VM entry.
 */
TDXSIM_API enum tdxsim_result tdxsim_get_guest_field(struct tdxsim *sim, unsigned lp,
                                                     uint32_t field, uint64_t *value);
TDXSIM_API enum tdxsim_result tdxsim_set_guest_field(struct tdxsim *sim, unsigned lp,
                                                     uint32_t field, uint64_t value);

#define TDXSIM_GUEST_RSP    0x681cU
#define TDXSIM_GUEST_RIP    0x681eU
#define TDXSIM_GUEST_RFLAGS 0x6820U

/* Has the LP forget its cached translations, as hardware may at any time. */
TDXSIM_API enum tdxsim_result tdxsim_drop_tlb(struct tdxsim *sim, unsigned lp);

/*
 * How far each step moves the TSC and the count of retired instructions. The defaults, 10,000 and
 * 1,000, are long enough that the module never suspects single-stepping. No other call may be under
 * way, and snapshots leave the pace alone.
 */
TDXSIM_API enum tdxsim_result tdxsim_set_pace(struct tdxsim *sim, uint64_t cycles,
                                              uint64_t instructions);

#endif
