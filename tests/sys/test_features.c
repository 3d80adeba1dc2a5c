/* No bit of TDX_FEATURES0 is set for something that does not work: each has a probe that passes. */
#include "probes.h"
#include "signer.h"

#define MAX_PROBES 64U

static const struct probe *const tables[] = {host_probes, guest_probes};

static uint64_t probed_features(uint32_t extensions)
{
    uint64_t features = 0;

    for (unsigned i = 0; i < 2; i++) {
        for (const struct probe *probe = tables[i]; probe->feature; probe++)
            features |= probe->extension & ~extensions ? 0 : probe->feature;
    }
    return features;
}

static void the_module_sets_just_the_bits_that_have_a_probe(void **state)
{
    struct world *w = *state;

    for (uint32_t extensions = 0; extensions < 2 * TDXSIM_EXT_PRIVATE_MMIO; extensions++) {
        *w = world_boot(&TDXSIM_CONFIG(.extensions = extensions));
        assert_int_equal(global_field(w, TDXSIM_MD_SYS_TDX_FEATURES0), probed_features(extensions));
        world_destroy(w);
    }
}

int main(void)
{
    struct CMUnitTest tests[1 + MAX_PROBES] = {
        TEST(the_module_sets_just_the_bits_that_have_a_probe)};
    size_t count = 1;

    for (unsigned i = 0; i < 2; i++) {
        for (const struct probe *probe = tables[i]; probe->feature; probe++)
            tests[count++] = probe->test;
    }
    return _cmocka_run_group_tests("features", tests, count, NULL, free_signers);
}
