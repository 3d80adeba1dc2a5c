/* What must hold whatever a host and its guests do. A check that fails reports a finding. */
#ifndef FUZZ_INVARIANTS_INVARIANTS_H
#define FUZZ_INVARIANTS_INVARIANTS_H

#include "fuzz/rig/rig.h"

/* After an input. It brings every LP out of its guest, and tears every TD down. */
void check_invariants(struct rig *rig);

/* SEAM has shut down in `deed`, which is a finding unless hardware would do the same. */
void check_shutdown(struct rig *rig, const struct deed *deed);

/* Tears one TD down and takes back its pages, as its host would. No LP may be in a guest. */
void tear_down(struct rig *rig, uint64_t tdr);

/* ---- Production guests keep one value in their memory and their spare registers. ---- */

#define SECRET UINT64_C(0x5ec2e7d47a0f9b31)

/* `value`, unless a fuzzer has guessed the secret: only a leak may bring it to the host. */
uint64_t not_secret(uint64_t value);

/* The secret if the guest on `lp` is a production TD's, or else a value that may be seen. */
uint64_t guest_secret(const struct rig *rig, unsigned lp);

/* Sets every register to that. */
void load_secrets(const struct rig *rig, unsigned lp, struct tdxsim_regs *regs);

void check_host_registers(const struct rig *rig, unsigned lp, const struct tdxsim_regs *regs);
void check_host_memory(const struct rig *rig);

#endif
