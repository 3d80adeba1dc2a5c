/*
 * The virtual TSC. Each LP counts its own guests' cycles, so that a step writes nothing shared, and
 * the counts are brought together wherever software could otherwise see time run backwards.
 */
#ifndef CPU_CLOCK_H
#define CPU_CLOCK_H

#include "cpu/machine.h"

static inline uint64_t clock_cycles(const struct lp *lp)
{
    return max_u64(atomic_load_explicit(&lp->state.cycles, memory_order_relaxed),
                   atomic_load_explicit(&lp->machine->cycle_floor, memory_order_relaxed));
}

static inline void clock_tick(struct lp *lp, uint64_t cycles)
{
    atomic_store_explicit(&lp->state.cycles, clock_cycles(lp) + cycles, memory_order_relaxed);
}

/* From now on no LP is behind this one: for when a VCPU is about to move to another. */
void clock_publish(struct lp *lp);

/* The TSC for the host or a guest to read: never less than any LP has read before. */
uint64_t clock_read(struct lp *lp);

#endif
