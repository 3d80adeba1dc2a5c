/* Host pointers that outlast a step: leases and pins. */
#include "mktme/rig.h"

static struct mktme_lease lease_page(struct rig *rig, uint64_t hpa)
{
    struct mktme_lease lease;

    assert_int_equal(mktme_fill(&rig->port, hpa, PAGE_BYTES, 0, 0), MKTME_OK);
    assert_true(mktme_lease(&rig->port, hpa, true, &lease));
    assert_true(mktme_lease_writable(&rig->port, &lease));
    return lease;
}

static uint8_t *pin(struct rig *rig, uint64_t pa, uint64_t size)
{
    void *pointer;

    assert_int_equal(mktme_pin(rig->mktme, pa, size, &pointer), MKTME_OK);
    return pointer;
}

static void test_a_lease_ends_when_its_page_or_key_changes(void **state)
{
    struct rig *rig = *state;
    struct mktme_lease lease = lease_page(rig, AT(TD_A, PAGE));

    memset(mktme_lease_bytes(&lease), 0x11, LINE_BYTES);
    expect_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_write(&rig->other, PAGE + 999, "x", 1), MKTME_OK);
    assert_false(mktme_lease_readable(&lease));

    lease = lease_page(rig, AT(TD_A, PAGE));
    assert_int_equal(mktme_poison(rig->mktme, PAGE), MKTME_OK);
    assert_false(mktme_lease_readable(&lease));

    lease = lease_page(rig, AT(TD_A, PAGE));
    rig_random_key(rig, TD_A, MKTME_XTS_128);
    assert_false(mktme_lease_readable(&lease));

    lease = lease_page(rig, PAGE);
    pin(rig, PAGE, 1);
    assert_false(mktme_lease_readable(&lease));
}

static void test_a_lease_heeds_snapshots(void **state)
{
    struct rig *rig = *state;
    struct mktme_lease old = lease_page(rig, PAGE);
    struct mktme_snapshot *snapshot = mktme_snapshot_take(rig->mktme);
    struct mktme_lease later = lease_page(rig, FAR_PAGE);

    assert_true(mktme_lease_readable(&old));
    assert_false(mktme_lease_writable(&rig->port, &old));
    mktme_snapshot_restore(rig->mktme, snapshot);

    struct mktme_lease heir = lease_page(rig, FAR_PAGE + PAGE_BYTES);

    assert_ptr_equal(mktme_lease_bytes(&heir), mktme_lease_bytes(&later));
    assert_false(mktme_lease_readable(&later));
}

static void test_a_lease_ends_when_its_frame_goes_to_a_snapshot(void **state)
{
    struct rig *rig = *state;

    put_line(rig, PAGE, 0x11);

    struct mktme_snapshot *first = mktme_snapshot_take(rig->mktme);
    struct mktme_lease saved_alone = lease_page(rig, PAGE);
    struct mktme_lease saved_with_block = lease_page(rig, FAR_PAGE);

    assert_non_null(mktme_snapshot_take(rig->mktme));
    mktme_snapshot_restore(rig->mktme, first);
    assert_false(mktme_lease_readable(&saved_alone));
    assert_false(mktme_lease_readable(&saved_with_block));
    expect_line(rig, PAGE, 0x11);
}

static void test_a_run_of_pages_is_checked_page_by_page(void **state)
{
    static uint8_t bytes[8 * PAGE_BYTES];
    struct rig *rig = *state;

    for (unsigned i = 0; i < 8; i++)
        lease_page(rig, AT(i == 5 ? HOST : TD_A, PAGE + i * PAGE_BYTES));
    assert_int_equal(mktme_read(&rig->other, AT(TD_A, PAGE), bytes, sizeof(bytes)), MKTME_POISON);
    assert_int_equal(rig->other.fault.hpa, AT(TD_A, PAGE + 5 * PAGE_BYTES));
}

static void test_a_pin_and_the_model_see_each_others_stores(void **state)
{
    struct rig *rig = *state;

    put_line(rig, PAGE - 64, 0x11);

    uint8_t *window = pin(rig, PAGE - 64, 4 * MIB);

    assert_int_equal(window[0], 0x11);
    memset(window + 64, 0x22, 64);
    expect_line(rig, PAGE, 0x22);
    assert_int_equal(mktme_fill(&rig->port, PAGE, 2 * MIB, 0x33, 0), MKTME_OK);
    assert_int_equal(window[64 + MIB], 0x33);

    /* Each keeps its own bytes of one line. */
    *(uint8_t *)mktme_map_rw(&rig->port, PAGE, 1) = 0x44;
    window[65] = 0x55;
    mktme_release(&rig->port);
    assert_memory_equal(window + 64, "\x44\x55", 2);
    assert_memory_equal(mktme_map_ro(&rig->port, PAGE, 2), "\x44\x55", 2);
}

