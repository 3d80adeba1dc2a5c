/*
 * TDH.MNG.INIT: checks TD_PARAMS and configures the TD by them.
 *
 * As in Intel's module, each field is stored once it has passed, so a call that fails leaves the
 * earlier ones behind.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/mr/measure.h"
#include "module/virt/native.h"
#include "module/virt/setup.h"

#define INVALID(operand) (TDX_OPERAND_INVALID | OPERAND_##operand)

/* Bytes `start` up to `end` of TD_PARAMS. */
static tdx_status check_reserved(struct call *c, const struct tdxsim_td_params *params,
                                 size_t start, size_t end)
{
    for (size_t i = start; i < end; i++) {
        if (((const uint8_t *)params)[i] != 0)
            return REFUSE(c, INVALID(RDX), "byte {d} of TD_PARAMS is reserved, and must be zero",
                          i);
    }
    return TDX_SUCCESS;
}

#define AT(member) offsetof(struct tdxsim_td_params, member)

static tdx_status set_features(struct call *c, struct td *td, const struct tdxsim_td_params *params)
{
    struct tdcs *tdcs = td->tdcs;

    TRY(virt_check_attributes(c, params->attributes, false, INVALID(ATTRIBUTES)));
    tdcs->attributes = params->attributes;
    tdcs->td_ctls = field_set(tdcs->td_ctls, TD_CTLS_PENDING_VE_DISABLE,
                              field_get(params->attributes, TDXSIM_ATTR_SEPT_VE_DISABLE));

    TRY(virt_check_xfam(c, params->xfam, INVALID(XFAM)));
    tdcs->xfam = params->xfam;
    virt_set_xsave_layout(c, td);
    return TDX_SUCCESS;
}

static tdx_status set_counts(struct call *c, struct td *td, const struct tdxsim_td_params *params)
{
    unsigned pages = TDCS_MIN_PAGES + params->num_l2_vms;

    if (params->max_vcpus == 0 || params->max_vcpus > TD_MAX_VCPUS)
        return REFUSE(c, INVALID(MAX_VCPUS), "MAX_VCPUS is {d}, and must be from 1 to {d}",
                      params->max_vcpus, TD_MAX_VCPUS);
    td->tdcs->max_vcpus = params->max_vcpus;

    if (params->num_l2_vms >= TD_MAX_VMS)
        return REFUSE(c, INVALID(NUM_L2_VMS), "NUM_L2_VMS is {d}, and a TD has at most {d}",
                      params->num_l2_vms, TD_MAX_VMS - 1);
    if (td->tdr->num_tdcx < pages)
        return REFUSE(c, TDX_TDCS_NOT_ALLOCATED,
                      "a TD with {d} L2 VMs needs {d} pages from TDH.MNG.ADDCX, and has {d}",
                      params->num_l2_vms, pages, td->tdr->num_tdcx);
    td->tdcs->num_l2_vms = params->num_l2_vms;
    return check_reserved(c, params, AT(reserved0), AT(eptp_controls));
}

static tdx_status set_controls(struct call *c, struct td *td, const struct tdxsim_td_params *params)
{
    TRY(virt_check_config_flags(c, params->config_flags, INVALID(EXEC_CONTROLS)));
    /* PROVISIONAL: nothing public says how private MMIO would migrate. */
    if ((params->config_flags & TDXSIM_CONFIG_TDX_CONNECT) &&
        (params->attributes & TDXSIM_ATTR_MIGRATABLE))
        return REFUSE(c, INVALID(EXEC_CONTROLS), "a migratable TD cannot have TDX_CONNECT");
    TRY(virt_set_eptp(c, td, params->config_flags & TDXSIM_CONFIG_GPAW, params->eptp_controls,
                      INVALID(EPTP_CONTROLS)));
    td->tdcs->config_flags = params->config_flags;

    TRY(virt_check_tsc_frequency(c, params->tsc_frequency, INVALID(TSC_FREQUENCY)));
    td->tdcs->tsc_frequency = params->tsc_frequency;
    TRY(native_check_tsc_adjust(c));
    virt_set_tsc(c, td, 0);
    return check_reserved(c, params, AT(reserved1), AT(mrconfigid));
}

static tdx_status set_identity(struct call *c, struct td *td, const struct tdxsim_td_params *params)
{
    memcpy(td->tdcs->mrconfigid, params->mrconfigid, sizeof(params->mrconfigid));
    memcpy(td->tdcs->mrowner, params->mrowner, sizeof(params->mrowner));
    memcpy(td->tdcs->mrownerconfig, params->mrownerconfig, sizeof(params->mrownerconfig));

    if (params->msr_config_ctls & ~TDXSIM_MSR_CONFIG_ARCH_CAPABILITIES)
        return REFUSE(c, INVALID(RDX), "MSR_CONFIG_CTLS is {x}, and only its bit 0 is defined",
                      params->msr_config_ctls);
    if (!module_has(c, TDXSIM_EXT_TD_SIGNING))
        return check_reserved(c, params, AT(mrconfigsvn), AT(cpuid_config));

    td->tdcs->signer.mrconfigsvn = params->mrconfigsvn;
    td->tdcs->signer.mrownerconfigsvn = params->mrownerconfigsvn;
    return check_reserved(c, params, AT(reserved2), AT(cpuid_config));
}

static tdx_status configure(struct call *c, struct td *td, const struct tdxsim_td_params *params)
{
    TRY(set_features(c, td, params));
    TRY(set_counts(c, td, params));
    TRY(set_controls(c, td, params));
    TRY(set_identity(c, td, params));
    if ((c->in.rcx & TDXSIM_MNG_INIT_EVENT_FILTERS) && (params->attributes & TDXSIM_ATTR_PERFMON))
        TRY(virt_set_event_filters(c, td, c->in.r8));
    TRY(virt_set_cpuid(c, td, params->cpuid_config));

    /* Both hold until a VCPU is initialised without an x2APIC ID. */
    td->tdcs->topology_enum_configured = true;
    td->tdcs->ve_reduction_valid = true;
    TRY(check_reserved(c, params, AT(cpuid_config[ABI_CPUID_CONFIGS]), sizeof(*params)));
    return c->global->caps.gnr_a0 ? TDX_SUCCESS : virt_set_arch_capabilities(c, td, params);
}

tdx_status tdh_mng_init(struct call *c)
{
    struct td td;
    struct tdxsim_td_params params;

    c->out->rcx = 0;
    TRY(native_check_cpuid_limit(c));
    TRY(td_open(c, &td, c->in.rcx & ~TDXSIM_MNG_INIT_EVENT_FILTERS, OPERAND_RCX, LOCK_EXCLUSIVE,
                LOCK_NONE));
    TRY(hpa_check_shared(c, c->in.rdx, sizeof(params), OPERAND_RDX));
    /* A copy, so that the host cannot change a field between its check and its use. */
    memcpy(&params, hw_map_ro(c->lp, c->in.rdx, sizeof(params)), sizeof(params));

    td.tdcs->td_epoch = 1;
    module_require(c, c->global->caps.tsc_hz <= UINT32_MAX, 288, "the TSC runs at over 2^32 Hz");
    td.tdcs->hp_lock_timeout = c->global->caps.tsc_hz; /* One second. */
    TRY(configure(c, &td, &params));

    virt_set_msr_bitmaps(c, &td);
    virt_set_vmx_msrs(c, &td);
    mrtd_start(c, &td);
    td.tdcs->op_state = OP_STATE_INITIALIZED;
    return TDX_SUCCESS;
}
