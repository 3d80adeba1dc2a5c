/* RDMSR and WRMSR, for whoever runs on the LP. */
#include "cpu/msr.h"

#include "cpu/address.h"
#include "cpu/apic.h"
#include "cpu/clock.h"
#include "cpu/setup.h"
#include "cpu/xstate.h"

static uint32_t field_of(uint32_t msr)
{
    static const uint32_t pairs[][2] = {
        {MSR_DEBUGCTL, VMCS_GUEST_DEBUGCTL},
        {MSR_PERF_GLOBAL_CTRL, VMCS_GUEST_PERF_GLOBAL_CTRL},
        {MSR_SYSENTER_CS, VMCS_GUEST_SYSENTER_CS},
        {MSR_SYSENTER_ESP, VMCS_GUEST_SYSENTER_ESP},
        {MSR_SYSENTER_EIP, VMCS_GUEST_SYSENTER_EIP},
        {MSR_PAT, VMCS_GUEST_PAT},
        {MSR_RTIT_CTL, VMCS_GUEST_RTIT_CTL},
        {MSR_S_CET, VMCS_GUEST_S_CET},
        {MSR_INTERRUPT_SSP_TABLE, VMCS_GUEST_SSP_TABLE},
        {MSR_PKRS, VMCS_GUEST_PKRS},
        {MSR_LBR_CTL, VMCS_GUEST_LBR_CTL},
        {MSR_FS_BASE, VMCS_GUEST_FS_BASE},
        {MSR_GS_BASE, VMCS_GUEST_GS_BASE},
    };

    for (size_t i = 0; i < COUNT_OF(pairs); i++) {
        if (pairs[i][0] == msr)
            return pairs[i][1];
    }
    return VMCS_GUEST_EFER;
}

/* The VMCS that holds the switched MSRs of whoever runs, or NULL for the module. */
static struct vmcs *switched_state(struct lp *lp)
{
    if (lp->state.mode == LP_HOST)
        return &lp->state.transfer_vmcs;
    return lp->state.mode == LP_GUEST ? lp->vmcs : NULL;
}

static bool is_valid_pat(uint64_t value)
{
    for (unsigned shift = 0; shift < 64; shift += 8) {
        uint8_t type = value >> shift;

        if (type > MEMORY_TYPE_UC_MINUS || (type > MEMORY_TYPE_WC && type < MEMORY_TYPE_WT))
            return false;
    }
    return true;
}

bool msr_accepts(const struct machine *machine, uint32_t msr, uint64_t value)
{
    unsigned slot = msr_slot_index(msr);

    if ((msr_kinds[slot] & MSR_CANONICAL) && !address_is_canonical(machine, value))
        return false;
    return !(value & machine->msr_reserved[slot]) && (msr != MSR_PAT || is_valid_pat(value));
}

static bool in_architectural_range(uint32_t msr)
{
    return msr < MSR_BITMAP_RANGE || msr - MSR_BITMAP_HIGH_BASE < MSR_BITMAP_RANGE;
}

static bool has_fixed_counter(const struct machine *machine, unsigned index)
{
    struct tdxsim_cpuid perfmon = profile_cpuid(&machine->profile, 0xA, 0);

    return index < field_get(perfmon.edx, BITS(4, 0)) || (perfmon.ecx & BIT(index));
}

static bool is_absent(const struct lp *lp, uint32_t msr, unsigned kind)
{
    if (kind & MSR_OPTIONAL)
        return !has_fixed_counter(lp->machine, msr - MSR_FIXED_CTR0);
    return msr >= MSR_WBINVDP && msr <= MSR_INTR_PENDING && lp->state.mode != LP_SEAM_ROOT;
}

static enum tdxsim_result no_such_msr(struct lp *lp, uint32_t msr)
{
    return lp_explain(lp, TDXSIM_GP, "MSR {x} does not exist, or does not allow that access", msr,
                      0);
}

static unsigned find_spare(const struct lp *lp, uint32_t msr)
{
    unsigned i = 0;

    while (i < lp->state.spare_count && lp->state.spare_indexes[i] != msr)
        i++;
    return i;
}

/* DEPARTURE: an MSR that the model does not know exists all the same, and keeps what is written. */
static enum tdxsim_result read_spare(struct lp *lp, uint32_t msr, uint64_t *value)
{
    unsigned i = find_spare(lp, msr);

    if (i < lp->state.spare_count)
        *value = lp->state.spare_values[i];
    else
        *value = profile_msr(&lp->machine->profile, msr);
    return *value || in_architectural_range(msr) ? TDXSIM_OK : no_such_msr(lp, msr);
}

static enum tdxsim_result write_spare(struct lp *lp, uint32_t msr, uint64_t value)
{
    unsigned i = find_spare(lp, msr);
    uint64_t old;

    if (read_spare(lp, msr, &old) != TDXSIM_OK)
        return TDXSIM_GP;
    if (value == old)
        return TDXSIM_OK;
    if (i == LP_SPARE_MSRS)
        return lp_explain(lp, TDXSIM_GP, "MSR {x} is not modelled, and an LP holds only {d} such",
                          msr, LP_SPARE_MSRS);
    lp->state.spare_count = max_u64(lp->state.spare_count, i + 1);
    lp->state.spare_indexes[i] = msr;
    lp->state.spare_values[i] = value;
    return TDXSIM_OK;
}

