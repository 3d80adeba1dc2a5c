/* Look-ups in the table of CPUID rules. */
#include "module/virt/cpuid.h"
#include "module/virt/exits.h"

_Static_assert(ABI_CPUID_ROWS <= CPUID_SLOTS, "a native value for every row");
_Static_assert(ABI_CPUID_ROWS <= TD_CPUID_VALUES, "a virtual value for every row");
_Static_assert(ABI_CPUID_CONFIGS <= TDXSIM_TD_PARAMS_CPUID_SLOTS, "TD_PARAMS has room");

int virt_cpuid_row(uint32_t leaf, uint32_t subleaf)
{
    for (int row = 0; row < ABI_CPUID_ROWS; row++) {
        const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];

        if (rule->leaf == leaf &&
            (rule->subleaf == subleaf || rule->subleaf == ABI_CPUID_NO_SUBLEAF))
            return row;
    }
    return -1;
}

bool virt_cpuid_is_fixed0(uint64_t bitmap, uint32_t leaf)
{
    if (leaf <= LEAF_LAST_BASE)
        return bitmap & BIT(leaf);
    return leaf >= LEAF_EXTENDED && leaf <= LEAF_LAST_EXTENDED &&
           (bitmap & BIT(leaf - LEAF_EXTENDED + FIXED0_FIRST_EXTENDED_BIT));
}

const struct tdxsim_cpuid *cpuid_native(struct call *c)
{
    const struct native_cpuid *native =
        hw_map_ro(c->lp, global_page_hpa(c, GLOBAL_PAGE_VIRT), sizeof(*native));

    return native->values;
}

struct tdxsim_cpuid cpuid_sanitize(unsigned row, struct tdxsim_cpuid native)
{
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
    uint32_t *regs = cpuid_registers(&native);

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++)
        regs[reg] = (regs[reg] & ~rule->zero[reg]) | rule->one[reg];
    return native;
}

bool cpuid_clear_gated(unsigned row, uint64_t flags, struct tdxsim_cpuid *value)
{
    uint32_t *regs = cpuid_registers(value);
    uint32_t cleared = 0;

    for (unsigned i = 0; i < ABI_CPUID_GATES; i++) {
        const struct abi_cpuid_gate *gate = &abi_cpuid_gates[i];

        if (gate->row == row && !flags_hold(flags, gate->needs)) {
            cleared |= regs[gate->reg] & gate->bits;
            regs[gate->reg] &= ~gate->bits;
        }
    }
    return cleared != 0;
}

const struct abi_cpuid_bit *cpuid_find_bit(unsigned row, unsigned reg, uint32_t bits)
{
    for (unsigned i = 0; i < ABI_CPUID_BITS; i++) {
        const struct abi_cpuid_bit *named = &abi_cpuid_bits[i];

        if (named->row == row && named->reg == reg && named->bit == __builtin_ctz(bits))
            return named;
    }
    return NULL;
}

struct cpuid_config_entry virt_cpuid_config_entry(struct call *c, unsigned index)
{
    unsigned row = abi_cpuid_config_rows[index];
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];
    struct cpuid_config_entry entry = {rule->leaf, rule->subleaf, cpuid_native(c)[row]};
    uint32_t *regs = cpuid_registers(&entry.settable);

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++)
        regs[reg] = rule->host[reg] | (rule->allow[reg] & regs[reg]);
    return entry;
}

uint64_t virt_reset_rdx(struct call *c)
{
    unsigned row = (unsigned)virt_cpuid_row(LEAF_FEATURES, 0);

    return c->global->caps.fms & ~abi_cpuid_rules[row].zero[EAX];
}
