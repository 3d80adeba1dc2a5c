/* Opening images: what is refused, what damage does, sharing and coverage. */
#include <elf.h>
#include <stdlib.h>
#include <unistd.h>

#include "image/toy.h"
#include "seam/image/image.h"
#include "sim/platform.h"
#include "sim/splitmix.h"

#define DAMAGED_FILES 3000
#define RUN_EVERY     10 /* Of those that open. Making a platform takes longer than all the rest. */

static enum tdxsim_result open_bytes(const void *bytes, size_t size, struct tdxsim_image **image,
                                     struct tdxsim_error *error)
{
    char path[64];

    scratch_file(path, bytes, size);

    enum tdxsim_result result = tdxsim_image_open(path, image, error);

    unlink(path);
    if (result != TDXSIM_OK)
        assert_contains(error->message, path);
    return result;
}

static void expect_refusal(const void *bytes, size_t size, const char *cause)
{
    struct tdxsim_image *image;
    struct tdxsim_error error;

    assert_result(NULL, open_bytes(bytes, size, &image, &error), TDXSIM_E_FORMAT);
    assert_null(image);
    assert_contains(error.message, "not a TDX module");
    assert_contains(error.message, cause);
}

static void a_file_that_is_no_module_is_refused_with_the_cause(void **state)
{
    struct tdxsim_error error;
    struct tdxsim *sim;

    (void)state;
    expect_refusal("", 0, "empty");
    expect_refusal("#!/bin/sh\n", 10, "not an ELF");
    expect_refusal(ELFMAG, SELFMAG, "ends inside its ELF header");

    assert_result(NULL, tdxsim_create(&TDXSIM_CONFIG(.module = "/bin/sh"), &sim, &error),
                  TDXSIM_E_FORMAT);
    assert_contains(error.message, "/bin/sh: not a TDX module");
    assert_result(NULL, tdxsim_create(&TDXSIM_CONFIG(.module = TOY_PATH ".gone"), &sim, &error),
                  TDXSIM_E_IO);
    assert_contains(error.message, "toy.so.gone");
    assert_result(NULL, tdxsim_create(&TDXSIM_CONFIG(.module = TDXSIM_SOURCE_DIR), &sim, &error),
                  TDXSIM_E_IO);
    assert_null(sim);
}

/* Sets `width` bytes of the toy at `offset`. */
static void expect_refusal_of_change(size_t offset, uint64_t value, size_t width, const char *cause)
{
    size_t size;
    uint8_t *bytes = toy_file(&size);

    memcpy(bytes + offset, &value, width);
    expect_refusal(bytes, size, cause);
    free(bytes);
}

static size_t offset_of_section(const uint8_t *bytes, unsigned type)
{
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)bytes;
    const Elf64_Shdr *section = (const Elf64_Shdr *)(bytes + header->e_shoff);

    while (section->sh_type != type)
        section++;
    return section->sh_offset;
}

static void each_kind_of_flaw_in_an_elf_is_named(void **state)
{
    size_t size;
    uint8_t *bytes = toy_file(&size);
    size_t seamret = (uint8_t *)memmem(bytes, size, "\x66\x0F\x01\xCD", 4) - bytes;
    size_t relocation = offset_of_section(bytes, SHT_RELA);
    size_t symbol = offset_of_section(bytes, SHT_SYMTAB);
    size_t segment = ((const Elf64_Ehdr *)bytes)->e_phoff;

    (void)state;
    while (((const Elf64_Phdr *)(bytes + segment))->p_type != PT_LOAD)
        segment += sizeof(Elf64_Phdr);
    free(bytes);

    expect_refusal_of_change(EI_CLASS, ELFCLASS32, 1, "not for x86-64");
    expect_refusal_of_change(offsetof(Elf64_Ehdr, e_machine), EM_AARCH64, 2, "not for x86-64");
    expect_refusal_of_change(offsetof(Elf64_Ehdr, e_type), ET_EXEC, 2, "position-independent");
    expect_refusal_of_change(offsetof(Elf64_Ehdr, e_entry), GIB, 8, "entry point");
    expect_refusal_of_change(offsetof(Elf64_Ehdr, e_phoff), UINT64_MAX, 8, "program headers");
    expect_refusal_of_change(offsetof(Elf64_Ehdr, e_shoff), UINT64_MAX, 8, "section headers");
    expect_refusal_of_change(segment + offsetof(Elf64_Phdr, p_offset), UINT64_MAX, 8, "cut off");
    expect_refusal_of_change(segment + offsetof(Elf64_Phdr, p_memsz), UINT64_MAX, 8,
                             "beyond 8 MiB");
    expect_refusal_of_change(segment + offsetof(Elf64_Phdr, p_memsz), MIB, 8, "before the last");
    expect_refusal_of_change(relocation + offsetof(Elf64_Rela, r_offset), GIB, 8, "points outside");
    expect_refusal_of_change(relocation + offsetof(Elf64_Rela, r_info), R_X86_64_64, 4,
                             "undefined");
    expect_refusal_of_change(symbol + offsetof(Elf64_Sym, st_name), GIB, 4, "no string table");
    expect_refusal_of_change(seamret, 0x90, 1, "no SEAMRET");
}

