/*
 * A logical processor. One thread at a time runs it; other threads touch only its atomic members.
 *
 * While a guest runs, the state that a VMCS has fields for stays in that VMCS. In the same way the
 * host's stays in the guest-state area of the SEAM transfer VMCS, so a transition copies nothing.
 */
#ifndef CPU_LP_H
#define CPU_LP_H

#include <stdatomic.h>
#include <tdxsim/base.h>

#include "cpu/vmcs.h"
#include "cpu/x86_defs.h"
#include "mktme/mktme.h"

#define LP_MSR_SLOTS    144
#define LP_SPARE_MSRS   32
#define LP_TLB_ENTRIES  256
#define LP_XSTATE_BYTES 11264 /* The components above AVX. */
#define LP_NOTE_ARGS    4

enum lp_mode {
    LP_HOST,
    LP_SEAM_ROOT,
    LP_GUEST,
    LP_EXITING, /* A VM exit is complete, and the module has yet to run. */
};

/* Events from outside that wait to be taken, other than interrupts with a vector. */
enum lp_signal {
    LP_SIGNAL_NMI = 1 << 0,
    LP_SIGNAL_SMI = 1 << 1,
    LP_SIGNAL_INIT = 1 << 2,
    LP_SIGNAL_MC = 1 << 3,
    LP_SIGNAL_MSMI = 1 << 4,
    LP_SIGNAL_INTERRUPT = 1 << 5, /* The IRR may not be empty. */
};

struct lp_apic {
    _Atomic uint32_t signals; /* enum lp_signal */
    uint32_t tpr;
    _Atomic uint64_t irr[4];
    uint64_t isr[4];
    uint64_t icr;
};

/* A guest-physical mapping of 4 KiB. */
struct lp_tlb_entry {
    uint64_t root; /* The address in the EPTP. */
    uint64_t gpa;
    uint64_t hpa;
    uint64_t rights; /* EPT_READ and so on. */
};

/* The first bytes of an XSAVE area. MXCSR belongs to the SSE component. */
struct lp_x87 {
    uint16_t control;
    uint8_t environment[22];
    uint32_t mxcsr;
    uint32_t mxcsr_mask;
    uint8_t registers[128];
};

/* For PAUSE-loop exiting: when the guest ran the first and the latest PAUSE of a loop. */
struct lp_pause_loop {
    uint64_t first, last;
    bool open; /* False from VM entry to the next PAUSE. */
};

/* What a snapshot holds of every LP. */
struct lp_state {
    struct tdxsim_regs gprs;
    enum lp_mode mode;
    bool vmx_on;
    uint8_t host_cpl;
    bool host_mov_ss;
    bool host_mc;     /* A machine check waits for host_take_event(). */
    bool trap_due;    /* An event was delivered under the monitor trap flag. */
    uint8_t guest_vm; /* The VM index and RIP at the last VM entry, VM exit or step. */
    uint64_t guest_rip;
    uint32_t module_epoch; /* The last load of a module that this LP has entered. */

    uint64_t vmxon_hpa;
    uint64_t host_vmcs_hpa;  /* The host's current VMCS, or VMCS_NONE. */
    uint64_t vmcs_hpa;       /* SEAM's current VMCS, or VMCS_NONE. */
    uint64_t timer_deadline; /* When the VMX-preemption timer reaches zero, in its own ticks. */

    struct lp_pause_loop pause_loop;
    uint64_t cr2;
    uint64_t dr[4];
    uint64_t dr6;
    uint64_t xcr0;

    _Atomic uint64_t cycles; /* What guests on this LP have added to the TSC. */
    uint64_t random[4];
    struct lp_apic apic;

    uint64_t xinuse; /* A component whose bit is clear is in its initial configuration. */
    uint64_t tlb_valid[LP_TLB_ENTRIES / 64];

    uint64_t msrs[LP_MSR_SLOTS];
    struct vmcs transfer_vmcs;

    unsigned spare_count; /* MSRs that the model does not know keep what is written. */
    uint32_t spare_indexes[LP_SPARE_MSRS];
    uint64_t spare_values[LP_SPARE_MSRS];

    struct lp_x87 x87;
    uint8_t ymm[16][32];
};

/* Faults to inject. The LP's own thread sets and clears them; a snapshot does not hold them. */
struct lp_conditions {
    bool no_entropy;        /* RDRAND and RDSEED fail, and PCONFIG reports an entropy error. */
    bool interrupt_pending; /* The module sees an interrupt pending, which is never delivered. */
    bool pconfig_busy;      /* PCONFIG reports a busy device. */

    /* RDRAND and RDSEED return these first. The array is the caller's, and each draw advances. */
    const uint64_t *random;
    size_t random_count;
};

/* Why the last call went as it did: see hw_note(). The CPU's own notes use {d} and {x} only. */
struct lp_note {
    const char *format; /* NULL if there is none. */
    uint64_t args[LP_NOTE_ARGS];
};

/* What has happened since the host's or the guest's instruction began. */
struct lp_progress {
    uint32_t event; /* The event that the guest took, as interruption information; or 0. */
    uint32_t error_code;
    uint32_t vm_exits;
    bool vectoring; /* The step is part of an event's delivery. */
};

struct lp {
    struct lp_state state;

    struct machine *machine;
    struct seam_lp *seam; /* The layer above keeps its own here. */
    unsigned index;
    unsigned package;
    uint32_t x2apic_id;
    uint64_t transfer_vmcs_hpa;

    struct vmcs *vmcs; /* Where `state.vmcs_hpa` is mapped; good until the API call returns. */
    struct lp_conditions conditions;
    struct lp_progress progress;
    struct lp_note note;
    char error[256]; /* The cause of the last result below zero. */

    struct mktme_port port; /* Released as the API call returns, and no sooner. */

    _Atomic bool changed;   /* since `saved` */
    struct lp_saved *saved; /* NULL for the state after reset. */

    /* Large, and neither touched nor copied while `xinuse` and `tlb_valid` leave them out. */
    struct lp_tlb_entry tlb[LP_TLB_ENTRIES];
    uint8_t xstate[LP_XSTATE_BYTES];
};

/* Ends an API call that may have mapped memory, and yields `result`. */
static inline enum tdxsim_result lp_finish(struct lp *lp, enum tdxsim_result result)
{
    lp->vmcs = NULL;
    mktme_release(&lp->port);
    return result;
}

/* Leaves a note with up to two numbers, and yields `result`. */
static inline enum tdxsim_result lp_explain(struct lp *lp, enum tdxsim_result result,
                                            const char *format, uint64_t first, uint64_t second)
{
    lp->note = (struct lp_note){format, {first, second}};
    return result;
}

/* Writes `lp->error`, and yields `code`. */
__attribute__((format(printf, 3, 4))) enum tdxsim_result
lp_refuse(struct lp *lp, enum tdxsim_result code, const char *format, ...);

#endif
