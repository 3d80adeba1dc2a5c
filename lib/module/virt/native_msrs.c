/* What TDH.SYS.INIT needs of the capability MSRs and of memory encryption. */
#include "module/fatal.h"
#include "module/virt/msr_bits.h"
#include "module/virt/native.h"

#define FMS_GRANITE_RAPIDS_A0   0xa06d0U
#define FMS_GRANITE_RAPIDS_D_A0 0xa06e0U

tdx_status native_require_bits(struct call *c, uint32_t msr, uint64_t value, uint64_t set,
                               uint64_t clear)
{
    uint64_t wrong = (~value & set) | (value & clear);

    if (!wrong)
        return TDX_SUCCESS;

    unsigned bit = (unsigned)__builtin_ctzll(wrong);
    return REFUSE(c, TDX_INCORRECT_MSR_VALUE | msr,
                  "MSR {x} is {x}, but the module needs its bit {d} to be {d}", msr, value, bit,
                  set >> bit & 1);
}

static tdx_status sample(struct call *c, uint32_t msr, uint64_t *value, uint64_t set,
                         uint64_t clear)
{
    *value = hw_rdmsr(c->lp, msr);
    return native_require_bits(c, msr, *value, set, clear);
}

static void hide_tsx(struct call *c, void *unused)
{
    (void)unused;
    hw_wrmsr(c->lp, MSR_TSX_CTRL, hw_rdmsr(c->lp, MSR_TSX_CTRL) | TSX_CTRL_CPUID_CLEAR);
}

void native_reveal_tsx(struct call *c)
{
    if (!(c->global->caps.msr.arch_capabilities & ARCH_CAPABILITIES_TSX_CTRL))
        return;

    uint64_t control = hw_rdmsr(c->lp, MSR_TSX_CTRL);
    if (control & TSX_CTRL_CPUID_CLEAR) {
        hw_wrmsr(c->lp, MSR_TSX_CTRL, control & ~TSX_CTRL_CPUID_CLEAR);
        call_hold(c, NULL, hide_tsx);
    }
}

tdx_status native_check_cpuid_limit(struct call *c)
{
    if (hw_rdmsr(c->lp, MSR_MISC_ENABLE) & MISC_ENABLE_LIMIT_CPUID)
        return REFUSE(c, TDX_LIMIT_CPUID_MAXVAL_SET,
                      "IA32_MISC_ENABLE bit 22 limits the CPUID leaves of this LP; clear it");
    return TDX_SUCCESS;
}

tdx_status native_survey_capabilities(struct call *c)
{
    struct cpu_caps *caps = &c->global->caps;
    struct native_msrs *msr = &caps->msr;
    uint32_t fms = hw_cpuid(c->lp, 1, 0).eax;

    caps->gnr_a0 = fms == FMS_GRANITE_RAPIDS_A0 || fms == FMS_GRANITE_RAPIDS_D_A0;
    msr->core_capabilities = hw_rdmsr(c->lp, MSR_CORE_CAPABILITIES);
    TRY(sample(c, MSR_ARCH_CAPABILITIES, &msr->arch_capabilities,
               ARCH_CAP_BASELINE | ARCH_CAP_MISC_PACKAGE_CTLS | ARCH_CAP_ENERGY_FILTERING,
               ARCH_CAP_RSBA | ARCH_CAP_FB_CLEAR_CTRL));
    if (!caps->gnr_a0)
        TRY(sample(c, MSR_XAPIC_DISABLE_STATUS, &msr->xapic_disable_status, XAPIC_LEGACY_DISABLED,
                   ~XAPIC_LEGACY_DISABLED));
    native_reveal_tsx(c);
    TRY(sample(c, MSR_MISC_PACKAGE_CTLS, &msr->misc_package_ctls, PACKAGE_CTLS_ENERGY_FILTERING,
               0));
    TRY(sample(c, MSR_PERF_CAPABILITIES, &msr->perf_capabilities,
               PERF_CAPABILITIES_FREEZE_IN_SMM | PERF_CAPABILITIES_FULL_WRITE, 0));
    msr->tsc_adjust = hw_rdmsr(c->lp, MSR_TSC_ADJUST);
    TRY(native_check_cpuid_limit(c));
    return sample(c, MSR_MISC_ENABLE, &msr->misc_enable, MISC_ENABLE_PERFMON,
                  MISC_ENABLE_BTS_UNAVAILABLE);
}

