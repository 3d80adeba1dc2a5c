/* A new TD's CPUID values, from the CPU's own and from what TD_PARAMS asks for. */
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/setup.h"

#define BAD_CONFIG (TDX_OPERAND_INVALID | OPERAND_CPUID_CONFIG)

/* Tells the host which leaf it got wrong. */
static tdx_status bad_leaf(struct call *c, unsigned row)
{
    c->out->rcx = cpuid_row_id(row);
    return BAD_CONFIG;
}

static tdx_status apply_config(struct call *c, unsigned row, struct tdxsim_cpuid config,
                               struct tdxsim_cpuid *value)
{
    static const char *const reasons[] = FOR_EACH_REGISTER(
        "TD_PARAMS sets, in CPUID({x},{d}).", ", bits {x} that a host cannot configure");
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
    uint32_t *regs = cpuid_registers(value);

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++) {
        uint32_t asked = cpuid_registers(&config)[reg];
        uint32_t forbidden = asked & ~(rule->host[reg] | rule->allow[reg]);

        if (forbidden) {
            const struct abi_cpuid_bit *named = cpuid_find_bit(row, reg, forbidden);
            const uint64_t args[HW_NOTE_ARGS] = {rule->leaf, cpuid_row_subleaf(row), forbidden};

            return call_refuse(c, bad_leaf(c, row), named ? named->not_settable : reasons[reg],
                               args);
        }
        regs[reg] = (regs[reg] & ~rule->host[reg]) | (asked & rule->host[reg]);
        regs[reg] &= asked | ~rule->allow[reg];
    }
    return TDX_SUCCESS;
}

static tdx_status settle_fms(struct call *c, const struct td *td, unsigned row, uint32_t *fms)
{
    uint32_t native = c->global->caps.fms;

    if (*fms == 0) {
        *fms = native;
    } else if (td->tdcs->attributes & TDXSIM_ATTR_MIGRATABLE) {
        if (!cpuid_fms_allowed(c, *fms))
            return REFUSE(c, bad_leaf(c, row),
                          "CPUID(1).EAX is {x} in TD_PARAMS, which is neither this CPU ({x}) nor "
                          "an older one in ALLOWED_FMS",
                          *fms, native);
    } else if (*fms != native) {
        return REFUSE(c, bad_leaf(c, row),
                      "CPUID(1).EAX is {x} in TD_PARAMS; unless the TD is migratable it must be 0 "
                      "or {x}",
                      *fms, native);
    }
    return TDX_SUCCESS;
}

static tdx_status settle_features(struct call *c, const struct td *td, unsigned row,
                                  struct tdxsim_cpuid *value)
{
    uint64_t attributes = td->tdcs->attributes;

    if (abi_cpuid_rules[row].subleaf == 1)
        cpuid_put(&value->eax, CPUID_7_1_EAX_LASS, field_get(attributes, TDXSIM_ATTR_LASS));
    if (abi_cpuid_rules[row].subleaf != 0)
        return TDX_SUCCESS;

    bool hle = value->ebx & CPUID_7_0_EBX_HLE;
    if (hle != ((value->ebx & CPUID_7_0_EBX_RTM) != 0))
        return REFUSE(c, bad_leaf(c, row),
                      "CPUID(7,0).EBX must have both HLE (bit 4) and RTM (bit 11), or neither");
    if (hle && !(c->global->caps.msr.arch_capabilities & ARCH_CAPABILITIES_TSX_CTRL))
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_ARCH_CAPABILITIES,
                      "a TD cannot have TSX on a CPU without IA32_TSX_CTRL");
    value->ecx &= ~CPUID_7_0_ECX_KL;
    cpuid_put(&value->ecx, CPUID_7_0_ECX_PKS, field_get(attributes, TDXSIM_ATTR_PKS));
    return TDX_SUCCESS;
}

static void settle_xsave(struct call *c, const struct td *td, uint32_t subleaf,
                         struct tdxsim_cpuid *value)
{
    if (subleaf == 0)
        value->ecx = virt_xsave_size(c, td->tdcs->xfam);
    if (subleaf == 1 && !(c->global->caps.xfd_components & td->tdcs->xfam))
        value->eax &= ~CPUID_D_1_EAX_XFD;
}

