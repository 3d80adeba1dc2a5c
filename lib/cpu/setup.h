/* The parts of building and resetting a machine, for the files of this layer. */
#ifndef CPU_SETUP_H
#define CPU_SETUP_H

#include "cpu/machine.h"

#define XSTATE_AVX       2
#define XSTATE_AVX_BYTES 256

struct tdxsim_cpuid profile_cpuid(const struct cpu_profile *profile, uint32_t leaf,
                                  uint32_t subleaf);
uint64_t profile_msr(const struct cpu_profile *profile, uint32_t index);

/* Fills in a zeroed machine, all but its MSRs and LPs. After a failure, destroy it. */
enum tdxsim_result profile_adopt(struct machine *machine, const struct cpu_profile *profile,
                                 const struct machine_options *options, struct tdxsim_error *error);
void profile_release(struct cpu_profile *profile);

void msr_lay_out(struct machine *machine);

void lp_reset(struct lp *lp);
void lp_saved_release(struct lp_saved *saved);
void random_reset(struct lp *lp);
void xstate_reset(struct lp *lp);

#endif
