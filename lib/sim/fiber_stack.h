/* Going from one stack to another, for lib/sim/fiber.c. Neither way changes the signal mask. */
#ifndef SIM_FIBER_STACK_H
#define SIM_FIBER_STACK_H

#include <stddef.h>
#include <stdint.h>

struct stack_place;

/* The first function on a new stack, which never returns. `from` is the place that jumped to it. */
typedef void stack_entry(struct stack_place *from);

/* ucontext makes two system calls for each jump, but only it can switch a CET shadow stack too. */
#if defined(__x86_64__) && !(defined(__CET__) && (__CET__ & 2))

struct stack_place {
    uintptr_t *top; /* Points to the address at which to go on. */
};

static inline void stack_prepare(struct stack_place *place, void *stack, size_t size,
                                 stack_entry *entry, struct stack_place *from)
{
    (void)from; /* The jump leaves it in RDI. */
    place->top = (uintptr_t *)((uint8_t *)stack + size) - 2;
    place->top[0] = (uintptr_t)entry;
    place->top[1] = 0; /* Its return address, at which a backtrace ends. */
}

/* The compiler saves what is clobbered. That cannot include RBP, nor the 128 bytes below RSP. */
static __attribute__((noinline, no_sanitize_address, no_sanitize_thread)) void
stack_jump(struct stack_place *from, struct stack_place *to)
{
    __asm__ volatile("lea -128(%%rsp), %%rsp\n"
                     "push %%rbp\n"
                     "lea 1f(%%rip), %%rax\n"
                     "push %%rax\n"
                     "mov %%rsp, (%0)\n"
                     "mov (%1), %%rsp\n"
                     "xor %%ebp, %%ebp\n"
                     "pop %%rax\n"
                     "notrack jmp *%%rax\n"
                     "1: pop %%rbp\n"
                     "lea 128(%%rsp), %%rsp\n"
                     : "+D"(from), "+S"(to)
                     :
                     : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
                       "r15", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7",
                       "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15",
                       "memory", "cc");
}

#else

#include <stdbool.h>
#include <ucontext.h>

struct stack_place {
    ucontext_t context;
    stack_entry *entry;
    struct stack_place *from;
};

/* makecontext() passes only ints. */
static void stack_begin(unsigned high, unsigned low)
{
    const struct stack_place *place = (void *)(uintptr_t)((uint64_t)high << 32 | low);

    place->entry(place->from);
}

static __attribute__((noinline)) void stack_prepare(struct stack_place *place, void *stack,
                                                    size_t size, stack_entry *entry,
                                                    struct stack_place *from)
{
    uint64_t address = (uintptr_t)place;

    getcontext(&place->context);
    place->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    place->entry = entry;
    place->from = from;
    makecontext(&place->context, (void (*)(void))stack_begin, 2, (unsigned)(address >> 32),
                (unsigned)address);
}

/* Not swapcontext(), which ASan warns of. */
static __attribute__((noinline, no_sanitize_address, no_sanitize_thread)) void
stack_jump(struct stack_place *from, struct stack_place *to)
{
    volatile bool returned = false;

    getcontext(&from->context);
    if (returned)
        return;
    returned = true;
    to->context.uc_sigmask = from->context.uc_sigmask;
    setcontext(&to->context);
}

#endif

#endif
