/* TD_PARAMS, within what TDH.SYS.INFO allows and just outside it. */
#include <string.h>

#include "diff/gen/host.h"
#include "diff/gen/td.h"

#define TOPOLOGY_LEAF 0x1fU
#define ADDRESS_LEAF  0x80000008U

static uint64_t sound_xfam(struct world *w)
{
    static const uint64_t groups[] = {
        TDXSIM_XFAM_AVX, TDXSIM_XFAM_AVX | TDXSIM_XFAM_AVX512,
        TDXSIM_XFAM_PT,  TDXSIM_XFAM_PK,
        TDXSIM_XFAM_CET, TDXSIM_XFAM_ULI,
        TDXSIM_XFAM_LBR, TDXSIM_XFAM_AMX,
    };
    unsigned density = ONE_OF(w->dice, 0, 50, 50, 100);
    uint64_t xfam = TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE;

    for (size_t i = 0; i < COUNT_OF(groups); i++)
        xfam |= maybe(w->dice, density, groups[i]);
    return xfam & w->sysinfo.xfam_fixed0;
}

static uint64_t sound_attributes(struct world *w, uint64_t attributes)
{
    attributes |= maybe(w->dice, 50, TDXSIM_ATTR_SEPT_VE_DISABLE);
    attributes |= maybe(w->dice, 40, TDXSIM_ATTR_PKS);
    attributes |= maybe(w->dice, 40, TDXSIM_ATTR_LASS);
    if (!(attributes & TDXSIM_ATTR_MIGRATABLE) && chance(w->dice, 40))
        attributes |= TDXSIM_ATTR_PERFMON;
    else
        attributes |= maybe(w->dice, 30, TDXSIM_ATTR_ICSSD);
    return attributes & w->sysinfo.attributes_fixed0;
}

/* Threads, cores and dies, in as many subleaves as `levels`. */
static struct tdxsim_cpuid topology(uint32_t subleaf, unsigned levels)
{
    static const struct tdxsim_cpuid rows[] = {{1, 2, 0x100}, {4, 16, 0x201}, {6, 64, 0x502}};

    if (subleaf < levels)
        return rows[subleaf];
    return (struct tdxsim_cpuid){.ecx = levels ? subleaf : 0};
}

static void sound_cpuid(struct world *w, struct tdxsim_td_params *params)
{
    unsigned density = ONE_OF(w->dice, 0, 50, 90, 100);
    unsigned levels = ONE_OF(w->dice, 0, 2, 2, 3);

    for (uint32_t i = 0; i < w->sysinfo.num_cpuid_config && i < TDXSIM_MAX_CPUID_CONFIGS; i++) {
        const struct tdxsim_cpuid_config *config = &w->sysinfo.cpuid_config[i];
        struct tdxsim_cpuid *value = &params->cpuid_config[i];

        if (chance(w->dice, density))
            memset(value, 0xff, sizeof(*value));
        else if (density)
            roll_bytes(w->dice, value, sizeof(*value));
        if (config->leaf == 1)
            value->eax = maybe(w->dice, 30, 0xc06f2);
        if (config->leaf == TOPOLOGY_LEAF)
            *value = topology(config->subleaf, levels);
        if (config->leaf == ADDRESS_LEAF && (params->config_flags & TDXSIM_CONFIG_MAXPA_VIRT))
            value->eax = ONE_OF(w->dice, 0, 46, 48, 50, 52);
        else if (config->leaf == ADDRESS_LEAF && (params->config_flags & TDXSIM_CONFIG_MAXGPA_VIRT))
            value->eax = ONE_OF(w->dice, 0, 48, 52) << 16;
        else if (config->leaf == ADDRESS_LEAF)
            value->eax = 0;

        value->eax &= config->eax;
        value->ebx &= config->ebx;
        value->ecx &= config->ecx;
        value->edx &= config->edx;
    }
}

void sound_td_params(struct world *w, const struct td_plan *plan, struct tdxsim_td_params *params)
{
    bool five_levels = chance(w->dice, 40);

    memset(params, 0, sizeof(*params));
    params->attributes = sound_attributes(w, plan->attributes);
    params->xfam = sound_xfam(w);
    params->max_vcpus = plan->vcpus + ONE_OF(w->dice, 0, 0, 1, 500);
    params->num_l2_vms = plan->l2_vms;
    params->eptp_controls =
        TDXSIM_EPTP_WB | (five_levels ? TDXSIM_EPTP_5_LEVEL : TDXSIM_EPTP_4_LEVEL);
    params->config_flags = maybe(w->dice, five_levels ? 70 : 0, TDXSIM_CONFIG_GPAW);
    params->config_flags |= maybe(w->dice, 50, TDXSIM_CONFIG_FLEXIBLE_PENDING_VE);
    params->config_flags |= maybe(w->dice, 50, TDXSIM_CONFIG_NO_RBP_MOD);
    params->config_flags |=
        ONE_OF(w->dice, 0, 0, TDXSIM_CONFIG_MAXPA_VIRT, TDXSIM_CONFIG_MAXGPA_VIRT);
    params->tsc_frequency =
        ONE_OF(w->dice, TDXSIM_TSC_FREQUENCY_MIN, 80, 80, 87, 119, TDXSIM_TSC_FREQUENCY_MAX);
    roll_bytes(w->dice, params->mrconfigid, 4);
    roll_bytes(w->dice, params->mrowner + 20, 4);
    roll_bytes(w->dice, params->mrownerconfig + 44, 4);
    if (chance(w->dice, 30)) {
        params->msr_config_ctls = TDXSIM_MSR_CONFIG_ARCH_CAPABILITIES;
        params->ia32_arch_capabilities_config = maybe(w->dice, 50, any_bit(w->dice, 32));
    }
    sound_cpuid(w, params);
}

void spoil_td_params(struct world *w, struct tdxsim_td_params *params)
{
    const size_t cpuid = offsetof(struct tdxsim_td_params, cpuid_config);
    uint8_t *bytes = (uint8_t *)params;

    do {
        size_t slot = below(w->dice, w->sysinfo.num_cpuid_config + 1);
        size_t last = w->sysinfo.num_cpuid_config - 1 - below(w->dice, 5);
        size_t at = ONE_OF(w->dice, below(w->dice, 42), below(w->dice, 42), below(w->dice, 42),
                           224 + below(w->dice, 32), below(w->dice, sizeof(*params)),
                           cpuid + 16 * slot + below(w->dice, 16), cpuid + below(w->dice, 4),
                           cpuid + 16 * last + below(w->dice, 12), 8, 9, 18, 24, 32) %
                    sizeof(*params);

        bytes[at] = chance(w->dice, 80) ? bytes[at] ^ any_bit(w->dice, 8) : edgy_value(w->dice);
    } while (chance(w->dice, 35));
}

uint64_t write_event_filters(struct world *w, bool sound)
{
    uint64_t filters[6];
    size_t count = below(w->dice, COUNT_OF(filters) + 1);

    for (size_t i = 0; i < COUNT_OF(filters); i++)
        filters[i] = TDXSIM_EVENT_FILTER(0x3c + i % 2, i / 2);
    if (!sound)
        PICK(w->dice, filters) ^= any_bit(w->dice, 64);
    host_write(w, AT_FILTERS, filters, sizeof(filters));
    return AT_FILTERS + count;
}
