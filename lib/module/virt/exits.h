/*
 * Instructions that the module emulates for the running VCPU, and the VCPU state that follows from
 * the TD's CPU features.
 *
 * A handler reads `c->in`, `c->td`, `c->vcpu` and the current VMCS, and writes results to `c->out`.
 * It neither moves RIP nor injects anything: the dispatcher acts on the verdict.
 */
#ifndef MODULE_VIRT_EXITS_H
#define MODULE_VIRT_EXITS_H

#include "module/call.h"
#include "module/virt/caps.h"

enum virt_verdict {
    VIRT_DONE = 0,       /* Emulated: go on to the next instruction. */
    VIRT_GP = 1,         /* #GP(0) */
    VIRT_EXIT_TO_L1 = 2, /* L1 asked to see this access of its L2 VM. */
    VIRT_UNEXPECTED = 3, /* From L1 only, whose VMCS asks for no such exit unless a debugger did. */

    /* #VE in L1, where the number is the category; an exit to L1 in an L2 VM. */
    VIRT_VE_CONFIG_PARAVIRT = 0x10,
    VIRT_VE_NON_CONFIG_PARAVIRT = 0x11,
    VIRT_VE_UNSUPPORTED_FEATURE = 0x80,
};

static inline bool virt_is_ve(enum virt_verdict verdict)
{
    return verdict >= VIRT_VE_CONFIG_PARAVIRT;
}

/* For L1 alone; in an L2 VM these exit to L1. */
enum virt_verdict virt_cpuid(struct call *c);
enum virt_verdict virt_xsetbv(struct call *c); /* Loads XCR0 of the LP. */
enum virt_verdict virt_rdpmc(struct call *c);  /* VIRT_UNEXPECTED only in a debuggable TD. */

/* For L1 and L2. */
enum virt_verdict virt_rdmsr(struct call *c);
enum virt_verdict virt_wrmsr(struct call *c);
enum virt_verdict virt_cr_access(struct call *c, uint64_t qualification);

/* ---- The state of a new VCPU ---- */

/* RDX at reset: the platform's family, model and stepping. */
uint64_t virt_reset_rdx(struct call *c);

/* Sets IA32_SPEC_CTRL, IA32_MISC_ENABLE and the four BASE_L2_CR* fields of the TDVPS. */
void virt_init_vcpu(struct call *c, const struct td *td, struct vcpu *vcpu);

/* The bits of an L2 VM's CR4 that L1 may choose. */
uint64_t virt_l2_cr4_writable(const struct call *c, const struct td *td);

/* ---- IA32_SPEC_CTRL: on a CPU that has DDPD_U, it is on for a TD that cannot see it ---- */

bool virt_hides_ddpd(const struct call *c, const struct td *td);
uint64_t virt_spec_ctrl_to_guest(const struct call *c, const struct td *td, uint64_t real);
uint64_t virt_spec_ctrl_to_real(const struct call *c, const struct td *td, uint64_t seen);

#endif
