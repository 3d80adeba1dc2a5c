/* The generator's randomness: SplitMix64, and values that tend to lie on an edge. */
#ifndef CLI_DIFF_GEN_DICE_H
#define CLI_DIFF_GEN_DICE_H

#include "diff/op.h"

#define BIT(n) (UINT64_C(1) << (n))

struct dice {
    uint64_t state;
};

static inline uint64_t roll(struct dice *dice)
{
    uint64_t value = dice->state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

static inline uint64_t below(struct dice *dice, uint64_t limit)
{
    return limit ? roll(dice) % limit : 0;
}

static inline bool chance(struct dice *dice, unsigned percent)
{
    return below(dice, 100) < percent;
}

static inline uint64_t maybe(struct dice *dice, unsigned percent, uint64_t bits)
{
    return chance(dice, percent) ? bits : 0;
}

static inline uint64_t any_bit(struct dice *dice, unsigned width)
{
    return BIT(below(dice, width));
}

#define PICK(dice, array) ((array)[below(dice, COUNT_OF(array))])
#define ONE_OF(dice, ...) PICK(dice, ((const uint64_t[]){__VA_ARGS__}))

static inline uint64_t edgy_value(struct dice *dice)
{
    uint64_t bits = roll(dice);
    uint64_t bit = any_bit(dice, 64);

    return ONE_OF(dice, 0, 1, UINT64_MAX, bit, bit, bit - 1, ~bit, bits, bits % 8, bits % 256,
                  bits % 65536, (uint32_t)bits, BIT(bits % 16), bits & (bit - 1));
}

static inline void roll_bytes(struct dice *dice, void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = roll(dice);
}

#endif
