/* What TDH.SYS.INIT needs of CPUID, and what it learns from it. */
#include "cpu/x86_defs.h"
#include "module/fatal.h"
#include "module/hpa.h"
#include "module/virt/cpuid.h"
#include "module/virt/native.h"

#define MIN_PERFMON_VERSION 5
#define MAX_FIXED_COUNTERS  UINT64_C(7)
#define MIN_TSC_HZ          0x2540c /* Any slower, and a TD's TSC multiplier could overflow. */
#define L3_SUBLEAF          3

#define CPUID_A_EAX_VERSION    BITS(7, 0)
#define CPUID_A_EDX_FIXED      BITS(4, 0)
#define CPUID_D_ECX_SUPERVISOR BIT(0)
#define CPUID_D_ECX_ALIGNED    BIT(1)
#define CPUID_D_ECX_XFD        BIT(2)
#define CPUID_1A_EAX_CORE_TYPE BITS(31, 24)
#define CPUID_1C_EAX_DEPTHS    BITS(7, 0)
#define CORE_TYPE_BIG          0x40

/* What one leaf leaves for a later one. */
struct survey {
    uint32_t l3_sharing; /* The highest x2APIC ID, within a package, that shares the L3 cache. */
    uint32_t perfmon_subleaves;
    unsigned level_type, level_shift; /* Of the last topology level. */
    unsigned thread_shift;
    bool saw_cores;
};

static uint64_t pair(uint32_t low, uint32_t high)
{
    return (uint64_t)high << 32 | low;
}

/* Tells the host which leaf was wrong, in which bits, and what they should have been. */
static tdx_status wrong_value(struct call *c, unsigned row, const uint32_t mask[CPUID_REGISTERS],
                              const uint32_t expected[CPUID_REGISTERS])
{
    c->out->rcx = cpuid_row_id(row);
    c->out->rdx = pair(mask[EAX], mask[EBX]);
    c->out->r8 = pair(mask[ECX], mask[EDX]);
    c->out->r9 = pair(expected[EAX], expected[EBX]);
    c->out->r10 = pair(expected[ECX], expected[EDX]);
    return TDX_INCORRECT_CPUID_VALUE;
}

#define REGISTERS(...) ((const uint32_t[CPUID_REGISTERS]){__VA_ARGS__})

static tdx_status check_required_bits(struct call *c, unsigned row, struct tdxsim_cpuid value)
{
    static const char *const reasons[] = FOR_EACH_REGISTER(
        "the module needs a CPU whose CPUID({x},{d}).", " has, in bits {x}, the value {x}");
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++) {
        uint32_t wrong = (cpuid_registers(&value)[reg] & rule->checked[reg]) ^ rule->expected[reg];

        if (!wrong)
            continue;

        const struct abi_cpuid_bit *named = cpuid_find_bit(row, reg, wrong);
        const uint64_t args[HW_NOTE_ARGS] = {rule->leaf, cpuid_row_subleaf(row), rule->checked[reg],
                                             rule->expected[reg]};
        return call_refuse(c, wrong_value(c, row, rule->checked, rule->expected),
                           named ? named->wrong_in_cpu : reasons[reg], args);
    }
    return TDX_SUCCESS;
}

static uint32_t lowest_stepping(const struct hw_sysinfo *sysinfo)
{
    uint64_t fms = sysinfo->package_fms[0];

    for (unsigned i = 1; i < sysinfo->package_count && i < HW_MAX_PACKAGES; i++)
        fms = min_u64(fms, field_set(fms, CPUID_1_EAX_STEPPING, sysinfo->package_fms[i]));
    return (uint32_t)fms;
}

