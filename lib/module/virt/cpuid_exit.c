/* CPUID in a TD: the value in the TDCS, brought up to date with the VCPU's state; or #VE. */
#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/exits.h"
#include "module/vp/vcpu.h"

#define LEAF_FIRST_HYPERVISOR 0x40000000U
#define LEAF_LAST_HYPERVISOR  0x4fffffffU

/* Leaves that are left to the guest's #VE handler while the TD has any of the flags. */
static const struct {
    uint32_t first, last;
    uint64_t flags;
} paravirtual[] = {
    {0x2, 0x2, FLAG_NO_CPUID2},
    {0x6, 0x6, FLAG_FULL_VE},
    {0x9, 0x9, FLAG_FULL_VE | FLAG_DCA},
    {0xb, 0xb, FLAG_NO_TOPOLOGY},
    {0xc, 0xc, FLAG_FULL_VE},
    {0xf, 0xf, FLAG_FULL_VE | FLAG_RDT_M},
    {0x10, 0x10, FLAG_FULL_VE | FLAG_RDT_A},
    {0x16, 0x17, FLAG_FULL_VE},
    {0x1b, 0x1b, FLAG_FULL_VE | FLAG_PCONFIG},
    {0x1f, 0x1f, FLAG_NO_TOPOLOGY},
    {0x80000002, 0x80000005, FLAG_FULL_VE},
};

static bool is_paravirtual(uint32_t leaf, uint64_t flags)
{
    for (size_t i = 0; i < COUNT_OF(paravirtual); i++) {
        if (leaf >= paravirtual[i].first && leaf <= paravirtual[i].last)
            return flags & paravirtual[i].flags;
    }
    return false;
}

/* As on a CPU, a leaf past the end of its range stands for the last basic leaf. */
static uint32_t effective_leaf(const struct tdcs *tdcs, uint32_t leaf)
{
    /* Only an import sets these. */
    uint32_t last_base = tdcs->cpuid_last_base_leaf ? tdcs->cpuid_last_base_leaf : LEAF_LAST_BASE;
    uint32_t last_extended =
        tdcs->cpuid_last_ext_leaf ? tdcs->cpuid_last_ext_leaf : LEAF_LAST_EXTENDED;

    return leaf > last_extended || (leaf > last_base && leaf < LEAF_EXTENDED) ? last_base : leaf;
}

uint32_t virt_x2apic_id(struct call *c)
{
    return td_tables(c, c->td)->x2apic_ids[c->vcpu->tdvps->vcpu_index % TD_MAX_VCPUS];
}

static void update_features(struct call *c, uint64_t flags, struct tdxsim_cpuid *value)
{
    cpuid_put(&value->ebx, CPUID_1_EBX_APIC_ID,
              flags & FLAG_NO_TOPOLOGY ? c->vcpu->tdvps->vcpu_index : virt_x2apic_id(c));
    cpuid_put(&value->ecx, CPUID_1_ECX_OSXSAVE,
              field_get(hw_vmread(c->lp, VMCS_GUEST_CR4), CR4_OSXSAVE));
}

static void update_more_features(struct call *c, uint64_t flags, struct tdxsim_cpuid *value)
{
    if ((flags & FLAG_TSX) && (hw_rdmsr(c->lp, MSR_TSX_CTRL) & TSX_CTRL_CPUID_CLEAR))
        value->ebx &= ~(CPUID_7_0_EBX_HLE | CPUID_7_0_EBX_RTM);
    cpuid_put(&value->ecx, CPUID_7_0_ECX_OSPKE,
              field_get(hw_vmread(c->lp, VMCS_GUEST_CR4), CR4_PKE));
}

/* Under REDUCE_VE the caches are the real ones, and the host says only who shares them. */
static void use_native_cache(const struct tdcs *tdcs, uint32_t subleaf, struct tdxsim_cpuid *value)
{
    const uint32_t configured = CPUID_4_EAX_SHARING | CPUID_4_EAX_CORES;
    uint32_t eax = value->eax;

    *value = tdcs->cpuid4_native_values[subleaf];
    value->eax = (value->eax & ~configured) | (eax & configured);
}

