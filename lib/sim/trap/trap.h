/*
 * The trap does no work in its signal handler. The handler only sends the thread to trap_entry(),
 * which acts as a call made by the opcode. So the library may allocate and lock, a guest function
 * may be suspended in the middle of a TDCALL and go on in another thread, and a backtrace reaches
 * the opcode's line.
 */
#ifndef SIM_TRAP_TRAP_H
#define SIM_TRAP_TRAP_H

#include <tdxsim/trap.h>

#if defined(__x86_64__) && defined(__LP64__) && defined(__linux__)
#define TRAP_SUPPORTED 1
#else
#define TRAP_SUPPORTED 0
#endif

#define OPCODE_BYTES 4

enum opcode {
    OPCODE_OTHER,
    OPCODE_TDCALL,
    OPCODE_SEAMCALL,
};

/* The interrupted thread, as trap_entry() lays it out on the stack. */
struct trap_frame {
    struct tdxsim_regs regs;
    uint64_t rflags;
    uint64_t rip; /* Left for trap_dispatch() to fill in. */
};

/* Saves every register, calls trap_dispatch(), and resumes with what that leaves. */
void trap_entry(void);
void trap_dispatch(struct trap_frame *frame, uint8_t *xsave);

/* Reads no further than the first byte that differs, so never past the instruction. */
enum opcode trap_decode(uint64_t rip);

/*
 * Runs the opcode at the frame's RIP. If it completes, TDXSIM_OK, with the frame past it. If not,
 * the frame is as it was, and `regs` holds what the instruction left.
 */
enum tdxsim_result trap_execute(struct trap_frame *frame, uint8_t *xsave, struct tdxsim_regs *regs);

#endif
