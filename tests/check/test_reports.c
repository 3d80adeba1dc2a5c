/* How findings reach the user: backtraces, callbacks, the environment and replays. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <tdxsim/race.h>
#include <tdxsim/trace.h>

#include "check/scene.h"

/* Gives the line of its store. Inlined or not, it is the function to blame. */
static unsigned scribble(struct tdxsim *sim, uint64_t pa)
{
    return tdxsim_write(sim, 2, pa, "oops", 4) == TDXSIM_OK ? __LINE__ : 0;
}

static void a_report_names_the_guilty_function_and_line(void **state)
{
    struct world w = scene_create(NULL, NULL);
    unsigned line = scribble(w.sim, scene_augment(&w, SCENE_GPA));
    const struct tdxsim_finding *finding =
        sole_finding(&w, TDXSIM_CHECK_PRIVATE_WRITE, "#0 scribble at ");

    (void)state;
    assert_string_equal(finding->offender->title, "The offending call is a store on LP 2");
    assert_contains(finding->offender->places[0].file, "test_reports.c");
    assert_int_equal(finding->offender->places[0].line, line);
    assert_string_equal(finding->offender->places[1].function, __func__);
    assert_string_equal(finding->giver->title,
                        "The page was given away by TDH.MEM.PAGE.AUG on LP 0");
    assert_blames(finding->giver, "scene_augment");
    assert_null(finding->related);
    world_destroy(&w);
}

/* Makes a finding, and has its places looked up with the programs of one folder alone. */
static const struct tdxsim_finding *find_with_tools(struct world *w, const char *folder)
{
    uint64_t page = scene_augment(w, SCENE_GPA);
    char *path = strdup(getenv("PATH"));

    setenv("PATH", folder, 1);
    scribble(w->sim, page);
    tdxsim_check_finding(w->sim, 0);
    setenv("PATH", path, 1);
    free(path);
    return sole_finding(w, TDXSIM_CHECK_PRIVATE_WRITE, "#0 ");
}

static void without_addr2line_functions_are_still_named(void **state)
{
    struct world w = scene_create(NULL, NULL);
    const struct tdxsim_finding *finding = find_with_tools(&w, TDXSIM_SOURCE_DIR "/docs");

    (void)state;
    assert_contains(finding->text, "+0x");
    assert_blames(finding->giver, "scene_augment");
    assert_int_equal(finding->giver->places[0].line, 0);
    world_destroy(&w);
}

static void a_name_that_is_no_function_is_replaced(void **state)
{
    static const char *const names[] = {"__covrec_866C20F64072661E", "??"};

    (void)state;
    for (unsigned i = 0; i < 2; i++) {
        struct world w = scene_create(NULL, NULL);

        setenv("MISNOMER", names[i], 1);
        const struct tdxsim_finding *finding =
            find_with_tools(&w, TDXSIM_SOURCE_DIR "/tests/check/mock");

        assert_blames(finding->giver, "scene_augment");
        assert_contains(finding->giver->places[0].file, "scene.c");
        world_destroy(&w);
    }
}

static void a_held_call_is_blamed_on_whoever_started_it(void **state)
{
    struct world w = scene_create(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE), NULL);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = SCENE_GPA, .rdx = w.tdr};

    (void)state;
    assert_ok(w.sim, tdxsim_td_alloc(w.td, TDXSIM_PAGE_SIZE, &regs.r8));
    assert_ok(w.sim, tdxsim_hold(w.sim, 0, &regs, NULL));
    assert_ok(w.sim, tdxsim_resume(w.sim, 0, &regs));
    scribble(w.sim, regs.r8);
    assert_blames(sole_finding(&w, TDXSIM_CHECK_PRIVATE_WRITE, "AUG")->giver, __func__);
    world_destroy(&w);
}

struct listener {
    struct tdxsim *sim;
    unsigned heard;
};

static void answer_back(void *arg, const struct tdxsim_finding *finding)
{
    struct listener *listener = arg;

    if (listener->heard++ == 0)
        tdxsim_dma_write(listener->sim, finding->address, "again", 5);
    tdxsim_check_count(listener->sim, TDXSIM_CHECK_ALL);
}

static void a_callback_hears_of_all_findings_and_may_call_the_platform(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);
    struct listener listener = {w.sim};

    (void)state;
    assert_ok(w.sim,
              tdxsim_check_start(w.sim, &TDXSIM_CHECKER(.on_finding = answer_back, .arg = &listener,
                                                        .ignore = TDXSIM_CHECK_LEAKS)));
    for (unsigned i = 0; i < TDXSIM_MAX_FINDINGS; i++)
        scribble(w.sim, page);
    assert_int_equal(tdxsim_check_count(w.sim, TDXSIM_CHECK_ALL), TDXSIM_MAX_FINDINGS + 1);
    assert_non_null(tdxsim_check_finding(w.sim, TDXSIM_MAX_FINDINGS - 1));
    assert_null(tdxsim_check_finding(w.sim, TDXSIM_MAX_FINDINGS));
    world_destroy(&w);
    assert_int_equal(listener.heard, TDXSIM_MAX_FINDINGS + 1);
}

