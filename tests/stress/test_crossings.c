/*
 * Runs each call of a scene at every lock operation of each other one, and compares who is turned
 * away with the tables beside this file, which this program wrote when it ran on Intel's 1.5.25.
 *
 * A row is the call that comes in between, with the operands that it can find busy. Column n is the
 * call of row n, and shows what can happen in the middle of it:
 *
 *     .  nothing is busy     x  the row's call is busy     p  the host's priority stays behind
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "stress/crossing.h"

#define OPERAND_IDS 256U /* The last stands for TDX_SYS_BUSY. */

static bool is_busy(struct outcome outcome)
{
    const uint64_t code = TDXSIM_STATUS_CODE(outcome.regs.rax);

    return outcome.result == TDXSIM_OK &&
           (code == TDXSIM_TDX_OPERAND_BUSY || code == TDXSIM_TDX_SYS_BUSY);
}

/* The scene's first guest, which stands for all who must give way to the host. */
static bool guest_is_shut_out(const struct scene *scene)
{
    for (unsigned i = 0; i < scene->count; i++)
        if (scene->acts[i].guest)
            return is_busy(act_play(scene->host->sim, &scene->acts[i], 0));
    return false;
}

static void assert_no_lock_is_left(const struct scene *scene, const struct act *act, unsigned lp)
{
    if (!act->guest && is_busy(act_play(scene->host->sim, act, lp)))
        fail_msg("%s: %s finds a lock that no call holds", scene->name, act->name);
}

static char try_pair(const struct scene *scene, const struct act *outer, const struct act *inner,
                     bool operands[OPERAND_IDS])
{
    struct crossing crossing;
    bool busy = false;
    bool priority = false;

    for (unsigned point = 0; cross(scene, outer, inner, point, &crossing); point++) {
        const uint64_t status = crossing.inner.regs.rax;

        if (is_busy(crossing.inner)) {
            busy = true;
            operands[status == TDXSIM_TDX_SYS_BUSY ? OPERAND_IDS - 1 : status % OPERAND_IDS] = true;
            priority |= guest_is_shut_out(scene);
            assert_no_lock_is_left(scene, inner, 1);
            assert_no_lock_is_left(scene, outer, 0);
        }
    }
    if (priority)
        return 'p';
    return busy ? 'x' : '.';
}

static void tabulate(const struct scene *scene, void *table)
{
    fprintf(table, "%s\n", scene->name);
    for (const struct act *inner = scene->acts; inner < scene->acts + scene->count; inner++) {
        bool operands[OPERAND_IDS] = {false};

        fprintf(table, "    %-27s ", inner->name);
        for (unsigned i = 0; i < scene->count; i++)
            fputc(try_pair(scene, &scene->acts[i], inner, operands), table);
        for (unsigned id = 0; id < OPERAND_IDS; id++)
            if (operands[id])
                fprintf(table, " %s", id == OPERAND_IDS - 1 ? "SYS" : tdxsim_operand_name(id));
        fputc('\n', table);
    }
}

/* The table that was found stays in the build folder, for diff. */
static void compare_with_table(struct rig *rig, bool dynamic_pamt, const char *expected_path,
                               const char *found_path)
{
    char lines[2][256];
    FILE *found = fopen(found_path, "w+");

    assert_non_null(found);
    scenes_visit(rig, dynamic_pamt, tabulate, found);
    assert_int_equal(fseek(found, 0, SEEK_SET), 0);

    FILE *expected = fopen(expected_path, "r");

    assert_non_null(expected);
    while (fgets(lines[0], sizeof(lines[0]), found)) {
        assert_non_null(fgets(lines[1], sizeof(lines[1]), expected));
        assert_string_equal(lines[0], lines[1]);
    }
    assert_int_equal(fgetc(expected), EOF);
    fclose(expected);
    fclose(found);
}

#define TABLE(name) TDXSIM_SOURCE_DIR "/tests/stress/" name, TDXSIM_BINARY_DIR "/tests/stress/" name

static void calls_exclude_each_other_as_in_intels_module(void **state)
{
    compare_with_table(*state, false, TABLE("busy.txt"));
}

static void and_so_they_do_with_dynamic_pamt(void **state)
{
    compare_with_table(*state, true, TABLE("busy-dynamic-pamt.txt"));
}

static const struct act *act_named(const struct scene *scene, const char *name)
{
    for (unsigned i = 0; i < scene->count; i++)
        if (strcmp(scene->acts[i].name, name) == 0)
            return &scene->acts[i];
    return NULL;
}

/* Races whose loser is the call that came first. */
static const struct upset {
    const char *scene;
    const char *outer;
    const char *inner;
    uint64_t status; /* Of the outer call */
    bool possible;
} upsets[] = {
    /* Acceptance goes by whether the entry was a leaf before it was locked. */
    {"free entry", "TDG_MEM_PAGE_ACCEPT", "TDH_MEM_PAGE_AUG", TDXSIM_TDX_PAGE_SIZE_MISMATCH, true},
    {"blocked large page", "TDG_MEM_PAGE_ACCEPT", "TDH_MEM_PAGE_DEMOTE",
     TDXSIM_TDX_PAGE_SIZE_MISMATCH, false},
    /* A long call gives way to one that has found the Secure EPT busy. */
    {"blocked table", "TDH_MEM_PAGE_PROMOTE", "TDH_MEM_SEPT_RD", TDXSIM_TDX_INTERRUPTED_BUSY, true},
    {"blocked large page", "TDH_MEM_PAGE_DEMOTE", "TDH_MEM_RANGE_BLOCK",
     TDXSIM_TDX_INTERRUPTED_BUSY, true},
    {"blocked large page", "TDH_MEM_PAGE_DEMOTE", "TDH_MEM_SEPT_RD", TDXSIM_TDX_INTERRUPTED_BUSY,
     false},
};

#define UPSETS (sizeof(upsets) / sizeof(*upsets))

static bool can_happen(const struct scene *scene, const struct upset *upset)
{
    const struct act *outer = act_named(scene, upset->outer);
    const struct act *inner = act_named(scene, upset->inner);
    struct crossing crossing;

    for (unsigned point = 1; cross(scene, outer, inner, point, &crossing); point++)
        if (TDXSIM_STATUS_CODE(crossing.outer.regs.rax) == upset->status)
            return true;
    return false;
}

static void check_upsets(const struct scene *scene, void *checked)
{
    for (const struct upset *upset = upsets; upset < upsets + UPSETS; upset++) {
        if (strcmp(scene->name, upset->scene) != 0)
            continue;
        if (can_happen(scene, upset) != upset->possible)
            fail_msg("%s: %s in the middle of %s", scene->name, upset->inner, upset->outer);
        ++*(unsigned *)checked;
    }
}

static void a_later_call_can_upset_an_earlier_one(void **state)
{
    unsigned checked = 0;

    scenes_visit(*state, false, check_upsets, &checked);
    assert_int_equal(checked, UPSETS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(calls_exclude_each_other_as_in_intels_module),
        RIG_TEST(and_so_they_do_with_dynamic_pamt),
        RIG_TEST(a_later_call_can_upset_an_earlier_one),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