static void settle_perfmon_ext(struct td *td, uint32_t subleaf, struct tdxsim_cpuid *value)
{
    if (subleaf == 0)
        td->tdcs->perfmon_ext_subleaves_bitmap = value->eax;
    else if (!(td->tdcs->perfmon_ext_subleaves_bitmap & BIT(subleaf)))
        *value = (struct tdxsim_cpuid){0};
}

static tdx_status settle_widths(struct call *c, struct td *td, uint32_t *eax)
{
    struct tdcs *tdcs = td->tdcs;
    uint64_t native = c->global->caps.max_pa;
    uint64_t widest = min_u64(native, tdcs->gpaw ? 52 : 48);
    uint64_t physical = field_get(*eax, CPUID_80000008_EAX_PHYSICAL);
    bool has_guest_width = tdcs->config_flags & TDXSIM_CONFIG_MAXGPA_VIRT;

    if (!(tdcs->config_flags & TDXSIM_CONFIG_MAXPA_VIRT))
        physical = native;
    else if (physical == 0)
        physical = widest;
    else if (physical < VIRT_MIN_MAXPA || physical > widest)
        return REFUSE(c, BAD_CONFIG,
                      "CPUID(0x80000008) has {d} physical address bits in TD_PARAMS; with this CPU "
                      "and GPAW it must have 0, or {d} to {d}",
                      physical, VIRT_MIN_MAXPA, widest);

    cpuid_put(eax, CPUID_80000008_EAX_PHYSICAL, physical);
    cpuid_put(eax, CPUID_80000008_EAX_LINEAR, td_has_flag(td, FLAG_LA57) ? 57 : 48);
    cpuid_put(eax, CPUID_80000008_EAX_GUEST, has_guest_width ? widest : 0);
    tdcs->virt_maxpa = (uint8_t)(has_guest_width ? widest : physical);
    return TDX_SUCCESS;
}

/* What the table of rules cannot say. */
static tdx_status settle(struct call *c, struct td *td, unsigned row, struct tdxsim_cpuid *value)
{
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    switch (abi_cpuid_rules[row].leaf) {
    case LEAF_FEATURES:
        return settle_fms(c, td, row, &value->eax);
    case LEAF_CACHES:
        if (subleaf < TD_CPUID4_SUBLEAVES)
            td->tdcs->cpuid4_native_values[subleaf] = cpuid_sanitize(row, cpuid_native(c)[row]);
        break;
    case LEAF_MORE_FEATURES:
        return settle_features(c, td, row, value);
    case LEAF_XSAVE:
        settle_xsave(c, td, subleaf, value);
        break;
    case LEAF_TSC:
        /* The table fixes the crystal at 25 MHz, and the denominator at 1. */
        value->ebx = td->tdcs->tsc_frequency;
        break;
    case LEAF_PERFMON_EXT:
        settle_perfmon_ext(td, subleaf, value);
        break;
    case LEAF_ADDRESS_WIDTHS:
        return settle_widths(c, td, &value->eax);
    default:
        break;
    }
    return TDX_SUCCESS;
}

tdx_status virt_set_cpuid(struct call *c, struct td *td, const struct tdxsim_cpuid *config)
{
    const struct tdxsim_cpuid *native = cpuid_native(c);
    struct tdcs *tdcs = td->tdcs;

    tdcs->cpuid_fixed0_bitmap = ABI_CPUID_FIXED0_BITMAP;
    tdcs->cpuid_flags |= FLAGS_ALWAYS_ADVERTISED;
    for (unsigned row = 0; row < ABI_CPUID_ROWS; row++) {
        const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
        struct tdxsim_cpuid value = cpuid_sanitize(row, native[row]);
        uint64_t flags = virt_flags(c, td); /* Earlier rows add to them. */

        if (rule->config >= 0)
            TRY(apply_config(c, row, config[rule->config], &value));
        cpuid_clear_gated(row, flags, &value);
        if (flags_hold(flags, rule->needs))
            TRY(settle(c, td, row, &value));
        else
            value = (struct tdxsim_cpuid){0};

        cpuid_record_flags(td, row, value, ~FLAGS_ALWAYS_ADVERTISED);
        tdcs->cpuid_values[row] = value;
        tdcs->cpuid_valid[row] = true;
    }
    return cpuid_set_topology(c, td, true);
}
