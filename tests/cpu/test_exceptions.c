/* tests/conformance/exceptions.json lists the steps that a CPU true to the SDM does differently. */
#include <stdio.h>
#include <string.h>

#include <jansson.h>
#include <tdxsim/trace.h>

#include "sim/platform.h"
#include "support/support.h"

#define TEST(test) cmocka_unit_test(test)

#define FOLDER TDXSIM_SOURCE_DIR "/tests/conformance/"

static void follow_the_sdm(void *arg, struct tdxsim *sim)
{
    (void)arg;
    sim->machine->fixed_cpuid = false;
}

/* Strikes the step off the list. */
static bool on_mismatch(void *arg, const char *report)
{
    json_t *exception;
    json_t *line;
    size_t i;
    size_t k;

    json_array_foreach (arg, i, exception) {
        json_t *lines = json_object_get(exception, "lines");

        json_array_foreach (lines, k, line) {
            char place[128];

            snprintf(place, sizeof(place),
                     "%s:%d:", json_string_value(json_object_get(exception, "trace")),
                     (int)json_integer_value(line));
            if (strstr(report, place) && strstr(report, "0x240"))
                return json_array_remove(lines, k) == 0;
        }
    }
    fail_msg("not listed: %s", report);
    return false;
}

static void test_exactly_the_listed_steps_differ(void **state)
{
    json_t *file = json_load_file(FOLDER "exceptions.json", 0, NULL);
    json_t *exceptions = json_object_get(file, "exceptions");
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.on_start = follow_the_sdm, .on_mismatch = on_mismatch, .arg = exceptions);
    json_t *exception;
    size_t i;

    (void)state;
    assert_true(json_array_size(exceptions) > 0);
    /* No other trace asks for CPUID leaf 0xD. */
    assert_int_equal(tdxsim_replay(FOLDER "vcpu-cpuid-msr.jsonl", &replay, NULL), TDXSIM_OK);
    json_array_foreach (exceptions, i, exception)
        assert_int_equal(json_array_size(json_object_get(exception, "lines")), 0);
    json_decref(file);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_exactly_the_listed_steps_differ),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
