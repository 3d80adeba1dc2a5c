/*
 * __seamcall() and __tdcall() with the calling convention that Linux gives them, as plain functions
 * that need no trap. They run on the thread's LP: see tdxsim_bind().
 *
 * These names are the kernel's, so no other header of ours includes this one. If the program has
 * `struct tdx_module_args` already, define TDXSIM_HAVE_MODULE_ARGS first.
 */
#ifndef TDXSIM_SEAMCALL_H
#define TDXSIM_SEAMCALL_H

#include <string.h>

#include <tdxsim/trap.h>

#ifndef TDXSIM_HAVE_MODULE_ARGS
struct tdx_module_args {
    uint64_t rcx, rdx, r8, r9, r10, r11;
    uint64_t r12, r13, r14, r15, rbx, rdi, rsi; /* For the _saved_ret functions alone. */
};
#endif

/* What comes back in place of a status, from a class that the module never uses. */
#define TDXSIM_SW_ERROR               UINT64_C(0x8000FF0000000000)
#define TDXSIM_SEAMCALL_VMFAILINVALID (TDXSIM_SW_ERROR | UINT64_C(0xFFFF0000))
#define TDXSIM_SEAMCALL_UD            (TDXSIM_SW_ERROR | 6)
#define TDXSIM_SEAMCALL_GP            (TDXSIM_SW_ERROR | 13)
#define TDXSIM_SEAMCALL_MC            (TDXSIM_SW_ERROR | 18)
/* Any other enum tdxsim_result. Linux has no such value. */
#define TDXSIM_SEAMCALL_RESULT(result) (TDXSIM_SW_ERROR | UINT64_C(0xFFFE0000) | (uint16_t)(result))

static inline uint64_t tdxsim_sw_error(enum tdxsim_result result)
{
    return result == TDXSIM_VMFAIL_INVALID ? TDXSIM_SEAMCALL_VMFAILINVALID
           : result == TDXSIM_UD           ? TDXSIM_SEAMCALL_UD
           : result == TDXSIM_GP           ? TDXSIM_SEAMCALL_GP
           : result == TDXSIM_MC           ? TDXSIM_SEAMCALL_MC
                                           : TDXSIM_SEAMCALL_RESULT(result);
}

#define TDXSIM_COPY_ARGS(to, from, saved)                                                          \
    do {                                                                                           \
        (to)->rcx = (from)->rcx, (to)->rdx = (from)->rdx, (to)->r8 = (from)->r8;                   \
        (to)->r9 = (from)->r9, (to)->r10 = (from)->r10, (to)->r11 = (from)->r11;                   \
        if (saved) {                                                                               \
            (to)->r12 = (from)->r12, (to)->r13 = (from)->r13, (to)->r14 = (from)->r14;             \
            (to)->r15 = (from)->r15, (to)->rbx = (from)->rbx, (to)->rdi = (from)->rdi;             \
            (to)->rsi = (from)->rsi;                                                               \
        }                                                                                          \
    } while (0)

static inline uint64_t tdxsim_module_call(enum tdxsim_result (*instruction)(struct tdxsim_regs *),
                                          uint64_t fn, struct tdx_module_args *args, bool ret,
                                          bool saved)
{
    struct tdxsim_regs regs;

    if (!args)
        return tdxsim_sw_error(instruction(NULL));
    memset(&regs, 0, sizeof(regs));
    regs.rax = fn;
    TDXSIM_COPY_ARGS(&regs, args, saved);

    enum tdxsim_result result = instruction(&regs);
    if (result != TDXSIM_OK)
        return tdxsim_sw_error(result);
    if (ret)
        TDXSIM_COPY_ARGS(args, &regs, saved);
    return regs.rax;
}

/* RCX, RDX and R8 to R11 go in, and only the status comes out. */
static inline uint64_t __seamcall(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_seamcall, fn, args, false, false);
}

/* Those six come out too. */
static inline uint64_t __seamcall_ret(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_seamcall, fn, args, true, false);
}

/* All of `args` goes in and comes out. */
static inline uint64_t __seamcall_saved_ret(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_seamcall, fn, args, true, true);
}

static inline uint64_t __tdcall(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_tdcall, fn, args, false, false);
}

static inline uint64_t __tdcall_ret(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_tdcall, fn, args, true, false);
}

static inline uint64_t __tdcall_saved_ret(uint64_t fn, struct tdx_module_args *args)
{
    return tdxsim_module_call(tdxsim_bound_tdcall, fn, args, true, true);
}

#endif
