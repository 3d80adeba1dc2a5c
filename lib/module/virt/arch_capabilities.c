/* The IA32_ARCH_CAPABILITIES that a TD reads: which side channels it need not defend against. */
#include "module/virt/msr_bits.h"
#include "module/virt/setup.h"

/* The host may hide these immunities, and may own up to RRSBA on a CPU that does not have it. */
#define OPTIONAL_IMMUNITIES (ARCH_CAP_SSB_NO | ARCH_CAP_BHI_NO | ARCH_CAP_PBRSB_NO)

tdx_status virt_set_arch_capabilities(struct call *c, struct td *td,
                                      const struct tdxsim_td_params *params)
{
    const tdx_status refusal = TDX_OPERAND_INVALID | OPERAND_IA32_ARCH_CAPABILITIES_CONFIG;
    uint64_t native = c->global->caps.msr.arch_capabilities;
    uint64_t config = params->ia32_arch_capabilities_config;
    uint64_t passed_on = ARCH_CAP_BASELINE | ARCH_CAP_RRSBA | (config & OPTIONAL_IMMUNITIES);

    if (config && !(params->msr_config_ctls & TDXSIM_MSR_CONFIG_ARCH_CAPABILITIES))
        return REFUSE(
            c, refusal,
            "IA32_ARCH_CAPABILITIES_CONFIG must be zero unless MSR_CONFIG_CTLS bit 0 is set");
    if (config & ~VIRT_ARCH_CAPABILITIES_CONFIGURABLE)
        return REFUSE(
            c, refusal,
            "IA32_ARCH_CAPABILITIES_CONFIG is {x}, and only its bits {x} are configurable", config,
            VIRT_ARCH_CAPABILITIES_CONFIGURABLE);
    if (td_has_flag(td, FLAG_TSX))
        passed_on |= ARCH_CAPABILITIES_TSX_CTRL;
    td->tdcs->virtual_ia32_arch_capabilities = (native & passed_on) | (config & ARCH_CAP_RRSBA);
    return TDX_SUCCESS;
}

tdx_status virt_import_arch_capabilities(struct call *c, const struct td *td, uint64_t value,
                                         tdx_status refusal)
{
    uint64_t native = c->global->caps.msr.arch_capabilities;
    uint64_t required = ARCH_CAP_BASELINE | (native & ARCH_CAP_RRSBA) |
                        (td_has_flag(td, FLAG_TSX) ? ARCH_CAPABILITIES_TSX_CTRL : 0);
    uint64_t allowed = ARCH_CAP_BASELINE | ARCH_CAP_RRSBA | ARCH_CAPABILITIES_TSX_CTRL |
                       (native & OPTIONAL_IMMUNITIES);
    uint64_t wrong = (required & ~value) | (value & ~allowed);

    if (wrong)
        return REFUSE(
            c, refusal,
            "the imported IA32_ARCH_CAPABILITIES is {x}, and its bits {x} are not true of "
            "this CPU",
            value, wrong);
    return TDX_SUCCESS;
}
