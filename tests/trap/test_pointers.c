/* Simulated RAM through the direct map, as a host uses it. */
#include "support/support.h"

#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include <tdxsim/abi/sys.h>
#include <tdxsim/trace.h>

#define PAGE  ((uint64_t)TDXSIM_PAGE_SIZE)
#define SPARE UINT64_C(0x40000000)

static uint8_t *pin(struct tdxsim *sim, uint64_t pa, uint64_t size)
{
    void *pointer;

    assert_ok(sim, tdxsim_pin(sim, pa, size, &pointer));
    return pointer;
}

/* The kernel says EFAULT where a load would give a signal. */
static bool is_present(const uint8_t *pointer)
{
    int ends[2];

    assert_int_equal(pipe(ends), 0);
    bool present = write(ends[1], pointer, 1) == 1;
    close(ends[0]);
    close(ends[1]);
    return present;
}

static void test_a_page_is_present_while_any_pin_covers_it(void **state)
{
    struct tdxsim *sim;
    uint8_t *base, byte;

    (void)state;
    assert_ok(NULL, tdxsim_create(NULL, &sim, NULL));
    assert_ok(sim, tdxsim_direct_map(sim, (void **)&base));
    assert_int_equal((uintptr_t)base % (1 << 30), 0);
    assert_ptr_equal(pin(sim, SPARE + 5, 2 * PAGE), base + SPARE + 5);
    base[SPARE + 2 * PAGE] = 7;
    assert_ptr_equal(pin(sim, SPARE + 2 * PAGE, 2 * PAGE), base + SPARE + 2 * PAGE);
    assert_int_equal(base[SPARE + 2 * PAGE], 7);

    base[SPARE] = 9;
    assert_ok(sim, tdxsim_unpin(sim, SPARE + 5));
    for (unsigned i = 0; i < 5; i++)
        assert_int_equal(is_present(base + SPARE + i * PAGE), i == 2 || i == 3);
    assert_ok(sim, tdxsim_read(sim, 0, SPARE, &byte, 1));
    assert_int_equal(byte, 9);
    assert_ok(sim, tdxsim_fill(sim, 0, SPARE, 3, 1));
    assert_int_equal(*pin(sim, SPARE, 1), 3);
    tdxsim_destroy(sim);
}

static void test_bad_pins_are_refused_with_the_cause(void **state)
{
    static const struct {
        uint64_t pa, size;
        const char *cause;
    } cases[] = {
        {SPARE, 0, "1 byte"},
        {0x7ffff000, 2 * PAGE, "in RAM"},
        {0x17bfff000, 2 * PAGE, "SEAM range"},
        {SPARE | UINT64_C(1) << 51, PAGE, "KeyID 0"},
    };
    struct tdxsim *sim;
    void *pointer;

    (void)state;
    assert_ok(NULL, tdxsim_create(NULL, &sim, NULL));
    assert_result(sim, tdxsim_unpin(sim, SPARE), TDXSIM_E_ARGUMENT);
    for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
        assert_result(sim, tdxsim_pin(sim, cases[i].pa, cases[i].size, &pointer),
                      TDXSIM_E_ARGUMENT);
        assert_contains(tdxsim_last_error(sim), cases[i].cause);
    }
    pin(sim, SPARE, PAGE);
    assert_result(sim, tdxsim_unpin(sim, SPARE + 1), TDXSIM_E_ARGUMENT);
    assert_result(sim, tdxsim_direct_map(sim, NULL), TDXSIM_E_ARGUMENT);
    tdxsim_destroy(sim);
}

static void test_the_modules_output_shows_at_the_pointer(void **state)
{
    struct world world = world_boot(NULL);
    uint64_t pa;

    (void)state;
    assert_ok(world.sim, tdxsim_vmm_alloc(world.vmm, PAGE, &pa));

    const uint8_t *page = pin(world.sim, pa, PAGE);
    struct tdxsim_regs out = SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_SYS_INFO, .rcx = pa,
                                      .rdx = 1024, .r8 = pa + 1024, .r9 = TDXSIM_MAX_CMRS);
    assert_status(world.sim, out.rax, 0);
    assert_int_equal(((const struct tdxsim_tdsysinfo *)page)->vendor_id, 0x8086);
    assert_int_equal(*(const uint64_t *)(page + 1024), 0x100000);
    world_destroy(&world);
}

