/* RDRAND and RDSEED: a xoshiro256** stream for each LP, so that threads do not disturb the order.
 */
#include "cpu/insn.h"
#include "cpu/setup.h"

static uint64_t rotate(uint64_t value, unsigned count)
{
    return value << count | value >> (64 - count);
}

static uint64_t splitmix64(uint64_t *counter)
{
    uint64_t value = *counter += UINT64_C(0x9E3779B97F4A7C15);

    value = (value ^ value >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    value = (value ^ value >> 27) * UINT64_C(0x94D049BB133111EB);
    return value ^ value >> 31;
}

void random_reset(struct lp *lp)
{
    uint64_t counter = lp->machine->seed;

    counter = splitmix64(&counter) + lp->index;
    for (size_t i = 0; i < COUNT_OF(lp->state.random); i++)
        lp->state.random[i] = splitmix64(&counter);
}

static uint64_t next(uint64_t state[4])
{
    uint64_t value = rotate(state[1] * 5, 7) * 9;
    uint64_t shifted = state[1] << 17;

    state[2] ^= state[0];
    state[3] ^= state[1];
    state[1] ^= state[2];
    state[0] ^= state[3];
    state[2] ^= shifted;
    state[3] = rotate(state[3], 45);
    return value;
}

bool cpu_random(struct lp *lp, uint64_t *value)
{
    const struct machine_observer *observer = &lp->machine->observer;
    struct lp_conditions *conditions = &lp->conditions;

    if (conditions->no_entropy) {
        *value = 0;
        return false;
    }
    if (conditions->random_count) {
        *value = *conditions->random++;
        conditions->random_count--;
    } else {
        *value = next(lp->state.random);
    }
    if (observer->random)
        observer->random(observer->context, lp, *value);
    return true;
}
