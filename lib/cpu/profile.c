/* Checking a profile, and working out from it what a machine keeps at hand. */
#include "cpu/setup.h"

#include <inttypes.h>
#include <stdlib.h>

#define MAX_ROWS            4096
#define MIN_ADDRESS_BITS    36
#define MAX_ADDRESS_BITS    52
#define CPUID_ADDRESS_SIZES 0x80000008U
#define CPUID_XSTATE        0xD
#define XSTATE_ALIGNED      BIT(1)
#define TME_POLICY_XTS_256  2
#define MAX_CACHE_BLOCKS    65536 /* A module writes them back one by one. */

#define BAD_PROFILE(...) machine_error(error, TDXSIM_E_FORMAT, __VA_ARGS__)

struct tdxsim_cpuid profile_cpuid(const struct cpu_profile *profile, uint32_t leaf,
                                  uint32_t subleaf)
{
    for (size_t i = profile->cpuid_count; i-- > 0;) {
        const struct cpu_profile_cpuid *row = &profile->cpuid[i];

        if (row->leaf == leaf && (row->any_subleaf || row->subleaf == subleaf))
            return row->value;
    }
    return (struct tdxsim_cpuid){0};
}

uint64_t profile_msr(const struct cpu_profile *profile, uint32_t index)
{
    for (size_t i = profile->msr_count; i-- > 0;) {
        if (profile->msrs[i].index == index)
            return profile->msrs[i].value;
    }
    return 0;
}

static void *copy_rows(const void *rows, size_t count, size_t size)
{
    void *copy = calloc(count + 1, size);

    if (copy && count)
        memcpy(copy, rows, count * size);
    return copy;
}

static bool copy_profile(struct cpu_profile *to, const struct cpu_profile *from)
{
    *to = *from;
    to->lps = copy_rows(from->lps, from->lp_count, sizeof(*from->lps));
    to->ram = copy_rows(from->ram, from->ram_count, sizeof(*from->ram));
    to->cmrs = copy_rows(from->cmrs, from->cmr_count, sizeof(*from->cmrs));
    to->cpuid = copy_rows(from->cpuid, from->cpuid_count, sizeof(*from->cpuid));
    to->msrs = copy_rows(from->msrs, from->msr_count, sizeof(*from->msrs));
    return to->lps && to->ram && to->cmrs && to->cpuid && to->msrs;
}

void profile_release(struct cpu_profile *profile)
{
    free((void *)profile->lps);
    free((void *)profile->ram);
    free((void *)profile->cmrs);
    free((void *)profile->cpuid);
    free((void *)profile->msrs);
}

static enum tdxsim_result adopt_topology(struct machine *machine, struct tdxsim_error *error)
{
    const struct cpu_profile *profile = &machine->profile;
    uint64_t packages = 0;

    for (size_t i = 0; i < profile->lp_count; i++) {
        const struct cpu_profile_lp *lp = &profile->lps[i];

        if (lp->package >= CPU_MAX_PACKAGES)
            return BAD_PROFILE("LP %zu is in package %" PRIu32 ", and the last possible is %d", i,
                               lp->package, CPU_MAX_PACKAGES - 1);
        for (size_t other = 0; other < i; other++) {
            if (profile->lps[other].x2apic_id == lp->x2apic_id)
                return BAD_PROFILE("LPs %zu and %zu both have x2APIC ID %" PRIu32, other, i,
                                   lp->x2apic_id);
        }
        packages |= BIT(lp->package);
    }
    machine->lp_count = profile->lp_count;
    machine->package_count = __builtin_ctzll(~packages);
    if (packages >> machine->package_count)
        return BAD_PROFILE("package %u has no LP, but a later one does", machine->package_count);
    return TDXSIM_OK;
}

static enum tdxsim_result adopt_addresses(struct machine *machine, struct tdxsim_error *error)
{
    const struct cpu_profile *profile = &machine->profile;
    uint32_t sizes = profile_cpuid(profile, CPUID_ADDRESS_SIZES, 0).eax;
    uint64_t split = profile_msr(profile, MSR_MKTME_KEYID_PARTITIONING);
    uint64_t shared = field_get(split, KEYID_PARTITIONING_SHARED);
    uint64_t private = field_get(split, KEYID_PARTITIONING_PRIVATE);
    unsigned keyid_bits =
        field_get(profile_msr(profile, MSR_TME_ACTIVATE), TME_ACTIVATE_KEYID_BITS);

    machine->address_bits = field_get(sizes, BITS(7, 0));
    machine->linear_bits = field_get(sizes, BITS(15, 8)) == 57 ? 57 : 48;
    if (machine->address_bits < MIN_ADDRESS_BITS || machine->address_bits > MAX_ADDRESS_BITS)
        return BAD_PROFILE("CPUID leaf 0x80000008 gives %u physical address bits, not %d to %d",
                           machine->address_bits, MIN_ADDRESS_BITS, MAX_ADDRESS_BITS);
    if (shared + private >= BIT(keyid_bits))
        return BAD_PROFILE("MSR 0x87 gives %" PRIu64 " shared and %" PRIu64 " private KeyIDs, "
                           "which with KeyID 0 do not fit the %u KeyID bits of MSR 0x982",
                           shared, private, keyid_bits);
    machine->keyid_shift = machine->address_bits - keyid_bits;
    machine->address_mask = BIT(machine->keyid_shift) - 1;
    machine->first_private_keyid = shared + 1;
    machine->keyid_count = shared + private + 1;
    return TDXSIM_OK;
}

