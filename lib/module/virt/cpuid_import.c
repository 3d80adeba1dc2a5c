/* An imported TD's CPUID values: this platform must be able to keep every promise in them. */
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/setup.h"

/* The other flags are left as they are until the guest next writes TD_CTLS, as Intel's module does.
 */
#define FLAGS_SET_ON_IMPORT                                                                        \
    (FLAG_MONITOR | FLAG_DCA | FLAG_TSC_DEADLINE | FLAG_XTPR | FLAG_TSX | FLAG_WAITPKG |           \
     FLAG_TME | FLAG_LA57 | FLAG_PCONFIG | FLAG_PERFMON_EXT_LEAF | FLAG_DDPD | FLAG_XFD)

void virt_import_begin(struct td *td)
{
    /* The source may predate leaf 0x23, which is all zero for a migratable TD anyway. */
    for (unsigned row = 0; row < ABI_CPUID_ROWS; row++)
        td->tdcs->cpuid_valid[row] = abi_cpuid_rules[row].leaf == LEAF_PERFMON_EXT;
    td->tdcs->cpuid_flags |= FLAGS_ALWAYS_ADVERTISED;
}

static tdx_status check_rule(struct call *c, const struct td *td, unsigned row,
                             struct tdxsim_cpuid value, tdx_status refusal)
{
    static const char *const reasons[] = FOR_EACH_REGISTER(
        "the imported CPUID({x},{d}).", " is {x}, and this platform cannot offer its bits {x}");
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
    struct tdxsim_cpuid native = cpuid_native(c)[row];
    uint64_t flags = virt_flags(c, td) & ~(FLAG_PERFMON | FLAG_NOT_MIGRATABLE);

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++) {
        uint32_t bits = cpuid_registers(&value)[reg];
        uint32_t lacking = rule->allow[reg] & ~cpuid_registers(&native)[reg];
        uint32_t wrong = (bits & (rule->zero[reg] | lacking)) | (~bits & rule->one[reg]);

        if (wrong)
            return call_refuse(c, refusal, reasons[reg],
                               (const uint64_t[]){rule->leaf, cpuid_row_subleaf(row), bits, wrong});
    }
    if (cpuid_clear_gated(row, flags, &value) ||
        (!flags_hold(flags, rule->needs) && !cpuid_is_zero(value)))
        return REFUSE(c, refusal, "the imported CPUID({x},{d}) shows a feature that the TD lacks",
                      rule->leaf, cpuid_row_subleaf(row));
    return TDX_SUCCESS;
}

static bool matches_native(struct call *c, unsigned row, struct tdxsim_cpuid value)
{
    struct tdxsim_cpuid native = cpuid_sanitize(row, cpuid_native(c)[row]);

    return value.eax == native.eax && value.ebx == native.ebx && value.ecx == native.ecx &&
           value.edx == native.edx;
}

static bool follows(uint64_t value, uint64_t bit, uint64_t source, uint64_t source_bit)
{
    return !(value & bit) == !(source & source_bit);
}

static bool features_fit(const struct call *c, const struct td *td, uint32_t subleaf,
                         struct tdxsim_cpuid value)
{
    uint64_t attributes = td->tdcs->attributes;
    bool can_control_tsx = c->global->caps.msr.arch_capabilities & ARCH_CAPABILITIES_TSX_CTRL;

    if (subleaf == 0)
        return follows(value.ebx, CPUID_7_0_EBX_HLE, value.ebx, CPUID_7_0_EBX_RTM) &&
               (can_control_tsx || !(value.ebx & CPUID_7_0_EBX_HLE)) &&
               follows(value.ecx, CPUID_7_0_ECX_PKS, attributes, TDXSIM_ATTR_PKS) &&
               !(value.ecx & CPUID_7_0_ECX_KL);
    return subleaf != 1 || follows(value.eax, CPUID_7_1_EAX_LASS, attributes, TDXSIM_ATTR_LASS);
}

static bool xsave_fits(struct call *c, const struct td *td, uint32_t subleaf,
                       struct tdxsim_cpuid value)
{
    if (subleaf == 0)
        return value.ecx == virt_xsave_size(c, td->tdcs->xfam);
    return subleaf != 1 || c->global->caps.xfd || !(value.eax & CPUID_D_1_EAX_XFD);
}

/* The width that bounds the TD's GPAs. */
static uint64_t guest_width(const struct tdcs *tdcs, uint32_t eax)
{
    bool own_field = tdcs->config_flags & TDXSIM_CONFIG_MAXGPA_VIRT;

    return field_get(eax, own_field ? CPUID_80000008_EAX_GUEST : CPUID_80000008_EAX_PHYSICAL);
}

static bool widths_fit(const struct call *c, const struct tdcs *tdcs, uint32_t eax)
{
    uint64_t widest = min_u64(c->global->caps.max_pa, field_get(eax, CPUID_80000008_EAX_PHYSICAL));

    if (tdcs->config_flags & TDXSIM_CONFIG_MAXGPA_VIRT)
        widest = min_u64(widest, tdcs->gpaw ? 52 : 48);
    return guest_width(tdcs, eax) >= VIRT_MIN_MAXPA && guest_width(tdcs, eax) <= widest;
}

