/*
 * Facts about a TD's CPU features, as one mask. The FLAG_ bits come from abi-tables/cpuid.json.
 *
 * Those that say what the guest sees in CPUID are kept in the TDCS, as `cpuid_flags`. The rest
 * follow from other fields, and only virt_flags() has them.
 */
#ifndef MODULE_VIRT_FLAGS_H
#define MODULE_VIRT_FLAGS_H

#include "abi/cpuid.h"
#include "module/td.h"

/* TDVPS.CPUID_CONTROL has a byte for each row of the CPUID rules. */
#define CPUID_CONTROL_SUPERVISOR_VE BIT(0)
#define CPUID_CONTROL_USER_VE       BIT(1)

/* The flags that are kept in the TDCS. */
static inline uint64_t td_flags(const struct td *td)
{
    return atomic_load_explicit(&td->tdcs->cpuid_flags, memory_order_relaxed);
}

static inline bool td_has_flag(const struct td *td, uint64_t flag)
{
    return td_flags(td) & flag;
}

uint64_t virt_flags(const struct call *c, const struct td *td);

static inline bool flags_hold(uint64_t flags, uint64_t needed)
{
    return (flags & needed) == needed;
}

#endif
