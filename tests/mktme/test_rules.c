/* Each cell of the read and write rules, in both integrity modes, lazy and eager. */
#include "mktme/rig.h"

/* What another key, or changed ciphertext, gives a key that asks for integrity. */
static void expect_mismatch(struct rig *rig, uint64_t hpa, uint8_t written)
{
    if (rig->config.logical_integrity)
        expect_garbage(rig, hpa, written);
    else
        expect_poison(rig, hpa, MKTME_BAD_MAC);
}

static void test_each_key_reads_what_it_wrote(void **state)
{
    static const unsigned keyids[] = {HOST, SHARED, SHARED_MAC, TD_A, TD_B, 63};
    struct rig *rig = *state;

    expect_line(rig, PAGE, 0);
    for (size_t i = 0; i < COUNT_OF(keyids); i++) {
        bool owner = keyids[i] >= TD_A;
        bool mac = !rig->config.logical_integrity && (owner || keyids[i] == SHARED_MAC);

        put_line(rig, AT(keyids[i], PAGE), 0x5a);
        expect_line(rig, AT(keyids[i], PAGE), 0x5a);
        assert_int_equal(probe_line(rig, PAGE).owner, owner);
        assert_int_equal(probe_line(rig, PAGE).mac != 0, mac);
        assert_false(all_bytes(probe_line(rig, PAGE).ciphertext, LINE_BYTES, 0x5a));
    }
}

static void test_a_private_read_of_a_shared_line_poisons_it_alone(void **state)
{
    struct rig *rig = *state;

    assert_int_equal(mktme_fill(&rig->port, AT(TD_A, PAGE), PAGE_BYTES, 0, 0), MKTME_OK);
    expect_line(rig, AT(TD_A, PAGE + 64), 0);
    put_line(rig, PAGE + 64, 0x11);
    expect_line(rig, PAGE + 64, 0x11);
    expect_poison(rig, AT(TD_A, PAGE + 64), MKTME_NOT_OWNED);
    expect_line(rig, AT(TD_A, PAGE), 0);
    expect_line(rig, AT(TD_A, PAGE + 128), 0);
    assert_non_null(mktme_map_rw(&rig->port, AT(TD_A, PAGE + 128), PAGE_BYTES - 128));
    assert_null(mktme_map_ro(&rig->port, AT(TD_A, PAGE + 60), 5));
    assert_int_equal(rig->port.fault.hpa, AT(TD_A, PAGE + 64));
}

static void test_a_private_read_of_another_tds_line(void **state)
{
    put_line(*state, AT(TD_A, PAGE), 0x11);
    expect_mismatch(*state, AT(TD_B, PAGE), 0x11);
}

static void test_shared_reads_of_a_private_line_give_zeros_and_no_poison(void **state)
{
    put_line(*state, AT(TD_A, PAGE), 0x11);
    expect_line(*state, AT(HOST, PAGE), 0);
    expect_line(*state, AT(SHARED, PAGE), 0);
    expect_line(*state, AT(SHARED_MAC, PAGE), 0);
    expect_line(*state, AT(TD_A, PAGE), 0x11);
}

static void test_shared_reads_under_another_shared_key(void **state)
{
    put_line(*state, AT(SHARED_MAC, PAGE), 0x11);
    expect_garbage(*state, AT(SHARED, PAGE), 0x11);
    expect_line(*state, AT(SHARED_MAC, PAGE), 0x11);

    put_line(*state, AT(HOST, PAGE), 0x22);
    expect_line(*state, AT(SHARED_UNPROGRAMMED, PAGE), 0x22);
    expect_mismatch(*state, AT(SHARED_MAC, PAGE), 0x22);
}

static void test_a_reprogrammed_key_loses_its_data(void **state)
{
    put_line(*state, AT(TD_A, PAGE), 0x11);
    expect_line(*state, AT(TD_A, PAGE), 0x11);
    rig_random_key(*state, TD_A, MKTME_XTS_128_INTEGRITY);
    expect_mismatch(*state, AT(TD_A, PAGE), 0x11);
}

static void test_poison_sticks_until_a_whole_line_is_stored(void **state)
{
    struct rig *rig = *state;
    const uint8_t zeros[LINE_BYTES] = {0};

    put_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_poison(rig->mktme, PAGE + 9), MKTME_OK);
    assert_int_equal(mktme_write(&rig->port, AT(TD_A, PAGE), zeros, 8), MKTME_POISON);
    assert_int_equal(mktme_write(&rig->port, AT(HOST, PAGE), zeros, 63), MKTME_OK);
    expect_poison(rig, AT(TD_A, PAGE), MKTME_WAS_POISONED);
    expect_poison(rig, AT(HOST, PAGE), MKTME_WAS_POISONED);
    assert_int_equal(mktme_movdir64b(&rig->port, PAGE, zeros), MKTME_OK);
    expect_line(rig, PAGE, 0);
}

