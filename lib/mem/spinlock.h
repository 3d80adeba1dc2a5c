/* A one-byte lock for short sections. All zeros is unlocked. */
#ifndef MEM_SPINLOCK_H
#define MEM_SPINLOCK_H

#include <sched.h>
#include <stdatomic.h>

#include "mem/bits.h"

#define SPINS_BEFORE_YIELD 256

static inline void spin_lock(atomic_bool *lock)
{
    while (unlikely(atomic_exchange_explicit(lock, true, memory_order_acquire))) {
        for (unsigned spins = 0; atomic_load_explicit(lock, memory_order_relaxed); spins++) {
            if (spins >= SPINS_BEFORE_YIELD)
                sched_yield();
        }
    }
}

static inline void spin_unlock(atomic_bool *lock)
{
    atomic_store_explicit(lock, false, memory_order_release);
}

#endif
