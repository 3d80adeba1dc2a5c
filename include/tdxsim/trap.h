/*
 * Running code that knows nothing of the simulator. Such code names no platform and no LP, so each
 * thread is bound to one. A trap then makes real SEAMCALL and TDCALL opcodes run there.
 * docs/unmodified-code.md has the details.
 */
#ifndef TDXSIM_TRAP_H
#define TDXSIM_TRAP_H

#include <tdxsim/base.h>

/* From now on the calling thread is `lp`. Unbind a thread before its platform is destroyed. */
TDXSIM_API enum tdxsim_result tdxsim_bind(struct tdxsim *sim, unsigned lp);
TDXSIM_API void tdxsim_unbind(void);

/* The calling thread's platform, or NULL if it is not bound. `lp` may be NULL. */
TDXSIM_API struct tdxsim *tdxsim_bound(unsigned *lp);

/*
 * The two instructions, run by the guest function that the calling thread is in, or else as by
 * tdxsim_seamcall() and tdxsim_tdcall() on its LP, except that a host's TDCALL is TDXSIM_UD.
 * TDXSIM_E_STATE if the thread is not bound.
 */
TDXSIM_API enum tdxsim_result tdxsim_bound_seamcall(struct tdxsim_regs *regs);
TDXSIM_API enum tdxsim_result tdxsim_bound_tdcall(struct tdxsim_regs *regs);

/* An opcode that did not complete. */
struct tdxsim_trap_fault {
    struct tdxsim *sim;
    struct tdxsim_regs *regs;
    uint64_t rip; /* Of the opcode, which is four bytes long. */
    uint64_t rflags;
    enum tdxsim_result result; /* Such as TDXSIM_UD, TDXSIM_GP or a refusal by the library. */
};

struct tdxsim_trap_config {
    uint32_t size; /* sizeof(struct tdxsim_trap_config) */
    uint32_t reserved;
    /*
     * The host's exception handler: an ordinary call, not a signal handler. If it returns true, the
     * thread goes on with the `regs`, `rip` and `rflags` that it leaves. Otherwise, or without it,
     * the thread gets a signal at the opcode: SIGSEGV for #GP, SIGBUS for #MC, or else SIGILL.
     */
    bool (*on_fault)(void *arg, struct tdxsim_trap_fault *fault);
    void *arg;
};

#define TDXSIM_TRAP_CONFIG(...)                                                                    \
    ((struct tdxsim_trap_config){.size = sizeof(struct tdxsim_trap_config), __VA_ARGS__})

/*
 * Takes SIGILL and SIGSEGV for the whole process. Any that is not one of the two opcodes, on a
 * bound thread, goes to the handler that was there before. Call it again if something has replaced
 * the handlers, as cmocka does before each test. `config` and `error` may be NULL.
 *
 * TDXSIM_E_UNSUPPORTED anywhere but on x86-64 Linux. No opcode may be under way in either call.
 */
TDXSIM_API enum tdxsim_result tdxsim_trap_install(const struct tdxsim_trap_config *config,
                                                  struct tdxsim_error *error);
TDXSIM_API void tdxsim_trap_remove(void);

#endif
