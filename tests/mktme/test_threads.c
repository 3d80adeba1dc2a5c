/* Several LPs in memory at once. Run it under ThreadSanitizer too. */
#include <pthread.h>

#include "mktme/rig.h"

#define THREADS  4
#define ROUNDS   300
#define COUNTERS 8 /* Each in a page of its own. */

struct worker {
    struct rig *rig;
    struct mktme_port port;
    pthread_t thread;
    unsigned index;
    unsigned errors;
};

static uint64_t counter_hpa(unsigned counter)
{
    return AT(TD_A, PAGE + counter * PAGE_BYTES);
}

/* As the module does with its lock words. */
static bool count(struct worker *worker, unsigned counter)
{
    _Atomic uint64_t *word = mktme_map_rw(&worker->port, counter_hpa(counter), sizeof(*word));

    if (word)
        atomic_fetch_add(word, 1);
    mktme_release(&worker->port);
    return word;
}

/* As a host does that strays into the counters' pages, but not onto their lines. */
static bool stray(struct worker *worker, unsigned counter)
{
    uint64_t pa = PAGE + counter * PAGE_BYTES;
    uint64_t seen = 1;

    return mktme_fill(&worker->port, pa + (1 + worker->index) * LINE_BYTES, LINE_BYTES, 1, 2) ==
               0 &&
           mktme_read(&worker->port, pa, &seen, sizeof(seen)) == MKTME_OK && seen == 0;
}

/* As a TD's life does, in blocks that all workers share. */
static bool churn(struct worker *worker, uint64_t round)
{
    unsigned keyid = TD_B + worker->index;
    uint64_t hpa = AT(keyid, PAGE + MIB + (round * THREADS + worker->index) * PAGE_BYTES);
    struct mktme_key_program program = {keyid, key_control(MKTME_SET_KEY_RANDOM, MKTME_XTS_128),
                                        .in_seam = true};
    uint64_t words[2] = {0};

    return mktme_pconfig(worker->rig->mktme, 0, &program) == MKTME_PROG_SUCCESS &&
           mktme_fill(&worker->port, hpa, PAGE_BYTES, 0, 7) == MKTME_OK &&
           mktme_write(&worker->port, hpa, &round, sizeof(round)) == MKTME_OK &&
           mktme_write_back(worker->rig->mktme, worker->port.package, keyid, keyid) == MKTME_OK &&
           mktme_read(&worker->port, hpa, words, sizeof(words)) == MKTME_OK && words[0] == round &&
           words[1] == 7;
}

static void *work(void *argument)
{
    struct worker *worker = argument;

    for (unsigned round = 0; round < ROUNDS; round++) {
        for (unsigned counter = 0; counter < COUNTERS; counter++)
            worker->errors += !count(worker, counter);
        worker->errors += !stray(worker, round % (COUNTERS / 2));
        worker->errors += !churn(worker, round);
    }
    return NULL;
}

static void expect_counters(struct rig *rig, uint64_t expected)
{
    for (unsigned counter = 0; counter < COUNTERS; counter++) {
        uint64_t value = 0;

        assert_int_equal(mktme_read(&rig->port, counter_hpa(counter), &value, 8), MKTME_OK);
        assert_int_equal(value, expected);
    }
}

static void test_no_update_is_lost_and_none_reaches_a_snapshot(void **state)
{
    static struct worker workers[THREADS];
    struct rig *rig = *state;
    void *window;

    assert_int_equal(mktme_fill(&rig->port, counter_hpa(0), COUNTERS * PAGE_BYTES, 0, 0), MKTME_OK);
    assert_int_equal(mktme_pin(rig->mktme, PAGE, PAGE_BYTES, &window), MKTME_OK);
    assert_non_null(mktme_map_rw(&rig->port, counter_hpa(COUNTERS - 1), 8));
    mktme_release(&rig->port);

    struct mktme_snapshot *snapshot = mktme_snapshot_take(rig->mktme);

    for (unsigned i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){.rig = rig, .index = i};
        mktme_port_init(&workers[i].port, rig->mktme, i % 2);
        assert_int_equal(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (unsigned i = 0; i < THREADS; i++)
        assert_int_equal(pthread_join(workers[i].thread, NULL), 0);
    for (unsigned i = 0; i < THREADS; i++)
        assert_int_equal(workers[i].errors, 0);
    expect_counters(rig, THREADS * ROUNDS);
    mktme_snapshot_restore(rig->mktme, snapshot);
    expect_counters(rig, 0);
}

int main(void)
{
    static struct mktme_config eager = {.eager = true};
    static struct mktme_config dirty_lines = {.dirty_lines = true};
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_no_update_is_lost_and_none_reaches_a_snapshot, "", NULL),
        RIG_TEST(test_no_update_is_lost_and_none_reaches_a_snapshot, " (eager)", &eager),
        RIG_TEST(test_no_update_is_lost_and_none_reaches_a_snapshot, " (dirty)", &dirty_lines),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