static void learn_features(struct cpu_caps *caps, uint32_t subleaf, struct tdxsim_cpuid value)
{
    if (subleaf == 0) {
        caps->hle = value.ebx & CPUID_7_0_EBX_HLE;
        caps->rtm = value.ebx & CPUID_7_0_EBX_RTM;
        caps->waitpkg = value.ecx & CPUID_7_0_ECX_WAITPKG;
        caps->la57 = value.ecx & CPUID_7_0_ECX_LA57;
    } else if (subleaf == 1) {
        caps->lass = value.eax & CPUID_7_1_EAX_LASS;
        caps->lam = value.eax & CPUID_7_1_EAX_LAM;
        caps->perfmon_ext_leaf = value.eax & CPUID_7_1_EAX_PERFMON_EXT;
    } else {
        caps->ddpd = value.edx & CPUID_7_2_EDX_DDPD;
    }
}

static tdx_status learn_perfmon(struct call *c, unsigned row, struct tdxsim_cpuid value)
{
    uint64_t version = field_get(value.eax, CPUID_A_EAX_VERSION);
    uint64_t counters = (BIT(field_get(value.edx, CPUID_A_EDX_FIXED)) - 1) | value.ecx;

    if (version < MIN_PERFMON_VERSION)
        return REFUSE(c, wrong_value(c, row, REGISTERS(0xf), REGISTERS(MIN_PERFMON_VERSION)),
                      "CPUID(0xa) gives perfmon version {d}, and the module needs {d} or later",
                      version, MIN_PERFMON_VERSION);
    if (counters >= BIT(MAX_FIXED_COUNTERS))
        return REFUSE(c,
                      wrong_value(c, row, REGISTERS(0, 0, UINT32_MAX, CPUID_A_EDX_FIXED),
                                  REGISTERS(0, 0, BIT(MAX_FIXED_COUNTERS) - 1, MAX_FIXED_COUNTERS)),
                      "CPUID(0xa) gives fixed counters {x}, and the module can switch only {d}",
                      counters, MAX_FIXED_COUNTERS);
    c->global->caps.fixed_counters = (uint32_t)counters;
    return TDX_SUCCESS;
}

static tdx_status learn_perfmon_ext(struct call *c, struct survey *survey, unsigned row,
                                    struct tdxsim_cpuid *value)
{
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    if (!c->global->caps.perfmon_ext_leaf)
        *value = (struct tdxsim_cpuid){0};
    else if (subleaf == 0)
        survey->perfmon_subleaves = value->eax;
    else if (!(survey->perfmon_subleaves & BIT(subleaf)) && !cpuid_is_zero(*value))
        return REFUSE(
            c, wrong_value(c, row, REGISTERS(~0U, ~0U, ~0U, ~0U), REGISTERS(0)),
            "CPUID(0x23,{d}) is not zero, although CPUID(0x23,0).EAX says that it does not exist",
            subleaf);
    return TDX_SUCCESS;
}

static void learn_xsave(struct call *c, uint32_t subleaf, struct tdxsim_cpuid value)
{
    struct cpu_caps *caps = &c->global->caps;

    if (subleaf == 0) {
        caps->xcr0_supported = value.eax & XCR0_USER_MASK;
        caps->xfd_components = 0;
        caps->xsave_aligned = 0;
        return;
    }
    if (subleaf == 1) {
        caps->xss_supported = value.ecx & XCR0_SUPERVISOR_MASK;
        caps->xfd = value.eax & CPUID_D_1_EAX_XFD;
        return;
    }

    caps->xsave_size[subleaf] = value.eax;
    if (value.ecx & CPUID_D_ECX_ALIGNED)
        caps->xsave_aligned |= BIT(subleaf);
    if (caps->xfd && (value.ecx & CPUID_D_ECX_XFD))
        caps->xfd_components |= BIT(subleaf);
    if (value.ecx & CPUID_D_ECX_SUPERVISOR)
        module_require(c, !(caps->xcr0_supported & BIT(subleaf)), 60,
                       "CPUID(0xd) calls a component of XCR0 supervisor state");
    else
        module_require(c, !(caps->xss_supported & BIT(subleaf)), 61,
                       "CPUID(0xd) calls a component of IA32_XSS user state");
}

