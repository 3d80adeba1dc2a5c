/*
 * The platform as TDH.SYS.INIT finds it, and TDH.SYS.LP.INIT finds it again. A `survey` step checks
 * this LP against the module's needs and records what it saw; a `compare` step checks another LP
 * against that record.
 */
#ifndef MODULE_VIRT_NATIVE_H
#define MODULE_VIRT_NATIVE_H

#include "module/state.h"

tdx_status native_survey_capabilities(struct call *c);
tdx_status native_survey_cpuid(struct call *c);
tdx_status native_survey_vmx(struct call *c);
tdx_status native_survey_keys(struct call *c);
tdx_status native_survey_ranges(struct call *c);

/* Once all that has passed: sets the masks of ATTRIBUTES, XFAM and CONFIG_FLAGS. */
void native_set_td_limits(struct call *c);

/* Also finds the LP's package. */
tdx_status native_compare(struct call *c);

/* Refuses if IA32_MISC_ENABLE hides the upper CPUID leaves. */
tdx_status native_check_cpuid_limit(struct call *c);

/* Refuses if IA32_TSC_ADJUST is not what it was, so that the TSC cannot be trusted. */
tdx_status native_check_tsc_adjust(struct call *c);

/* ---- Shared by the steps ---- */

/* Refuses with TDX_INCORRECT_MSR_VALUE unless `value` has all of `set` and none of `clear`. */
tdx_status native_require_bits(struct call *c, uint32_t msr, uint64_t value, uint64_t set,
                               uint64_t clear);

/* Lets CPUID show TSX, even if the host has hidden it, until the call ends. */
void native_reveal_tsx(struct call *c);

/* Whether the platform has a second SMM range. */
bool native_has_smrr2(const struct call *c);

/* Whether this LP has a leaf, given EAX of its leaves 0 and 0x80000000. */
static inline bool native_has_leaf(uint32_t leaf, uint32_t last_base, uint32_t last_extended)
{
    return leaf <= last_base || (leaf >= BIT(31) && leaf <= last_extended);
}

/* The first stepping of Granite Rapids is excused from this leaf. */
#define LEAF_THERMAL 0x6U

#endif
