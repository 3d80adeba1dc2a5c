/* What is checked and derived as each field of a TD arrives from another platform. */
#include <string.h>

#include "abi/cpuid.h"
#include "module/md/element.h"
#include "module/state.h"
#include "module/virt/config.h"

#define NOT_VALID TDX_METADATA_FIELD_VALUE_NOT_VALID

/* A service TD that was bound before the import still knows the TD by its old UUID. */
tdx_status md_import_td_uuid(struct call *c, struct md_element *e)
{
    (void)c;
    memcpy(e->td->tdcs->pre_import_uuid, e->td->tdr->td_uuid, sizeof(e->td->tdr->td_uuid));
    return TDX_SUCCESS;
}

tdx_status md_import_num_vcpus(struct call *c, struct md_element *e)
{
    if (e->incoming[0] == 0 || e->incoming[0] > TD_MAX_VCPUS)
        return REFUSE_VALUE(c, "the TD has {d} VCPUs, and may have 1 to {d}", e->incoming[0],
                            TD_MAX_VCPUS);
    return TDX_SUCCESS;
}

tdx_status md_import_num_l2_vms(struct call *c, struct md_element *e)
{
    uint64_t vms = e->incoming[0];

    if (vms >= TD_MAX_VMS)
        return REFUSE_VALUE(c, "the TD has {d} L2 VMs, and may have {d}", vms, TD_MAX_VMS - 1);
    if (e->td->tdr->num_tdcx < TDCS_MIN_PAGES + vms)
        return REFUSE(c, TDX_METADATA_FIELD_NOT_ALLOCATED,
                      "a TD with {d} L2 VMs needs {d} TDCS pages, and TDH.MNG.ADDCX added {d}", vms,
                      TDCS_MIN_PAGES + vms, e->td->tdr->num_tdcx);
    e->td->tdcs->num_l2_vms = vms;
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_import_attributes(struct call *c, struct md_element *e)
{
    return virt_check_attributes(c, e->value, true, NOT_VALID);
}

tdx_status md_import_xfam(struct call *c, struct md_element *e)
{
    return virt_check_xfam(c, e->value, NOT_VALID);
}

tdx_status md_import_config_flags(struct call *c, struct md_element *e)
{
    return virt_check_config_flags(c, e->value, NOT_VALID);
}

tdx_status md_import_eptp(struct call *c, struct md_element *e)
{
    e->done = true;
    return virt_set_eptp(c, e->td, e->td->tdcs->gpaw, e->value, NOT_VALID);
}

tdx_status md_import_tsc_frequency(struct call *c, struct md_element *e)
{
    return virt_check_tsc_frequency(c, e->incoming[0], NOT_VALID);
}

tdx_status md_import_virtual_tsc(struct call *c, struct md_element *e)
{
    virt_set_tsc(c, e->td, e->incoming[0]);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_import_num_cpuid_values(struct call *c, struct md_element *e)
{
    if (e->incoming[0] != ABI_CPUID_ROWS)
        return REFUSE_VALUE(c, "the source module has {d} CPUID values, and this one {d}",
                            e->incoming[0], ABI_CPUID_ROWS);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_import_td_ctls(struct call *c, struct md_element *e)
{
    const uint64_t implied = TD_CTLS_ENUM_TOPOLOGY | TD_CTLS_VIRT_CPUID2;
    const struct tdcs *tdcs = e->td->tdcs;
    uint64_t controls = e->incoming[0];

    if ((controls & TD_CTLS_REDUCE_VE) &&
        ((controls & implied) != implied || !tdcs->ve_reduction_valid))
        return REFUSE_VALUE(c, "TD_CTLS.REDUCE_VE is set without the state that it depends on");
    if ((controls & TD_CTLS_ENUM_TOPOLOGY) && !tdcs->topology_enum_configured)
        return REFUSE_VALUE(c, "TD_CTLS.ENUM_TOPOLOGY is set, and the TD has no topology");
    return TDX_SUCCESS;
}

tdx_status md_import_cpuid4(struct call *c, struct md_element *e)
{
    (void)c;
    e->td->tdcs->cpuid4_native_valid[e->index / e->field->info.elements] = true;
    return TDX_SUCCESS;
}

tdx_status md_import_cpuid_values(struct call *c, struct md_element *e)
{
    struct tdxsim_cpuid value;

    memcpy(&value, e->incoming, sizeof(value));
    return virt_import_cpuid(c, e->td, id_cpuid_leaf(e->id), id_cpuid_subleaf(e->id), value,
                             NOT_VALID);
}

tdx_status md_import_arch_capabilities(struct call *c, struct md_element *e)
{
    if (c->global->caps.gnr_a0)
        return TDX_SUCCESS;
    return virt_import_arch_capabilities(c, e->td, e->incoming[0], NOT_VALID);
}

tdx_status md_import_servtd_num(struct call *c, struct md_element *e)
{
    if (e->incoming[0] != 1)
        return REFUSE_VALUE(c, "the TD has {d} service TDs, where its migration TD must be alone",
                            e->incoming[0]);
    e->done = true;
    return TDX_SUCCESS;
}
