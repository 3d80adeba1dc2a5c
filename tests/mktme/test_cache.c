/* Dirty cache lines per KeyID, and the corruption that a late write-back causes. */
#include "mktme/rig.h"

static int dirty(struct rig *rig, uint64_t pa)
{
    return mktme_dirty_keyid(rig->mktme, pa, 0);
}

static uint64_t evict(struct rig *rig)
{
    uint64_t overwritten;

    assert_int_equal(mktme_evict(rig->mktme, 0, UINT64_MAX, &overwritten), MKTME_OK);
    return overwritten;
}

static void test_only_cached_stores_dirty_a_line(void **state)
{
    struct rig *rig = *state;

    assert_int_equal(mktme_fill(&rig->port, AT(TD_A, PAGE), PAGE_BYTES, 0, 0), MKTME_OK);
    expect_line(rig, AT(TD_A, PAGE), 0);
    assert_int_equal(dirty(rig, PAGE), -1);
    assert_non_null(mktme_map_rw(&rig->port, AT(TD_A, PAGE), 8));
    put_line(rig, AT(SHARED, PAGE + 64), 1);
    assert_int_equal(dirty(rig, PAGE), SHARED);
    assert_int_equal(mktme_dirty_keyid(rig->mktme, PAGE, SHARED + 1), TD_A);
}

static void test_clflush_takes_its_own_keyid_and_range(void **state)
{
    struct rig *rig = *state;

    put_line(rig, AT(TD_A, PAGE + 64), 1);
    assert_int_equal(mktme_clflush(rig->mktme, AT(HOST, PAGE), PAGE_BYTES), MKTME_OK);
    assert_int_equal(mktme_clflush(rig->mktme, AT(TD_A, PAGE), 64), MKTME_OK);
    assert_int_equal(dirty(rig, PAGE), TD_A);
    assert_int_equal(mktme_clflush(rig->mktme, AT(TD_A, PAGE + 127), 1), MKTME_OK);
    assert_int_equal(dirty(rig, PAGE), -1);
    expect_line(rig, AT(TD_A, PAGE + 64), 1);
}

static void test_write_back_takes_its_own_package_and_keyids(void **state)
{
    struct rig *rig = *state;

    put_line(rig, AT(TD_A, PAGE), 1);
    put_line(rig, AT(TD_B, FAR_PAGE), 1);
    assert_int_equal(mktme_write_back(rig->mktme, 0, TD_B, TD_B), MKTME_OK);
    assert_int_equal(dirty(rig, FAR_PAGE), -1);

    /* A store from the other package takes the line into its cache. */
    assert_int_equal(mktme_write(&rig->other, AT(TD_A, PAGE), "x", 1), MKTME_OK);
    assert_int_equal(mktme_wbinvd(rig->mktme, 0), MKTME_OK);
    assert_int_equal(dirty(rig, PAGE), TD_A);
    assert_int_equal(mktme_wbinvd(rig->mktme, 1), MKTME_OK);
    assert_int_equal(dirty(rig, PAGE), -1);
}

static void test_reuse_without_write_back_is_corrupted_in_silence(void **state)
{
    struct rig *rig = *state;

    put_line(rig, AT(TD_A, PAGE), 0x11);
    put_line(rig, PAGE, 0x22);
    put_line(rig, PAGE + 64, 0x22);

    struct mktme_snapshot *before = mktme_snapshot_take(rig->mktme);

    for (unsigned round = 0; round < 2; round++) {
        expect_line(rig, PAGE, 0x22);
        assert_int_equal(evict(rig), 1);
        expect_line(rig, PAGE, 0);
        expect_line(rig, AT(TD_A, PAGE), 0x11);
        expect_line(rig, PAGE + 64, 0x22);
        mktme_snapshot_restore(rig->mktme, before);
    }
}

static void test_reuse_after_write_back_is_safe(void **state)
{
    struct rig *rig = *state;

    put_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_wbinvd(rig->mktme, MKTME_ALL_PACKAGES), MKTME_OK);
    put_line(rig, PAGE, 0x22);
    assert_int_equal(evict(rig), 0);
    expect_line(rig, PAGE, 0x22);
}

static void test_nothing_is_dirty_with_the_switch_off(void **state)
{
    put_line(*state, AT(TD_A, PAGE), 0x11);
    put_line(*state, PAGE, 0x22);
    assert_int_equal(dirty(*state, PAGE), -1);
    assert_int_equal(evict(*state), 0);
}

int main(void)
{
    static struct mktme_config dirty_lines = {.dirty_lines = true};
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_only_cached_stores_dirty_a_line, "", &dirty_lines),
        RIG_TEST(test_clflush_takes_its_own_keyid_and_range, "", &dirty_lines),
        RIG_TEST(test_write_back_takes_its_own_package_and_keyids, "", &dirty_lines),
        RIG_TEST(test_reuse_without_write_back_is_corrupted_in_silence, "", &dirty_lines),
        RIG_TEST(test_reuse_after_write_back_is_safe, "", &dirty_lines),
        RIG_TEST(test_nothing_is_dirty_with_the_switch_off, "", NULL),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
