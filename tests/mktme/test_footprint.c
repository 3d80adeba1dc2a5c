/* What simulated memory costs in host memory, and running out of it. */
#include <sys/resource.h>

#include "mktme/rig.h"

#if defined(__has_feature)
#define SANITIZED (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#elif defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SANITIZED 1
#else
#define SANITIZED 0
#endif

static void fill_in_steps(struct rig *rig, uint64_t hpa, uint64_t size, uint64_t step, uint64_t low)
{
    enum mktme_result result = MKTME_OK;

    for (uint64_t done = 0; done < size && result == MKTME_OK; done += step)
        result = mktme_fill(&rig->port, hpa + done, step, low, 0);
    assert_int_equal(result, MKTME_OK);
}

static void test_a_pamt_is_nearly_free(void **state)
{
    struct rig *rig = *state;
    const uint64_t pamt = AT(TD_A, 100 * GIB + 3 * PAGE_BYTES);
    uint64_t entry[2];

    fill_in_steps(rig, pamt, GIB, PAGE_BYTES, 0);
    assert_non_null(mktme_snapshot_take(rig->mktme));
    fill_in_steps(rig, pamt + GIB, GIB, 4 * PAGE_BYTES, 0x10000);
    assert_in_range(mktme_footprint(rig->mktme), 1, 256 * KIB);
    assert_int_equal(mktme_read(&rig->port, pamt + GIB + 8, entry, sizeof(entry)), MKTME_OK);
    assert_int_equal(entry[0], 0);
    assert_int_equal(entry[1], 0x10000);
}

static void test_64_gib_of_accepted_memory_is_nearly_free(void **state)
{
    struct rig *rig = *state;

    fill_in_steps(rig, AT(TD_A, 1024 * GIB), 64 * GIB, 2 * MIB, 0);
    assert_in_range(mktme_footprint(rig->mktme), 1, 3 * MIB);
    expect_line(rig, AT(TD_A, 1088 * GIB - 64), 0);
    expect_poison(rig, AT(TD_A, 1088 * GIB), MKTME_NOT_OWNED);
}

static void test_copied_and_written_zeros_take_no_frames(void **state)
{
    static const uint8_t zeros[PAGE_BYTES];
    struct rig *rig = *state;

    for (uint64_t pa = PAGE; pa < PAGE + 2 * MIB; pa += PAGE_BYTES) {
        assert_int_equal(mktme_write(&rig->port, pa, zeros, sizeof(zeros)), MKTME_OK);
        assert_int_equal(mktme_copy_page(&rig->port, AT(TD_A, pa), pa), MKTME_OK);
    }
    assert_in_range(mktme_footprint(rig->mktme), 1, 32 * KIB);
}

static void test_running_out_of_memory_loses_nothing(void **state)
{
    struct rig *rig = *state;
    struct rlimit limit;
    uint64_t pa = 0;

    if (SANITIZED)
        skip(); /* A sanitizer's allocator exits instead. */
    assert_int_equal(getrlimit(RLIMIT_AS, &limit), 0);
    assert_int_equal(setrlimit(RLIMIT_AS, &(struct rlimit){0, limit.rlim_max}), 0);
    while (pa < GIB && mktme_write(&rig->port, pa, &pa, sizeof(pa)) == MKTME_OK)
        pa += PAGE_BYTES;
    assert_int_equal(setrlimit(RLIMIT_AS, &limit), 0);
    assert_int_equal(rig->port.fault.result, MKTME_NO_MEMORY);

    expect_line(rig, pa, 0);
    for (uint64_t at = 0; at < pa; at += PAGE_BYTES)
        assert_memory_equal(mktme_map_ro(&rig->port, at, sizeof(at)), &at, sizeof(at));
}

int main(void)
{
    static const struct tdxsim_range ram = {0, 2048 * GIB};
    static struct mktme_config server = {.ram = &ram, .ram_count = 1};
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_pamt_is_nearly_free, "", &server),
        RIG_TEST(test_64_gib_of_accepted_memory_is_nearly_free, "", &server),
        RIG_TEST(test_copied_and_written_zeros_take_no_frames, "", &server),
        RIG_TEST(test_running_out_of_memory_loses_nothing, "", &server),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
