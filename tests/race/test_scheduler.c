/* The deterministic scheduler: what its searches cover, and that a schedule replays. */
#include <stdio.h>
#include <string.h>

#include "race/stage.h"

struct caller {
    unsigned lp;
    struct tdxsim_regs in, out;
    struct tdxsim_mutex *mutexes[2];
    enum tdxsim_result result;
};

/* Two LPs add a page at one GPA. */
struct duel {
    struct world world;
    struct tdxsim_snapshot *start;
    struct caller callers[2];
};

static void call(struct tdxsim *sim, void *arg)
{
    struct caller *caller = arg;
    unsigned locked = 0;

    caller->result = TDXSIM_OK;
    while (locked < 2 && caller->mutexes[locked] && caller->result == TDXSIM_OK) {
        caller->result = tdxsim_mutex_lock(sim, caller->mutexes[locked]);
        locked += caller->result == TDXSIM_OK;
    }
    caller->out = caller->in;
    if (caller->result == TDXSIM_OK)
        caller->result = tdxsim_seamcall(sim, caller->lp, &caller->out);
    while (locked)
        tdxsim_mutex_unlock(caller->mutexes[--locked]);
}

static int set_up(void **state)
{
    struct duel *duel = *state = test_calloc(1, sizeof(*duel));

    duel->world = stage_create(NULL);
    for (unsigned lp = 0; lp < 2; lp++)
        duel->callers[lp] = (struct caller){lp, stage_aug(&duel->world, STAGE_GPA)};
    return tdxsim_snapshot_take(duel->world.sim, &duel->start);
}

static int tear_down(void **state)
{
    world_destroy(&((struct duel *)*state)->world);
    test_free(*state);
    return 0;
}

static struct tdxsim_scheduler *create(struct tdxsim_schedule schedule)
{
    struct tdxsim_scheduler *scheduler;

    assert_int_equal(tdxsim_scheduler_create(&schedule, &scheduler, NULL), TDXSIM_OK);
    return scheduler;
}

static enum tdxsim_result run(struct duel *duel, struct tdxsim_scheduler *scheduler)
{
    const struct tdxsim_task tasks[] = {{call, &duel->callers[0]}, {call, &duel->callers[1]}};

    assert_ok(duel->world.sim, tdxsim_snapshot_restore(duel->world.sim, duel->start));
    return tdxsim_scheduler_run(scheduler, duel->world.sim, tasks, 2);
}

/* Which LP won, and whether the other found the entry busy or taken: one of four bits. */
static unsigned outcome(struct duel *duel, struct tdxsim_scheduler *scheduler)
{
    assert_ok(duel->world.sim, run(duel, scheduler));

    unsigned winner = duel->callers[0].out.rax != TDXSIM_TDX_SUCCESS;
    uint64_t lost = duel->callers[!winner].out.rax;
    assert_status(duel->world.sim, duel->callers[winner].out.rax, TDXSIM_TDX_SUCCESS);
    if (lost != BUSY(RCX))
        assert_status(duel->world.sim, lost,
                      TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT | TDXSIM_OPERAND_RCX);
    return 1U << (winner + 2 * (lost == BUSY(RCX)));
}

/* Runs up to `limit` schedules, and replays each. Gives the outcomes. */
static unsigned search(struct duel *duel, struct tdxsim_schedule schedule, unsigned limit,
                       unsigned *runs)
{
    struct tdxsim_scheduler *scheduler = create(schedule);
    unsigned outcomes = 0;

    *runs = 0;
    do {
        unsigned found = outcome(duel, scheduler);
        const char *text = tdxsim_scheduler_describe(scheduler);
        struct tdxsim_scheduler *again =
            create(TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_REPLAY, .replay = text));

        assert_int_equal(outcome(duel, again), found);
        assert_string_equal(tdxsim_scheduler_describe(again), text);
        assert_false(tdxsim_scheduler_next(again));
        tdxsim_scheduler_destroy(again);
        outcomes |= found;
    } while (++*runs < limit && tdxsim_scheduler_next(scheduler));
    tdxsim_scheduler_destroy(scheduler);
    return outcomes;
}

static void an_exhaustive_search_finds_contention_only_with_a_preemption(void **state)
{
    unsigned none;
    unsigned one;

    assert_int_equal(search(*state, TDXSIM_SCHEDULE(), 1000, &none), 0x3);
    assert_int_equal(none, 2);
    assert_int_equal(search(*state, TDXSIM_SCHEDULE(.preemptions = 1), 1000, &one), 0xf);
    assert_in_range(one, 10, 999);
}

static void a_random_search_finds_every_outcome(void **state)
{
    unsigned runs;

    assert_int_equal(
        search(*state, TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_RANDOM, .seed = 1), 60, &runs), 0xf);
    assert_int_equal(runs, 60);
}

static void any_bytes_are_a_schedule(void **state)
{
    unsigned outcomes = 0;
    unsigned runs;

    for (unsigned at = 0; at < 32; at++) {
        uint8_t bytes[32] = {0};

        bytes[at] = 0xff;
        outcomes |= search(*state,
                           TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_BYTES, .bytes = bytes,
                                           .byte_count = sizeof(bytes)),
                           9, &runs);
        assert_int_equal(runs, 1);
    }
    assert_int_equal(outcomes & 0x7, 0x7);
}