/* What the table of rules cannot say. */
static bool fits(struct call *c, const struct td *td, unsigned row, struct tdxsim_cpuid value)
{
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    switch (abi_cpuid_rules[row].leaf) {
    case LEAF_FEATURES:
        return cpuid_fms_allowed(c, value.eax);
    case LEAF_MONITOR:
        return !td_has_flag(td, FLAG_MONITOR) || matches_native(c, row, value);
    case LEAF_MORE_FEATURES:
        return features_fit(c, td, subleaf, value);
    case LEAF_XSAVE:
        return xsave_fits(c, td, subleaf, value);
    case LEAF_TSC:
        return value.ebx == td->tdcs->tsc_frequency;
    case LEAF_ADDRESS_WIDTHS:
        return widths_fit(c, td->tdcs, value.eax);
    default:
        return true;
    }
}

tdx_status virt_import_cpuid(struct call *c, struct td *td, uint32_t leaf, uint32_t subleaf,
                             struct tdxsim_cpuid value, tdx_status refusal)
{
    struct tdcs *tdcs = td->tdcs;
    int found = virt_cpuid_row(leaf, subleaf);

    if (found < 0) {
        if (!cpuid_is_zero(value) || !virt_cpuid_is_fixed0(ABI_CPUID_FIXED0_BITMAP, leaf))
            return REFUSE(c, refusal, "this module cannot offer the imported CPUID({x},{x})", leaf,
                          subleaf);
        return TDX_SUCCESS;
    }

    unsigned row = (unsigned)found;
    TRY(check_rule(c, td, row, value, refusal));
    if (!fits(c, td, row, value))
        return REFUSE(c, refusal,
                      "the imported CPUID({x},{d}) does not fit this CPU or the TD's other fields",
                      leaf, cpuid_row_subleaf(row));

    if (leaf == 0)
        tdcs->cpuid_last_base_leaf = value.eax;
    if (leaf == LEAF_EXTENDED)
        tdcs->cpuid_last_ext_leaf = value.eax;
    if (leaf == LEAF_ADDRESS_WIDTHS)
        tdcs->virt_maxpa = (uint8_t)guest_width(tdcs, value.eax);
    cpuid_record_flags(td, row, value, FLAGS_SET_ON_IMPORT);
    tdcs->cpuid_valid[row] = true;
    return TDX_SUCCESS;
}

static bool has_only_zero_rows(const struct td *td, uint32_t leaf)
{
    for (unsigned row = 0; row < ABI_CPUID_ROWS; row++) {
        if (abi_cpuid_rules[row].leaf == leaf && !cpuid_is_zero(td->tdcs->cpuid_values[row]))
            return false;
    }
    return virt_cpuid_row(leaf, 0) >= 0;
}

/* The source may call more leaves zero than this module does, if they came as zero. */
static tdx_status check_fixed0_bitmap(struct call *c, const struct td *td)
{
    const unsigned last_bit = FIXED0_FIRST_EXTENDED_BIT + LEAF_LAST_EXTENDED - LEAF_EXTENDED;
    uint64_t extra = td->tdcs->cpuid_fixed0_bitmap & ~ABI_CPUID_FIXED0_BITMAP;

    /* Intel's module looks up an extended leaf under the wrong number, and so refuses them all. */
    for (unsigned bit = 0; bit <= last_bit; bit++) {
        if ((extra & BIT(bit)) && !has_only_zero_rows(td, bit))
            return REFUSE(
                c, TDX_OPERAND_INVALID | OPERAND_CPUID_FIXED0_BITMAP,
                "bit {d} of the imported CPUID_FIXED0_BITMAP names a leaf that is not zero", bit);
    }
    return TDX_SUCCESS;
}

tdx_status virt_import_finish(struct call *c, struct td *td)
{
    struct tdcs *tdcs = td->tdcs;

    tdcs->config_flags = field_set(tdcs->config_flags, TDXSIM_CONFIG_GPAW, tdcs->gpaw != 0);
    tdcs->td_ctls = field_set(tdcs->td_ctls, TD_CTLS_PENDING_VE_DISABLE,
                              field_get(tdcs->attributes, TDXSIM_ATTR_SEPT_VE_DISABLE));
    TRY(check_fixed0_bitmap(c, td));
    TRY(cpuid_set_topology(c, td, false));

    virt_set_xsave_layout(c, td);
    for (unsigned subleaf = 0; subleaf < TD_CPUID4_SUBLEAVES; subleaf++) {
        if (!tdcs->cpuid4_native_valid[subleaf])
            tdcs->ve_reduction_valid = false;
    }
    virt_set_msr_bitmaps(c, td);
    return TDX_SUCCESS;
}
