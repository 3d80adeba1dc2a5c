/* Bit fields, sizes and alignment, for every layer. */
#ifndef MEM_BITS_H
#define MEM_BITS_H

#include <stdbool.h>
#include <stdint.h>

#define BIT(n)          (UINT64_C(1) << (n))
#define BITS(high, low) ((UINT64_MAX >> (63 - (high))) & (UINT64_MAX << (low)))

#define KIB BIT(10)
#define MIB BIT(20)
#define GIB BIT(30)

#define PAGE_SHIFT 12
#define PAGE_BYTES BIT(PAGE_SHIFT)
#define LINE_BYTES UINT64_C(64)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define likely(condition)   __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/*
 * The few calls that hosts make by the million are FLAT: all that they call is inlined, across
 * files too in a build with link-time optimisation. A function that is RARE or APART stays out.
 */
#define FLAT  __attribute__((flatten))
#define RARE  __attribute__((cold, noinline))
#define APART __attribute__((noinline))

/* The field of `value` that the contiguous, non-zero `mask` covers, moved down to bit 0. */
static inline uint64_t field_get(uint64_t value, uint64_t mask)
{
    return (value & mask) >> __builtin_ctzll(mask);
}

static inline uint64_t field_set(uint64_t value, uint64_t mask, uint64_t field)
{
    return (value & ~mask) | ((field << __builtin_ctzll(mask)) & mask);
}

/* Alignments are powers of two. */
static inline bool is_aligned(uint64_t value, uint64_t alignment)
{
    return (value & (alignment - 1)) == 0;
}

static inline uint64_t align_down(uint64_t value, uint64_t alignment)
{
    return value & ~(alignment - 1);
}

static inline uint64_t align_up(uint64_t value, uint64_t alignment)
{
    return align_down(value + alignment - 1, alignment);
}

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* The size of a page at an EPT or PAMT level: 0 is 4 KiB, 1 is 2 MiB, and so on. */
static inline uint64_t level_bytes(unsigned level)
{
    return BIT(PAGE_SHIFT + 9 * level);
}

#endif
