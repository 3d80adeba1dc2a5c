/* The virtual TSC. */
#include "cpu/clock.h"

#include "cpu/insn.h"
#include "cpu/msr.h"

static uint64_t latest_cycles(const struct machine *machine)
{
    uint64_t latest = 0;

    for (unsigned i = 0; i < machine->lp_count; i++)
        latest = max_u64(latest, clock_cycles(&machine->lps[i]));
    return latest;
}

uint64_t machine_tsc(const struct machine *machine)
{
    return atomic_load_explicit(&machine->tsc_base, memory_order_relaxed) + latest_cycles(machine);
}

void machine_advance_tsc(struct machine *machine, uint64_t cycles)
{
    atomic_fetch_add_explicit(&machine->tsc_base, cycles, memory_order_relaxed);
}

uint64_t cpu_rdtsc(struct lp *lp)
{
    return atomic_load_explicit(&lp->machine->tsc_base, memory_order_relaxed) + clock_cycles(lp) +
           *msr_slot(lp, MSR_TSC_ADJUST);
}

void clock_publish(struct lp *lp)
{
    uint64_t cycles = clock_cycles(lp);
    uint64_t floor = atomic_load_explicit(&lp->machine->cycle_floor, memory_order_relaxed);

    while (floor < cycles) {
        if (atomic_compare_exchange_weak(&lp->machine->cycle_floor, &floor, cycles))
            break;
    }
}

uint64_t clock_read(struct lp *lp)
{
    atomic_store_explicit(&lp->state.cycles, latest_cycles(lp->machine), memory_order_relaxed);
    return cpu_rdtsc(lp);
}
