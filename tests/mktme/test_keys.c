/* PCONFIG, the key tables, and ciphertext against libcrypto's own AES-XTS. */
#include <openssl/evp.h>

#include "mktme/rig.h"

static enum mktme_program_status program(struct rig *rig, unsigned package, unsigned keyid,
                                         uint32_t control, const uint8_t key[64])
{
    struct mktme_key_program request = {keyid, control, key, key ? key + 32 : NULL, true};

    return mktme_pconfig(rig->mktme, package, &request);
}

static void check_xts(struct rig *rig, unsigned algorithm, const EVP_CIPHER *cipher, size_t size)
{
    const uint64_t pa = FAR_PAGE + 5 * LINE_BYTES;
    const uint64_t tweak[2] = {pa, 0};
    uint8_t supplied[64];
    uint8_t key[64];
    uint8_t plaintext[LINE_BYTES];
    uint8_t expected[LINE_BYTES];
    int length;

    for (unsigned i = 0; i < 64; i++) {
        supplied[i] = i * 7 + algorithm;
        plaintext[i] = i;
    }
    memcpy(key, supplied, size);
    memcpy(key + size, supplied + 32, size);

    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();

    assert_true(EVP_EncryptInit_ex(context, cipher, NULL, key, (const uint8_t *)tweak));
    assert_true(EVP_EncryptUpdate(context, expected, &length, plaintext, LINE_BYTES));
    EVP_CIPHER_CTX_free(context);

    assert_int_equal(program(rig, 1, TD_A, key_control(MKTME_SET_KEY_DIRECT, algorithm), supplied),
                     MKTME_PROG_SUCCESS);
    assert_int_equal(mktme_movdir64b(&rig->port, AT(TD_A, pa), plaintext), MKTME_OK);
    assert_memory_equal(probe_line(rig, pa).ciphertext, expected, LINE_BYTES);
}

static void test_ciphertext_is_aes_xts(void **state)
{
    check_xts(*state, MKTME_XTS_128, EVP_aes_128_xts(), 16);
    check_xts(*state, MKTME_XTS_256, EVP_aes_256_xts(), 32);
    check_xts(*state, MKTME_XTS_128_INTEGRITY, EVP_aes_128_xts(), 16);
}

/* Vector 1 of IEEE 1619, whose equal keys libcrypto's XTS refuses. */
static void test_all_zero_keys_work(void **state)
{
    assert_int_equal(
        program(*state, 0, SHARED, key_control(MKTME_SET_KEY_DIRECT, MKTME_XTS_128), NULL), 0);
    put_line(*state, AT(SHARED, 0), 0);
    assert_memory_equal(probe_line(*state, 0).ciphertext, "\x91\x7c\xf6\x9e\xbd\x68\xb2\xec", 8);
}

static void test_bad_requests_change_no_key(void **state)
{
    static const struct {
        struct mktme_key_program request;
        enum mktme_program_status status;
    } cases[] = {
        {{SHARED, 0x1000101}, MKTME_PROG_RESERVED_BITS},
        {{SHARED, 0x104}, MKTME_PROG_INVALID_COMMAND},
        {{HOST, 0x101, .in_seam = true}, MKTME_PROG_INVALID_KEYID},
        {{TD_A, 0x101}, MKTME_PROG_INVALID_KEYID},
        {{64, 0x101, .in_seam = true}, MKTME_PROG_INVALID_KEYID},
        {{SHARED, 0x001}, MKTME_PROG_INVALID_ALGORITHM},
        {{SHARED, 0x301}, MKTME_PROG_INVALID_ALGORITHM},
        {{SHARED, 0x801}, MKTME_PROG_INVALID_ALGORITHM},
        {{SHARED, 0x101, .no_entropy = true}, MKTME_PROG_ENTROPY_ERROR},
        {{SHARED, 0x100, .device_busy = true}, MKTME_PROG_DEVICE_BUSY},
        {{31, 0x100, .no_entropy = true}, MKTME_PROG_SUCCESS},
    };
    struct rig *rig = *state;

    put_line(rig, AT(SHARED, PAGE), 0x11);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(mktme_pconfig(rig->mktme, 0, &cases[i].request), cases[i].status);
    expect_line(rig, AT(SHARED, PAGE), 0x11);
}

static void test_clearing_a_key_and_switching_encryption_off(void **state)
{
    struct rig *rig = *state;

    put_line(rig, PAGE, 0x11);
    assert_int_equal(program(rig, 0, SHARED, key_control(MKTME_CLEAR_KEY, MKTME_XTS_128), NULL), 0);
    expect_line(rig, AT(SHARED, PAGE), 0x11);
    assert_int_equal(program(rig, 0, SHARED, key_control(MKTME_NO_ENCRYPT, MKTME_XTS_128), NULL),
                     0);
    expect_garbage(rig, AT(SHARED, PAGE), 0x11);
    put_line(rig, AT(SHARED, PAGE), 0x22);
    assert_true(all_bytes(probe_line(rig, PAGE).ciphertext, LINE_BYTES, 0x22));
}

