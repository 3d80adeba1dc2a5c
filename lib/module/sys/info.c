/* TDH.SYS.INFO: the enumeration that predates TDH.SYS.RD. */
#include <string.h>
#include <tdxsim/abi/sys.h>

#include "abi/cpuid.h"
#include "abi/fields.h"
#include "abi/leaves.h"
#include "module/td.h"
#include "module/virt/config.h"
#include "module/vp/vcpu.h"

#define CMR_ARRAY_BYTES (TDXSIM_MAX_CMRS * sizeof(struct tdxsim_cmr_info))

_Static_assert(ABI_CPUID_CONFIGS <= TDXSIM_MAX_CPUID_CONFIGS, "TDSYSINFO holds every entry");
_Static_assert(sizeof(((struct hw_sysinfo *)0)->cmrs) == CMR_ARRAY_BYTES,
               "MCHECK's list is CMR_INFO");

static void describe_module(struct call *c, struct tdxsim_tdsysinfo *info)
{
    const struct cpu_caps *caps = &c->global->caps;

    *info = (struct tdxsim_tdsysinfo){
        .vendor_id = ABI_SYS_VENDOR_ID,
        .build_date = ABI_SYS_BUILD_DATE,
        .build_num = ABI_SYS_BUILD_NUM,
        .minor_version = ABI_SYS_MINOR_VERSION,
        .major_version = ABI_SYS_MAJOR_VERSION,
        .sys_rd = true,
        .max_tdmrs = MAX_TDMRS,
        .max_reserved_per_tdmr = TDXSIM_MAX_RESERVED_AREAS,
        .pamt_entry_size = sizeof(struct pamt_entry),
        .tdcs_base_size = TDCS_MIN_PAGES * PAGE_BYTES,
        .tdvps_base_size = TDVPS_BASE_PAGES * PAGE_BYTES,
        .attributes_fixed0 = caps->attributes_fixed0,
        .attributes_fixed1 = caps->attributes_fixed1,
        .xfam_fixed0 = caps->xfam_fixed0,
        .xfam_fixed1 = caps->xfam_fixed1,
        .num_cpuid_config = ABI_CPUID_CONFIGS,
    };
    for (unsigned i = 0; i < ABI_CPUID_CONFIGS; i++) {
        const struct cpuid_config_entry entry = virt_cpuid_config_entry(c, i);
        const struct tdxsim_cpuid bits = entry.settable;

        info->cpuid_config[i] = (struct tdxsim_cpuid_config){entry.leaf, entry.subleaf, bits.eax,
                                                             bits.ebx,   bits.ecx,      bits.edx};
    }
}

tdx_status tdh_sys_info(struct call *c)
{
    c->out->rdx = 0;
    c->out->r9 = 0;
    if (!c->local->initialized)
        return REFUSE(c, TDX_SYS_LP_INIT_NOT_DONE, "TDH.SYS.LP.INIT has not run on this LP");

    struct tdxsim_tdsysinfo *info;
    TRY(hpa_check_shared(c, c->in.rcx, sizeof(*info), OPERAND_RCX));
    if (c->in.rdx < sizeof(*info))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the buffer has {d} bytes, and TDSYSINFO needs {d}", c->in.rdx,
                      sizeof(*info));
    /* Cleared even if the other buffer turns out to be bad, and without a look at what it held. */
    hw_fill(c->lp, c->in.rcx, sizeof(*info), 0, 0);
    info = hw_map_rw(c->lp, c->in.rcx, sizeof(*info));

    TRY(hpa_check_shared(c, c->in.r8, CMR_ARRAY_BYTES, OPERAND_R8));
    if (c->in.r9 < TDXSIM_MAX_CMRS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9,
                      "the CMR_INFO array has {d} entries, and must have {d}", c->in.r9,
                      TDXSIM_MAX_CMRS);

    describe_module(c, info);
    hw_fill(c->lp, c->in.r8, CMR_ARRAY_BYTES, 0, 0);
    memcpy(hw_map_rw(c->lp, c->in.r8, CMR_ARRAY_BYTES), c->hw->sysinfo->cmrs, CMR_ARRAY_BYTES);
    c->out->rdx = sizeof(*info);
    c->out->r9 = TDXSIM_MAX_CMRS;
    return TDX_SUCCESS;
}