static void test_a_partial_private_store_checks_the_line(void **state)
{
    struct rig *rig = *state;

    assert_int_equal(mktme_write(&rig->port, AT(TD_A, PAGE + 70), "x", 1), MKTME_POISON);
    assert_int_equal(rig->port.fault.cause, MKTME_NOT_OWNED);
    assert_int_equal(rig->port.fault.hpa, AT(TD_A, PAGE + 64));
}

static void test_a_partial_host_store_takes_a_private_line_without_its_data(void **state)
{
    struct rig *rig = *state;
    const uint8_t expected[LINE_BYTES] = {0, 'x'};
    uint8_t line[LINE_BYTES];

    put_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_write(&rig->port, PAGE + 1, "x", 1), MKTME_OK);
    assert_int_equal(mktme_read(&rig->port, PAGE, line, sizeof(line)), MKTME_OK);
    assert_memory_equal(line, expected, sizeof(line));
    expect_poison(rig, AT(TD_A, PAGE), MKTME_NOT_OWNED);

    put_line(rig, AT(TD_A, PAGE), 0x11);
    assert_true(all_bytes(mktme_map_rw(&rig->port, PAGE, LINE_BYTES), LINE_BYTES, 0));
}

static void test_the_erratum_poisons_in_silence(void **state)
{
    struct mktme_config options = ((struct rig *)*state)->config;

    options.partial_write_erratum = true;

    struct rig *rig = rig_new(options);

    assert_int_equal(mktme_fill(&rig->port, AT(TD_A, PAGE), PAGE_BYTES, 0, 0), MKTME_OK);
    assert_int_equal(mktme_write(&rig->port, PAGE, "x", 1), MKTME_OK);
    assert_int_equal(mktme_write(&rig->port, PAGE + 1, "y", 1), MKTME_OK);
    expect_poison(rig, PAGE, MKTME_WAS_POISONED);
    put_line(rig, PAGE + 64, 0x22);
    assert_int_equal(mktme_write(&rig->port, PAGE + 64, "\x22", 1), MKTME_OK);
    expect_line(rig, PAGE + 64, 0x22);
    rig_free(rig);
}

static void test_tampering_is_caught_only_by_a_mac(void **state)
{
    struct rig *rig = *state;

    put_line(rig, AT(TD_A, PAGE), 0x11);

    struct mktme_dram_line genuine = probe_line(rig, PAGE);
    struct mktme_dram_line forged = genuine;

    forged.ciphertext[63] ^= 1;
    assert_int_equal(mktme_tamper(rig->mktme, PAGE, &forged), MKTME_OK);
    expect_mismatch(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_tamper(rig->mktme, PAGE + 64, &genuine), MKTME_OK);
    expect_mismatch(rig, AT(TD_A, PAGE + 64), 0x11);

    /* Neither mode stops a replay. */
    put_line(rig, AT(TD_A, PAGE), 0x22);
    assert_int_equal(mktme_tamper(rig->mktme, PAGE, &genuine), MKTME_OK);
    expect_line(rig, AT(TD_A, PAGE), 0x11);
}

static void test_a_page_is_encrypted_in_place(void **state)
{
    struct rig *rig = *state;
    uint64_t owner;
    uint64_t poison;

    put_line(rig, PAGE + 128, 0x33);
    assert_int_equal(mktme_copy_page(&rig->port, AT(TD_A, PAGE), PAGE), MKTME_OK);
    expect_line(rig, AT(TD_A, PAGE + 128), 0x33);
    expect_line(rig, PAGE + 128, 0);
    assert_int_equal(mktme_page_bits(rig->mktme, PAGE, &owner, &poison), MKTME_OK);
    assert_int_equal(owner, UINT64_MAX);
    assert_int_equal(poison, 0);
}

static void test_mappers_share_one_copy(void **state)
{
    struct rig *rig = *state;

    assert_int_equal(mktme_fill(&rig->port, AT(TD_A, PAGE), PAGE_BYTES, 0, 0), MKTME_OK);
    assert_non_null(mktme_snapshot_take(rig->mktme));

    const uint8_t *reader = mktme_map_ro(&rig->port, AT(TD_A, PAGE), 8);
    uint8_t *writer = mktme_map_rw(&rig->other, AT(TD_A, PAGE), 8);

    assert_ptr_equal(reader, writer);
    writer[0] = 7;
    mktme_release(&rig->other);
    assert_int_equal(reader[0], 7);
}

