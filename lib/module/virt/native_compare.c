/* TDH.SYS.LP.INIT's check that an LP is like the one that ran TDH.SYS.INIT. */
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/native.h"

/* An MSR, and where TDH.SYS.INIT left its value. Each list is in the order of Intel's checks. */
struct sampled_msr {
    uint32_t msr;
    uint32_t offset;
};

#define SAMPLE(member) offsetof(struct native_msrs, member)

static const struct sampled_msr capabilities[] = {
    {MSR_CORE_CAPABILITIES, SAMPLE(core_capabilities)},
    {MSR_ARCH_CAPABILITIES, SAMPLE(arch_capabilities)},
    {MSR_MISC_PACKAGE_CTLS, SAMPLE(misc_package_ctls)},
    {MSR_XAPIC_DISABLE_STATUS, SAMPLE(xapic_disable_status)},
};

static const struct sampled_msr configuration[] = {
    {MSR_MTRRCAP, SAMPLE(mtrrcap)},
    {MSR_SMRR_BASE, SAMPLE(smrr_base)},
    {MSR_SMRR_MASK, SAMPLE(smrr_mask)},
    {MSR_SMRR2_BASE, SAMPLE(smrr2_base)},
    {MSR_SMRR2_MASK, SAMPLE(smrr2_mask)},
    {MSR_VMX_BASIC, SAMPLE(vmx_basic)},
    {MSR_VMX_TRUE_PINBASED_CTLS, SAMPLE(vmx_true_pinbased_ctls)},
    {MSR_VMX_TRUE_PROCBASED_CTLS, SAMPLE(vmx_true_procbased_ctls)},
    {MSR_VMX_PROCBASED_CTLS2, SAMPLE(vmx_procbased_ctls2)},
    {MSR_VMX_PROCBASED_CTLS3, SAMPLE(vmx_procbased_ctls3)},
    {MSR_VMX_TRUE_EXIT_CTLS, SAMPLE(vmx_true_exit_ctls)},
    {MSR_VMX_TRUE_ENTRY_CTLS, SAMPLE(vmx_true_entry_ctls)},
    {MSR_VMX_MISC, SAMPLE(vmx_misc)},
    {MSR_VMX_EPT_VPID_CAP, SAMPLE(vmx_ept_vpid_cap)},
    {MSR_VMX_CR0_FIXED0, SAMPLE(vmx_cr0_fixed0)},
    {MSR_VMX_CR0_FIXED1, SAMPLE(vmx_cr0_fixed1)},
    {MSR_VMX_CR4_FIXED0, SAMPLE(vmx_cr4_fixed0)},
    {MSR_VMX_CR4_FIXED1, SAMPLE(vmx_cr4_fixed1)},
    {MSR_PERF_CAPABILITIES, SAMPLE(perf_capabilities)},
    {MSR_TME_CAPABILITY, SAMPLE(tme_capability)},
    {MSR_TME_ACTIVATE, SAMPLE(tme_activate)},
    {MSR_MKTME_KEYID_PARTITIONING, SAMPLE(keyid_partitioning)},
    {MSR_WBINVDP, SAMPLE(wbinvdp)},
    {MSR_WBNOINVDP, SAMPLE(wbinvdp)},
};

static tdx_status compare_msr(struct call *c, uint32_t msr, uint64_t expected)
{
    uint64_t value = hw_rdmsr(c->lp, msr);

    if (value != expected)
        return REFUSE(c, TDX_INCONSISTENT_MSR | msr,
                      "MSR {x} is {x} on this LP, but TDH.SYS.INIT saw {x}", msr, value, expected);
    return TDX_SUCCESS;
}

tdx_status native_check_tsc_adjust(struct call *c)
{
    return compare_msr(c, MSR_TSC_ADJUST, c->global->caps.msr.tsc_adjust);
}

static bool was_sampled(const struct call *c, uint32_t msr)
{
    if (msr == MSR_SMRR2_BASE || msr == MSR_SMRR2_MASK)
        return native_has_smrr2(c);
    return msr != MSR_XAPIC_DISABLE_STATUS || !c->global->caps.gnr_a0;
}

static tdx_status compare_msrs(struct call *c, const struct sampled_msr *list, size_t count)
{
    const uint8_t *samples = (const uint8_t *)&c->global->caps.msr;

    for (size_t i = 0; i < count; i++) {
        if (was_sampled(c, list[i].msr))
            TRY(compare_msr(c, list[i].msr, *(const uint64_t *)(samples + list[i].offset)));
    }
    return TDX_SUCCESS;
}

static tdx_status compare_leaf(struct call *c, unsigned row, struct tdxsim_cpuid here,
                               struct tdxsim_cpuid first)
{
    static const char *const reasons[] =
        FOR_EACH_REGISTER("CPUID({x},{d}).", " is {x} on this LP, but TDH.SYS.INIT saw {x}");
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];

    for (unsigned reg = 0; reg < CPUID_REGISTERS; reg++) {
        uint32_t value = cpuid_registers(&here)[reg];
        uint32_t expected = cpuid_registers(&first)[reg];

        if ((value ^ expected) & rule->uniform[reg]) {
            c->out->rcx = cpuid_row_id(row);
            c->out->rdx = (uint64_t)rule->uniform[EBX] << 32 | rule->uniform[EAX];
            c->out->r8 = (uint64_t)rule->uniform[EDX] << 32 | rule->uniform[ECX];
            return call_refuse(
                c, TDX_INCONSISTENT_CPUID_FIELD, reasons[reg],
                (const uint64_t[]){rule->leaf, cpuid_row_subleaf(row), value, expected});
        }
    }
    return TDX_SUCCESS;
}

static tdx_status find_package(struct call *c, uint32_t x2apic_id)
{
    uint32_t package = x2apic_id >> c->global->caps.package_shift % 32;

    if (package >= MAX_PACKAGES)
        return REFUSE(c, TDX_INVALID_PKG_ID | package,
                      "x2APIC ID {x} puts this LP in package {d}, and the module has room for {d}",
                      x2apic_id, package, MAX_PACKAGES);
    c->local->package = package;
    c->local->x2apic_id = x2apic_id;
    return TDX_SUCCESS;
}

static tdx_status compare_cpuid(struct call *c)
{
    const struct tdxsim_cpuid *first = cpuid_native(c);
    uint32_t last_base = hw_cpuid(c->lp, 0, 0).eax;
    uint32_t last_extended = hw_cpuid(c->lp, LEAF_EXTENDED, 0).eax;

    for (unsigned row = 0; row < ABI_CPUID_ROWS; row++) {
        const struct abi_cpuid_rule *rule = &abi_cpuid_rules[row];

        if (!native_has_leaf(rule->leaf, last_base, last_extended) ||
            (rule->leaf == LEAF_THERMAL && c->global->caps.gnr_a0))
            continue;

        struct tdxsim_cpuid here = hw_cpuid(c->lp, rule->leaf, rule->subleaf);
        TRY(compare_leaf(c, row, here, first[row]));
        if (rule->leaf == LEAF_TOPOLOGY_V2 && rule->subleaf == 0)
            TRY(find_package(c, here.edx));
    }
    return TDX_SUCCESS;
}

tdx_status native_compare(struct call *c)
{
    TRY(compare_msrs(c, capabilities, COUNT_OF(capabilities)));
    native_reveal_tsx(c);
    TRY(native_check_cpuid_limit(c));
    TRY(compare_cpuid(c));
    TRY(native_check_tsc_adjust(c));
    return compare_msrs(c, configuration, COUNT_OF(configuration));
}
