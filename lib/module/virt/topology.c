/* A TD's topology: leaf 0x1F as its host configured it, and the simpler leaf 0xB. */
#include "module/virt/cpuid.h"

#define LEAF_B_SUBLEAVES 3
#define MALFORMED        TDX_CPUID_LEAF_1F_FORMAT_UNRECOGNIZED

static struct tdxsim_cpuid *value_of(struct td *td, uint32_t leaf, uint32_t subleaf)
{
    return &td->tdcs->cpuid_values[virt_cpuid_row(leaf, subleaf)];
}

static uint32_t level_ecx(unsigned subleaf, enum topology_level type)
{
    return (uint32_t)field_set(subleaf, CPUID_1F_ECX_TYPE, type);
}

static tdx_status take_native_level(struct call *c, struct td *td, unsigned subleaf)
{
    unsigned row = (unsigned)virt_cpuid_row(LEAF_TOPOLOGY_V2, subleaf);

    if (!cpuid_is_zero(td->tdcs->cpuid_values[row]))
        return REFUSE(
            c, MALFORMED,
            "CPUID(0x1f,0) is zero, which asks for the CPU's own topology, so subleaf {d} "
            "must be zero too",
            subleaf);
    td->tdcs->cpuid_values[row] = cpuid_sanitize(row, cpuid_native(c)[row]);
    return TDX_SUCCESS;
}

static tdx_status check_level(struct call *c, unsigned subleaf, uint32_t ecx, unsigned below)
{
    uint64_t type = field_get(ecx, CPUID_1F_ECX_TYPE);

    if (type <= below || type >= LEVEL_TYPES || (type == LEVEL_THREAD && subleaf != 0))
        return REFUSE(c, MALFORMED,
                      "the TD's CPUID(0x1f,{d}) has level type {d}; types must rise from 1 to 5",
                      subleaf, type);
    if (field_get(ecx, CPUID_1F_ECX_LEVEL) != subleaf)
        return REFUSE(c, MALFORMED,
                      "the TD's CPUID(0x1f,{d}).ECX must echo the subleaf in bits 7:0", subleaf);
    return TDX_SUCCESS;
}

/* Leaf 0xB knows only threads and cores, so its core level spans all the levels above. */
static void finish_leaf_b(struct td *td, unsigned core_subleaf, struct tdxsim_cpuid top)
{
    top.ecx = level_ecx(core_subleaf, LEVEL_CORE);
    *value_of(td, LEAF_TOPOLOGY, core_subleaf) = top;
    for (unsigned subleaf = core_subleaf + 1; subleaf < LEAF_B_SUBLEAVES; subleaf++)
        *value_of(td, LEAF_TOPOLOGY, subleaf) =
            (struct tdxsim_cpuid){.ecx = level_ecx(subleaf, LEVEL_NONE), .edx = top.edx};
}

tdx_status cpuid_set_topology(struct call *c, struct td *td, bool may_default)
{
    bool native = may_default && cpuid_is_zero(*value_of(td, LEAF_TOPOLOGY_V2, 0));
    struct tdxsim_cpuid top = {0};
    unsigned below = LEVEL_NONE;
    bool threads = false;
    bool cores = false;

    for (unsigned subleaf = 0; subleaf < LEVEL_TYPES; subleaf++) {
        if (native)
            TRY(take_native_level(c, td, subleaf));

        struct tdxsim_cpuid level = *value_of(td, LEAF_TOPOLOGY_V2, subleaf);
        unsigned type = (unsigned)field_get(level.ecx, CPUID_1F_ECX_TYPE);
        if (type == LEVEL_NONE && !cores)
            return REFUSE(c, MALFORMED,
                          "the TD's CPUID(0x1f) ends at subleaf {d} without a level for cores",
                          subleaf);
        if (type != LEVEL_NONE) {
            TRY(check_level(c, subleaf, level.ecx, below));
            top = level;
        }
        if (type == LEVEL_THREAD)
            *value_of(td, LEAF_TOPOLOGY, 0) = level;
        threads |= type == LEVEL_THREAD;
        cores |= type == LEVEL_CORE;
        below = type;
    }
    finish_leaf_b(td, threads, top);
    return TDX_SUCCESS;
}