static tdx_status check_algorithms(struct call *c, const struct native_msrs *msr)
{
    uint64_t usable =
        c->hw->sysinfo->tdx_without_integrity ? TME_XTS_ALONE : TME_XTS_WITH_INTEGRITY;

    TRY(native_require_bits(c, MSR_TME_ACTIVATE, msr->tme_activate, TME_ACTIVATE_LOCK, 0));
    if (!(msr->tme_capability & usable))
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_TME_CAPABILITY,
                      "IA32_TME_CAPABILITY has neither algorithm (bits {x}) that this platform's "
                      "kind of integrity needs",
                      usable);
    if (!(field_get(msr->tme_activate, TME_ACTIVATE_ALGORITHMS) & usable))
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_TME_ACTIVATE,
                      "IA32_TME_ACTIVATE enables neither algorithm (bits {x}) that this platform's "
                      "kind of integrity needs",
                      field_set(0, TME_ACTIVATE_ALGORITHMS, usable));
    return TDX_SUCCESS;
}

static tdx_status survey_keyids(struct call *c, struct native_msrs *msr)
{
    struct module_global *global = c->global;
    uint64_t keyid_bits = field_get(msr->tme_activate, TME_ACTIVATE_KEYID_BITS);

    global->hkid_start_bit = (global->caps.max_pa - keyid_bits) % 64;
    global->hkid_mask = BIT(global->caps.max_pa) - BIT(global->hkid_start_bit);

    msr->keyid_partitioning = hw_rdmsr(c->lp, MSR_MKTME_KEYID_PARTITIONING);
    uint32_t shared = (uint32_t)field_get(msr->keyid_partitioning, KEYID_PARTITIONING_SHARED);
    uint32_t private = (uint32_t)field_get(msr->keyid_partitioning, KEYID_PARTITIONING_PRIVATE);
    global->private_hkid_min = shared + 1;
    global->private_hkid_max = shared + private;
    if (global->private_hkid_max >= MAX_KEYIDS)
        return REFUSE(c, TDX_NUM_ACTIVATED_HKIDS_NOT_SUPPORTED | MAX_KEYIDS,
                      "the last private KeyID is {d}, and the module has room for {d} KeyIDs",
                      global->private_hkid_max, MAX_KEYIDS);
    return TDX_SUCCESS;
}

tdx_status native_survey_keys(struct call *c)
{
    struct module_global *global = c->global;
    struct native_msrs *msr = &global->caps.msr;

    msr->tme_capability = hw_rdmsr(c->lp, MSR_TME_CAPABILITY);
    msr->tme_activate = hw_rdmsr(c->lp, MSR_TME_ACTIVATE);
    TRY(check_algorithms(c, msr));
    TRY(survey_keyids(c, msr));

    global->seamrr_base = hw_rdmsr(c->lp, MSR_SEAMRR_BASE) & SEAMRR_ADDRESS;
    uint64_t mask = hw_rdmsr(c->lp, MSR_SEAMRR_MASK) & SEAMRR_ADDRESS;
    module_require(c, mask != 0, 38, "the mask of the SEAM range is zero");
    global->seamrr_size = mask & -mask;

    msr->wbinvdp = hw_rdmsr(c->lp, MSR_WBINVDP);
    global->cache_sub_blocks = msr->wbinvdp;
    uint64_t wbnoinvdp = hw_rdmsr(c->lp, MSR_WBNOINVDP);
    if (wbnoinvdp != msr->wbinvdp)
        return REFUSE(c, TDX_INCORRECT_MSR_VALUE | MSR_WBNOINVDP,
                      "MSR_WBNOINVDP counts {d} cache sub-blocks, but MSR_WBINVDP counts {d}",
                      wbnoinvdp, msr->wbinvdp);
    return TDX_SUCCESS;
}
