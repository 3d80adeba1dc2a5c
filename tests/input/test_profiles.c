/* Profiles: the saved format, layers, files as people save them, and what is refused. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "input/saved.h"
#include "support/support.h"

#define VERSION_1 TDXSIM_SOURCE_DIR "/tests/input/profile-version-1.json"

static struct tdxsim *create(const struct tdxsim_config *config, struct tdxsim_platform_info *info)
{
    struct tdxsim_error error;
    struct tdxsim *sim;

    if (tdxsim_create(config, &sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    *info = (struct tdxsim_platform_info){.size = sizeof(*info)};
    assert_ok(sim, tdxsim_platform_info(sim, info));
    return sim;
}

static void assert_is_version_1(const char *path)
{
    struct tdxsim_platform_info info;
    struct tdxsim *sim = create(&TDXSIM_CONFIG(.profile = path), &info);
    struct tdxsim_lp_info lp = {.size = sizeof(lp)};
    struct tdxsim_cpuid brand, cache, inherited;
    uint64_t msr;

    assert_string_equal(info.profile, "saved");
    assert_int_equal(info.package_count, 3);
    assert_int_equal(info.integrity, TDXSIM_INTEGRITY_LOGICAL);
    assert_int_equal(info.first_private_keyid, 48);
    assert_int_equal(info.ram[1].size, 0x100000000);
    assert_int_equal(info.cmr_count, 3);
    assert_int_equal(info.cmrs[1].size, 0x7c000000);
    assert_ok(sim, tdxsim_lp_info(sim, 1, &lp));
    assert_int_equal(lp.x2apic_id, 128);

    assert_ok(sim, tdxsim_cpuid(sim, 0, 0x80000002, 5, &brand));
    assert_ok(sim, tdxsim_cpuid(sim, 0, 4, 9, &cache));
    assert_ok(sim, tdxsim_cpuid(sim, 0, 4, 0, &inherited));
    assert_ok(sim, tdxsim_rdmsr(sim, 0, 0x492, &msr));
    assert_int_equal(brand.eax, 0xabcdef);
    assert_int_equal(cache.edx, 8);
    assert_int_equal(inherited.ecx, 0x3f);
    assert_int_equal(msr, UINT64_MAX);
    tdxsim_destroy(sim);
}

static void test_a_profile_of_version_1_opens_whole_however_it_was_saved(void **state)
{
    char text[4096] = "", path[64];
    FILE *file = fopen(VERSION_1, "r");
    struct saved saved;

    (void)state;
    assert_true(file && fread(text, 1, sizeof(text) - 1, file) > 0);
    fclose(file);
    for (unsigned i = 0; (saved = saved_as(text, i)).bytes; i++) {
        print_message("%s\n", saved.how);
        scratch_file(path, saved.bytes, saved.size);
        assert_is_version_1(path);
        unlink(path);
        free(saved.bytes);
    }
}

static void test_text_changes_a_profile_and_the_configuration_changes_both(void **state)
{
    struct tdxsim_platform_info info;
    struct tdxsim *sim =
        create(&TDXSIM_CONFIG(.profile = VERSION_1, .integrity = TDXSIM_INTEGRITY_CRYPTOGRAPHIC,
                              .profile_json = "{\"lps\": {\"packages\": 2, \"per_package\": 3,},"
                                              " \"about\": \"caf\xe9\", \"name\": \"a, // b\",}"),
               &info);

    (void)state;
    assert_string_equal(info.profile, "a, // b");
    assert_int_equal(info.lp_count, 6);
    assert_int_equal(info.cmr_count, 3);
    assert_int_equal(info.integrity, TDXSIM_INTEGRITY_CRYPTOGRAPHIC);
    tdxsim_destroy(sim);
}

static void test_a_name_in_utf16_comes_out_in_utf8(void **state)
{
    static const uint16_t text[] =
        u"\ufeff{\"base\": \"emr-2s\", \"name\": \"\u00e9\u4e2d\U0001F600\"}";
    struct tdxsim_platform_info info;
    char path[64];

    (void)state;
    scratch_file(path, text, sizeof(text) - sizeof(*text));
    struct tdxsim *sim = create(&TDXSIM_CONFIG(.profile = path), &info);
    assert_string_equal(info.profile, "\u00e9\u4e2d\U0001F600");
    tdxsim_destroy(sim);
    unlink(path);
}

static void assert_bad_file(const char *path, enum tdxsim_result code, const char *words)
{
    struct tdxsim_error error;
    struct tdxsim *sim;
    enum tdxsim_result result = tdxsim_create(&TDXSIM_CONFIG(.profile = path), &sim, &error);

    if (result == TDXSIM_OK)
        fail_msg("a profile passed, in place of: %s", words);
    assert_contains(error.message, words);
    assert_contains(error.message, path);
    assert_int_equal(result, code);
}

static void assert_bad(const char *text, size_t size, enum tdxsim_result code, const char *words)
{
    char path[64];

    scratch_file(path, text, size);
    assert_bad_file(path, code, words);
    unlink(path);
}

#define BAD(text, code, words)      assert_bad(text, sizeof(text) - 1, TDXSIM_E_##code, words)
#define BAD_KEYS(keys, code, words) BAD("{\"base\": \"emr-2s\",\n" keys "}", code, words)

static void test_what_is_not_json_is_refused_with_its_line(void **state)
{
    (void)state;
    assert_bad_file("no/such.json", TDXSIM_E_IO, "No such file");
    assert_bad_file(TDXSIM_SOURCE_DIR, TDXSIM_E_IO, "directory");
    assert_bad_file("emr", TDXSIM_E_ARGUMENT, "2s-256g");
    assert_bad_file(OVMF_PATH, TDXSIM_E_FORMAT, ":1: a NUL character");
    BAD("", FORMAT, ":1: the text is empty");
    BAD("[]", FORMAT, ":1: expected a JSON object");
    BAD("{\r\n\r\n\"name\" 1}", FORMAT, ":3: not valid JSON at column 8");
    BAD("{\n\"lps\": [", FORMAT, ":2: not valid JSON");
    BAD("{\"name\": \"a\",\n\"name\": \"b\"}", FORMAT, ":2: not valid JSON at column 6: duplicate");
    BAD("\xff\xfe{\0}", FORMAT, ":1: broken UTF-16");
    BAD("\xff\xfe\0\0{\0\0\0", FORMAT, "UTF-32");
    BAD_KEYS("\"name\": \"caf\xe9\"", FORMAT, "\"name\" is not UTF-8");
    BAD_KEYS("\"name\": \"a\\u0000\"", FORMAT,
             ":2: not valid JSON at column 17: a string has a NUL");
}

static void test_a_bad_key_or_value_is_named(void **state)
{
    (void)state;
    BAD("{}", FORMAT, "\"lps\" is missing");
    BAD("{\"base\": \"other.json\"}", ARGUMENT, "not one of the built-in profiles");
    BAD_KEYS("\"version\": 2, \"later\": 1", UNSUPPORTED, "version 1 only");
    BAD_KEYS("\"cmr\": []", FORMAT, "unknown key \"cmr\"");
    BAD_KEYS("\"integrity\": \"none\"", FORMAT, "\"cryptographic\" or \"logical\"");
    BAD_KEYS("\"msmi\": 1", FORMAT, "\"msmi\" is 1, not true or false");
    BAD_KEYS("\"ram\": {}", FORMAT, "not an array");
    BAD_KEYS("\"ram\": [7]", FORMAT, "ram[0] is not an object");
    BAD_KEYS("\"ram\": [{\"base\": 0}]", FORMAT, "ram[0]: \"size\" is missing");
    BAD_KEYS("\"ram\": [{\"base\": -1}]", FORMAT, "ram[0]: \"base\" is -1");
    BAD_KEYS("\"ram\": [{\"base\": 0.5}]", FORMAT, "ram[0]: \"base\" is 0.5");
    BAD_KEYS("\"ram\": [{\"base\": \"0100\"}]", FORMAT, "\"base\" is \"0100\"");
    BAD_KEYS("\"ram\": [{\"base\": 18446744073709551616}]", FORMAT, "unsigned 64-bit");
    BAD_KEYS("\"cpuid\": [{\"leaf\": \"0x100000000\"}]", LIMIT, "cpuid[0]: \"leaf\"");
    BAD_KEYS("\"msrs\": {\"tsc\": 1}", FORMAT, "\"tsc\" is not the number of an MSR");
}

static void test_a_server_that_cannot_exist_is_refused(void **state)
{
    (void)state;
    BAD_KEYS("\"lps\": []", FORMAT, "0 LPs");
    BAD_KEYS("\"lps\": {\"packages\": 1, \"per_package\": 0}", FORMAT, "0 LPs");
    BAD_KEYS("\"lps\": [{\"package\": 1, \"x2apic_id\": 0}]", FORMAT, "package 0 has no LP");
    BAD_KEYS("\"ram\": []", FORMAT, "RAM ranges");
    BAD_KEYS("\"ram\": [{\"base\": 4096, \"size\": \"0xfffffffffffff000\"}]", FORMAT, "KeyID bits");
    BAD_KEYS("\"cmrs\": []", FORMAT, "0 CMRs");
    BAD_KEYS("\"cmrs\": [{\"base\": \"0x80000000\", \"size\": 4096}]", FORMAT, "CMR 0");
    BAD_KEYS("\"msrs\": {\"0x87\": \"0xffffffffffffffff\"}", FORMAT, "MSR 0x87");
    BAD_KEYS("\"msrs\": {\"0x98\": 65537}", FORMAT, "MSR 0x98 gives the cache 65537 sub-blocks");
    BAD_KEYS("\"msrs\": {\"0x99\": \"0x8000000000000040\"}", FORMAT, "MSR 0x99 gives the cache");
}

static void assert_over_limit(char *text, const char *words)
{
    assert_bad(text, strlen(text), TDXSIM_E_LIMIT, words);
    free(text);
}

static void test_each_limit_is_named(void **state)
{
    (void)state;
    assert_over_limit(repeated("{\n\"about\":", "[", 100000, ""),
                      ":2: nested deeper than the limit of 16");
    assert_over_limit(repeated("{", "               \n", 1 << 18, "}"), "limit of 4 MiB");
    assert_over_limit(repeated("{\"name\": \"", "n", 64, "\"}"), "limit of 63 bytes");
    assert_over_limit(repeated("{\"lps\": [", "{},", 8193, "]}"), "limit of 8192");
    BAD_KEYS("\"lps\": {\"packages\": 9, \"per_package\": 1}", LIMIT, "limit of 8");
    BAD_KEYS("\"lps\": {\"packages\": 1, \"per_package\": 129}", LIMIT, "limit of 128");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_profile_of_version_1_opens_whole_however_it_was_saved),
        cmocka_unit_test(test_text_changes_a_profile_and_the_configuration_changes_both),
        cmocka_unit_test(test_a_name_in_utf16_comes_out_in_utf8),
        cmocka_unit_test(test_what_is_not_json_is_refused_with_its_line),
        cmocka_unit_test(test_a_bad_key_or_value_is_named),
        cmocka_unit_test(test_a_server_that_cannot_exist_is_refused),
        cmocka_unit_test(test_each_limit_is_named),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
