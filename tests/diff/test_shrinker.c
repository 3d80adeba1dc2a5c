/*
 * Finding, shrinking and recording a difference. The other core is the built-in one with an
 * extension, which shows in TDX_FEATURES0.
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include <tdxsim/status.h>
#include <tdxsim/trace.h>

#include "diff/findings.h"
#include "diff/gen/generate.h"
#include "diff/shrink.h"

static const struct core extended = {.extensions = TDXSIM_EXT_PAGE_RELEASE};

static void add_call(struct script *script, unsigned lp, uint64_t leaf, uint64_t rdx)
{
    assert_true(script_append(
        script, &(struct op){OP_SEAMCALL, .lp = lp, .regs = {.rax = leaf, .rdx = rdx}}));
}

static void add_clutter(struct script *script)
{
    for (uint64_t i = 0; i < 40; i++) {
        add_call(script, i % 2, TDXSIM_TDH_SYS_RD, TDXSIM_MD_SYS_MAX_TDMRS);
        add_call(script, i % 2, TDXSIM_TDH_SYS_LP_INIT, 0);
        assert_true(script_append(
            script, &(struct op){OP_WRITE, .address = 0x200000, .data = &i, .size = sizeof(i)}));
    }
}

static void only_what_the_difference_needs_is_kept(void **state)
{
    struct script script = {0};
    struct tdxsim_error error;
    struct pair *pair = calloc(1, sizeof(*pair));

    (void)state;
    add_clutter(&script);
    add_call(&script, 1, TDXSIM_TDH_SYS_INIT, 0);
    add_clutter(&script);
    add_call(&script, 3, TDXSIM_TDH_SYS_LP_INIT, 0);
    add_clutter(&script);
    add_call(&script, 3, TDXSIM_TDH_SYS_RD, TDXSIM_MD_SYS_TDX_FEATURES0);

    assert_int_equal(pair_open(pair, &script.setup, &extended, &error), TDXSIM_OK);
    for (size_t i = 0; i < script.count; i++)
        assert_int_equal(pair_agrees(pair, &script.ops[i]), i + 1 < script.count);
    pair_close(pair);
    assert_non_null(strstr(pair->difference.kind, "TDH.SYS.RD: R8 differs"));

    assert_int_equal(shrink(&script, &extended, &pair->difference, &error), TDXSIM_OK);
    assert_int_equal(script.count, 3);
    assert_int_equal(script.ops[0].regs.rax, TDXSIM_TDH_SYS_INIT);
    assert_int_equal(script.ops[1].lp, 3);
    assert_int_equal(script.ops[2].regs.rdx, TDXSIM_MD_SYS_TDX_FEATURES0);
    script_free(&script);
    free(pair);
}

/* Runs the generator against the extended core, and gives what was printed. */
static char *hunt(struct findings *findings, uint64_t steps)
{
    struct bench *bench = calloc(1, sizeof(*bench));
    struct tdxsim_error error;
    char *printed = NULL;
    size_t size;

    findings->theirs = &extended;
    findings->out = open_memstream(&printed, &size);
    bench->step_limit = steps;
    bench->on_difference = findings_add;
    bench->arg = findings;
    assert_int_equal(generate(bench, &extended, 1, FOCUS_ALL, &error), TDXSIM_OK);
    assert_int_equal(bench->tally.steps == steps, findings->keep_going);
    fclose(findings->out);
    free(bench);
    return printed;
}

static void the_first_difference_becomes_a_short_trace(void **state)
{
    char path[] = "/tmp/tdxsim-test-XXXXXX";
    struct findings findings = {.path = path};
    struct tdxsim_replay replay = TDXSIM_REPLAY(.flags = TDXSIM_BUILTIN_CORE);

    (void)state;
    close(mkstemp(path));

    char *printed = hunt(&findings, 10000);
    assert_int_equal(findings.count, 1);
    assert_int_equal(findings.error.code, TDXSIM_OK);
    assert_non_null(strstr(printed, path));

    /* The trace names the extension, so it has the answers of the core that replays it. */
    assert_int_equal(tdxsim_replay(path, &replay, NULL), TDXSIM_OK);
    assert_int_equal(replay.failed, 0);
    assert_in_range(replay.passed, 3, 6);
    unlink(path);
    free(printed);
}

static void going_on_writes_one_trace_for_each_kind(void **state)
{
    char folder[] = "/tmp/tdxsim-test-XXXXXX";
    char path[64];
    struct findings findings = {.path = path, .keep_going = true};

    (void)state;
    assert_non_null(mkdtemp(folder));
    snprintf(path, sizeof(path), "%s/d.jsonl", folder);
    free(hunt(&findings, 2000));
    assert_in_range(findings.kind_count, 1, findings.count - 1);

    assert_int_equal(unlink(path), 0);
    for (unsigned kind = 2; kind <= findings.kind_count; kind++) {
        snprintf(path, sizeof(path), "%s/d-%u.jsonl", folder, kind);
        assert_int_equal(unlink(path), 0);
    }
    assert_int_equal(rmdir(folder), 0);
}

static void a_trace_that_cannot_be_written_is_an_error(void **state)
{
    struct findings findings = {.path = "/nonexistent/d.jsonl"};
    char *printed = hunt(&findings, 10000);

    (void)state;
    assert_int_equal(findings.error.code, TDXSIM_E_IO);
    assert_non_null(strstr(findings.error.message, findings.path));
    assert_non_null(strstr(printed, "differs"));
    free(printed);
}

static void every_part_of_an_outcome_is_compared(void **state)
{
    static const struct {
        size_t offset;
        const char *name;
    } parts[] = {
        {offsetof(struct outcome, result), "result"},
        {offsetof(struct outcome, in_guest), "being in a guest"},
        {offsetof(struct outcome, guest.vm), "VM"},
        {offsetof(struct outcome, guest.rip), "RIP"},
        {offsetof(struct outcome, guest.event), "event"},
        {offsetof(struct outcome, guest.error_code), "error code"},
        {offsetof(struct outcome, regs.rax), "RAX"},
        {offsetof(struct outcome, regs.r15), "R15"},
        {offsetof(struct outcome, value), "value"},
        {offsetof(struct outcome, data) + OP_MAX_DATA - 1, "data"},
    };
    static const struct outcome ours = {.size = OP_MAX_DATA};
    const struct op op = {OP_SEAMCALL};
    struct difference difference;

    (void)state;
    assert_false(outcomes_differ(&op, &ours, &ours, &difference));
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        struct outcome theirs = ours;

        ((uint8_t *)&theirs)[parts[i].offset] = 1;
        assert_true(outcomes_differ(&op, &ours, &theirs, &difference));
        assert_non_null(strstr(difference.kind, parts[i].name));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_what_the_difference_needs_is_kept),
        cmocka_unit_test(the_first_difference_becomes_a_short_trace),
        cmocka_unit_test(going_on_writes_one_trace_for_each_kind),
        cmocka_unit_test(a_trace_that_cannot_be_written_is_an_error),
        cmocka_unit_test(every_part_of_an_outcome_is_compared),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
