/* CPUID: the profile's table, with the fields that depend on the LP or on its registers. */
#include "cpu/msr.h"
#include "cpu/setup.h"
#include "cpu/xstate.h"

#define LEAF_1_APIC_ID   BITS(31, 24)
#define LEAF_7_TSX       (BIT(4) | BIT(11))
#define TOPOLOGY_SUBLEAF BITS(7, 0)
#define LIMITED_MAX_LEAF 2

static uint32_t standard_size(const struct lp *lp)
{
    uint64_t size = XSAVE_EXTENDED;

    for (unsigned i = XSTATE_AVX; i < MACHINE_XSTATE_COMPONENTS; i++) {
        struct tdxsim_cpuid component = profile_cpuid(&lp->machine->profile, 0xD, i);

        if (lp->state.xcr0 & BIT(i))
            size = max_u64(size, component.ebx + component.eax);
    }
    return size;
}

static void follow_registers(const struct lp *lp, uint32_t leaf, uint32_t subleaf,
                             struct tdxsim_cpuid *value)
{
    if (leaf == 0 && (msr_value(lp, MSR_MISC_ENABLE) & MISC_ENABLE_LIMIT_CPUID))
        value->eax = LIMITED_MAX_LEAF;
    if (leaf == 7 && subleaf == 0 && (msr_value(lp, MSR_TSX_CTRL) & TSX_CTRL_CPUID_CLEAR))
        value->ebx &= ~LEAF_7_TSX;
    if (leaf == 0xD && subleaf == 0)
        value->ebx = standard_size(lp);
    if (leaf == 0xD && subleaf == 1)
        value->ebx = xstate_compacted_size(lp->machine, xstate_enabled(lp));
}

struct tdxsim_cpuid cpu_cpuid(const struct lp *lp, uint32_t leaf, uint32_t subleaf)
{
    struct tdxsim_cpuid value = profile_cpuid(&lp->machine->profile, leaf, subleaf);

    if (leaf == 1)
        value.ebx = field_set(value.ebx, LEAF_1_APIC_ID, lp->x2apic_id);
    if (leaf == 0xB || leaf == 0x1F) {
        value.ecx = field_set(value.ecx, TOPOLOGY_SUBLEAF, subleaf);
        value.edx = lp->x2apic_id;
    }
    if (!lp->machine->fixed_cpuid)
        follow_registers(lp, leaf, subleaf, &value);
    return value;
}
