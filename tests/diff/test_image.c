/* A short differential run against the image of module 1.5.25 that TDXSIM_MODULE names. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include <tdxsim/status.h>

#include "diff/findings.h"
#include "diff/gen/generate.h"

#define EXIT_SKIPPED 77

static struct core theirs;

static void the_cores_agree_in_every_area(void **state)
{
    (void)state;
    for (enum focus focus = FOCUS_ALL; focus < FOCUS_COUNT; focus++) {
        struct findings findings = {&theirs, "difference.jsonl", .out = stdout};
        struct bench *bench = calloc(1, sizeof(*bench));
        struct tdxsim_error error;

        bench->step_limit = 6000;
        bench->on_difference = findings_add;
        bench->arg = &findings;
        assert_int_equal(generate(bench, &theirs, 1 + focus, focus, &error), TDXSIM_OK);
        assert_int_equal(findings.count, 0);
        assert_int_equal(bench->tally.steps, bench->step_limit);
        free(bench);
    }

    struct tdxsim_coverage coverage;
    assert_int_equal(tdxsim_image_coverage(theirs.image, &coverage, NULL, NULL, NULL), TDXSIM_OK);
    assert_in_range(coverage.reached, coverage.total / 2, coverage.total);
}

/* Whether both cores report the same build: another release differs from the first call on. */
static bool is_the_same_release(void)
{
    const struct op ops[] = {
        {OP_SEAMCALL, .regs.rax = TDXSIM_TDH_SYS_INIT},
        {OP_SEAMCALL, .regs.rax = TDXSIM_TDH_SYS_LP_INIT},
        {OP_SEAMCALL, .regs = {.rax = TDXSIM_TDH_SYS_RD, .rdx = TDXSIM_MD_SYS_BUILD_NUM}},
    };
    static struct pair pair;
    struct tdxsim_error error;
    bool same = true;

    if (pair_open(&pair, &(struct setup){0}, &theirs, &error) != TDXSIM_OK)
        return true; /* The test will say what is wrong. */
    for (size_t i = 0; i < COUNT_OF(ops); i++)
        same = pair_agrees(&pair, &ops[i]);
    pair_close(&pair);
    return same;
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_cores_agree_in_every_area)};
    const char *path = getenv("TDXSIM_MODULE");
    struct tdxsim_error error;

    if (!path || !*path)
        return EXIT_SKIPPED;
    if (tdxsim_image_open(path, &theirs.image, &error) != TDXSIM_OK) {
        puts(error.message);
        return EXIT_FAILURE;
    }

    int status = is_the_same_release() ? cmocka_run_group_tests(tests, NULL, NULL) : EXIT_SKIPPED;
    tdxsim_image_close(theirs.image);
    return status;
}