static void test_dma_is_refused_a_private_keyid(void **state)
{
    struct rig *rig = *state;
    uint8_t line[LINE_BYTES];

    put_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_dma_read(rig->mktme, AT(TD_A, PAGE), line, 8).result, MKTME_REFUSED);
    assert_int_equal(mktme_dma_write(rig->mktme, AT(TD_A, PAGE), "x", 1).result, MKTME_REFUSED);
    assert_int_equal(mktme_dma_write(rig->mktme, AT(TD_A, 0) - 1, "xy", 2).result, MKTME_REFUSED);
    expect_line(rig, AT(TD_A, PAGE), 0x11);
    assert_int_equal(mktme_dma_read(rig->mktme, PAGE, line, sizeof(line)).result, MKTME_OK);
    assert_true(all_bytes(line, sizeof(line), 0));
    assert_int_equal(mktme_dma_write(rig->mktme, PAGE, line, sizeof(line)).result, MKTME_OK);
    expect_poison(rig, AT(TD_A, PAGE), MKTME_NOT_OWNED);
}

static void test_a_peek_or_a_lease_leaves_no_poison(void **state)
{
    struct rig *rig = *state;
    struct mktme_lease lease;
    uint8_t byte;

    assert_int_equal(mktme_peek(rig->mktme, AT(TD_A, PAGE), &byte, 1).result, MKTME_POISON);
    assert_false(mktme_lease(&rig->port, AT(TD_A, PAGE), false, &lease));
    assert_false(probe_line(rig, PAGE).poison);
}

static void test_outside_ram_reads_ones_and_drops_stores(void **state)
{
    static const uint64_t places[] = {HOLE_PAGE, AT(TD_A, 6 * GIB), BIT(52), UINT64_MAX - 63};
    struct rig *rig = *state;
    uint8_t bytes[2 * LINE_BYTES];

    for (size_t i = 0; i < COUNT_OF(places); i++) {
        put_line(rig, places[i], 0x11);
        memset(mktme_map_rw(&rig->port, places[i], LINE_BYTES), 0, LINE_BYTES);
        expect_line(rig, places[i], 0xff);
        assert_int_equal(mktme_read(&rig->port, places[i], bytes, sizeof(bytes)), MKTME_OK);
        assert_true(all_bytes(bytes, sizeof(bytes), 0xff));
        assert_int_equal(mktme_poison(rig->mktme, places[i]), MKTME_REFUSED);
    }
    assert_int_equal(mktme_fill(&rig->port, 2 * GIB - 64, 2 * GIB + 128, BITS(63, 0), BITS(63, 0)),
                     MKTME_OK);
    expect_line(rig, 2 * GIB - 64, 0xff);
    expect_line(rig, 4 * GIB, 0xff);
    expect_line(rig, 4 * GIB + 64, 0);
}

static struct mktme_config modes[] = {
    {0},
    {.eager = true},
    {.logical_integrity = true},
    {.logical_integrity = true, .eager = true},
};

#define IN_EACH_MODE(test)                                                                         \
    RIG_TEST(test, " (Ci)", &modes[0]), RIG_TEST(test, " (Ci, eager)", &modes[1]),                 \
        RIG_TEST(test, " (Li)", &modes[2]), RIG_TEST(test, " (Li, eager)", &modes[3])

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_EACH_MODE(test_each_key_reads_what_it_wrote),
        IN_EACH_MODE(test_a_private_read_of_a_shared_line_poisons_it_alone),
        IN_EACH_MODE(test_a_private_read_of_another_tds_line),
        IN_EACH_MODE(test_shared_reads_of_a_private_line_give_zeros_and_no_poison),
        IN_EACH_MODE(test_shared_reads_under_another_shared_key),
        IN_EACH_MODE(test_a_reprogrammed_key_loses_its_data),
        IN_EACH_MODE(test_poison_sticks_until_a_whole_line_is_stored),
        IN_EACH_MODE(test_a_partial_private_store_checks_the_line),
        IN_EACH_MODE(test_a_partial_host_store_takes_a_private_line_without_its_data),
        IN_EACH_MODE(test_the_erratum_poisons_in_silence),
        IN_EACH_MODE(test_tampering_is_caught_only_by_a_mac),
        IN_EACH_MODE(test_a_page_is_encrypted_in_place),
        IN_EACH_MODE(test_mappers_share_one_copy),
        IN_EACH_MODE(test_dma_is_refused_a_private_keyid),
        IN_EACH_MODE(test_a_peek_or_a_lease_leaves_no_poison),
        IN_EACH_MODE(test_outside_ram_reads_ones_and_drops_stores),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