static void a_restore_takes_the_ledger_back_but_not_the_findings(void **state)
{
    struct world w = scene_create(NULL, NULL);
    struct tdxsim_snapshot *snapshots[2];

    (void)state;
    assert_ok(w.sim, tdxsim_snapshot_take(w.sim, &snapshots[0]));
    uint64_t page = scene_augment(&w, SCENE_GPA);
    assert_ok(w.sim, tdxsim_snapshot_take(w.sim, &snapshots[1]));
    for (unsigned i = 0; i < 4; i++) {
        assert_ok(w.sim, tdxsim_snapshot_restore(w.sim, snapshots[i % 2]));
        scribble(w.sim, page);
        assert_int_equal(tdxsim_check_count(w.sim, TDXSIM_CHECK_ALL), (i + 1) / 2);
    }
    world_destroy(&w);
}

static void the_environment_checks_an_unchanged_program(void **state)
{
    char path[64];
    char log[4096] = "";

    (void)state;
    scratch_file(path, NULL, 0);
    setenv("TDXSIM_CHECK", "-leaked-pages", 1);
    setenv("TDXSIM_CHECK_LOG", path, 1);
    struct world w = world_create(NULL, NULL);
    unsetenv("TDXSIM_CHECK");
    unsetenv("TDXSIM_CHECK_LOG");
    for (volatile unsigned i = 0; i < 3; i++)
        scribble(w.sim, w.tdvpr);
    world_destroy(&w);

    FILE *file = fopen(path, "r");
    assert_true(fread(log, 1, sizeof(log) - 1, file) > 0);
    fclose(file);
    unlink(path);
    assert_contains(log, "tdxsim: private-write: The host stored to");
    assert_contains(log, "tdxsim: leaked-keyid: ");
    assert_contains(log, "2 more from the same places");
    assert_null(strstr(log, "leaked-pages"));
}

static void lists_of_checks_are_read_or_refused(void **state)
{
    struct tdxsim_error error;
    struct tdxsim *sim;
    uint32_t checks;

    (void)state;
    assert_int_equal(tdxsim_check_parse("leaks,no-progress,-leaked-keyid", &checks, NULL),
                     TDXSIM_OK);
    assert_int_equal(checks, TDXSIM_CHECK_LEAKED_PAGES | TDXSIM_CHECK_NO_PROGRESS);
    assert_int_equal(tdxsim_check_parse("leaks,", &checks, NULL), TDXSIM_E_ARGUMENT);
    assert_null(tdxsim_check_name(TDXSIM_CHECK_LEAKS));

    setenv("TDXSIM_CHECK", "yes", 1);
    assert_int_equal(tdxsim_create(NULL, &sim, &error), TDXSIM_E_ARGUMENT);
    assert_contains(error.message, "TDXSIM_CHECK: there is no check called \"yes\"");
    assert_contains(error.message, "exposed-register, leaks, or all");
    setenv("TDXSIM_CHECK", "0", 1);
    assert_int_equal(tdxsim_create(NULL, &sim, &error), TDXSIM_OK);
    unsetenv("TDXSIM_CHECK");
    assert_result(sim, tdxsim_check_leaks(sim), TDXSIM_E_STATE);
    assert_null(tdxsim_check_finding(sim, 0));
    tdxsim_destroy(sim);
}

static void start_checker(void *arg, struct tdxsim *sim)
{
    (void)arg;
    assert_ok(sim, tdxsim_check_start(sim, &TDXSIM_CHECKER(.ignore = TDXSIM_CHECK_LEAKS)));
}

static void note_lines(void *arg, struct tdxsim *sim)
{
    const struct tdxsim_finding *finding =
        sole_finding(&(struct world){sim}, TDXSIM_CHECK_PRIVATE_WRITE, "tdxsim-test-");

    ((uint64_t *)arg)[0] = finding->giver->places[0].line;
    ((uint64_t *)arg)[1] = finding->offender->places[0].line;
}

static void a_replay_blames_lines_of_the_trace(void **state)
{
    uint64_t lines[2];
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.on_start = start_checker, .on_end = note_lines, .arg = lines);
    char path[64];

    (void)state;
    scratch_file(path, NULL, 0);
    struct world w = scene_create(&TDXSIM_CONFIG(.trace = path), NULL);
    scribble(w.sim, scene_augment(&w, SCENE_GPA));
    world_destroy(&w);

    assert_int_equal(tdxsim_replay(path, &replay, NULL), TDXSIM_OK);
    assert_int_equal(lines[0], replay.passed);
    assert_int_equal(lines[1], replay.passed + 1);
    unlink(path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_report_names_the_guilty_function_and_line),
        cmocka_unit_test(without_addr2line_functions_are_still_named),
        cmocka_unit_test(a_name_that_is_no_function_is_replaced),
        cmocka_unit_test(a_held_call_is_blamed_on_whoever_started_it),
        cmocka_unit_test(a_callback_hears_of_all_findings_and_may_call_the_platform),
        cmocka_unit_test(a_restore_takes_the_ledger_back_but_not_the_findings),
        cmocka_unit_test(the_environment_checks_an_unchanged_program),
        cmocka_unit_test(lists_of_checks_are_read_or_refused),
        cmocka_unit_test(a_replay_blames_lines_of_the_trace),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
