/* What TDH.SYS.INIT needs of the convertible memory ranges and of the SMM ranges. */
#include "cpu/x86_defs.h"
#include "module/hpa.h"
#include "module/virt/native.h"

static tdx_status check_cmrs(struct call *c)
{
    uint64_t previous_last = 0;

    for (unsigned i = 0; i < HW_MAX_CMRS; i++) {
        struct tdxsim_range cmr = c->hw->sysinfo->cmrs[i];
        uint64_t last = cmr.base + cmr.size - 1;

        if (cmr.size == 0)
            continue;
        if (cmr.base > UINT64_MAX - cmr.size || last > BIT(HPA_WIDTH) ||
            ((cmr.base | last) & c->global->hkid_mask))
            return REFUSE(c, TDX_CMR_LIST_INVALID,
                          "CMR {d}, {x} bytes at {x}, reaches into the KeyID bits or beyond", i,
                          cmr.size, cmr.base);
        if (!is_aligned(cmr.base | cmr.size, PAGE_BYTES))
            return REFUSE(c, TDX_CMR_LIST_INVALID, "CMR {d}, {x} bytes at {x}, is not whole pages",
                          i, cmr.size, cmr.base);
        if (cmr.base < previous_last)
            return REFUSE(c, TDX_CMR_LIST_INVALID,
                          "CMR {d} starts at {x}, before the end of the one before it", i,
                          cmr.base);
        previous_last = last;
    }
    return TDX_SUCCESS;
}

static tdx_status check_smrr(struct call *c, unsigned index, uint64_t base_msr, uint64_t mask_msr)
{
    uint64_t base = base_msr & SMRR_ADDRESS;
    uint64_t mask = mask_msr & SMRR_ADDRESS;
    uint64_t size = mask & -mask;

    if (!(mask_msr & SMRR_MASK_VALID))
        return TDX_SUCCESS;
    if (mask + size != BIT(32) || !is_aligned(base, size))
        return REFUSE(c, TDX_INVALID_SMRR_CONFIGURATION | index,
                      "SMM range {d}, with base {x} and mask {x}, is not one aligned block", index,
                      base, mask);

    for (unsigned i = 0; i < HW_MAX_CMRS; i++) {
        struct tdxsim_range cmr = c->hw->sysinfo->cmrs[i];

        if (cmr.size != 0 && base < cmr.base + cmr.size && cmr.base < base + size)
            return REFUSE(c, TDX_SMRR_OVERLAPS_CMR | i << 8 | index,
                          "SMM range {d}, {x} bytes at {x}, overlaps CMR {d}", index, size, base,
                          i);
    }
    return TDX_SUCCESS;
}

static tdx_status check_smrr_lock(struct call *c, unsigned index, uint64_t mask_msr)
{
    if (!(mask_msr & SMRR_MASK_LOCK))
        return REFUSE(c, TDX_SMRR_NOT_LOCKED | index,
                      "firmware did not lock SMM range {d}: bit 10 of its mask MSR is clear",
                      index);
    return TDX_SUCCESS;
}

bool native_has_smrr2(const struct call *c)
{
    return !c->hw->sysinfo->smrr2_not_supported && (c->global->caps.msr.mtrrcap & MTRRCAP_SMRR2);
}

tdx_status native_survey_ranges(struct call *c)
{
    struct native_msrs *msr = &c->global->caps.msr;

    TRY(check_cmrs(c));

    msr->mtrrcap = hw_rdmsr(c->lp, MSR_MTRRCAP);
    if (!(msr->mtrrcap & MTRRCAP_SMRR))
        return REFUSE(c, TDX_SMRR_NOT_SUPPORTED, "IA32_MTRRCAP bit 11 (SMRR) is clear");
    if (!(msr->mtrrcap & MTRRCAP_SMRR_LOCK))
        return REFUSE(c, TDX_SMRR_LOCK_NOT_SUPPORTED, "IA32_MTRRCAP bit 14 (SMRR lock) is clear");

    bool second = native_has_smrr2(c);
    msr->smrr_mask = hw_rdmsr(c->lp, MSR_SMRR_MASK);
    msr->smrr_base = hw_rdmsr(c->lp, MSR_SMRR_BASE);
    msr->smrr2_mask = second ? hw_rdmsr(c->lp, MSR_SMRR2_MASK) : 0;
    msr->smrr2_base = second ? hw_rdmsr(c->lp, MSR_SMRR2_BASE) : 0;

    TRY(check_smrr_lock(c, 0, msr->smrr_mask));
    if (second)
        TRY(check_smrr_lock(c, 1, msr->smrr2_mask));
    TRY(check_smrr(c, 0, msr->smrr_base, msr->smrr_mask));
    return check_smrr(c, 1, msr->smrr2_base, msr->smrr2_mask);
}
