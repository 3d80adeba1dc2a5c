/* The MSRs that the model knows: how each behaves, and its value at the start. */
#include "cpu/msr.h"
#include "cpu/setup.h"

#define UPPER_HALF                 BITS(63, 32)
#define DEBUGCTL_RESERVED          (BITS(63, 16) | BITS(5, 3))
#define EFER_RESERVED              (~(EFER_SCE | EFER_LME | EFER_LMA | EFER_NXE))
#define PERF_GLOBAL_RESERVED       (BITS(63, 49) | BITS(47, 39) | BITS(31, 8))
#define FEATURE_CONTROL_LOCKED_VMX (BIT(0) | BIT(2))
#define FEATURE_CONTROL_LMCE       BIT(20)

static const struct {
    uint32_t first;
    uint8_t count;
    uint8_t kind;
    uint64_t reserved;
} known[] = {
    {MSR_PLATFORM_ID, 1, MSR_READ_ONLY},
    {MSR_APIC_BASE, 1, MSR_ACTIVE, BITS(63, 52) | BIT(9) | BITS(7, 0)},
    {MSR_SMI_COUNT, 1, MSR_READ_ONLY},
    {MSR_FEATURE_CONTROL, 1, MSR_READ_ONLY},
    {MSR_TSC_ADJUST, 1},
    {MSR_SPEC_CTRL, 1, 0, BITS(63, 11) | BIT(9)},
    {MSR_PRED_CMD, 1, MSR_WRITE_ONLY, BITS(63, 1)},
    {MSR_MKTME_KEYID_PARTITIONING, 1, MSR_READ_ONLY},
    {MSR_BIOS_SIGN_ID, 1},
    {MSR_WBINVDP, 2, MSR_ACTIVE},
    {MSR_MISC_PACKAGE_CTLS, 1},
    {MSR_XAPIC_DISABLE_STATUS, 1, MSR_READ_ONLY},
    {MSR_PLATFORM_INFO, 2, MSR_READ_ONLY},
    {MSR_UMWAIT_CONTROL, 1, 0, UPPER_HALF | BIT(1)},
    {MSR_MTRRCAP, 1, MSR_READ_ONLY},
    {MSR_ARCH_CAPABILITIES, 1, MSR_READ_ONLY},
    {MSR_FLUSH_CMD, 1, MSR_WRITE_ONLY, BITS(63, 1)},
    {MSR_TSX_CTRL, 1, 0, BITS(63, 2)},
    {MSR_SYSENTER_CS, 1, MSR_SWITCHED},
    {MSR_SYSENTER_ESP, 2, MSR_SWITCHED | MSR_CANONICAL},
    {MSR_MCG_CAP, 1, MSR_READ_ONLY},
    {MSR_MCG_STATUS, 1},
    {MSR_PERFEVTSEL0, MSR_PMCS},
    {MSR_MISC_ENABLE, 1},
    {MSR_OFFCORE_RSP0, 2},
    {MSR_XFD, 2, 0, ~XCR0_TILEDATA},
    {MSR_DEBUGCTL, 1, MSR_SWITCHED, DEBUGCTL_RESERVED},
    {MSR_SMRR_BASE, 2, MSR_READ_ONLY},
    {MSR_SMRR2_BASE, 2, MSR_READ_ONLY},
    {MSR_LAM_ENABLE, 1},
    {MSR_PAT, 1, MSR_SWITCHED},
    {MSR_FIXED_CTR0, MSR_FIXED_COUNTERS, 0, ~MSR_COUNTER_MASK},
    {MSR_PERF_METRICS, 1},
    {MSR_PERF_CAPABILITIES, 1, MSR_READ_ONLY},
    {MSR_FIXED_CTR_CTRL, 1},
    {MSR_PERF_GLOBAL_STATUS, 1, MSR_READ_ONLY},
    {MSR_PERF_GLOBAL_CTRL, 1, MSR_SWITCHED, PERF_GLOBAL_RESERVED},
    {MSR_PERF_GLOBAL_STATUS_RESET, 2, MSR_ACTIVE},
    {MSR_PERF_GLOBAL_INUSE, 1, MSR_READ_ONLY},
    {MSR_PEBS_ENABLE, 2},
    {MSR_PEBS_LD_LAT, 2},
    {MSR_MC0_CTL, 4 * MSR_MC_BANKS},
    {MSR_VMX_BASIC, MSR_VMX_EXIT_CTLS2 - MSR_VMX_BASIC + 1, MSR_READ_ONLY},
    {MSR_A_PMC0, MSR_PMCS, 0, ~MSR_COUNTER_MASK},
    {MSR_MCG_EXT_CTL, 1, 0, ~MCG_EXT_CTL_LMCE},
    {MSR_RTIT_CTL, 1, MSR_SWITCHED},
    {MSR_DS_AREA, 1, MSR_CANONICAL},
    {MSR_S_CET, 1, MSR_SWITCHED | MSR_CANONICAL, BITS(9, 6)},
    {MSR_INTERRUPT_SSP_TABLE, 1, MSR_SWITCHED | MSR_CANONICAL},
    {MSR_PKRS, 1, MSR_SWITCHED, UPPER_HALF},
    {MSR_TME_CAPABILITY, 2, MSR_READ_ONLY},
    {MSR_XSS, 1},
    {MSR_SEAMRR_BASE, 2, MSR_READ_ONLY},
    {MSR_LBR_CTL, 1, MSR_SWITCHED, BITS(63, 23) | BITS(15, 4)},
    {MSR_LBR_DEPTH, 1},
    {MSR_UARCH_MISC_CTL, 1, 0, BITS(63, 1)},
    {MSR_EFER, 1, MSR_SWITCHED | MSR_ACTIVE, EFER_RESERVED},
    {MSR_STAR, 1},
    {MSR_LSTAR, 2, MSR_CANONICAL},
    {MSR_FMASK, 1, 0, UPPER_HALF},
    {MSR_FS_BASE, 2, MSR_SWITCHED | MSR_CANONICAL},
    {MSR_KERNEL_GS_BASE, 1, MSR_CANONICAL},
    {MSR_TSC_AUX, 1, 0, UPPER_HALF},
};