static bool in_64_bit_mode(struct call *c)
{
    return (hw_vmread(c->lp, VMCS_GUEST_EFER) & EFER_LMA) &&
           (hw_vmread(c->lp, VMCS_GUEST_CS_AR) & AR_LONG);
}

static void update(struct call *c, uint64_t flags, uint32_t leaf, uint32_t subleaf,
                   struct tdxsim_cpuid *value)
{
    if (leaf == LEAF_FEATURES)
        update_features(c, flags, value);
    else if (leaf == LEAF_CACHES && subleaf < TD_CPUID4_SUBLEAVES && !(flags & FLAG_FULL_VE))
        use_native_cache(c->td->tdcs, subleaf, value);
    else if (leaf == LEAF_MORE_FEATURES && subleaf == 0)
        update_more_features(c, flags, value);
    else if (leaf == LEAF_XSAVE && subleaf <= 1)
        value->ebx = hw_cpuid(c->lp, leaf, subleaf).ebx; /* XCR0 and XSS are still the guest's. */
    else if (leaf == LEAF_TOPOLOGY || leaf == LEAF_TOPOLOGY_V2)
        value->edx = virt_x2apic_id(c);
    else if (leaf == LEAF_EXT_FEATURES)
        cpuid_put(&value->edx, CPUID_80000001_EDX_SYSCALL, in_64_bit_mode(c));
}

static enum virt_verdict answer(struct call *c, struct tdxsim_cpuid value)
{
    c->out->rax = value.eax;
    c->out->rbx = value.ebx;
    c->out->rcx = value.ecx;
    c->out->rdx = value.edx;
    return VIRT_DONE;
}

static enum virt_verdict answer_unknown(struct call *c, uint64_t flags, uint32_t leaf,
                                        uint32_t subleaf)
{
    struct tdxsim_cpuid value = {0};

    if (flags & FLAG_FULL_VE)
        return VIRT_VE_CONFIG_PARAVIRT;
    if (leaf == LEAF_TOPOLOGY || leaf == LEAF_TOPOLOGY_V2) {
        value.ecx = subleaf & CPUID_1F_ECX_LEVEL;
        value.edx = virt_x2apic_id(c);
    }
    return answer(c, value);
}

enum virt_verdict virt_cpuid(struct call *c)
{
    const struct tdcs *tdcs = c->td->tdcs;
    const struct tdvps *tdvps = c->vcpu->tdvps;
    uint32_t leaf = (uint32_t)c->in.rax;
    uint32_t subleaf = (uint32_t)c->in.rcx;

    if (leaf >= LEAF_FIRST_HYPERVISOR && leaf <= LEAF_LAST_HYPERVISOR)
        return VIRT_VE_NON_CONFIG_PARAVIRT;

    bool user = hw_vmread(c->lp, VMCS_GUEST_SS_AR) & AR_DPL;
    if (user ? tdvps->cpuid_user_ve : tdvps->cpuid_supervisor_ve)
        return VIRT_VE_CONFIG_PARAVIRT;

    leaf = effective_leaf(tdcs, leaf);
    int row = virt_cpuid_row(leaf, subleaf);
    uint64_t flags = virt_flags(c, c->td);
    struct tdxsim_cpuid value = {0};
    if (row >= 0) {
        uint64_t wants_ve = user ? CPUID_CONTROL_USER_VE : CPUID_CONTROL_SUPERVISOR_VE;

        /* A row is not valid if the TD came from a module that lacked it. */
        if (((flags & FLAG_FULL_VE) && !tdcs->cpuid_valid[row]) ||
            (tdvps->cpuid_control[row] & wants_ve))
            return VIRT_VE_CONFIG_PARAVIRT;
        value = tdcs->cpuid_values[row];
        cpuid_show_flags(c->td, (unsigned)row, &value);
    } else if (!virt_cpuid_is_fixed0(tdcs->cpuid_fixed0_bitmap, leaf)) {
        return answer_unknown(c, flags, leaf, subleaf);
    }

    if (is_paravirtual(leaf, flags))
        return VIRT_VE_CONFIG_PARAVIRT;
    update(c, flags, leaf, subleaf, &value);
    return answer(c, value);
}