/* The section headers come last, so no shorter file is whole. */
static void a_file_cut_short_anywhere_is_refused(void **state)
{
    struct image *image;
    size_t size;
    uint8_t *bytes = toy_file(&size);

    (void)state;
    for (size_t kept = 0; kept < size; kept++)
        assert_result(NULL, image_open(bytes, kept, &image, NULL), TDXSIM_E_FORMAT);
    free(bytes);
}

/* Most of the file is zeros that nothing reads, so damage starts from a byte that is not. */
static void damage(uint8_t *bytes, size_t size, uint64_t *seed)
{
    for (uint64_t left = 1 + splitmix_next(seed) % 4; left;) {
        uint64_t draw = splitmix_next(seed), at = draw % (size - 8);

        if (bytes[at]) {
            bytes[at + (draw >> 40) % 8] = draw >> 63 ? 0xFF : draw >> 48;
            left--;
        }
    }
}

static void run_damaged(const uint8_t *bytes, size_t size)
{
    struct tdxsim_coverage coverage;
    struct tdxsim_image *image;
    struct tdxsim_error error;

    assert_ok(NULL, open_bytes(bytes, size, &image, &error));

    struct tdxsim *sim = toy_create(image);
    uint64_t stack = 0;

    image_core_set_limit(sim->image_core, 20000);
    for (uint64_t leaf = TOY_FIRST_LEAF; leaf <= TOY_SINE; leaf++) {
        struct tdxsim_regs regs = {.rax = leaf, .rcx = stack, .rdx = 1};
        enum tdxsim_result result = tdxsim_seamcall(sim, 0, &regs);

        if (result != TDXSIM_OK && result != TDXSIM_SHUTDOWN && result != TDXSIM_E_MODULE)
            assert_result(sim, result, TDXSIM_VMFAIL_INVALID);
        if (leaf == TOY_WHERE)
            stack = regs.rcx;
    }
    assert_ok(NULL, tdxsim_image_coverage(image, &coverage, NULL, NULL, NULL));
    assert_true(coverage.reached <= coverage.total);
    tdxsim_destroy(sim);
    tdxsim_image_close(image);
}

static void a_damaged_file_is_refused_or_harms_only_its_own_platform(void **state)
{
    size_t size;
    uint8_t *whole = toy_file(&size), *bytes = malloc(size);
    uint64_t seed = 1;
    unsigned opened = 0;

    (void)state;
    assert_non_null(bytes);
    for (unsigned n = 0; n < DAMAGED_FILES; n++) {
        struct image *image;

        memcpy(bytes, whole, size);
        damage(bytes, size, &seed);

        enum tdxsim_result result = image_open(bytes, size, &image, NULL);

        image_close(image);
        if (result != TDXSIM_OK)
            assert_result(NULL, result, TDXSIM_E_FORMAT);
        else if (opened++ % RUN_EVERY == 0)
            run_damaged(bytes, size);
    }
    assert_in_range(opened, DAMAGED_FILES / 10, DAMAGED_FILES * 9 / 10);
    free(bytes);
    free(whole);
}

static void without_symbols_a_report_gives_the_offset_in_the_elf(void **state)
{
    struct tdxsim_image *image;
    struct tdxsim_error error;
    size_t size;
    uint8_t *bytes = toy_file(&size);

    (void)state;
    ((Elf64_Ehdr *)bytes)->e_shnum = 0;
    assert_ok(NULL, open_bytes(bytes, size, &image, &error));

    struct tdxsim *sim = toy_create(image);

    assert_int_equal(SEAMCALL(sim, 0, .rax = TOY_DIVIDE).rax, TOY_CAUGHT | VECTOR_DE);
    assert_result(sim, tdxsim_seamcall(sim, 0, REGS(.rax = TOY_SINE)), TDXSIM_E_MODULE);
    assert_contains(tdxsim_last_error(sim), "(image+0x");
    assert_contains(tdxsim_last_error(sim), "d9 fe: fsin");
    tdxsim_destroy(sim);
    tdxsim_image_close(image);
    free(bytes);
}

