/* What this module can do on this CPU. Its version numbers are in abi/fields.h. */
#ifndef MODULE_SYS_IDENTITY_H
#define MODULE_SYS_IDENTITY_H

#include "abi/features.h"
#include "module/state.h"

/* TDX_FEATURES0 */
static inline uint64_t module_features(const struct call *c)
{
    uint64_t features = abi_features0(c->hw->sysinfo->extensions);

    if (!c->global->has_seamverifyreport)
        features &= ~ABI_FEATURE_LOCAL_ATTESTATION;
    if (c->global->caps.gnr_a0)
        features &= ~ABI_FEATURE_CONFIG_IA32_ARCH_CAP;
    return features;
}

#endif
