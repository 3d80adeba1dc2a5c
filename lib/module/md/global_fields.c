/* The global fields whose values depend on the platform. */
#include <tdxsim/abi/constants.h>

#include "abi/cpuid.h"
#include "module/md/element.h"
#include "module/state.h"
#include "module/sys/handoff.h"
#include "module/sys/identity.h"
#include "module/virt/config.h"

/* A dynamic PAMT entry has room for this many bits of an address. */
#define DYNAMIC_PAMT_ADDRESS_BITS 48

static tdx_status yield(struct md_element *e, uint64_t value)
{
    e->value = value;
    return TDX_SUCCESS;
}

tdx_status md_read_num_pkgs(struct call *c, struct md_element *e)
{
    return yield(e, c->hw->sysinfo->package_count);
}

tdx_status md_read_pkg_fms(struct call *c, struct md_element *e)
{
    return yield(e, c->hw->sysinfo->package_fms[e->index]);
}

/* The field counts the pages after the first. */
tdx_status md_read_num_handoff_pages(struct call *c, struct md_element *e)
{
    return yield(e, c->hw->sysinfo->handoff_pages);
}

tdx_status md_read_handoff_header(struct call *c, struct md_element *e)
{
    const struct handoff_header *header = hw_map_ro(c->lp, c->hw->handoff_hpa, sizeof(*header));

    switch (e->field->info.id) {
    case TDXSIM_MD_SYS_HANDOFF_DATA_VALID:
        return yield(e, header->valid);
    case TDXSIM_MD_SYS_HANDOFF_DATA_HV:
        return yield(e, header->hv);
    default:
        return yield(e, header->size);
    }
}

tdx_status md_read_tdx_features0(struct call *c, struct md_element *e)
{
    return yield(e, module_features(c));
}

tdx_status md_read_cmr_base(struct call *c, struct md_element *e)
{
    return yield(e, c->hw->sysinfo->cmrs[e->index].base);
}

tdx_status md_read_cmr_size(struct call *c, struct md_element *e)
{
    return yield(e, c->hw->sysinfo->cmrs[e->index].size);
}

tdx_status md_read_min_dynamic_pamt_num_hkid_bits(struct call *c, struct md_element *e)
{
    uint64_t width = max_u64(c->global->caps.max_pa, DYNAMIC_PAMT_ADDRESS_BITS);

    return yield(e, width - DYNAMIC_PAMT_ADDRESS_BITS);
}

tdx_status md_read_fixed_bits(struct call *c, struct md_element *e)
{
    const struct cpu_caps *caps = &c->global->caps;

    switch (e->field->info.id) {
    case TDXSIM_MD_SYS_ATTRIBUTES_FIXED0:
        return yield(e, caps->attributes_fixed0);
    case TDXSIM_MD_SYS_ATTRIBUTES_FIXED1:
        return yield(e, caps->attributes_fixed1);
    case TDXSIM_MD_SYS_XFAM_FIXED0:
        return yield(e, caps->xfam_fixed0);
    case TDXSIM_MD_SYS_XFAM_FIXED1:
        return yield(e, caps->xfam_fixed1);
    case TDXSIM_MD_SYS_CONFIG_FLAGS_FIXED0:
        return yield(e, caps->config_flags_fixed0);
    default:
        return yield(e, caps->config_flags_fixed1);
    }
}

tdx_status md_read_num_cpuid_config(struct call *c, struct md_element *e)
{
    (void)c;
    return yield(e, ABI_CPUID_CONFIGS);
}

tdx_status md_read_cpuid_config_leaves(struct call *c, struct md_element *e)
{
    if (e->index >= ABI_CPUID_CONFIGS)
        return yield(e, UINT64_MAX);

    struct cpuid_config_entry entry = virt_cpuid_config_entry(c, e->index);
    return yield(e, (uint64_t)entry.subleaf << 32 | entry.leaf);
}

tdx_status md_read_cpuid_config_values(struct call *c, struct md_element *e)
{
    unsigned slot = e->index / 2;
    bool second = e->index % 2;

    if (slot >= ABI_CPUID_CONFIGS) {
        /* In a list, Intel's module leaves the second word of an unused slot as it found it. */
        e->done = second;
        return yield(e, 0);
    }

    struct tdxsim_cpuid bits = virt_cpuid_config_entry(c, slot).settable;
    return yield(e, second ? (uint64_t)bits.edx << 32 | bits.ecx
                           : (uint64_t)bits.ebx << 32 | bits.eax);
}

tdx_status md_read_num_allowed_fms(struct call *c, struct md_element *e)
{
    return yield(e, virt_allowed_fms_count(c));
}

tdx_status md_read_allowed_fms(struct call *c, struct md_element *e)
{
    return yield(e, e->index < virt_allowed_fms_count(c) ? virt_allowed_fms(c, e->index) : 0);
}