static void increment(struct tdxsim_guest *guest, void *gpa)
{
    uint8_t byte;

    tdxsim_guest_read(guest, *(uint64_t *)gpa, &byte, 1);
    byte++;
    tdxsim_guest_write(guest, *(uint64_t *)gpa + 1, &byte, 1);
}

static void test_a_guest_shares_a_page_with_a_pointer_and_the_trace_replays(void **state)
{
    char path[64];
    struct tdxsim_error error;
    struct tdxsim_replay replay = TDXSIM_REPLAY();
    uint64_t pa;

    (void)state;
    scratch_file(path, NULL, 0);

    struct world world = world_create(&TDXSIM_CONFIG(.trace = path), NULL);
    uint64_t gpa = tdxsim_td_shared_bit(world.td);
    assert_ok(world.sim, tdxsim_td_map(world.td, gpa, PAGE));
    assert_ok(world.sim, tdxsim_td_translate(world.td, gpa, &pa));

    uint8_t *page = pin(world.sim, pa, PAGE);
    for (uint8_t value = 40; value < 42; value++) {
        page[0] = value;
        world_run(&world, increment, &gpa, NULL);
        assert_int_equal(page[1], value + 1);
    }
    world_destroy(&world);

    assert_ok(NULL, tdxsim_replay(path, &replay, &error));
    assert_int_equal(replay.failed, 0);
    assert_int_not_equal(replay.passed, 0);
    unlink(path);
}

static void test_a_stray_store_to_a_private_page_kills_the_td(void **state)
{
    struct world world = world_create(NULL, NULL);
    uint64_t gpa = WORLD_GPA, pa;

    (void)state;
    assert_ok(world.sim, tdxsim_td_translate(world.td, gpa, &pa));
    *pin(world.sim, pa, 1) = 1;

    struct tdxsim_stop stop = world_run(&world, increment, &gpa, NULL);
    assert_int_equal(stop.reason, TDXSIM_STOP_STATUS);
    assert_true(stop.regs.rax & TDXSIM_STATUS_NON_RECOVERABLE);
    world_destroy(&world);
}

static void *fill_page(void *page)
{
    for (unsigned i = 0; i < 100 * PAGE; i++)
        ((volatile uint8_t *)page)[i % PAGE] = i / PAGE;
    return NULL;
}

static void test_a_thread_may_store_while_a_watched_platform_runs(void **state)
{
    char path[64];
    struct tdxsim *sim;
    uint8_t expected[PAGE], got[PAGE];
    pthread_t thread;

    (void)state;
    scratch_file(path, NULL, 0);
    assert_ok(NULL, tdxsim_create(&TDXSIM_CONFIG(.trace = path), &sim, NULL));
    assert_int_equal(pthread_create(&thread, NULL, fill_page, pin(sim, SPARE, PAGE)), 0);
    for (unsigned i = 0; i < 100; i++)
        assert_ok(sim, tdxsim_wbinvd(sim, 0));
    pthread_join(thread, NULL);

    memset(expected, 99, PAGE);
    assert_ok(sim, tdxsim_read(sim, 0, SPARE, got, PAGE));
    assert_memory_equal(got, expected, PAGE);
    tdxsim_destroy(sim);
    unlink(path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_page_is_present_while_any_pin_covers_it),
        cmocka_unit_test(test_bad_pins_are_refused_with_the_cause),
        cmocka_unit_test(test_the_modules_output_shows_at_the_pointer),
        cmocka_unit_test(test_a_guest_shares_a_page_with_a_pointer_and_the_trace_replays),
        cmocka_unit_test(test_a_stray_store_to_a_private_page_kills_the_td),
        cmocka_unit_test(test_a_thread_may_store_while_a_watched_platform_runs),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
