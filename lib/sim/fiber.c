#include "sim/fiber.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "mem/bits.h"
#include "sim/fiber_stack.h"

#define GUARD_BYTES (64 * KIB)

/* Weak, so that the program's sanitizer is served even if the library was built without one. */
#define SANITIZER_HOOK __attribute__((weak, visibility("default")))
SANITIZER_HOOK void __sanitizer_start_switch_fiber(void **fake_stack, const void *bottom,
                                                   size_t size);
SANITIZER_HOOK void __sanitizer_finish_switch_fiber(void *fake_stack, const void **bottom,
                                                    size_t *size);
SANITIZER_HOOK void __asan_unpoison_memory_region(const volatile void *address, size_t size);
SANITIZER_HOOK void *__tsan_get_current_fiber(void);
SANITIZER_HOOK void *__tsan_create_fiber(unsigned flags);
SANITIZER_HOOK void __tsan_destroy_fiber(void *fiber);
SANITIZER_HOOK void __tsan_switch_to_fiber(void *fiber, unsigned flags);

/* One side of a switch. */
struct context {
    struct stack_place place;
    const void *stack;
    size_t stack_size;
    void *fake_stack;
    void *tsan;
};

struct fiber {
    struct context own;
    struct context resumer;
    void (*entry)(void *arg);
    void *arg;
    uint8_t *mapping;
    bool started;
    bool running;
    bool doomed;
};

/* The sanitizers' view changes stacks in mid-function, so this is not instrumented. */
__attribute__((noinline, no_sanitize_address, no_sanitize_thread)) static void
switch_to(struct context *from, struct context *to, bool for_good)
{
    if (__sanitizer_start_switch_fiber)
        __sanitizer_start_switch_fiber(for_good ? NULL : &from->fake_stack, to->stack,
                                       to->stack_size);
    if (__tsan_switch_to_fiber)
        __tsan_switch_to_fiber(to->tsan, 0);
    stack_jump(&from->place, &to->place);
}

static void arrive(struct fiber *fiber)
{
    if (__sanitizer_finish_switch_fiber)
        __sanitizer_finish_switch_fiber(fiber->own.fake_stack, &fiber->resumer.stack,
                                        &fiber->resumer.stack_size);
    if (fiber->doomed)
        switch_to(&fiber->own, &fiber->resumer, true);
}

static void start(struct stack_place *from)
{
    struct fiber *fiber = (struct fiber *)((uint8_t *)from - offsetof(struct fiber, resumer.place));

    arrive(fiber);
    fiber->started = true;
    fiber->entry(fiber->arg);
}

struct fiber *fiber_create(void (*entry)(void *arg), void *arg, size_t stack_size)
{
    struct fiber *fiber = calloc(1, sizeof(*fiber));

    if (!fiber)
        return NULL;
    stack_size = align_up(stack_size, GUARD_BYTES);
    fiber->mapping = mmap(NULL, GUARD_BYTES + stack_size, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
    if (fiber->mapping == MAP_FAILED) {
        free(fiber);
        return NULL;
    }
    mprotect(fiber->mapping, GUARD_BYTES, PROT_NONE);

    fiber->entry = entry;
    fiber->arg = arg;
    fiber->own.stack = fiber->mapping + GUARD_BYTES;
    fiber->own.stack_size = stack_size;
    fiber->own.tsan = __tsan_create_fiber ? __tsan_create_fiber(0) : NULL;
    stack_prepare(&fiber->own.place, fiber->mapping + GUARD_BYTES, stack_size, start,
                  &fiber->resumer.place);
    return fiber;
}

void fiber_resume(struct fiber *fiber)
{
    if (__tsan_get_current_fiber)
        fiber->resumer.tsan = __tsan_get_current_fiber();
    fiber->running = true;
    switch_to(&fiber->resumer, &fiber->own, false);
    fiber->running = false;
    if (__sanitizer_finish_switch_fiber)
        __sanitizer_finish_switch_fiber(fiber->resumer.fake_stack, NULL, NULL);
}

void fiber_suspend(struct fiber *fiber)
{
    switch_to(&fiber->own, &fiber->resumer, false);
    arrive(fiber);
}

/* After a longjmp() out of the fiber, as a failed assertion makes, ASan still believes it runs. */
static void admit_escape(struct fiber *fiber)
{
    /* Nor did it clear the red zones of the frames that led here, as it does for any longjmp(). */
    if (__asan_unpoison_memory_region)
        __asan_unpoison_memory_region(fiber->resumer.stack, fiber->resumer.stack_size);
    __sanitizer_start_switch_fiber(&fiber->own.fake_stack, fiber->resumer.stack,
                                   fiber->resumer.stack_size);
    __sanitizer_finish_switch_fiber(fiber->resumer.fake_stack, NULL, NULL);
}

void fiber_free(struct fiber *fiber)
{
    if (!fiber)
        return;

    /* ASan frees a fiber's fake stack only when the fiber itself leaves for good. */
    fiber->doomed = true;
    if (fiber->running && __sanitizer_start_switch_fiber)
        admit_escape(fiber);
    else if (fiber->started && __sanitizer_start_switch_fiber)
        fiber_resume(fiber);
    if (__asan_unpoison_memory_region)
        __asan_unpoison_memory_region(fiber->own.stack, fiber->own.stack_size);
    if (__tsan_destroy_fiber)
        __tsan_destroy_fiber(fiber->own.tsan);
    munmap(fiber->mapping, GUARD_BYTES + fiber->own.stack_size);
    free(fiber);
}
