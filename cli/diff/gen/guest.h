/* The things that a guest does. Each of these picks one. */
#ifndef CLI_DIFF_GEN_GUEST_H
#define CLI_DIFF_GEN_GUEST_H

#include "diff/gen/vcpu.h"

#define POSTED_VECTOR 0xf2
#define MSR_EOI       0x80b

/* The ID of a VMCS field of that VM, from the ID that it has for L1. */
#define VMCS_OF(vm, id) ((vm) ? (id) | (UINT64_C(0x1c) + UINT64_C(8) * (vm)) << 56 : (id))

enum exit_reason {
    EXIT_EXCEPTION = 0,
    EXIT_INTERRUPT = 1,
    EXIT_OTHER_SMI = 6,
    EXIT_CR_ACCESS = 28,
    EXIT_ENTRY_FAILED = 33,
    EXIT_EPT_VIOLATION = 48,
    EXIT_BUS_LOCK = 74,
    EXIT_NOTIFY = 75,
    EXIT_TDCALL = 77,
    EXIT_REASONS = 82,
};

/* Anything but a TDCALL. */
void guest_instruction(struct world *w, struct vcpu *vcpu);
uint32_t any_msr(struct world *w);

/* An interrupt, a forced VM exit, or a change to the guest's state that no instruction shows. */
void guest_event(struct world *w, struct vcpu *vcpu);

uint32_t any_event(struct world *w); /* As interruption information. */

void guest_call(struct world *w, struct vcpu *vcpu);
void guest_vmcall(struct world *w, struct vcpu *vcpu);

/* TDG.MEM.PAGE.ATTR.WR, with some rights for most of the L2 VMs. */
void give_aliases(struct world *w, struct vcpu *vcpu, uint64_t gpa, unsigned level);

/* L1 sets up, enters or flushes an L2 VM; and what that VM does. */
void l1_vmm_action(struct world *w, struct vcpu *vcpu);
void l2_instruction(struct world *w, struct vcpu *vcpu);

#endif
