/* Tests that each show one bit of TDX_FEATURES0 at work. */
#ifndef SYS_PROBES_H
#define SYS_PROBES_H

#include <tdxsim/abi/l2.h>
#include <tdxsim/abi/vcpu.h>

#include "platform.h"

struct probe {
    uint64_t feature;
    uint32_t extension; /* That brings the feature, or 0. */
    struct CMUnitTest test;
};

/* The state of a probe is a zeroed struct world. */
#define PROBE(feature, function)                                                                   \
    {                                                                                              \
        TDXSIM_FEATURE_##feature, 0, TEST(function)                                                \
    }
#define EXTENSION_PROBE(feature, extension, function)                                              \
    {                                                                                              \
        TDXSIM_FEATURE_##feature, TDXSIM_EXT_##extension, TEST(function)                           \
    }

/* Each ends with an entry that is all zeros. */
extern const struct probe host_probes[], guest_probes[];

/* A TD whose VCPU 0 is being stepped on LP 0. */
struct world *running_td(void **state, uint32_t extensions, const struct tdxsim_td_config *config);

#endif
