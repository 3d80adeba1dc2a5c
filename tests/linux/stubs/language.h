/* The kernel's dialect of C: types, attributes and arithmetic. */
#ifndef LINUX_STUBS_LANGUAGE_H
#define LINUX_STUBS_LANGUAGE_H

#include <stdbool.h>
#include <stddef.h>

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef u64 phys_addr_t;

#define __init
#define __ro_after_init
#define __always_inline         inline
#define __noreturn              _Noreturn
#define __packed                __attribute__((packed))
#define __aligned(bytes)        __attribute__((aligned(bytes)))
#define EXPORT_SYMBOL_GPL(name) _Static_assert(1, #name)

#define DECLARE_FLEX_ARRAY(type, name) type name[]
#define ARRAY_SIZE(array)              (sizeof(array) / sizeof(*(array)))

enum {
    EIO = 5,
    ENOMEM = 12,
    EACCES = 13,
    ENODEV = 19,
    EINVAL = 22,
    ENOSPC = 28,
    EOPNOTSUPP = 95
};

#define SZ_1M (1UL << 20)
#define SZ_1G (1UL << 30)

#define BIT(n)                  _BITUL(n)
#define BIT_ULL(n)              _BITUL(n)
#define ALIGN_DOWN(value, unit) ((value) / (unit) * (unit))
#define ALIGN(value, unit)      ALIGN_DOWN((value) + (unit)-1, unit)
#define max(a, b)               ((a) < (b) ? (b) : (a))

static inline size_t roundup_pow_of_two(size_t value)
{
    size_t power = 1;

    while (power < value)
        power *= 2;
    return power;
}

#define mb()      __sync_synchronize()
#define smp_rmb() mb()
#define smp_wmb() mb()

#define sort(base, count, size, compare, swap) qsort(base, count, size, compare)
void qsort(void *base, size_t count, size_t size, int (*compare)(const void *, const void *));

#endif
