/* The MSRs that the model knows: how each behaves, and its value at the start. */
#include "cpu/msr.h"
#include "cpu/setup.h"

#define MSR_FIXED_CTR1 (MSR_FIXED_CTR0 + 1)

#define UPPER_HALF                 BITS(63, 32)
#define DEBUGCTL_RESERVED          (BITS(63, 16) | BITS(5, 3))
#define EFER_RESERVED              (~(EFER_SCE | EFER_LME | EFER_LMA | EFER_NXE))
#define PERF_GLOBAL_RESERVED       (BITS(63, 49) | BITS(47, 39) | BITS(31, 8))
#define FEATURE_CONTROL_LOCKED_VMX (BIT(0) | BIT(2))
#define FEATURE_CONTROL_LMCE       BIT(20)

/* The first MSR of a run, how many there are, their kind and their reserved bits. */
// clang-format off
#define KNOWN_MSRS(ROW) \
    ROW(MSR_PLATFORM_ID, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_APIC_BASE, 1, MSR_ACTIVE, BITS(63, 52) | BIT(9) | BITS(7, 0)) \
    ROW(MSR_SMI_COUNT, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_FEATURE_CONTROL, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_TSC_ADJUST, 1, 0, 0) \
    ROW(MSR_SPEC_CTRL, 1, 0, BITS(63, 11) | BIT(9)) \
    ROW(MSR_PRED_CMD, 1, MSR_WRITE_ONLY, BITS(63, 1)) \
    ROW(MSR_MKTME_KEYID_PARTITIONING, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_BIOS_SIGN_ID, 1, 0, 0) \
    ROW(MSR_WBINVDP, 2, MSR_ACTIVE, 0) \
    ROW(MSR_MISC_PACKAGE_CTLS, 1, 0, 0) \
    ROW(MSR_XAPIC_DISABLE_STATUS, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_PLATFORM_INFO, 2, MSR_READ_ONLY, 0) \
    ROW(MSR_UMWAIT_CONTROL, 1, 0, UPPER_HALF | BIT(1)) \
    ROW(MSR_MTRRCAP, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_ARCH_CAPABILITIES, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_FLUSH_CMD, 1, MSR_WRITE_ONLY, BITS(63, 1)) \
    ROW(MSR_TSX_CTRL, 1, 0, BITS(63, 2)) \
    ROW(MSR_SYSENTER_CS, 1, MSR_SWITCHED, 0) \
    ROW(MSR_SYSENTER_ESP, 2, MSR_SWITCHED | MSR_CANONICAL, 0) \
    ROW(MSR_MCG_CAP, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_MCG_STATUS, 1, 0, 0) \
    ROW(MSR_PERFEVTSEL0, MSR_PMCS, 0, 0) \
    ROW(MSR_MISC_ENABLE, 1, 0, 0) \
    ROW(MSR_OFFCORE_RSP0, 2, 0, 0) \
    ROW(MSR_XFD, 2, 0, ~XCR0_TILEDATA) \
    ROW(MSR_DEBUGCTL, 1, MSR_SWITCHED, DEBUGCTL_RESERVED) \
    ROW(MSR_SMRR_BASE, 2, MSR_READ_ONLY, 0) \
    ROW(MSR_SMRR2_BASE, 2, MSR_READ_ONLY, 0) \
    ROW(MSR_LAM_ENABLE, 1, 0, 0) \
    ROW(MSR_PAT, 1, MSR_SWITCHED, 0) \
    ROW(MSR_FIXED_CTR0, 1, 0, ~MSR_COUNTER_MASK) \
    ROW(MSR_FIXED_CTR1, MSR_FIXED_COUNTERS - 1, MSR_OPTIONAL, ~MSR_COUNTER_MASK) \
    ROW(MSR_PERF_METRICS, 1, 0, 0) \
    ROW(MSR_PERF_CAPABILITIES, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_FIXED_CTR_CTRL, 1, 0, 0) \
    ROW(MSR_PERF_GLOBAL_STATUS, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_PERF_GLOBAL_CTRL, 1, MSR_SWITCHED, PERF_GLOBAL_RESERVED) \
    ROW(MSR_PERF_GLOBAL_STATUS_RESET, 2, MSR_ACTIVE, 0) \
    ROW(MSR_PERF_GLOBAL_INUSE, 1, MSR_READ_ONLY, 0) \
    ROW(MSR_PEBS_ENABLE, 2, 0, 0) \
    ROW(MSR_PEBS_LD_LAT, 2, 0, 0) \
    ROW(MSR_MC0_CTL, 4 * MSR_MC_BANKS, 0, 0) \
    ROW(MSR_VMX_BASIC, MSR_VMX_EXIT_CTLS2 - MSR_VMX_BASIC + 1, MSR_READ_ONLY, 0) \
    ROW(MSR_A_PMC0, MSR_PMCS, 0, ~MSR_COUNTER_MASK) \
    ROW(MSR_MCG_EXT_CTL, 1, 0, ~MCG_EXT_CTL_LMCE) \
    ROW(MSR_RTIT_CTL, 1, MSR_SWITCHED, 0) \
    ROW(MSR_DS_AREA, 1, MSR_CANONICAL, 0) \
    ROW(MSR_S_CET, 1, MSR_SWITCHED | MSR_CANONICAL, BITS(9, 6)) \
    ROW(MSR_INTERRUPT_SSP_TABLE, 1, MSR_SWITCHED | MSR_CANONICAL, 0) \
    ROW(MSR_PKRS, 1, MSR_SWITCHED, UPPER_HALF) \
    ROW(MSR_TME_CAPABILITY, 2, MSR_READ_ONLY, 0) \
    ROW(MSR_XSS, 1, 0, 0) \
    ROW(MSR_SEAMRR_BASE, 2, MSR_READ_ONLY, 0) \
    ROW(MSR_LBR_CTL, 1, MSR_SWITCHED, BITS(63, 23) | BITS(15, 4)) \
    ROW(MSR_LBR_DEPTH, 1, 0, 0) \
    ROW(MSR_UARCH_MISC_CTL, 1, 0, BITS(63, 1)) \
    ROW(MSR_EFER, 1, MSR_SWITCHED | MSR_ACTIVE, EFER_RESERVED) \
    ROW(MSR_STAR, 1, 0, 0) \
    ROW(MSR_LSTAR, 2, MSR_CANONICAL, 0) \
    ROW(MSR_FMASK, 1, 0, UPPER_HALF) \
    ROW(MSR_FS_BASE, 2, MSR_SWITCHED | MSR_CANONICAL, 0) \
    ROW(MSR_KERNEL_GS_BASE, 1, MSR_CANONICAL, 0) \
    ROW(MSR_TSC_AUX, 1, 0, UPPER_HALF)