static tdx_status learn_tsc(struct call *c, struct tdxsim_cpuid value)
{
    if (value.ebx == 0)
        return REFUSE(c, TDX_CPUID_LEAF_NOT_SUPPORTED | LEAF_TSC,
                      "CPUID(0x15).EBX is zero, so the frequency of the TSC is unknown");
    if (value.eax == 0) {
        /* Intel's module divides without looking. */
        fatal_exception(c->lp, VECTOR_DE);
        hw_shutdown(c->lp);
    }
    c->global->caps.tsc_hz = (uint64_t)value.ecx * value.ebx / value.eax;
    module_require(c, c->global->caps.tsc_hz >= MIN_TSC_HZ, 63, "CPUID(0x15) gives too slow a TSC");
    return TDX_SUCCESS;
}

static void learn_lbr(struct call *c, struct tdxsim_cpuid value)
{
    uint32_t depths = value.eax & CPUID_1C_EAX_DEPTHS;

    module_require(c, depths != 0, 114, "CPUID(0x1c) offers no depth for last branch records");
    c->global->caps.max_lbr_depth = 8 * (32 - (uint32_t)__builtin_clz(depths));
}

/* The level below the first empty one spans a package. */
static tdx_status learn_package(struct call *c, const struct survey *survey)
{
    unsigned shift = survey->level_shift;

    c->global->caps.package_shift = shift;
    module_require(c, shift >= survey->thread_shift, 297,
                   "CPUID(0x1f) makes a package smaller than a core");
    if (shift == 0 || survey->l3_sharing >> (shift - 1) != 1)
        return REFUSE(c, TDX_INVALID_WBINVD_SCOPE,
                      "the L3 cache must span one package, but CPUID(4,3) shares it among {d} "
                      "x2APIC IDs and CPUID(0x1f) gives a package {d}",
                      survey->l3_sharing + 1, BIT(shift));
    return TDX_SUCCESS;
}

static tdx_status learn_topology(struct call *c, struct survey *survey, uint32_t subleaf,
                                 struct tdxsim_cpuid value)
{
    unsigned below = survey->level_type;
    unsigned type = (unsigned)field_get(value.ecx, CPUID_1F_ECX_TYPE);

    survey->level_type = type;
    if (field_get(value.ecx, CPUID_1F_ECX_LEVEL) != subleaf)
        return REFUSE(c, TDX_CPUID_LEAF_1F_FORMAT_UNRECOGNIZED,
                      "CPUID(0x1f,{d}).ECX does not echo the subleaf", subleaf);
    if (type == LEVEL_NONE) {
        if (!survey->saw_cores)
            return REFUSE(c, TDX_CPUID_LEAF_NOT_SUPPORTED | OPERAND_RAX,
                          "CPUID(0x1f) ends at subleaf {d} without a level for cores", subleaf);
        return below == LEVEL_NONE ? TDX_SUCCESS : learn_package(c, survey);
    }
    if (type <= below || type >= LEVEL_TYPES)
        return REFUSE(c, TDX_CPUID_LEAF_1F_FORMAT_UNRECOGNIZED,
                      "CPUID(0x1f,{d}) has level type {d}, which cannot follow type {d}", subleaf,
                      type, below);

    survey->level_shift = (unsigned)field_get(value.eax, CPUID_1F_EAX_SHIFT);
    if (type == LEVEL_THREAD)
        survey->thread_shift = survey->level_shift;
    survey->saw_cores |= type == LEVEL_CORE;
    return TDX_SUCCESS;
}

