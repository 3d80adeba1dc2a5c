/* Misuse of the library is refused with a message, and leaves the platform as it was. */
#include <stdio.h>
#include <string.h>

#include <tdxsim/check.h>
#include <tdxsim/dump.h>
#include <tdxsim/fault.h>
#include <tdxsim/fuzz.h>
#include <tdxsim/image.h>
#include <tdxsim/migrate.h>
#include <tdxsim/quote.h>
#include <tdxsim/race.h>
#include <tdxsim/trace.h>
#include <tdxsim/trap.h>
#include <tdxsim/update.h>

#include "api/refusal.h"

#define RAM UINT64_C(0x40000000)

/* Somewhere for outputs to go. */
static uint64_t word, words[16];
static uint8_t bytes[64];
static void *pointer;
static size_t length;
static int vector;
static struct tdxsim_cpuid leaf;
static struct tdxsim_line line;
static struct tdxsim_regs regs;

/* X(function, arguments after the platform and the LP), for each instruction of the host. */
#define HOST_CALLS(X)                                                                              \
    X(tdxsim_seamcall, &regs)                                                                      \
    X(tdxsim_read, RAM, bytes, 8)                                                                  \
    X(tdxsim_write, RAM, bytes, 8)                                                                 \
    X(tdxsim_fill, RAM, 0, 8)                                                                      \
    X(tdxsim_write_uncached, RAM, bytes, 8)                                                        \
    X(tdxsim_movdir64b, RAM, bytes)                                                                \
    X(tdxsim_clear, RAM, 64)                                                                       \
    X(tdxsim_lock_or, RAM, 1, NULL)                                                                \
    X(tdxsim_clflush, RAM, 64)                                                                     \
    X(tdxsim_wbinvd)                                                                               \
    X(tdxsim_pconfig, 1, 0, bytes, bytes, &word)                                                   \
    X(tdxsim_cpuid, 0, 0, &leaf)                                                                   \
    X(tdxsim_rdmsr, 0x87, &word)                                                                   \
    X(tdxsim_wrmsr, 0x87, 0)                                                                       \
    X(tdxsim_get_register, TDXSIM_REG_CR2, &word)                                                  \
    X(tdxsim_set_register, TDXSIM_REG_CR2, 0)                                                      \
    X(tdxsim_vmxon, RAM)                                                                           \
    X(tdxsim_vmxoff)                                                                               \
    X(tdxsim_vmptrld, RAM)                                                                         \
    X(tdxsim_vmptrst, &word)                                                                       \
    X(tdxsim_vmclear, RAM)                                                                         \
    X(tdxsim_vmread, 0, &word)                                                                     \
    X(tdxsim_vmwrite, 0, 0)                                                                        \
    X(tdxsim_invept, 2, 0)                                                                         \
    X(tdxsim_take_interrupt, &vector)

#define GUEST_CALLS(X)                                                                             \
    X(tdxsim_step, &TDXSIM_INSN(), &regs)                                                          \
    X(tdxsim_tdcall, &regs)                                                                        \
    X(tdxsim_get_guest_field, TDXSIM_GUEST_RIP, &word)                                             \
    X(tdxsim_set_guest_field, TDXSIM_GUEST_RIP, 0)

#define OTHER_LP_CALLS(X)                                                                          \
    X(tdxsim_get_xmm, 0, words)                                                                    \
    X(tdxsim_set_xmm, 0, words)                                                                    \
    X(tdxsim_send_ipi, TDXSIM_IPI_NMI, 0)                                                          \
    X(tdxsim_drop_tlb)                                                                             \
    X(tdxsim_lp_info, &(struct tdxsim_lp_info){.size = 8})                                         \
    X(tdxsim_guest_state, &(struct tdxsim_guest_state){.size = 8})                                 \
    X(tdxsim_hold, &regs, NULL)                                                                    \
    X(tdxsim_resume, &regs)                                                                        \
    X(tdxsim_bind)

static int set_up(void **state)
{
    static struct world world;

    world = world_create(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE), NULL);
    *state = &world;
    return 0;
}