static void a_mutex_or_a_shared_lp_keeps_calls_apart(void **state)
{
    struct duel *duel = *state;
    struct tdxsim_mutex mutex = {0};
    unsigned runs;

    duel->callers[0].mutexes[0] = duel->callers[1].mutexes[0] = &mutex;
    assert_int_equal(search(duel, TDXSIM_SCHEDULE(.preemptions = 1), 1000, &runs), 0x3);
    duel->callers[0].mutexes[0] = duel->callers[1].mutexes[0] = NULL;
    duel->callers[1].lp = 0;
    assert_int_equal(search(duel, TDXSIM_SCHEDULE(.preemptions = 1), 1000, &runs), 0x3);
}

static void a_deadlock_is_found_and_does_not_hang(void **state)
{
    struct duel *duel = *state;
    struct tdxsim_scheduler *scheduler = create(TDXSIM_SCHEDULE(.preemptions = 1));
    struct tdxsim_mutex mutexes[2] = {0};
    unsigned deadlocks = 0;

    for (unsigned i = 0; i < 4; i++)
        duel->callers[i / 2].mutexes[i % 2] = &mutexes[i / 2 != i % 2];
    do {
        assert_ok(duel->world.sim, run(duel, scheduler));
        deadlocks +=
            duel->callers[0].result == TDXSIM_E_STATE || duel->callers[1].result == TDXSIM_E_STATE;
    } while (tdxsim_scheduler_next(scheduler));
    assert_int_equal(deadlocks, 2);
    tdxsim_scheduler_destroy(scheduler);
}

struct writer {
    char letter;
    char *log;
};

static void write_twice(struct tdxsim *sim, void *arg)
{
    struct writer *writer = arg;

    for (unsigned i = 0; i < 2; i++) {
        tdxsim_advance_tsc(sim, 1);
        strncat(writer->log, &writer->letter, 1);
    }
}

static void a_high_bound_covers_every_order_of_instructions(void **state)
{
    struct duel *duel = *state;
    struct tdxsim_scheduler *scheduler = create(TDXSIM_SCHEDULE(.preemptions = 8));
    char log[8];
    char orders[64] = "";
    struct writer writers[] = {{'a', log}, {'b', log}};
    const struct tdxsim_task tasks[] = {{write_twice, &writers[0]}, {write_twice, &writers[1]}};

    do {
        log[0] = '\0';
        assert_ok(duel->world.sim, tdxsim_scheduler_run(scheduler, duel->world.sim, tasks, 2));
        if (!strstr(orders, log))
            snprintf(orders + strlen(orders), sizeof(log) + 1, "%s ", log);
    } while (tdxsim_scheduler_next(scheduler));
    assert_int_equal(strlen(orders), 6 * strlen("aabb "));
    tdxsim_scheduler_destroy(scheduler);
}

static void wait_for_flag(struct tdxsim_guest *guest, void *arg)
{
    uint64_t flag = 0;

    (void)arg;
    while (!flag)
        tdxsim_guest_read(guest, WORLD_GPA, &flag, sizeof(flag));
}

static void set_flag(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_write(guest, WORLD_GPA, &(uint64_t){1}, sizeof(uint64_t));
}

static void a_guest_that_spins_does_not_starve_the_one_it_waits_for(void **state)
{
    struct duel *duel = *state;
    struct tdxsim *sim = duel->world.sim;
    struct tdxsim_scheduler *scheduler = create(TDXSIM_SCHEDULE());

    for (unsigned i = 0; i < 2; i++) {
        uint64_t tdvpr = tdxsim_td_tdvpr(duel->world.td, i);

        duel->callers[i].in = (struct tdxsim_regs){.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdvpr};
        assert_ok(sim, tdxsim_guest_attach(sim, tdvpr,
                                           &TDXSIM_PROGRAM(.main = i ? set_flag : wait_for_flag)));
    }
    assert_ok(sim, tdxsim_snapshot_take(sim, &duel->start));
    do {
        assert_ok(sim, run(duel, scheduler));
        assert_true(tdxsim_guest_finished(sim, duel->world.tdvpr, 0));
    } while (tdxsim_scheduler_next(scheduler));
    tdxsim_scheduler_destroy(scheduler);
}

static void bad_schedules_are_refused(void **state)
{
    static const char *const texts[] = {"",     "x",    "3",    "3:", "5:1,2:1",
                                        "1:99", "-1:1", "1:1,", NULL};
    struct duel *duel = *state;
    struct tdxsim_scheduler *scheduler;
    struct tdxsim_error error;

    for (size_t i = 0; i < sizeof(texts) / sizeof(*texts); i++) {
        assert_int_equal(tdxsim_scheduler_create(
                             &TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_REPLAY, .replay = texts[i]),
                             &scheduler, &error),
                         TDXSIM_E_FORMAT);
        assert_contains(error.message, "is not a schedule");
    }
    scheduler = create(TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_REPLAY, .replay = "5000:1"));
    assert_result(duel->world.sim, run(duel, scheduler), TDXSIM_E_STATE);
    assert_contains(tdxsim_last_error(duel->world.sim), "must start from the same state");
    assert_result(duel->world.sim,
                  tdxsim_scheduler_run(scheduler, duel->world.sim, &(struct tdxsim_task){call}, 0),
                  TDXSIM_E_LIMIT);
    tdxsim_scheduler_destroy(scheduler);
}

#define DUEL(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        DUEL(an_exhaustive_search_finds_contention_only_with_a_preemption),
        DUEL(a_random_search_finds_every_outcome),
        DUEL(any_bytes_are_a_schedule),
        DUEL(a_mutex_or_a_shared_lp_keeps_calls_apart),
        DUEL(a_deadlock_is_found_and_does_not_hang),
        DUEL(a_high_bound_covers_every_order_of_instructions),
        DUEL(a_guest_that_spins_does_not_starve_the_one_it_waits_for),
        DUEL(bad_schedules_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