static enum tdxsim_result adopt_seamrr(struct machine *machine, struct tdxsim_error *error)
{
    uint64_t usable = SEAMRR_ADDRESS & (BIT(machine->address_bits) - 1);
    uint64_t base = profile_msr(&machine->profile, MSR_SEAMRR_BASE) & usable;
    uint64_t mask = profile_msr(&machine->profile, MSR_SEAMRR_MASK);
    uint64_t size = mask & usable & -(mask & usable);

    if (!(mask & SEAMRR_MASK_VALID))
        return TDXSIM_OK;
    if (size == 0 || (~mask & machine->address_mask & -size))
        return BAD_PROFILE("the SEAMRR mask 0x%" PRIx64 " in MSR 0x1401 is not contiguous", mask);
    if (!is_aligned(base, size))
        return BAD_PROFILE("the SEAM range at 0x%" PRIx64 " is not aligned to its size, 0x%" PRIx64,
                           base, size);
    machine->seamrr = (struct tdxsim_range){base, size};
    return TDXSIM_OK;
}

static enum tdxsim_result adopt_xstate(struct machine *machine, struct tdxsim_error *error)
{
    const uint64_t known = BIT(MACHINE_XSTATE_COMPONENTS) - 1;
    const struct cpu_profile *profile = &machine->profile;
    uint64_t used = 0;

    machine->xcr0_supported = (profile_cpuid(profile, CPUID_XSTATE, 0).eax & known) | XCR0_X87;
    machine->xss_supported = profile_cpuid(profile, CPUID_XSTATE, 1).ecx & XCR0_SUPERVISOR_MASK;
    machine->components[XSTATE_AVX].size = XSTATE_AVX_BYTES;
    for (unsigned i = XSTATE_AVX + 1; i < MACHINE_XSTATE_COMPONENTS; i++) {
        struct tdxsim_cpuid leaf = profile_cpuid(profile, CPUID_XSTATE, i);

        if (!((machine->xcr0_supported | machine->xss_supported) & BIT(i)))
            continue;
        machine->components[i] =
            (struct xstate_component){leaf.eax, used, (leaf.ecx & XSTATE_ALIGNED) != 0};
        used += align_up(leaf.eax, sizeof(uint64_t));
        if (used > LP_XSTATE_BYTES)
            return BAD_PROFILE("the components above AVX in CPUID leaf 0xD take more than %d bytes",
                               LP_XSTATE_BYTES);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result check_cache(const struct cpu_profile *profile, struct tdxsim_error *error)
{
    for (uint32_t msr = MSR_WBINVDP; msr <= MSR_WBNOINVDP; msr++) {
        if (profile_msr(profile, msr) > MAX_CACHE_BLOCKS)
            return BAD_PROFILE("MSR 0x%" PRIx32 " gives the cache %" PRIu64
                               " sub-blocks, and the limit is %d",
                               msr, profile_msr(profile, msr), MAX_CACHE_BLOCKS);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result adopt_memory(struct machine *machine,
                                       const struct machine_options *options,
                                       struct tdxsim_error *error)
{
    const struct cpu_profile *profile = &machine->profile;
    uint64_t activate = profile_msr(profile, MSR_TME_ACTIVATE);
    const struct mktme_config config = {
        .ram = profile->ram,
        .ram_count = profile->ram_count,
        .packages = machine->package_count,
        .address_bits = machine->address_bits,
        .keyid_bits = machine->address_bits - machine->keyid_shift,
        .shared_keyids = machine->first_private_keyid - 1,
        .private_keyids = machine->keyid_count - machine->first_private_keyid,
        .algorithms = field_get(activate, TME_ACTIVATE_ALGORITHMS),
        .seed = options->seed,
        .tme_256 = field_get(activate, TME_ACTIVATE_POLICY) == TME_POLICY_XTS_256,
        .tme_bypass = activate & TME_ACTIVATE_BYPASS,
        .logical_integrity = profile->logical_integrity,
        .eager = options->eager,
        .partial_write_erratum = profile->partial_write_erratum,
        .dirty_lines = options->dirty_lines,
    };
    const char *problem = mktme_check_config(&config);

    if (problem)
        return BAD_PROFILE("%s", problem);
    machine->mktme = mktme_create(&config);
    return machine->mktme ? TDXSIM_OK : machine_error(error, TDXSIM_E_MEMORY, "out of memory");
}

enum tdxsim_result profile_adopt(struct machine *machine, const struct cpu_profile *profile,
                                 const struct machine_options *options, struct tdxsim_error *error)
{
    enum tdxsim_result result;

    if (profile->lp_count == 0 || profile->lp_count > CPU_MAX_LPS)
        return BAD_PROFILE("there are %zu LPs, and a platform has 1 to %d", profile->lp_count,
                           CPU_MAX_LPS);
    if (profile->cpuid_count > MAX_ROWS || profile->msr_count > MAX_ROWS ||
        profile->ram_count > MAX_ROWS || profile->cmr_count > MAX_ROWS)
        return BAD_PROFILE("a list of CPUID leaves, MSRs or ranges has more than %d entries",
                           MAX_ROWS);
    if (!copy_profile(&machine->profile, profile))
        return machine_error(error, TDXSIM_E_MEMORY, "out of memory");

    result = adopt_topology(machine, error);
    if (result == TDXSIM_OK)
        result = adopt_addresses(machine, error);
    if (result == TDXSIM_OK)
        result = adopt_seamrr(machine, error);
    if (result == TDXSIM_OK)
        result = adopt_xstate(machine, error);
    if (result == TDXSIM_OK)
        result = check_cache(profile, error);
    if (result == TDXSIM_OK)
        result = adopt_memory(machine, options, error);
    return result;
}
