/* Which ATTRIBUTES, XFAM, CONFIG_FLAGS and EPTP controls a TD may have. */
#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/virt/config.h"
#include "module/virt/native.h"

#define ATTRIBUTES_KNOWN                                                                           \
    (TDXSIM_ATTR_DEBUG | TDXSIM_ATTR_ICSSD | TDXSIM_ATTR_SEPT_VE_DISABLE |                         \
     TDXSIM_ATTR_MIGRATABLE | TDXSIM_ATTR_PKS | TDXSIM_ATTR_PERFMON)
#define XFAM_REQUIRED (TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE)
#define XFAM_KNOWN                                                                                 \
    (XFAM_REQUIRED | TDXSIM_XFAM_AVX | TDXSIM_XFAM_AVX512 | TDXSIM_XFAM_PT | TDXSIM_XFAM_PK |      \
     TDXSIM_XFAM_CET | TDXSIM_XFAM_ULI | TDXSIM_XFAM_LBR | TDXSIM_XFAM_AMX)
#define CONFIG_FLAGS_KNOWN                                                                         \
    (TDXSIM_CONFIG_GPAW | TDXSIM_CONFIG_FLEXIBLE_PENDING_VE | TDXSIM_CONFIG_NO_RBP_MOD |           \
     TDXSIM_CONFIG_MAXPA_VIRT | TDXSIM_CONFIG_MAXGPA_VIRT)

/* What the extensions add. */
static const struct {
    enum tdxsim_extension extension;
    uint64_t config_flags;
} additions[] = {
    {TDXSIM_EXT_PRIVATE_MMIO, TDXSIM_CONFIG_TDX_CONNECT},
    {TDXSIM_EXT_PAGE_RELEASE, TDXSIM_CONFIG_PAGE_RELEASE},
    {TDXSIM_EXT_SEALING, TDXSIM_CONFIG_SEALING},
};

void native_set_td_limits(struct call *c)
{
    struct cpu_caps *caps = &c->global->caps;

    caps->attributes_fixed0 = ATTRIBUTES_KNOWN | (caps->lass ? TDXSIM_ATTR_LASS : 0);
    caps->attributes_fixed1 = 0;
    caps->xfam_fixed0 = XFAM_KNOWN & (caps->xcr0_supported | caps->xss_supported);
    caps->xfam_fixed1 = XFAM_REQUIRED;
    caps->config_flags_fixed0 = CONFIG_FLAGS_KNOWN;
    caps->config_flags_fixed1 = 0;
    for (size_t i = 0; i < COUNT_OF(additions); i++) {
        if (module_has(c, additions[i].extension))
            caps->config_flags_fixed0 |= additions[i].config_flags;
    }
}

static bool has_all(uint64_t value, uint64_t bits)
{
    return (value & bits) == bits;
}

static bool has_only_part(uint64_t value, uint64_t bits)
{
    return (value & bits) && !has_all(value, bits);
}

tdx_status virt_check_attributes(struct call *c, uint64_t attributes, bool imported,
                                 tdx_status refusal)
{
    uint64_t allowed = c->global->caps.attributes_fixed0;

    if (attributes & ~allowed)
        return REFUSE(c, refusal, "ATTRIBUTES sets bits {x}, which ATTRIBUTES_FIXED0 ({x}) forbids",
                      attributes & ~allowed, allowed);
    if (has_all(attributes, TDXSIM_ATTR_MIGRATABLE | TDXSIM_ATTR_DEBUG))
        return REFUSE(c, refusal, "ATTRIBUTES cannot have both MIGRATABLE and DEBUG");
    if (has_all(attributes, TDXSIM_ATTR_MIGRATABLE | TDXSIM_ATTR_PERFMON))
        return REFUSE(c, refusal, "ATTRIBUTES cannot have both MIGRATABLE and PERFMON");
    if (imported && !(attributes & TDXSIM_ATTR_MIGRATABLE))
        return REFUSE(c, refusal, "the ATTRIBUTES of an imported TD must have MIGRATABLE");
    if (has_all(attributes, TDXSIM_ATTR_PERFMON | TDXSIM_ATTR_ICSSD))
        return REFUSE(c, refusal, "ATTRIBUTES cannot have both PERFMON and ICSSD");
    return TDX_SUCCESS;
}