/* Whatever was refused, the TD can still be torn down. */
static int tear_down(void **state)
{
    struct world *world = *state;
    enum tdxsim_result result = tdxsim_td_destroy(world->td);

    world_destroy(world);
    return result;
}

/* Leaves a message that no assertion looks for, so that none is met by an earlier one. */
static void forget(struct tdxsim *sim)
{
    tdxsim_unpin(sim, 1);
}

static void test_an_lp_must_exist(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;

#define X(function, ...)                                                                           \
    assert_refused(sim, (forget(sim), function(sim, 4, ##__VA_ARGS__)), TDXSIM_E_ARGUMENT,         \
                   "there is no LP 4");                                                            \
    assert_int_equal(function(NULL, 0, ##__VA_ARGS__), TDXSIM_E_ARGUMENT);
    HOST_CALLS(X)
    GUEST_CALLS(X)
    OTHER_LP_CALLS(X)
#undef X
}

static void test_the_host_cannot_run_on_an_lp_that_is_in_a_guest(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;

    world_enter(*state, 0, 1);
#define X(function, ...)                                                                           \
    assert_refused(sim, (forget(sim), function(sim, 1, ##__VA_ARGS__)), TDXSIM_E_STATE, "guest");
    HOST_CALLS(X)
#undef X
    world_leave(*state, 1);
}

static void test_a_guest_cannot_step_on_an_lp_that_is_in_the_host(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;

#define X(function, ...)                                                                           \
    assert_refused(sim, (forget(sim), function(sim, 1, ##__VA_ARGS__)), TDXSIM_E_STATE, "guest");
    GUEST_CALLS(X)
#undef X
}

#define NEEDS(function, ...)                                                                       \
    assert_refused(sim, (forget(sim), function(__VA_ARGS__)), TDXSIM_E_ARGUMENT,                   \
                   #function ": a required pointer is NULL")

static void test_the_core_names_the_function_that_got_null(void **state)
{
    struct world *world = *state;
    struct tdxsim *sim = world->sim;

    NEEDS(tdxsim_platform_info, sim, NULL);
    NEEDS(tdxsim_lp_info, sim, 0, NULL);
    NEEDS(tdxsim_snapshot_take, sim, NULL);
    NEEDS(tdxsim_snapshot_restore, sim, NULL);
    NEEDS(tdxsim_seamcall, sim, 0, NULL);
    NEEDS(tdxsim_read, sim, 0, RAM, NULL, 1);
    NEEDS(tdxsim_write, sim, 0, RAM, NULL, 1);
    NEEDS(tdxsim_write_uncached, sim, 0, RAM, NULL, 1);
    NEEDS(tdxsim_movdir64b, sim, 0, RAM, NULL);
    NEEDS(tdxsim_pconfig, sim, 0, 1, 0, NULL, bytes, &word);
    NEEDS(tdxsim_pconfig, sim, 0, 1, 0, bytes, NULL, &word);
    NEEDS(tdxsim_pconfig, sim, 0, 1, 0, bytes, bytes, NULL);
    NEEDS(tdxsim_cpuid, sim, 0, 0, 0, NULL);
    NEEDS(tdxsim_rdmsr, sim, 0, 0x87, NULL);
    NEEDS(tdxsim_get_register, sim, 0, TDXSIM_REG_CR2, NULL);
    NEEDS(tdxsim_get_xmm, sim, 0, 0, NULL);
    NEEDS(tdxsim_set_xmm, sim, 0, 0, NULL);
    NEEDS(tdxsim_vmptrst, sim, 0, NULL);
    NEEDS(tdxsim_vmread, sim, 0, 0, NULL);
    NEEDS(tdxsim_take_interrupt, sim, 0, NULL);
    NEEDS(tdxsim_dma_read, sim, RAM, NULL, 1);
    NEEDS(tdxsim_dma_write, sim, RAM, NULL, 1);
    NEEDS(tdxsim_probe, sim, RAM, NULL);
    NEEDS(tdxsim_tamper, sim, RAM, NULL);
    NEEDS(tdxsim_direct_map, sim, NULL);
    NEEDS(tdxsim_pin, sim, RAM, 1, NULL);
    NEEDS(tdxsim_step, sim, 0, NULL, &regs);
    NEEDS(tdxsim_step, sim, 0, &TDXSIM_INSN(), NULL);
    NEEDS(tdxsim_tdcall, sim, 0, NULL);
    NEEDS(tdxsim_guest_state, sim, 0, NULL);
    NEEDS(tdxsim_get_guest_field, sim, 0, 0, NULL);
    NEEDS(tdxsim_guest_attach, sim, world->tdvpr, NULL);
    NEEDS(tdxsim_inject, sim, NULL);
    NEEDS(tdxsim_hold, sim, 0, NULL, NULL);
    NEEDS(tdxsim_resume, sim, 0, NULL);
    NEEDS(tdxsim_fuzz_begin, sim, bytes, 1, NULL, NULL);
    NEEDS(tdxsim_mutex_lock, sim, NULL);
    NEEDS(tdxsim_scheduler_run, NULL, sim, NULL, 1);
    NEEDS(tdxsim_check_exposure, sim, world->tdvpr, NULL);
    NEEDS(tdxsim_dump_td, sim, world->tdr, TDXSIM_DUMP_TEXT, NULL);
    NEEDS(tdxsim_quote, sim, NULL, 1024, bytes, sizeof(bytes), &length);
    NEEDS(tdxsim_collateral, sim, NULL, TDXSIM_COLLATERAL_ROOT, bytes, sizeof(bytes), NULL);
    NEEDS(tdxsim_package_create, sim, NULL, NULL);
}

static void test_the_helpers_name_the_function_that_got_null(void **state)
{
    struct world *world = *state;
    struct tdxsim *sim = world->sim;
    struct tdxsim_migration *migration;

    NEEDS(tdxsim_vmm_create, sim, NULL);
    NEEDS(tdxsim_vmm_alloc, world->vmm, 1, NULL);
    NEEDS(tdxsim_vmm_call, world->vmm, 0, NULL);
    NEEDS(tdxsim_vmm_update, world->vmm, NULL, NULL);
    NEEDS(tdxsim_td_params, world->vmm, NULL, NULL);
    NEEDS(tdxsim_td_create, world->vmm, NULL, NULL);
    NEEDS(tdxsim_td_create_empty, world->vmm, 0, NULL);
    NEEDS(tdxsim_td_alloc, world->td, 1, NULL);
    NEEDS(tdxsim_td_read_field, world->td, TDXSIM_MD_TD_MRTD, NULL, 1);
    NEEDS(tdxsim_td_mrtd, world->td, NULL);
    NEEDS(tdxsim_td_translate, world->td, WORLD_GPA, NULL);
    NEEDS(tdxsim_td_read_shared, world->td, 0, NULL, 1);
    NEEDS(tdxsim_td_write_shared, world->td, 0, NULL, 1);
    NEEDS(tdxsim_migtd_create, world->vmm, NULL, NULL);
    NEEDS(tdxsim_migtd_bind, world->td, NULL);
    NEEDS(tdxsim_migration_export, world->td, NULL, &migration);
    NEEDS(tdxsim_migration_import, world->vmm, NULL, &migration);
}

#define NAMED_IN(error, function, ...)                                                             \
    assert_int_equal(function(__VA_ARGS__, NULL), TDXSIM_E_ARGUMENT);                              \
    assert_int_equal(function(__VA_ARGS__, &(error)), TDXSIM_E_ARGUMENT);                          \
    assert_int_equal((error).code, TDXSIM_E_ARGUMENT);                                             \
    assert_contains((error).message, #function)

static void test_calls_without_a_platform_fill_in_the_error(void **state)
{
    struct tdxsim_firmware *firmware;
    struct tdxsim_image *image;
    struct tdxsim_error error;

    (void)state;
    NAMED_IN(error, tdxsim_create, NULL, NULL);
    NAMED_IN(error, tdxsim_firmware_open, NULL, &firmware);
    NAMED_IN(error, tdxsim_firmware_parse, NULL, 1, "name", &firmware);
    NAMED_IN(error, tdxsim_firmware_open, OVMF_PATH, NULL);
    NAMED_IN(error, tdxsim_replay, NULL, &TDXSIM_REPLAY());
    NAMED_IN(error, tdxsim_trace_show, NULL, TDXSIM_SHOW_TEXT, stdout);
    NAMED_IN(error, tdxsim_replay, "trace", NULL);
    NAMED_IN(error, tdxsim_check_parse, NULL, NULL);
    NAMED_IN(error, tdxsim_scheduler_create, NULL, NULL);
    NAMED_IN(error, tdxsim_image_open, NULL, &image);
}

static void test_a_null_handle_is_refused(void **state)
{
    struct tdxsim_snapshot *snapshot;
    struct tdxsim_migration *migration;
    struct tdxsim_package *package;
    struct tdxsim_td_params params;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
    bool served;
    const enum tdxsim_result results[] = {
        tdxsim_platform_info(NULL, &(struct tdxsim_platform_info){.size = 8}),
        tdxsim_advance_tsc(NULL, 1),
        tdxsim_set_pace(NULL, 1, 1),
        tdxsim_snapshot_take(NULL, &snapshot),
        tdxsim_snapshot_restore(NULL, NULL),
        tdxsim_dma_read(NULL, 0, bytes, 1),
        tdxsim_dma_write(NULL, 0, bytes, 1),
        tdxsim_probe(NULL, 0, &line),
        tdxsim_tamper(NULL, 0, &line),
        tdxsim_poison(NULL, 0),
        tdxsim_evict(NULL, 0, 64, NULL),
        tdxsim_direct_map(NULL, &pointer),
        tdxsim_pin(NULL, 0, 1, &pointer),
        tdxsim_unpin(NULL, 0),
        tdxsim_guest_attach(NULL, 0, &TDXSIM_PROGRAM()),
        tdxsim_guest_detach(NULL, 0, 0),
        tdxsim_inject(NULL, &TDXSIM_FAULT()),
        tdxsim_check_start(NULL, NULL),
        tdxsim_fuzz_guest(NULL, 0),
        tdxsim_fuzz_run(NULL, NULL, 0),
        tdxsim_check_leaks(NULL),
        tdxsim_guest_exposure(NULL, &TDXSIM_EXPOSURE_INIT),
        tdxsim_dump_td(NULL, 0, TDXSIM_DUMP_TEXT, stdout),
        tdxsim_trace_finish(NULL),
        tdxsim_quote(NULL, bytes, 1, bytes, 1, &length),
        tdxsim_package_create(NULL, NULL, &package),
        tdxsim_image_coverage(NULL, NULL, NULL, NULL, NULL),
        tdxsim_vmm_create(NULL, &vmm),
        tdxsim_vmm_alloc(NULL, 1, &word),
        tdxsim_vmm_free(NULL, 0, 1),
        tdxsim_vmm_call(NULL, 0, &regs),
        tdxsim_vmm_update(NULL, NULL, NULL),
        tdxsim_td_params(NULL, NULL, &params),
        tdxsim_td_create(NULL, NULL, &td),
        tdxsim_td_create_empty(NULL, 0, &td),
        tdxsim_td_add(NULL, 0, NULL, 1, false),
        tdxsim_td_finalize(NULL),
        tdxsim_td_alloc(NULL, 1, &word),
        tdxsim_td_read_field(NULL, 0, words, 1),
        tdxsim_td_mrtd(NULL, bytes),
        tdxsim_td_flush(NULL, 0),
        tdxsim_td_add_tables(NULL, 0, 0),
        tdxsim_td_map(NULL, 0, 0),
        tdxsim_td_unmap(NULL, 0, 0),
        tdxsim_td_split(NULL, 0),
        tdxsim_td_translate(NULL, 0, &word),
        tdxsim_td_read_shared(NULL, 0, bytes, 1),
        tdxsim_td_write_shared(NULL, 0, bytes, 1),
        tdxsim_td_interrupt(NULL, 0, 32),
        tdxsim_td_run(NULL, 0, 0, NULL, NULL),
        tdxsim_td_answer_quote(NULL, 0, 0),
        tdxsim_migtd_create(NULL, NULL, &td),
        tdxsim_migtd_bind(NULL, NULL),
        tdxsim_migration_export(NULL, NULL, &migration),
        tdxsim_migration_import(NULL, NULL, &migration),
        tdxsim_migration_step(NULL, NULL),
        tdxsim_migration_run(NULL, NULL),
        tdxsim_migration_abort(NULL),
        tdxsim_migration_reconnect(NULL, NULL),
        tdxsim_migration_fault(NULL, 0, &served),
    };

    (void)state;
    for (size_t i = 0; i < sizeof(results) / sizeof(*results); i++) {
        if (results[i] != TDXSIM_E_ARGUMENT)
            fail_msg("call %zu gave %s", i, tdxsim_result_name(results[i]));
    }
}

static void test_calls_that_cannot_fail_take_null_as_nothing(void **state)
{
    (void)state;
    tdxsim_destroy(NULL);
    tdxsim_snapshot_free(NULL, NULL);
    tdxsim_vmm_destroy(NULL);
    tdxsim_firmware_close(NULL);
    tdxsim_image_close(NULL);
    tdxsim_package_free(NULL);
    tdxsim_scheduler_destroy(NULL);
    tdxsim_clear_faults(NULL);
    tdxsim_check_forget(NULL);
    tdxsim_mutex_unlock(NULL);
    tdxsim_yield(NULL);
    tdxsim_fuzz_end(NULL);
    tdxsim_guest_exec(NULL, &TDXSIM_INSN(), &regs);
    tdxsim_guest_read(NULL, 0, bytes, 1);
    tdxsim_guest_write(NULL, 0, bytes, 1);
    tdxsim_guest_hlt(NULL);
    tdxsim_ghci_on_ve(NULL, NULL, NULL);
    tdxsim_ghci_fatal_error(NULL, 0, NULL);

    assert_int_equal(tdxsim_td_destroy(NULL) | tdxsim_migration_free(NULL), TDXSIM_OK);
    assert_string_equal(tdxsim_last_error(NULL), "there is no platform");
    assert_string_equal(tdxsim_why(NULL), "");
    assert_false(tdxsim_vmm_platform(NULL) || tdxsim_firmware_section(NULL, 0) ||
                 tdxsim_trace_path(NULL) || tdxsim_check_finding(NULL, 0) ||
                 tdxsim_guest_platform(NULL) || tdxsim_guest_entry_regs(NULL) ||
                 tdxsim_guest_finished(NULL, 0, 0) || tdxsim_scheduler_next(NULL) ||
                 tdxsim_status_from_name(NULL, &word));
    assert_int_equal(tdxsim_td_tdr(NULL) | tdxsim_td_tdvpr(NULL, 0) | tdxsim_td_keyid(NULL) |
                         tdxsim_td_shared_bit(NULL) | tdxsim_faults_struck(NULL) |
                         tdxsim_check_count(NULL, TDXSIM_CHECK_ALL) |
                         tdxsim_interpreted_instructions(NULL),
                     0);
    /* None of these may look as if it had worked. */
    assert_true(tdxsim_guest_tdcall(NULL, REGS(0)) & TDXSIM_STATUS_ERROR);
    assert_true(tdxsim_ghci_call(NULL, REGS(0)) && tdxsim_ghci_accept(NULL, 0, 4096) &&
                tdxsim_ghci_map_gpa(NULL, 0, 4096));
}

#define OUT_OF_RANGE(call, text) assert_refused(sim, call, TDXSIM_E_ARGUMENT, text)

static void test_numbers_out_of_range_are_named(void **state)
{
    struct world *world = *state;
    struct tdxsim *sim = world->sim;

    OUT_OF_RANGE(tdxsim_get_register(sim, 0, 12, &word), "12 is not a tdxsim_register");
    OUT_OF_RANGE(tdxsim_set_register(sim, 0, -1, 0), "is not a tdxsim_register");
    OUT_OF_RANGE(tdxsim_get_xmm(sim, 0, 16, words), "no XMM16");
    OUT_OF_RANGE(tdxsim_set_xmm(sim, 0, 17, words), "no XMM17");
    OUT_OF_RANGE(tdxsim_send_ipi(sim, 0, 1, 32), "1 is not a tdxsim_ipi");
    OUT_OF_RANGE(tdxsim_send_ipi(sim, 0, TDXSIM_IPI_FIXED, 15), "16 to 255, not 15");
    OUT_OF_RANGE(tdxsim_lock_or(sim, 0, RAM + 4, 1, NULL), "aligned");
    OUT_OF_RANGE(tdxsim_probe(sim, 0x80000000, &line), "0x80000000 is not in RAM");
    OUT_OF_RANGE(tdxsim_tamper(sim, UINT64_MAX, &line), "0xffffffffffffffff is not in RAM");
    OUT_OF_RANGE(tdxsim_poison(sim, 0x90000000), "0x90000000 is not in RAM");
    OUT_OF_RANGE(tdxsim_pin(sim, RAM, 0, &pointer), "cannot pin 0x0 bytes");
    OUT_OF_RANGE(tdxsim_pin(sim, RAM, UINT64_MAX, &pointer), "cannot pin 0xffff");
    OUT_OF_RANGE(tdxsim_unpin(sim, RAM), "no pin was made at 0x40000000");
    OUT_OF_RANGE(tdxsim_seamcall(sim, TDXSIM_ANY_LP, REGS(.rcx = world->tdvpr)), "particular LP");
    OUT_OF_RANGE(tdxsim_seamcall(sim, TDXSIM_ANY_LP - 1, &regs), "there is no LP");
    OUT_OF_RANGE(tdxsim_guest_attach(sim, world->tdvpr, &TDXSIM_PROGRAM()), "no main");
    OUT_OF_RANGE(tdxsim_guest_detach(sim, world->tdvpr, 4), "no VM 4");
    OUT_OF_RANGE(tdxsim_guest_detach(sim, world->tdr, 0), "not the TDVPR");

    world_enter(world, 0, 0);
    OUT_OF_RANGE(tdxsim_step(sim, 0, &TDXSIM_INSN(.op = 999), &regs), "999");
    assert_result(sim, tdxsim_step(sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_READ, .count = 1), &regs),
                  TDXSIM_E_ARGUMENT);
    assert_result(sim, tdxsim_step(sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_IN, .count = 3), &regs),
                  TDXSIM_E_ARGUMENT);
    assert_result(sim, tdxsim_get_guest_field(sim, 0, UINT32_MAX, &word), TDXSIM_E_ARGUMENT);
    world_leave(world, 0);
}

static void test_every_result_has_a_name_of_its_own(void **state)
{
    (void)state;
    for (int a = TDXSIM_E_CALL - 1; a <= TDXSIM_ABORTED; a++) {
        for (int b = a + 1; b <= TDXSIM_ABORTED; b++)
            assert_string_not_equal(tdxsim_result_name(a), tdxsim_result_name(b));
    }
    assert_string_equal(tdxsim_result_name(INT32_MIN), "unknown result");
    assert_string_equal(tdxsim_version(), TDXSIM_VERSION_STRING);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_an_lp_must_exist),
        TEST(test_the_host_cannot_run_on_an_lp_that_is_in_a_guest),
        TEST(test_a_guest_cannot_step_on_an_lp_that_is_in_the_host),
        TEST(test_the_core_names_the_function_that_got_null),
        TEST(test_the_helpers_name_the_function_that_got_null),
        TEST(test_numbers_out_of_range_are_named),
        cmocka_unit_test(test_calls_without_a_platform_fill_in_the_error),
        cmocka_unit_test(test_a_null_handle_is_refused),
        cmocka_unit_test(test_calls_that_cannot_fail_take_null_as_nothing),
        cmocka_unit_test(test_every_result_has_a_name_of_its_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