static void test_a_key_programmed_again_finds_its_data(void **state)
{
    const uint32_t direct = key_control(MKTME_SET_KEY_DIRECT, MKTME_XTS_128_INTEGRITY);
    const uint8_t key[64] = {1, 2, 3};

    assert_int_equal(program(*state, 0, TD_A, direct, key), 0);
    put_line(*state, AT(TD_A, PAGE), 0x11);
    for (unsigned i = 0; i < 100; i++)
        rig_random_key(*state, TD_A, MKTME_XTS_128_INTEGRITY);
    assert_int_equal(program(*state, 0, TD_B, direct, key), 0);
    expect_line(*state, AT(TD_B, PAGE), 0x11);
}

static void test_the_home_package_supplies_the_key(void **state)
{
    struct rig *rig = *state;
    uint8_t byte = 0;

    assert_int_equal(mktme_home_package(rig->mktme, 2 * GIB - 1), 0);
    assert_int_equal(mktme_home_package(rig->mktme, 4 * GIB), 1);
    put_line(rig, AT(TD_A, PAGE), 0x11);
    put_line(rig, AT(TD_A, FAR_PAGE), 0x22);
    assert_int_equal(program(rig, 1, TD_A, key_control(MKTME_SET_KEY_RANDOM, MKTME_XTS_128), NULL),
                     0);
    assert_int_equal(mktme_read(&rig->other, AT(TD_A, PAGE), &byte, 1), MKTME_OK);
    assert_int_equal(byte, 0x11);
    expect_poison(rig, AT(TD_A, FAR_PAGE), MKTME_BAD_MAC);
}

static uint64_t ciphertext_of_zeros(struct mktme_config options, unsigned keyid)
{
    struct rig *rig = rig_new(options);
    uint64_t word;

    put_line(rig, AT(keyid, PAGE), 0);
    memcpy(&word, probe_line(rig, PAGE).ciphertext, sizeof(word));
    rig_free(rig);
    return word;
}

static void test_keys_follow_the_seed_and_the_tme_policy(void **state)
{
    const struct mktme_config plain = ((struct rig *)*state)->config;

    assert_int_equal(ciphertext_of_zeros(plain, TD_A), ciphertext_of_zeros(plain, TD_A));
    assert_int_not_equal(ciphertext_of_zeros(plain, TD_A),
                         ciphertext_of_zeros((struct mktme_config){.seed = 1}, TD_A));
    assert_int_not_equal(ciphertext_of_zeros(plain, HOST),
                         ciphertext_of_zeros((struct mktme_config){.tme_256 = true}, HOST));
    assert_int_equal(ciphertext_of_zeros((struct mktme_config){.tme_bypass = true}, HOST), 0);
}

static void expect_refusal(struct mktme_config config, const char *words)
{
    assert_null(mktme_create(&config));
    assert_non_null(strstr(mktme_check_config(&config), words));
}

static void test_an_unsound_configuration_is_explained(void **state)
{
    static const struct tdxsim_range ram[] = {{0, GIB}, {MIB, MIB}, {GIB, 100}, {BIT(46), MIB}};
    const struct mktme_config sound = ((struct rig *)*state)->config;
    struct mktme_config config = sound;

    config.ram = &ram[0];
    expect_refusal(config, "overlap");
    config.ram = &ram[2];
    expect_refusal(config, "whole 4 KiB pages");
    config.ram = &ram[3];
    config.ram_count = 1;
    expect_refusal(config, "KeyID bits");
    config = sound;
    config.private_keyids = 33;
    expect_refusal(config, "more KeyIDs");
    config.address_bits = 64;
    expect_refusal(config, "52 bits");
    config.packages = 0;
    expect_refusal(config, "packages");
}

int main(void)
{
    static struct mktme_config eager = {.eager = true};
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_ciphertext_is_aes_xts, " (eager)", &eager),
        RIG_TEST(test_ciphertext_is_aes_xts, "", NULL),
        RIG_TEST(test_all_zero_keys_work, "", NULL),
        RIG_TEST(test_bad_requests_change_no_key, "", NULL),
        RIG_TEST(test_clearing_a_key_and_switching_encryption_off, "", NULL),
        RIG_TEST(test_a_key_programmed_again_finds_its_data, "", NULL),
        RIG_TEST(test_the_home_package_supplies_the_key, "", NULL),
        RIG_TEST(test_keys_follow_the_seed_and_the_tme_policy, "", NULL),
        RIG_TEST(test_an_unsound_configuration_is_explained, "", NULL),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