static tdx_status learn_widths(struct call *c, unsigned row, struct tdxsim_cpuid value)
{
    struct cpu_caps *caps = &c->global->caps;
    uint32_t linear = caps->la57 ? 57 : 48;

    caps->max_pa = (uint32_t)field_get(value.eax, CPUID_80000008_EAX_PHYSICAL);
    module_require(c, caps->max_pa <= HPA_WIDTH, 299, "physical addresses are over 52 bits wide");
    if (field_get(value.eax, CPUID_80000008_EAX_LINEAR) != linear)
        return REFUSE(
            c, wrong_value(c, row, REGISTERS(CPUID_80000008_EAX_LINEAR), REGISTERS(linear << 8)),
            "CPUID(0x80000008) gives linear addresses {d} bits, but CPUID(7,0).ECX bit 16 (LA57) "
            "implies {d}",
            field_get(value.eax, CPUID_80000008_EAX_LINEAR), linear);
    return TDX_SUCCESS;
}

static tdx_status learn(struct call *c, struct survey *survey, unsigned row,
                        struct tdxsim_cpuid *value)
{
    struct cpu_caps *caps = &c->global->caps;
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    switch (abi_cpuid_rules[row].leaf) {
    case LEAF_FEATURES:
        caps->fms = lowest_stepping(c->hw->sysinfo);
        value->eax = caps->fms;
        break;
    case LEAF_CACHES:
        if (subleaf == L3_SUBLEAF)
            survey->l3_sharing = (uint32_t)field_get(value->eax, CPUID_4_EAX_SHARING);
        break;
    case LEAF_MORE_FEATURES:
        learn_features(caps, subleaf, *value);
        break;
    case LEAF_PERFMON:
        return learn_perfmon(c, row, *value);
    case LEAF_XSAVE:
        learn_xsave(c, subleaf, *value);
        break;
    case LEAF_TSC:
        return learn_tsc(c, *value);
    case LEAF_NATIVE_MODEL:
        caps->big_core = field_get(value->eax, CPUID_1A_EAX_CORE_TYPE) == CORE_TYPE_BIG;
        break;
    case LEAF_LBR:
        learn_lbr(c, *value);
        break;
    case LEAF_TOPOLOGY_V2:
        return learn_topology(c, survey, subleaf, *value);
    case LEAF_PERFMON_EXT:
        return learn_perfmon_ext(c, survey, row, value);
    case LEAF_ADDRESS_WIDTHS:
        return learn_widths(c, row, *value);
    default:
        break;
    }
    return TDX_SUCCESS;
}

static tdx_status require_leaf(struct call *c, uint32_t last, uint32_t needed)
{
    if (last < needed)
        return REFUSE(c, TDX_CPUID_LEAF_NOT_SUPPORTED | needed,
                      "CPUID ends at leaf {x}, and the module needs leaf {x}", last, needed);
    return TDX_SUCCESS;
}

tdx_status native_survey_cpuid(struct call *c)
{
    struct native_cpuid *native = global_page(c, GLOBAL_PAGE_VIRT, sizeof(*native));
    uint32_t last_base = hw_cpuid(c->lp, 0, 0).eax;
    uint32_t last_extended = hw_cpuid(c->lp, LEAF_EXTENDED, 0).eax;
    bool gnr_a0 = c->global->caps.gnr_a0;
    struct survey survey = {0};

    TRY(require_leaf(c, last_base, LEAF_TOPOLOGY_V2));
    TRY(require_leaf(c, last_extended, LEAF_LAST_EXTENDED));
    for (unsigned row = 0; row < ABI_CPUID_ROWS; row++) {
        const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
        struct tdxsim_cpuid value = {0};

        if (gnr_a0 && rule->leaf == LEAF_THERMAL)
            continue;
        if (native_has_leaf(rule->leaf, last_base, last_extended))
            value = hw_cpuid(c->lp, rule->leaf, rule->subleaf);
        if (!(gnr_a0 && rule->leaf == LEAF_MORE_FEATURES && rule->subleaf == 2))
            TRY(check_required_bits(c, row, value));
        TRY(learn(c, &survey, row, &value));
        native->values[row] = value;
    }
    return TDX_SUCCESS;
}
