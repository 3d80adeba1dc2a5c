/*
 * How threads take turns on an LP or on a helper's records. A plain mutex would not do: the
 * scheduler stops a thread in the middle of a SEAMCALL, and whoever waits for it must give way.
 */
#ifndef SIM_TURN_H
#define SIM_TURN_H

#include <pthread.h>
#include <stdatomic.h>

#include <tdxsim/base.h>

#include "mem/alone.h"

/* Zero is free. */
struct turn {
    _Atomic uintptr_t owner;
};

/* A number for the calling thread, which is never zero. */
static inline uintptr_t turn_thread(void)
{
#if __has_builtin(__builtin_thread_pointer) && (defined(__x86_64__) || defined(__aarch64__))
    return (uintptr_t)__builtin_thread_pointer();
#else
    return (uintptr_t)pthread_self();
#endif
}

static inline bool turn_try(struct turn *turn)
{
    uintptr_t nobody = 0;

    if (process_is_alone() && !atomic_load_explicit(&turn->owner, memory_order_relaxed)) {
        atomic_store_explicit(&turn->owner, turn_thread(), memory_order_relaxed);
        return true;
    }
    return atomic_compare_exchange_strong_explicit(&turn->owner, &nobody, turn_thread(),
                                                   memory_order_acquire, memory_order_relaxed);
}

static inline void turn_end(struct turn *turn)
{
    atomic_store_explicit(&turn->owner, 0, memory_order_release);
}

static inline bool turn_is_mine(const struct turn *turn)
{
    return atomic_load_explicit(&turn->owner, memory_order_relaxed) == turn_thread();
}

/* Waits for the turn. Refuses, naming `what`, if the wait could never end. */
enum tdxsim_result turn_take(struct tdxsim *sim, struct turn *turn, const char *what);

/* Lets other threads run between two attempts; for longer as `attempt` grows. */
void turn_give_way(struct tdxsim *sim, unsigned attempt);

#endif