static void a_platform_outlives_the_handle_of_its_image(void **state)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    struct tdxsim_image *image;

    (void)state;
    assert_ok(NULL, tdxsim_image_open(TOY_PATH, &image, NULL));

    struct tdxsim *sim = toy_create(image);

    tdxsim_image_close(image);
    assert_int_equal(toy_call(sim, 0, TOY_ANSWER, 0, 0).rcx, TOY_CONSTANT);
    assert_ok(sim, tdxsim_platform_info(sim, &info));
    assert_string_equal(info.module, TOY_PATH);
    tdxsim_destroy(sim);
}

struct function_coverage {
    const char *name;
    struct tdxsim_coverage counts;
};

static void count_in_function(void *arg, const char *function, uint64_t offset, bool reached)
{
    struct function_coverage *wanted = arg;

    (void)offset;
    if (function && strcmp(function, wanted->name) == 0) {
        wanted->counts.total++;
        wanted->counts.reached += reached;
    }
}

static struct tdxsim_coverage coverage_of(const struct tdxsim_image *image, const char *function)
{
    struct function_coverage wanted = {function};
    struct tdxsim_coverage all;

    assert_ok(NULL, tdxsim_image_coverage(image, &all, count_in_function, &wanted, NULL));
    return wanted.counts;
}

static void coverage_adds_up_over_the_platforms_of_an_image(void **state)
{
    const uint64_t leaves[] = {TOY_ANSWER, TOY_ABORT};
    struct tdxsim_coverage all;
    struct tdxsim_image *image;

    (void)state;
    assert_ok(NULL, tdxsim_image_open(TOY_PATH, &image, NULL));
    for (size_t i = 0; i < COUNT_OF(leaves); i++) {
        struct tdxsim *sim = toy_create(image);

        toy_call(sim, 0, leaves[i], 0, 0);
        tdxsim_destroy(sim);
    }
    assert_int_equal(coverage_of(image, "answer").reached, 4);
    assert_int_equal(coverage_of(image, "abort").reached, 4);
    assert_int_equal(coverage_of(image, "abort").total, 6);
    assert_int_equal(coverage_of(image, "load").reached, 0);

    /* With the five instructions of the entry point, and SEAMRET. */
    assert_ok(NULL, tdxsim_image_coverage(image, &all, NULL, NULL, NULL));
    assert_int_equal(all.reached, 4 + 4 + 5 + 1);
    tdxsim_image_close(image);
}

static void bad_arguments_are_refused(void **state)
{
    struct tdxsim_coverage coverage;
    struct tdxsim_image *image;
    struct tdxsim_error error;
    struct tdxsim *sim;

    (void)state;
    assert_result(NULL, tdxsim_image_open(NULL, &image, NULL), TDXSIM_E_ARGUMENT);
    assert_result(NULL, tdxsim_image_open(TOY_PATH, NULL, NULL), TDXSIM_E_ARGUMENT);
    assert_result(NULL, tdxsim_image_coverage(NULL, &coverage, NULL, NULL, NULL),
                  TDXSIM_E_ARGUMENT);
    assert_int_equal(tdxsim_interpreted_instructions(NULL), 0);
    tdxsim_image_close(NULL);

    assert_ok(NULL, tdxsim_image_open(TOY_PATH, &image, NULL));
    assert_result(NULL, tdxsim_image_coverage(image, NULL, NULL, NULL, NULL), TDXSIM_E_ARGUMENT);
    assert_result(NULL,
                  tdxsim_create(&TDXSIM_CONFIG(.module = TOY_PATH, .image = image), &sim, &error),
                  TDXSIM_E_ARGUMENT);
    assert_contains(error.message, "both");
    assert_result(NULL,
                  tdxsim_create(&TDXSIM_CONFIG(.extensions = TDXSIM_EXT_SEALING, .image = image),
                                &sim, &error),
                  TDXSIM_E_UNSUPPORTED);
    tdxsim_image_close(image);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_file_that_is_no_module_is_refused_with_the_cause),
        cmocka_unit_test(each_kind_of_flaw_in_an_elf_is_named),
        cmocka_unit_test(a_file_cut_short_anywhere_is_refused),
        cmocka_unit_test(a_damaged_file_is_refused_or_harms_only_its_own_platform),
        cmocka_unit_test(without_symbols_a_report_gives_the_offset_in_the_elf),
        cmocka_unit_test(a_platform_outlives_the_handle_of_its_image),
        cmocka_unit_test(coverage_adds_up_over_the_platforms_of_an_image),
        cmocka_unit_test(bad_arguments_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