struct sighting {
    unsigned count;
    uint64_t pa;
    bool was_private;
};

static void note_store(void *context, uint64_t pa, const uint8_t line[LINE_BYTES], bool was_private)
{
    struct sighting *sighting = context;

    *sighting = (struct sighting){sighting->count + (line[6] == 9), pa, was_private};
}

static void test_a_pin_hides_private_lines_and_can_corrupt_them(void **state)
{
    struct rig *rig = *state;
    uint8_t *window = pin(rig, PAGE, PAGE_BYTES);
    struct sighting sighting = {0};

    memset(window, 0x11, PAGE_BYTES);
    assert_int_equal(mktme_copy_page(&rig->port, AT(TD_A, PAGE), PAGE), MKTME_OK);
    assert_true(all_bytes(mktme_map_rw(&rig->port, AT(TD_A, PAGE), PAGE_BYTES), PAGE_BYTES, 0x11));
    mktme_release(&rig->port);
    assert_true(all_bytes(window, PAGE_BYTES, 0));

    mktme_watch_pins(rig->mktme, (struct mktme_pin_watcher){note_store, &sighting});
    window[70] = 9;
    assert_int_equal(mktme_sync_pins(rig->mktme), MKTME_OK);
    assert_int_equal(sighting.count, 1);
    assert_int_equal(sighting.pa, PAGE + 64);
    assert_true(sighting.was_private);
    expect_poison(rig, AT(TD_A, PAGE + 64), MKTME_NOT_OWNED);
    expect_line(rig, AT(TD_A, PAGE), 0x11);
}

static void test_a_pin_follows_snapshots(void **state)
{
    struct rig *rig = *state;
    struct mktme_snapshot *unpinned = mktme_snapshot_take(rig->mktme);
    uint8_t *window = pin(rig, PAGE, PAGE_BYTES);

    memset(window, 0x11, LINE_BYTES);

    struct mktme_snapshot *written = mktme_snapshot_take(rig->mktme);

    memset(window, 0x22, PAGE_BYTES);
    mktme_snapshot_restore(rig->mktme, unpinned);
    assert_true(all_bytes(window, PAGE_BYTES, 0));
    mktme_snapshot_restore(rig->mktme, written);
    assert_true(all_bytes(window, LINE_BYTES, 0x11));
    expect_line(rig, PAGE, 0x11);
}

static void test_pins_nest_and_overlap(void **state)
{
    struct rig *rig = *state;
    uint8_t *outer = pin(rig, PAGE, 2 * PAGE_BYTES);
    void *refused;

    assert_ptr_equal(pin(rig, PAGE + 5000, 8), outer + 5000);
    assert_ptr_equal(pin(rig, PAGE - 1, 2), outer - 1);
    assert_int_equal(mktme_unpin(rig->mktme, PAGE - 1), MKTME_OK);
    assert_int_equal(mktme_pin(rig->mktme, 2 * GIB - 1, 2, &refused), MKTME_REFUSED);
    assert_int_equal(mktme_pin(rig->mktme, 0, 0, &refused), MKTME_REFUSED);
    assert_int_equal(mktme_unpin(rig->mktme, PAGE + 5000), MKTME_OK);
    memset(outer, 0x11, LINE_BYTES);
    assert_int_equal(mktme_unpin(rig->mktme, PAGE), MKTME_OK);
    assert_int_equal(mktme_unpin(rig->mktme, PAGE), MKTME_REFUSED);
    expect_line(rig, PAGE, 0x11);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_lease_ends_when_its_page_or_key_changes, "", NULL),
        RIG_TEST(test_a_lease_heeds_snapshots, "", NULL),
        RIG_TEST(test_a_lease_ends_when_its_frame_goes_to_a_snapshot, "", NULL),
        RIG_TEST(test_a_run_of_pages_is_checked_page_by_page, "", NULL),
        RIG_TEST(test_a_pin_and_the_model_see_each_others_stores, "", NULL),
        RIG_TEST(test_a_pin_hides_private_lines_and_can_corrupt_them, "", NULL),
        RIG_TEST(test_a_pin_follows_snapshots, "", NULL),
        RIG_TEST(test_pins_nest_and_overlap, "", NULL),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