static enum tdxsim_result read_slotless(struct lp *lp, uint32_t msr, uint64_t *value)
{
    if (msr == MSR_INTR_PENDING)
        *value = apic_pending(lp);
    else if (msr == MSR_TSC)
        *value = clock_read(lp);
    else if (msr - MSR_PMC0 < MSR_PMCS)
        *value = msr_value(lp, msr - MSR_PMC0 + MSR_A_PMC0);
    else if (apic_has_msr(msr))
        return apic_read(lp, msr, value) ? TDXSIM_OK : no_such_msr(lp, msr);
    else if (!xstate_read_msr(lp, msr, value))
        return read_spare(lp, msr, value);
    return TDXSIM_OK;
}

static enum tdxsim_result write_slotless(struct lp *lp, uint32_t msr, uint64_t value)
{
    if (msr == MSR_INTR_PENDING)
        return no_such_msr(lp, msr);
    if (msr == MSR_TSC)
        *msr_slot(lp, MSR_TSC_ADJUST) += value - clock_read(lp);
    else if (msr - MSR_PMC0 < MSR_PMCS)
        *msr_slot(lp, msr - MSR_PMC0 + MSR_A_PMC0) = (int64_t)(int32_t)value & MSR_COUNTER_MASK;
    else if (apic_has_msr(msr))
        return apic_write(lp, msr, value) ? TDXSIM_OK : no_such_msr(lp, msr);
    else if (!xstate_write_msr(lp, msr, value))
        return write_spare(lp, msr, value);
    return TDXSIM_OK;
}

enum tdxsim_result cpu_rdmsr(struct lp *lp, uint32_t msr, uint64_t *value)
{
    unsigned slot = msr_slot_index(msr);
    unsigned kind = msr_kinds[slot];

    if ((kind & MSR_WRITE_ONLY) || is_absent(lp, msr, kind))
        return no_such_msr(lp, msr);
    if (kind & MSR_NO_SLOT)
        return read_slotless(lp, msr, value);
    if ((kind & MSR_SWITCHED) && switched_state(lp))
        *value = vmcs_get(switched_state(lp), field_of(msr));
    else
        *value = lp->state.msrs[slot];
    return TDXSIM_OK;
}

/* DEPARTURE: a cache has no sets, so all private lines go back with the last of its sub-blocks. */
static bool write_back_sub_block(struct lp *lp, uint32_t msr, uint64_t sub_block)
{
    const struct machine *machine = lp->machine;

    if (sub_block + 1 == msr_value(lp, msr))
        mktme_write_back(machine->mktme, lp->package, machine->first_private_keyid, UINT16_MAX);
    return sub_block < msr_value(lp, msr);
}

static bool write_efer(struct lp *lp, uint64_t value)
{
    struct vmcs *vmcs = switched_state(lp);
    uint64_t old = vmcs ? vmcs_get(vmcs, VMCS_GUEST_EFER) : 0;

    if (!vmcs) {
        *msr_slot(lp, MSR_EFER) = value;
        return true;
    }
    if (((old ^ value) & EFER_LME) && (vmcs_get(vmcs, VMCS_GUEST_CR0) & CR0_PG))
        return false;
    vmcs_set(vmcs, VMCS_GUEST_EFER, (value & ~EFER_LMA) | (old & EFER_LMA));
    return true;
}

static bool write_active(struct lp *lp, uint32_t msr, uint64_t value)
{
    switch (msr) {
    case MSR_APIC_BASE:
        if ((value & APIC_BASE_X2APIC) && !(value & APIC_BASE_ENABLE))
            return false;
        /* With legacy xAPIC disabled, the APIC is locked in x2APIC mode. */
        if (!(value & APIC_BASE_X2APIC) && (msr_value(lp, MSR_XAPIC_DISABLE_STATUS) & BIT(0)))
            return false;
        *msr_slot(lp, msr) = value;
        return true;
    case MSR_PERF_GLOBAL_STATUS_RESET:
        *msr_slot(lp, MSR_PERF_GLOBAL_STATUS) &= ~value;
        return true;
    case MSR_PERF_GLOBAL_STATUS_SET:
        *msr_slot(lp, MSR_PERF_GLOBAL_STATUS) |= value;
        return true;
    case MSR_EFER:
        return write_efer(lp, value);
    default:
        return write_back_sub_block(lp, msr, value);
    }
}

enum tdxsim_result cpu_wrmsr(struct lp *lp, uint32_t msr, uint64_t value)
{
    unsigned slot = msr_slot_index(msr);
    unsigned kind = msr_kinds[slot];

    if ((kind & MSR_READ_ONLY) || is_absent(lp, msr, kind))
        return no_such_msr(lp, msr);
    if (kind & MSR_NO_SLOT)
        return write_slotless(lp, msr, value);
    if (!msr_accepts(lp->machine, msr, value) ||
        ((kind & MSR_ACTIVE) && !write_active(lp, msr, value)))
        return lp_explain(lp, TDXSIM_GP, "MSR {x} does not take the value {x}", msr, value);
    if (kind & MSR_ACTIVE)
        return TDXSIM_OK;
    if ((kind & MSR_SWITCHED) && switched_state(lp))
        vmcs_set(switched_state(lp), field_of(msr), value);
    else
        lp->state.msrs[slot] = value;
    return TDXSIM_OK;
}