/* For an MSR that firmware would have set up, and that the profile leaves out. */
static void presume(struct machine *machine, uint32_t msr, uint64_t value)
{
    for (size_t i = 0; i < machine->profile.msr_count; i++) {
        if (machine->profile.msrs[i].index == msr)
            return;
    }
    machine->msr_reset[msr_slot_index(machine, msr)] = value;
}

void msr_lay_out(struct machine *machine)
{
    const struct cpu_profile *profile = &machine->profile;
    unsigned slot = 0;

    machine->msr_kinds[0] = MSR_NO_SLOT;
    for (size_t row = 0; row < COUNT_OF(known); row++) {
        for (uint32_t msr = known[row].first; msr < known[row].first + known[row].count; msr++) {
            machine->msr_slots[msr_key(msr)] = ++slot;
            machine->msr_kinds[slot] = known[row].kind;
            machine->msr_reserved[slot] = known[row].reserved;
            machine->msr_reset[slot] = profile_msr(profile, msr);
        }
    }
    machine->msr_reserved[msr_slot_index(machine, MSR_XSS)] = ~machine->xss_supported;

    presume(machine, MSR_FEATURE_CONTROL, FEATURE_CONTROL_LOCKED_VMX | FEATURE_CONTROL_LMCE);
    presume(machine, MSR_MCG_EXT_CTL, profile->broadcast_mce ? 0 : MCG_EXT_CTL_LMCE);
    presume(machine, MSR_MCG_CAP,
            MSR_MC_BANKS | MCG_CAP_SEAM_NR | MCG_CAP_SER | MCG_CAP_LMCE |
                (profile->msmi ? MCG_CAP_EMCA : 0));
}
