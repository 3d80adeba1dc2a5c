/* Running a VCPU: entries, exits, and the host's answer to each. */
#ifndef CLI_DIFF_GEN_VCPU_H
#define CLI_DIFF_GEN_VCPU_H

#include "diff/gen/world.h"

#define INSN(...) ((struct op){OP_STEP, __VA_ARGS__})

/* The tables through which every TD reaches shared memory. */
void write_shared_ept(struct world *w);

/* What a host sets up before the first entry. */
void configure_vcpu(struct world *w, struct vcpu *vcpu);

/* Enters the VCPU unless it runs already, and says whether it does now. */
bool enter(struct world *w, struct vcpu *vcpu);
void leave_guest(struct world *w, unsigned lp);

/* Makes sure that the VCPU runs L1. */
bool enter_l1(struct world *w, struct vcpu *vcpu);

/* One instruction, with the entry before it, and the handler of its exit or event after it. */
enum tdxsim_result guest_do(struct world *w, struct vcpu *vcpu, struct op op,
                            struct tdxsim_regs *out);

/* A TDCALL from L1 that is meant to succeed, like seamcall(). */
struct tdxsim_regs tdcall(struct world *w, struct vcpu *vcpu, struct tdxsim_regs in);

void guest_write(struct world *w, struct vcpu *vcpu, uint64_t gpa, const void *data, uint32_t size);
void guest_read(struct world *w, struct vcpu *vcpu, uint64_t gpa, uint32_t size);

/* So many things that a guest might do. `vcpu` may be NULL. The VCPU may be left running. */
void run_guest(struct world *w, struct vcpu *vcpu, unsigned count);

#endif
