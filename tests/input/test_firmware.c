/* TDVF images: Debian's OVMF, and a small one of our own with each thing wrong in turn. */
#include <openssl/sha.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "support/support.h"

/* ovmf 2022.11-6+deb12u2, and its MRTDs by Intel's module and by a separate calculation. */
#define OVMF_SHA256 "7b456907dd0786d415999e801a1ac4637b8ed4d7cf5378cfc6edbe5e574dd773"
static const char *const ovmf_mrtds[] = {
    [TDXSIM_ORDER_PAGE] = "4c7206f0f483c524f12c366c711e9049030a8d47c471ee5a"
                          "a9c4999a08de4057fb887fed0744d5631a212967fb231c47",
    [TDXSIM_ORDER_SECTION] = "acccbcc870a381adab0d3919d90a7f268ac3b0364771f202"
                             "ed4bb4e892d045b33db3b32e6924cba830a724eed443f7e1",
};

struct image {
    uint8_t code[0x100];
    char signature[4];
    uint32_t length, version, count;
    struct {
        uint32_t offset, data_size;
        uint64_t gpa, memory_size;
        uint32_t type, attributes;
    } sections[3];
    /* OVMF's GUID table, which is read from its end. */
    uint32_t metadata_from_end;
    uint16_t entry_length;
    uint8_t entry_guid[16];
    uint16_t table_length;
    uint8_t table_guid[16];
    uint32_t metadata_offset; /* For firmware that has no such table. */
    uint8_t reset_vector[28];
};

static const struct image sound = {
    .code = {0x90},
    .signature = {'T', 'D', 'V', 'F'},
    .length = 16 + 3 * 32,
    .version = 1,
    .count = 3,
    .sections = {{0, 0x100, 0xffffe000, 0x2000, TDXSIM_SECTION_BFV, TDXSIM_SECTION_MR_EXTEND},
                 {0, 0, 0x809000, 0x1000, TDXSIM_SECTION_TD_HOB},
                 {0, 0, 0, 0x80000000, TDXSIM_SECTION_PERM_MEM, TDXSIM_SECTION_PAGE_AUG}},
    .metadata_from_end = sizeof(struct image) - offsetof(struct image, signature),
    .entry_length = 22,
    .entry_guid = {0x35, 0x65, 0x7a, 0xe4, 0x4a, 0x98, 0x98, 0x47, 0x86, 0x5e, 0x46, 0x85, 0xa7,
                   0xbf, 0x8e, 0xc2},
    .table_length = 40,
    .table_guid = {0xde, 0x82, 0xb5, 0x96, 0xb2, 0x1f, 0xf7, 0x45, 0xba, 0xea, 0xa3, 0x66, 0xc5,
                   0x5a, 0x08, 0x2d},
};

