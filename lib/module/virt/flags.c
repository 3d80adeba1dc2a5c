/* The flags that sum up a TD's features, and how #VE reduction changes them. */
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/msr_bits.h"

#define XFAM_FLAGS_SHIFT 32
_Static_assert(FLAG_XFAM_AVX == XCR0_AVX << XFAM_FLAGS_SHIFT, "XFAM is the upper half");

/* FEATURE_PARAVIRT_CTLS. Under REDUCE_VE a feature is hidden unless the guest will emulate it. */
#define PARAVIRT_CORE_CAPABILITIES BIT(0)
#define PARAVIRT_DCA               BIT(1)
#define PARAVIRT_EST               BIT(2)
#define PARAVIRT_MCA               BIT(3)
#define PARAVIRT_MTRR              BIT(4)
#define PARAVIRT_PCONFIG           BIT(5)
#define PARAVIRT_RDT_A             BIT(6)
#define PARAVIRT_RDT_M             BIT(7)
#define PARAVIRT_ACPI              BIT(8)
#define PARAVIRT_TM2               BIT(9)
#define PARAVIRT_TME               BIT(10)
#define PARAVIRT_TSC_DEADLINE      BIT(11)

/* Where in CPUID each flag of the TDCS comes from. */
static const struct flag_source {
    uint64_t flag;
    uint8_t leaf, subleaf, reg, bit;
    uint16_t paravirt; /* 0 for a flag that never changes. */
} sources[] = {
    {FLAG_MONITOR, 1, 0, ECX, 3},
    {FLAG_EST, 1, 0, ECX, 7, PARAVIRT_EST},
    {FLAG_TM2, 1, 0, ECX, 8, PARAVIRT_TM2},
    {FLAG_XTPR, 1, 0, ECX, 14},
    {FLAG_DCA, 1, 0, ECX, 18, PARAVIRT_DCA},
    {FLAG_TSC_DEADLINE, 1, 0, ECX, 24, PARAVIRT_TSC_DEADLINE},
    {FLAG_MCE, 1, 0, EDX, 7, PARAVIRT_MCA},
    {FLAG_MTRR, 1, 0, EDX, 12, PARAVIRT_MTRR},
    {FLAG_MCA, 1, 0, EDX, 14, PARAVIRT_MCA},
    {FLAG_ACPI, 1, 0, EDX, 22, PARAVIRT_ACPI},
    {FLAG_TSX, 7, 0, EBX, 4},
    {FLAG_RDT_M, 7, 0, EBX, 12, PARAVIRT_RDT_M},
    {FLAG_RDT_A, 7, 0, EBX, 15, PARAVIRT_RDT_A},
    {FLAG_WAITPKG, 7, 0, ECX, 5},
    {FLAG_TME, 7, 0, ECX, 13, PARAVIRT_TME},
    {FLAG_LA57, 7, 0, ECX, 16},
    {FLAG_PCONFIG, 7, 0, EDX, 18, PARAVIRT_PCONFIG},
    {FLAG_CORE_CAPABILITIES, 7, 0, EDX, 30, PARAVIRT_CORE_CAPABILITIES},
    {FLAG_PERFMON_EXT_LEAF, 7, 1, EAX, 8},
    {FLAG_DDPD, 7, 2, EDX, 3},
    {FLAG_XFD, 0xd, 1, EAX, 4},
};

static bool is_in_row(const struct flag_source *source, unsigned row)
{
    return source->leaf == abi_cpuid_rules[row].leaf && source->subleaf == cpuid_row_subleaf(row);
}

static bool is_configured(const struct flag_source *source, struct tdxsim_cpuid value)
{
    return cpuid_registers(&value)[source->reg] & BIT(source->bit);
}

static uint64_t with_flag(uint64_t flags, uint64_t flag, bool set)
{
    return set ? flags | flag : flags & ~flag;
}

void cpuid_record_flags(struct td *td, unsigned row, struct tdxsim_cpuid value, uint64_t which)
{
    uint64_t flags = td->tdcs->cpuid_flags;

    for (size_t i = 0; i < COUNT_OF(sources); i++) {
        if (is_in_row(&sources[i], row) && (sources[i].flag & which))
            flags = with_flag(flags, sources[i].flag, is_configured(&sources[i], value));
    }
    td->tdcs->cpuid_flags = flags;
}

void cpuid_show_flags(const struct td *td, unsigned row, struct tdxsim_cpuid *value)
{
    for (size_t i = 0; i < COUNT_OF(sources); i++) {
        const struct flag_source *source = &sources[i];

        if (source->paravirt && is_in_row(source, row))
            cpuid_put(&cpuid_registers(value)[source->reg], BIT(source->bit),
                      td_has_flag(td, source->flag));
    }
}

void virt_update_cpuid_flags(struct td *td)
{
    struct tdcs *tdcs = td->tdcs;
    bool reduce_ve = tdcs->td_ctls & TD_CTLS_REDUCE_VE;
    uint64_t emulated = tdcs->feature_paravirt_ctls;
    uint64_t flags = tdcs->cpuid_flags;

    for (size_t i = 0; i < COUNT_OF(sources); i++) {
        const struct flag_source *source = &sources[i];

        if (!source->paravirt)
            continue;

        int row = virt_cpuid_row(source->leaf, source->subleaf);
        bool configured = is_configured(source, tdcs->cpuid_values[row]);
        bool seen = reduce_ve ? configured && (emulated & source->paravirt)
                              : configured || (source->flag & FLAGS_ALWAYS_ADVERTISED);
        flags = with_flag(flags, source->flag, seen);
    }
    tdcs->cpuid_flags = flags;
}

uint64_t virt_flags(const struct call *c, const struct td *td)
{
    const struct tdcs *tdcs = td->tdcs;
    uint64_t controls = tdcs->td_ctls;
    uint64_t flags = tdcs->cpuid_flags | tdcs->xfam << XFAM_FLAGS_SHIFT;

    flags = with_flag(flags, FLAG_PERFMON, tdcs->attributes & TDXSIM_ATTR_PERFMON);
    flags = with_flag(flags, FLAG_PKS, tdcs->attributes & TDXSIM_ATTR_PKS);
    flags = with_flag(flags, FLAG_NOT_MIGRATABLE, !(tdcs->attributes & TDXSIM_ATTR_MIGRATABLE));
    flags = with_flag(flags, FLAG_UNFILTERED, tdcs->event_filters_num == 0);
    flags = with_flag(flags, FLAG_PERF_METRICS,
                      c->global->caps.msr.perf_capabilities & PERF_CAPABILITIES_METRICS);
    flags = with_flag(flags, FLAG_FULL_VE, !(controls & TD_CTLS_REDUCE_VE));
    flags = with_flag(flags, FLAG_NO_TOPOLOGY, !(controls & TD_CTLS_ENUM_TOPOLOGY));
    flags = with_flag(flags, FLAG_NO_CPUID2, !(controls & TD_CTLS_VIRT_CPUID2));
    return flags & ~FLAG_NEVER;
}