// clang-format on

/* The layout is constant, so that for a constant MSR the compiler finds the slot and the kind. */
#define SLOTS(first, count, ...)                                                                   \
    SLOT_OF_##first, LAST_SLOT_OF_##first = SLOT_OF_##first + (count)-1,
enum {
    NO_SLOT,
    KNOWN_MSRS(SLOTS) SLOT_COUNT
};
_Static_assert(SLOT_COUNT <= LP_MSR_SLOTS, "an LP has room for every slot");

#define OFFSET(first, count, ...)                                                                  \
    [MSR_KEY(first)... MSR_KEY(first) + (count)-1] = {true, (uint8_t)(SLOT_OF_##first - (first))},
const struct msr_place msr_places[MSR_KEYS] = {KNOWN_MSRS(OFFSET)};

#define KIND(first, count, kind, reserved) [(SLOT_OF_##first)...(LAST_SLOT_OF_##first)] = (kind),
const uint8_t msr_kinds[LP_MSR_SLOTS] = {[NO_SLOT] = MSR_NO_SLOT, KNOWN_MSRS(KIND)};

#define RESERVED(first, count, kind, reserved)                                                     \
    [(SLOT_OF_##first)...(LAST_SLOT_OF_##first)] = (reserved),
static const uint64_t reserved_bits[LP_MSR_SLOTS] = {KNOWN_MSRS(RESERVED)};

/* For an MSR that firmware would have set up, and that the profile leaves out. */
static void presume(struct machine *machine, uint32_t msr, uint64_t value)
{
    for (size_t i = 0; i < machine->profile.msr_count; i++) {
        if (machine->profile.msrs[i].index == msr)
            return;
    }
    machine->msr_reset[msr_slot_index(msr)] = value;
}

void msr_lay_out(struct machine *machine)
{
    const struct cpu_profile *profile = &machine->profile;

    memcpy(machine->msr_reserved, reserved_bits, sizeof(reserved_bits));
    for (size_t i = 0; i < profile->msr_count; i++) {
        unsigned slot = msr_slot_index(profile->msrs[i].index);

        if (slot != NO_SLOT)
            machine->msr_reset[slot] = profile->msrs[i].value;
    }
    machine->msr_reserved[msr_slot_index(MSR_XSS)] = ~machine->xss_supported;

    presume(machine, MSR_FEATURE_CONTROL, FEATURE_CONTROL_LOCKED_VMX | FEATURE_CONTROL_LMCE);
    presume(machine, MSR_MCG_EXT_CTL, profile->broadcast_mce ? 0 : MCG_EXT_CTL_LMCE);
    presume(machine, MSR_MCG_CAP,
            MSR_MC_BANKS | MCG_CAP_SEAM_NR | MCG_CAP_SER | MCG_CAP_LMCE |
                (profile->msmi ? MCG_CAP_EMCA : 0));
}
