/* MCHECK: the firmware that vouches for the memory configuration before any module loads. */
#include <inttypes.h>

#include "cpu/insn.h"
#include "seam/state.h"

#define REJECT(...) machine_error(error, TDXSIM_E_FORMAT, "MCHECK: " __VA_ARGS__)
#define RANGE       "0x%" PRIx64 "-0x%" PRIx64

static uint64_t shared_bytes(struct tdxsim_range a, struct tdxsim_range b)
{
    uint64_t start = max_u64(a.base, b.base);
    uint64_t end = min_u64(a.base + a.size, b.base + b.size);

    return end > start ? end - start : 0;
}

/* The ranges of RAM are known to be disjoint. */
static bool is_all_ram(const struct cpu_profile *profile, struct tdxsim_range range)
{
    uint64_t covered = 0;

    for (size_t i = 0; i < profile->ram_count; i++)
        covered += shared_bytes(profile->ram[i], range);
    return covered == range.size;
}

static enum tdxsim_result check_cmr(const struct machine *machine, size_t i,
                                    struct tdxsim_error *error)
{
    const struct tdxsim_range *cmrs = machine->profile.cmrs;
    uint64_t base = cmrs[i].base;
    uint64_t end = base + cmrs[i].size;

    if (end <= base || !is_aligned(base | end, PAGE_BYTES))
        return REJECT("CMR %zu (" RANGE ") is not one or more whole pages", i, base, end);
    if (i > 0 && base < cmrs[i - 1].base + cmrs[i - 1].size)
        return REJECT("CMR %zu (" RANGE ") overlaps the one before, or is below it", i, base, end);
    if (!is_all_ram(&machine->profile, cmrs[i]))
        return REJECT("CMR %zu (" RANGE ") is not all RAM", i, base, end);
    if (shared_bytes(cmrs[i], machine->seamrr))
        return REJECT("CMR %zu (" RANGE ") overlaps the SEAM range", i, base, end);
    return TDXSIM_OK;
}

enum tdxsim_result seam_mcheck(struct seam *seam, struct tdxsim_error *error)
{
    const struct machine *machine = seam->machine;
    const struct cpu_profile *profile = &machine->profile;
    struct hw_sysinfo *sysinfo = &seam->state.sysinfo;

    if (!is_all_ram(profile, machine->seamrr))
        return REJECT("the SEAM range (" RANGE ") is not all RAM", machine->seamrr.base,
                      machine->seamrr.base + machine->seamrr.size);
    if (profile->cmr_count == 0 || profile->cmr_count > HW_MAX_CMRS)
        return REJECT("there are %zu CMRs, and a platform has 1 to %d", profile->cmr_count,
                      HW_MAX_CMRS);
    for (size_t i = 0; i < profile->cmr_count; i++) {
        enum tdxsim_result result = check_cmr(machine, i, error);

        if (result != TDXSIM_OK)
            return result;
        sysinfo->cmrs[i] = profile->cmrs[i];
    }
    sysinfo->lp_count = machine->lp_count;
    sysinfo->package_count = machine->package_count;
    for (unsigned i = 0; i < machine->package_count; i++)
        sysinfo->package_fms[i] = cpu_cpuid(&machine->lps[0], 1, 0).eax;
    sysinfo->tdx_without_integrity = profile->logical_integrity;
    return TDXSIM_OK;
}