tdx_status virt_check_xfam(struct call *c, uint64_t xfam, tdx_status refusal)
{
    static const uint64_t groups[] = {TDXSIM_XFAM_AVX512, TDXSIM_XFAM_CET, TDXSIM_XFAM_AMX};
    uint64_t allowed = c->global->caps.xfam_fixed0;

    if (xfam & ~allowed)
        return REFUSE(c, refusal, "XFAM sets bits {x}, which XFAM_FIXED0 ({x}) forbids",
                      xfam & ~allowed, allowed);
    if (!has_all(xfam, XFAM_REQUIRED))
        return REFUSE(c, refusal, "XFAM is {x}, and must have x87 and SSE (bits 1:0)", xfam);
    for (size_t i = 0; i < COUNT_OF(groups); i++) {
        if (has_only_part(xfam, groups[i]))
            return REFUSE(c, refusal, "XFAM is {x}, and must have all of bits {x} or none", xfam,
                          groups[i]);
    }
    if ((xfam & TDXSIM_XFAM_AVX512) && !(xfam & TDXSIM_XFAM_AVX))
        return REFUSE(c, refusal, "XFAM has AVX-512 (bits 7:5) without AVX (bit 2)");
    return TDX_SUCCESS;
}

tdx_status virt_check_config_flags(struct call *c, uint64_t flags, tdx_status refusal)
{
    uint64_t allowed = c->global->caps.config_flags_fixed0;

    if (flags & ~allowed)
        return REFUSE(c, refusal,
                      "CONFIG_FLAGS sets bits {x}, which CONFIG_FLAGS_FIXED0 ({x}) forbids",
                      flags & ~allowed, allowed);
    if (has_all(flags, TDXSIM_CONFIG_MAXPA_VIRT | TDXSIM_CONFIG_MAXGPA_VIRT))
        return REFUSE(c, refusal, "CONFIG_FLAGS cannot have both MAXPA_VIRT and MAXGPA_VIRT");
    return TDX_SUCCESS;
}

tdx_status virt_set_eptp(struct call *c, struct td *td, bool gpaw, uint64_t controls,
                         tdx_status refusal)
{
    bool five_levels = controls == (TDXSIM_EPTP_WB | TDXSIM_EPTP_5_LEVEL);

    if (!five_levels && controls != (TDXSIM_EPTP_WB | TDXSIM_EPTP_4_LEVEL))
        return REFUSE(c, refusal,
                      "EPTP_CONTROLS is {x}, and must be 0x1e or 0x26: write-back, with 4 or 5 "
                      "levels",
                      controls);
    if (five_levels && !(c->global->caps.msr.vmx_ept_vpid_cap & VMX_EPT_CAP_5_LEVELS))
        return REFUSE(c, refusal, "EPTP_CONTROLS asks for 5 levels, which this CPU cannot walk");
    if (gpaw && !five_levels)
        return REFUSE(c, refusal, "CONFIG_FLAGS.GPAW needs EPTP_CONTROLS with 5 levels (0x26)");
    td->tdcs->gpaw = gpaw;
    td->tdcs->eptp = controls | (td_sept_root_hpa(td, 0) & EPT_ADDRESS);
    return TDX_SUCCESS;
}

bool virt_xcr0_allowed(const struct call *c, const struct td *td, uint64_t xcr0)
{
    return !(xcr0 & ~(c->global->caps.xcr0_supported & td->tdcs->xfam)) && (xcr0 & XCR0_X87) &&
           (!(xcr0 & XCR0_AVX) || (xcr0 & XCR0_SSE)) &&
           (!(xcr0 & XCR0_AVX512) || has_all(xcr0, XCR0_AVX512 | XCR0_AVX)) &&
           !has_only_part(xcr0, XCR0_AMX);
}