static const char *in_hex(const uint8_t *bytes, size_t size)
{
    static char text[97];

    for (size_t i = 0; i < size; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
    return text;
}

static struct world build(const void *image, size_t size, enum tdxsim_measure_order order)
{
    struct world world = world_boot(NULL);
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error;

    if (tdxsim_firmware_parse(image, size, "fw.bin", &firmware, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    assert_ok(world.sim,
              tdxsim_td_create(world.vmm, &TDXSIM_TD_CONFIG(.firmware = firmware, .order = order),
                               &world.td));
    tdxsim_firmware_close(firmware);
    assert_ok(world.sim, tdxsim_td_finalize(world.td));
    return world;
}

static void test_debians_ovmf_gives_both_known_mrtds(void **state)
{
    static uint8_t ovmf[4 << 20];
    FILE *file = fopen(OVMF_PATH, "rb");
    uint8_t digest[48];

    (void)state;
    assert_non_null(file);
    size_t size = fread(ovmf, 1, sizeof(ovmf), file);
    fclose(file);
    if (strcmp(in_hex(SHA256(ovmf, size, digest), 32), OVMF_SHA256) != 0)
        skip();

    for (unsigned order = 0; order < 2; order++) {
        struct world world = build(ovmf, size, order);

        assert_ok(world.sim, tdxsim_td_mrtd(world.td, digest));
        assert_string_equal(in_hex(digest, 48), ovmf_mrtds[order]);
        assert_ok(world.sim, tdxsim_td_destroy(world.td));
        world_destroy(&world);
    }
}

/* The 128 bytes with which the specification has a leaf extend the MRTD. */
static uint8_t *put_record(uint8_t *at, const char *leaf, uint64_t gpa)
{
    memcpy(at, leaf, strlen(leaf) + 1);
    memcpy(at + 16, &gpa, sizeof(gpa));
    return at + 128;
}

static void calculate_mrtd(enum tdxsim_measure_order order, uint8_t mrtd[48])
{
    uint8_t measured[3 * 128 + 32 * (128 + 256)] = {0}, *at = measured;
    const uint64_t base = sound.sections[0].gpa;

    for (uint64_t offset = 0; offset < 0x2000; offset += 256) {
        if (offset == 0)
            at = put_record(at, "MEM.PAGE.ADD", base);
        if (offset == (order == TDXSIM_ORDER_PAGE ? 0x1000 : 0))
            at = put_record(at, "MEM.PAGE.ADD", base + 0x1000);
        at = put_record(at, "MR.EXTEND", base + offset);
        if (offset == 0)
            memcpy(at, sound.code, sizeof(sound.code));
        at += 256;
    }
    put_record(at, "MEM.PAGE.ADD", sound.sections[1].gpa);
    SHA384(measured, sizeof(measured), mrtd);
}

static void test_either_kind_of_metadata_builds_the_td_that_it_describes(void **state)
{
    struct image images[] = {sound, sound};
    uint8_t expected[48], mrtd[48];

    (void)state;
    images[1].table_guid[0] = 0;
    images[1].metadata_offset = offsetof(struct image, signature);
    for (unsigned i = 0; i < 4; i++) {
        struct world world = build(&images[i / 2], sizeof(sound), i % 2);
        struct tdxsim_regs regs = {.rcx = tdxsim_td_tdvpr(world.td, 0)};

        calculate_mrtd(i % 2, expected);
        assert_ok(world.sim, tdxsim_td_mrtd(world.td, mrtd));
        assert_memory_equal(mrtd, expected, sizeof(mrtd));
        assert_result(world.sim, tdxsim_seamcall(world.sim, 0, &regs), TDXSIM_ENTERED);
        assert_int_equal(regs.rcx, sound.sections[1].gpa);
        world_destroy(&world);
    }
}

static void assert_bad(const void *image, size_t size, enum tdxsim_result code, const char *words)
{
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error = {0};
    enum tdxsim_result result = tdxsim_firmware_parse(image, size, "fw.bin", &firmware, &error);

    assert_contains(error.message, words);
    assert_contains(error.message, "fw.bin: ");
    assert_int_equal(result, code);
    assert_null(firmware);
}

#define BAD(member, value, code, words)                                                            \
    do {                                                                                           \
        struct image image = sound;                                                                \
        image.member = value;                                                                      \
        assert_bad(&image, sizeof(image), TDXSIM_E_##code, words);                                 \
    } while (0)

static void test_each_fault_in_the_metadata_is_named_with_its_offset(void **state)
{
    (void)state;
    BAD(table_guid[0], 0, FORMAT, "offset 0x188: no GUID table");
    BAD(table_length, 0xffff, FORMAT, "offset 0x186: the GUID table's length");
    BAD(entry_length, 0, FORMAT, "offset 0x174: an entry's length");
    BAD(entry_guid[0], 0, FORMAT, "without TDX support");
    BAD(metadata_from_end, 0x1000, FORMAT, "offset 0x170: the TDVF metadata would lie before");
    BAD(metadata_from_end, 0, FORMAT, "signature is missing");
    BAD(version, 2, FORMAT, "offset 0x100: TDVF metadata of version 2");
    BAD(count, 4, FORMAT, "4 sections");
    BAD(count, 257, LIMIT, "limit of 256");
    BAD(sections[0].offset, UINT32_MAX, FORMAT, "offset 0x110: section 0: its data ends");
    BAD(sections[1].gpa, 1, FORMAT, "offset 0x130: section 1: its address or size");
    BAD(sections[1].gpa, -0x1000, FORMAT, "outside private memory");
    BAD(sections[1].gpa, 0xfffff000, FORMAT, "overlaps section 0");
    BAD(sections[1].attributes, 3, FORMAT, "attributes");
    BAD(sections[1].memory_size, 1U << 30, LIMIT, "limit of 1024 MiB");
}

static void test_an_image_that_is_cut_at_either_end_is_refused(void **state)
{
    (void)state;
    for (size_t size = 0; size < sizeof(sound); size++)
        assert_bad(&sound, size, TDXSIM_E_FORMAT, "truncated");
    for (size_t size = 0; size < sizeof(sound.code); size++)
        assert_bad((const uint8_t *)(&sound + 1) - size, size, TDXSIM_E_FORMAT, "truncated");
}

static void test_a_file_that_cannot_be_read_is_named(void **state)
{
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error;
    char path[64];

    (void)state;
    assert_int_equal(tdxsim_firmware_open("no/such.fd", &firmware, &error), TDXSIM_E_IO);
    assert_contains(error.message, "no/such.fd: cannot open");
    assert_int_equal(tdxsim_firmware_open(TDXSIM_SOURCE_DIR, &firmware, &error), TDXSIM_E_IO);
    assert_contains(error.message, "directory");

    scratch_file(path, NULL, 0);
    assert_int_equal(truncate(path, TDXSIM_FIRMWARE_MAX_BYTES + 1), 0);
    assert_int_equal(tdxsim_firmware_open(path, &firmware, &error), TDXSIM_E_LIMIT);
    assert_contains(error.message, "limit of 256 MiB");
    unlink(path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_debians_ovmf_gives_both_known_mrtds),
        cmocka_unit_test(test_either_kind_of_metadata_builds_the_td_that_it_describes),
        cmocka_unit_test(test_each_fault_in_the_metadata_is_named_with_its_offset),
        cmocka_unit_test(test_an_image_that_is_cut_at_either_end_is_refused),
        cmocka_unit_test(test_a_file_that_cannot_be_read_is_named),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
