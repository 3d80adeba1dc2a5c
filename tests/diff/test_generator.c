/* The generator of `tdxsim diff`, with the built-in core on both sides. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include <tdxsim/status.h>

#include "diff/gen/generate.h"

static bool fail_test(void *arg, const struct script *script, const struct difference *difference)
{
    (void)arg;
    fail_msg("one core differs from itself after %zu ops: %s", script->count, difference->kind);
    return false;
}

static struct bench *run(uint64_t seed, uint64_t steps, enum focus focus)
{
    struct bench *bench = calloc(1, sizeof(*bench));
    struct tdxsim_error error;

    assert_non_null(bench);
    bench->step_limit = steps;
    bench->on_difference = fail_test;
    assert_int_equal(generate(bench, &(struct core){0}, seed, focus, &error), TDXSIM_OK);
    assert_int_equal(bench->tally.steps, steps);
    return bench;
}

static uint64_t successes(const struct bench *bench, enum tdxsim_side side, uint64_t leaf)
{
    return tally_calls(&bench->tally, tdxsim_leaf_find(side, leaf), true);
}

static void every_leaf_is_called_and_most_succeed(void **state)
{
    struct bench *bench = run(1, 50000, FOCUS_ALL);
    const struct tdxsim_leaf_info *leaf;
    unsigned succeeded = 0;

    (void)state;
    for (enum tdxsim_side side = TDXSIM_SIDE_HOST; side <= TDXSIM_SIDE_GUEST; side++) {
        for (size_t i = 0; (leaf = tdxsim_leaf_at(side, i)); i++) {
            if (leaf_is_compared(leaf) && tally_calls(&bench->tally, leaf, false) == 0)
                fail_msg("%s was never called", leaf->name);
            succeeded += tally_calls(&bench->tally, leaf, true) > 0;
        }
    }
    assert_in_range(succeeded, 65, 100);
    assert_in_range(bench->tally.pair_count, 500, TALLY_SLOTS);
    free(bench);
}

static void a_focus_on_migration_completes_some(void **state)
{
    struct bench *bench = run(1, 30000, FOCUS_MIGRATION);

    (void)state;
    assert_true(successes(bench, TDXSIM_SIDE_HOST, TDXSIM_TDH_IMPORT_MEM) > 10);
    assert_true(successes(bench, TDXSIM_SIDE_HOST, TDXSIM_TDH_IMPORT_END) > 0);
    assert_true(successes(bench, TDXSIM_SIDE_HOST, TDXSIM_TDH_EXPORT_ABORT) > 0);
    free(bench);
}

static void a_focus_on_partitioning_runs_l2_vms(void **state)
{
    struct bench *bench = run(1, 15000, FOCUS_L2);

    (void)state;
    assert_true(bench->tally.in_l2 > 300);
    assert_true(successes(bench, TDXSIM_SIDE_GUEST, TDXSIM_TDG_MEM_PAGE_ATTR_WR) > 10);
    free(bench);
}

static void the_seed_decides_the_sequence(void **state)
{
    struct bench *first = run(7, 3000, FOCUS_ALL);
    struct bench *again = run(7, 3000, FOCUS_ALL);
    struct bench *other = run(8, 3000, FOCUS_ALL);

    (void)state;
    assert_memory_equal(&first->tally, &again->tally, sizeof(first->tally));
    assert_memory_not_equal(&first->tally, &other->tally, sizeof(first->tally));
    free(first);
    free(again);
    free(other);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_leaf_is_called_and_most_succeed),
        cmocka_unit_test(a_focus_on_migration_completes_some),
        cmocka_unit_test(a_focus_on_partitioning_runs_l2_vms),
        cmocka_unit_test(the_seed_decides_the_sequence),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
