/*
 * Guest functions: plain C attached to a VCPU. TDH.VP.ENTER then runs the function, on a stack of
 * its own, and returns to the host only at a TD exit, as on hardware. The next entry, on any LP and
 * from any thread, goes on where the function stopped.
 *
 * The function stands for code in 64-bit mode at CPL 0, whose linear addresses are its GPAs. Only
 * the calls below are instructions to the simulated CPU; the C between them takes no time.
 */
#ifndef TDXSIM_GUEST_H
#define TDXSIM_GUEST_H

#include <tdxsim/step.h>

/* A running guest function's handle on its VCPU. */
struct tdxsim_guest;

/* What an exception or interrupt handler is given. */
struct tdxsim_frame {
    uint32_t vector;
    uint32_t error_code;
    /* Left alone, the instruction runs again. To skip it, add `insn->length`. */
    uint64_t rip;
    uint64_t rflags;
    /* The registers of the interrupted code, which gets what the handler leaves in them. */
    struct tdxsim_regs *regs;
    /* The instruction at `rip`, as a handler would decode it; or TDXSIM_OP_BOUNDARY. */
    const struct tdxsim_insn *insn;
};

typedef void tdxsim_guest_main(struct tdxsim_guest *guest, void *arg);
typedef void tdxsim_guest_handler(struct tdxsim_guest *guest, struct tdxsim_frame *frame,
                                  void *arg);

/*
 * Handlers run at CPL 0 with interrupts disabled. An event that has no handler is a triple fault.
 * When `main` returns, the VCPU halts for ever: L1 by the HLT hypercall with interrupts blocked, L2
 * by HLT.
 */
struct tdxsim_program {
    uint32_t size; /* sizeof(struct tdxsim_program) */
    uint32_t vm;   /* 0 for L1, or 1 to 3 for an L2 VM. */
    tdxsim_guest_main *main;
    tdxsim_guest_handler *on_ve;
    tdxsim_guest_handler *on_exception;
    tdxsim_guest_handler *on_interrupt; /* NMI too, as vector 2. */
    void *arg;
    uint32_t stack_size; /* The default is 1 MiB. */
    /*
     * After this many instructions in one TDH.VP.ENTER the host's timer interrupts, so that a guest
     * that spins gives its thread back. The default is 100,000.
     */
    uint32_t time_slice;
};

#define TDXSIM_PROGRAM(...)                                                                        \
    ((struct tdxsim_program){.size = sizeof(struct tdxsim_program), __VA_ARGS__})

/* The virtual x2APIC's MSRs. A handler of interrupts other than NMI writes 0 to the one for EOI. */
#define TDXSIM_MSR_TPR      0x808U
#define TDXSIM_MSR_EOI      0x80bU
#define TDXSIM_MSR_SELF_IPI 0x83fU

/* The vector of the host's timer interrupt. */
#define TDXSIM_TIMER_VECTOR 0xec

/*
 * Attaches a function to one VM of the VCPU whose TDVPR page is `tdvpr`, in place of any before it.
 * It stays until that page is reclaimed. A function that is suspended then is dropped where it
 * stands and its stack is freed, so keep what needs freeing in `arg`.
 */
TDXSIM_API enum tdxsim_result tdxsim_guest_attach(struct tdxsim *sim, uint64_t tdvpr,
                                                  const struct tdxsim_program *program);
TDXSIM_API enum tdxsim_result tdxsim_guest_detach(struct tdxsim *sim, uint64_t tdvpr, unsigned vm);

/* Whether `main` has returned. */
TDXSIM_API bool tdxsim_guest_finished(struct tdxsim *sim, uint64_t tdvpr, unsigned vm);

/* The registers that the function was first entered with. */
TDXSIM_API const struct tdxsim_regs *tdxsim_guest_entry_regs(const struct tdxsim_guest *guest);

TDXSIM_API struct tdxsim *tdxsim_guest_platform(const struct tdxsim_guest *guest);

/* The LP that the VCPU is on at the moment. */
TDXSIM_API unsigned tdxsim_guest_lp(const struct tdxsim_guest *guest);

/*
 * Runs one instruction to its end: through handlers, TD exits and as many attempts as it takes, and
 * then takes any interrupt that it let in. TDXSIM_OP_VMEXIT happens once. A malformed instruction
 * ends in a TD exit, at which tdxsim_seamcall() returns the error to the host.
 */
TDXSIM_API void tdxsim_guest_exec(struct tdxsim_guest *guest, const struct tdxsim_insn *insn,
                                  struct tdxsim_regs *regs);

/* The usual instructions, by way of tdxsim_guest_exec(). TDCALL returns RAX. */
TDXSIM_API uint64_t tdxsim_guest_tdcall(struct tdxsim_guest *guest, struct tdxsim_regs *regs);
TDXSIM_API struct tdxsim_cpuid tdxsim_guest_cpuid(struct tdxsim_guest *guest, uint32_t leaf,
                                                  uint32_t subleaf);
TDXSIM_API uint64_t tdxsim_guest_rdmsr(struct tdxsim_guest *guest, uint32_t msr);
TDXSIM_API void tdxsim_guest_wrmsr(struct tdxsim_guest *guest, uint32_t msr, uint64_t value);
TDXSIM_API uint64_t tdxsim_guest_rdtsc(struct tdxsim_guest *guest);
TDXSIM_API uint32_t tdxsim_guest_in(struct tdxsim_guest *guest, uint16_t port, unsigned size);
TDXSIM_API void tdxsim_guest_out(struct tdxsim_guest *guest, uint16_t port, unsigned size,
                                 uint32_t value);
TDXSIM_API void tdxsim_guest_hlt(struct tdxsim_guest *guest);
TDXSIM_API void tdxsim_guest_sti(struct tdxsim_guest *guest);
TDXSIM_API void tdxsim_guest_cli(struct tdxsim_guest *guest);
/* PAUSE, which lets time pass and events in. Call it in any loop that waits. */
TDXSIM_API void tdxsim_guest_pause(struct tdxsim_guest *guest);

/* One instruction for each page touched. */
TDXSIM_API void tdxsim_guest_read(struct tdxsim_guest *guest, uint64_t gpa, void *data,
                                  size_t size);
TDXSIM_API void tdxsim_guest_write(struct tdxsim_guest *guest, uint64_t gpa, const void *data,
                                   size_t size);

#endif
