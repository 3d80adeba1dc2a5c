/* A library built without Zydis has the built-in core, and says why it has no other. */
#include <tdxsim/image.h>

#include "support/support.h"

static void an_image_is_refused_with_the_reason(void **state)
{
    struct tdxsim_image *image;
    struct tdxsim_error error;
    struct tdxsim *sim;

    (void)state;
    assert_result(NULL, tdxsim_create(&TDXSIM_CONFIG(.module = "libtdx.so"), &sim, &error),
                  TDXSIM_E_UNSUPPORTED);
    assert_contains(error.message, "without Zydis");
    assert_result(NULL, tdxsim_image_open("libtdx.so", &image, NULL), TDXSIM_E_UNSUPPORTED);
    assert_null(image);
}

static void the_built_in_core_runs(void **state)
{
    struct world world = world_create(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE), NULL);

    (void)state;
    assert_int_equal(tdxsim_interpreted_instructions(world.sim), 0);
    world_destroy(&world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_image_is_refused_with_the_reason),
        cmocka_unit_test(the_built_in_core_runs),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
