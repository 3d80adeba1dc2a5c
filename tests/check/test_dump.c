/* Dumps of a TD's Secure EPT and pages. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/dump.h>
#include <tdxsim/fault.h>

#include "check/scene.h"

#define LARGE UINT64_C(0x200000)

static char *dump(struct world *w, uint64_t tdr, enum tdxsim_dump_format format)
{
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);

    assert_ok(w->sim, tdxsim_dump_td(w->sim, tdr, format, out));
    fclose(out);
    return text;
}

static void a_dump_shows_each_run_of_entries_and_every_page(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);
    char line[128];

    (void)state;
    assert_ok(w.sim, tdxsim_td_map(w.td, SCENE_GPA + LARGE, LARGE));
    scene_block_and_track(&w, WORLD_GPA + 0x2000);
    world_enter(&w, 0, 0);

    char *text = dump(&w, w.tdr, TDXSIM_DUMP_TEXT);
    assert_contains(text, ", RUNNABLE\nSecure EPT:\n  0x0-0x7fffffffff NL_MAPPED, table at 0x");
    assert_contains(text, "\n        0x800000-0x801fff MAPPED, 2 x 4 KiB at");
    assert_contains(text, "\n        0x802000-0x802fff BLOCKED, 1 x 4 KiB at");
    assert_contains(text, "\n        0x803000-0x807fff MAPPED, 5 x 4 KiB at");
    assert_contains(text, "\n      0x40200000-0x403fffff PENDING, 1 x 2 MiB at");
    snprintf(line, sizeof(line), "0x40000000-0x40000fff PENDING, 1 x 4 KiB at 0x%" PRIx64, page);
    assert_contains(text, line);
    assert_contains(text, "  TDCX  6 x 4 KiB");
    assert_contains(text, "  REG   512 x 4 KiB");
    assert_null(strstr(text, "TDH.MEM.SEPT.RD"));
    free(text);
    world_destroy(&w);
}

static void without_the_checker_a_dump_says_what_it_lacks(void **state)
{
    struct world w = world_create(NULL, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_GPAW));
    char *text = dump(&w, TDXSIM_ALL_TDS, TDXSIM_DUMP_TEXT);

    (void)state;
    assert_contains(text, "  0x0-0xffffffffffff NL_MAPPED, table\n");
    assert_contains(text, "0x800000-0x807fff MAPPED, 8 x 4 KiB at");
    assert_contains(text, "TDVPR 1 x 4 KiB");
    assert_contains(text, "Start the checker first");
    assert_null(strstr(text, "TDH.MEM.SEPT.RD"));
    free(text);
    assert_result(w.sim, tdxsim_dump_td(w.sim, w.tdvpr, TDXSIM_DUMP_TEXT, stdout),
                  TDXSIM_E_ARGUMENT);
    assert_ok(w.sim, tdxsim_td_destroy(w.td));
    assert_result(w.sim, tdxsim_dump_td(w.sim, TDXSIM_ALL_TDS, TDXSIM_DUMP_TEXT, stdout),
                  TDXSIM_E_STATE);
    world_destroy(&w);
}

static void a_dump_leaves_no_mark_even_when_it_meets_poison(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page;

    (void)state;
    assert_ok(w.sim, tdxsim_td_alloc(w.td, TDXSIM_PAGE_SIZE, &page));
    SUCCEED(&w, .rax = TDXSIM_TDH_MEM_SEPT_ADD, .rcx = 2 * SCENE_GPA | 2, .rdx = w.tdr, .r8 = page);
    assert_ok(w.sim, tdxsim_poison(w.sim, page));
    assert_ok(w.sim, tdxsim_inject(w.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY)));

    char *text = dump(&w, w.tdr, TDXSIM_DUMP_TEXT);
    assert_contains(text, "TDH.MEM.SEPT.RD gave ");
    free(text);
    assert_int_equal(tdxsim_faults_struck(w.sim), 0);
    scene_finish(&w);
}

static void dot_accepts_a_graph_of_several_tds(void **state)
{
    struct world w = scene_create(NULL, NULL);
    struct tdxsim_td *empty;

    (void)state;
    assert_ok(w.sim, tdxsim_td_create_empty(w.vmm, 0, &empty));
    char *text = dump(&w, TDXSIM_ALL_TDS, TDXSIM_DUMP_GRAPHVIZ);
    world_destroy(&w);
    assert_non_null(strstr(strstr(text, "subgraph") + 1, "subgraph"));
    assert_contains(text, "label=\"0x800000-0x807fff\\nMAPPED, 8 x 4 KiB");

    FILE *dot =
        system("command -v dot >/dev/null") == 0 ? popen("dot -Tsvg >/dev/null", "w") : NULL;
    if (dot)
        fputs(text, dot);
    free(text);
    if (!dot)
        skip();
    assert_int_equal(pclose(dot), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_dump_shows_each_run_of_entries_and_every_page),
        cmocka_unit_test(without_the_checker_a_dump_says_what_it_lacks),
        cmocka_unit_test(a_dump_leaves_no_mark_even_when_it_meets_poison),
        cmocka_unit_test(dot_accepts_a_graph_of_several_tds),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
