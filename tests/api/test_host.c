/* The host's instructions, and how the three kinds of result stay apart. */
#include <string.h>

#include "api/refusal.h"

#define RAM           UINT64_C(0x40000000)
#define HOLE          UINT64_C(0x90000000)
#define SEAM_RANGE    UINT64_C(0x17c000000)
#define KEYID(n)      ((uint64_t)(n) << 46)
#define PRIVATE       KEYID(32)
#define MSR_TSC       0x10
#define MSR_VMX_ID    0x480
#define INVALID_KEYID 3
#define KEY_XTS_128   0x100 /* PCONFIG's control, to set the key that is given. */

/* The CPU's outcome, and the reason for it. */
#define assert_outcome(sim, call, outcome, words)                                                  \
    do {                                                                                           \
        assert_result(sim, call, outcome);                                                         \
        assert_contains(tdxsim_why(sim), words);                                                   \
    } while (0)

static struct tdxsim *create(uint32_t flags)
{
    struct tdxsim *sim;

    assert_int_equal(tdxsim_create(&TDXSIM_CONFIG(.flags = flags), &sim, NULL), TDXSIM_OK);
    return sim;
}

static uint64_t load(struct tdxsim *sim, uint64_t hpa)
{
    uint64_t value;

    assert_ok(sim, tdxsim_read(sim, 0, hpa, &value, sizeof(value)));
    return value;
}

static void test_a_status_is_no_error_of_the_library(void **state)
{
    struct tdxsim *sim = create(TDXSIM_BUILTIN_CORE);

    (void)state;
    assert_string_equal(tdxsim_why(sim), "");
    assert_status(sim, SEAMCALL(sim, TDXSIM_ANY_LP, .rax = TDXSIM_TDH_SYS_INIT).rax, 0);
    assert_status(sim, SEAMCALL(sim, 0, .rax = TDXSIM_TDH_SYS_INIT).rax,
                  TDXSIM_TDX_SYS_INIT_NOT_PENDING);
    assert_string_not_equal(tdxsim_why(sim), "");
    assert_string_equal(tdxsim_last_error(sim), "");
    tdxsim_destroy(sim);
}

static void test_a_seamcall_that_the_cpu_refuses_leaves_the_registers(void **state)
{
    struct tdxsim *off = create(TDXSIM_VMX_OFF), *empty = create(TDXSIM_NO_MODULE);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_SYS_INIT};

    (void)state;
    assert_outcome(off, tdxsim_seamcall(off, 0, &regs), TDXSIM_UD, "VMX");
    assert_outcome(empty, tdxsim_seamcall(empty, 0, &regs), TDXSIM_VMFAIL_INVALID, "module");
    assert_ok(empty, tdxsim_set_register(empty, 0, TDXSIM_REG_CPL, 3));
    assert_outcome(empty, tdxsim_seamcall(empty, 0, &regs), TDXSIM_GP, "CPL");
    assert_int_equal(regs.rax, TDXSIM_TDH_SYS_INIT);
    tdxsim_destroy(off);
    tdxsim_destroy(empty);
}

static void test_loads_see_stores_and_nothing_outside_ram(void **state)
{
    struct tdxsim *sim = create(0);
    uint64_t old;

    (void)state;
    assert_ok(sim, tdxsim_fill(sim, 1, RAM - 2, 0x11, 4));
    assert_ok(sim, tdxsim_write_uncached(sim, 2, RAM + 2, "\x22", 1));
    assert_ok(sim, tdxsim_dma_write(sim, RAM + 3, "\x33", 1));
    assert_ok(sim, tdxsim_lock_or(sim, 3, RAM, UINT64_C(0x44) << 32, &old));
    assert_int_equal(old, 0x33221111);
    assert_int_equal(load(sim, RAM - 1), 0x443322111111);
    assert_ok(sim, tdxsim_clear(sim, 0, RAM, 64));
    assert_int_equal(load(sim, RAM - 1), 0x11);

    assert_ok(sim, tdxsim_fill(sim, 0, HOLE, 0, 8));
    assert_ok(sim, tdxsim_fill(sim, 0, SEAM_RANGE, 0, 8));
    assert_int_equal(load(sim, HOLE) & load(sim, SEAM_RANGE), UINT64_MAX);
    tdxsim_destroy(sim);
}

static void test_each_fault_of_memory_has_its_reason(void **state)
{
    struct tdxsim *sim = create(0);
    uint8_t line[TDXSIM_LINE_SIZE] = {0};

    (void)state;
    assert_outcome(sim, tdxsim_read(sim, 0, PRIVATE | RAM, line, 1), TDXSIM_PF, "private KeyID");
    assert_outcome(sim, tdxsim_movdir64b(sim, 0, RAM + 8, line), TDXSIM_GP, "whole lines");
    assert_outcome(sim, tdxsim_dma_read(sim, PRIVATE | RAM, line, 1), TDXSIM_ABORTED, "DMA");
    assert_ok(sim, tdxsim_poison(sim, RAM));
    assert_outcome(sim, tdxsim_read(sim, 0, RAM, line, 1), TDXSIM_MC, "poison");
    assert_outcome(sim, tdxsim_dma_write(sim, SEAM_RANGE, line, 1), TDXSIM_ABORTED, "0x17c000000");
    assert_ok(sim, tdxsim_movdir64b(sim, 0, RAM, line));
    assert_int_equal(load(sim, RAM), 0);
    tdxsim_destroy(sim);
}

static void test_ranges_of_any_size_come_back_at_once(void **state)
{
    struct tdxsim *sim = create(TDXSIM_DIRTY_LINES);

    (void)state;
    assert_result(sim, tdxsim_fill(sim, 0, RAM, 1, UINT64_MAX), TDXSIM_PF);
    assert_result(sim, tdxsim_clear(sim, 0, 0, PRIVATE + 64), TDXSIM_PF);
    assert_ok(sim, tdxsim_fill(sim, 0, 0, 1, KEYID(1)));
    assert_ok(sim, tdxsim_clflush(sim, 0, 0, PRIVATE));
    assert_int_equal(load(sim, RAM), 0x0101010101010101);
    assert_ok(sim, tdxsim_clear(sim, 0, 0, PRIVATE));
    assert_true(tdxsim_evict(sim, 0, UINT64_MAX, NULL) <= TDXSIM_OK);
    tdxsim_destroy(sim);
}

static void test_a_shared_key_hides_memory_from_the_other_keyids(void **state)
{
    struct tdxsim *sim = create(0);
    const uint8_t data_key[32] = {1}, tweak_key[32] = {2};
    uint64_t status;

    (void)state;
    assert_ok(sim, tdxsim_pconfig(sim, 0, 1, KEY_XTS_128, data_key, tweak_key, &status));
    assert_int_equal(status, 0);
    assert_ok(sim, tdxsim_clear(sim, 0, KEYID(1) | RAM, 64));
    assert_int_equal(load(sim, KEYID(1) | RAM), 0);
    assert_int_not_equal(load(sim, RAM), 0);
    assert_ok(sim, tdxsim_pconfig(sim, 0, 32, KEY_XTS_128, data_key, tweak_key, &status));
    assert_int_equal(status, INVALID_KEYID);
    tdxsim_destroy(sim);
}

static void test_each_lp_has_its_own_registers_and_one_clock(void **state)
{
    struct tdxsim *sim = create(0);
    struct tdxsim_cpuid topology;
    uint64_t xmm[2], before, after;

    (void)state;
    assert_ok(sim, tdxsim_cpuid(sim, 3, 0x1f, 0, &topology));
    assert_int_equal(topology.edx, 129);
    assert_ok(sim, tdxsim_set_xmm(sim, 0, 15, (uint64_t[]){5, 6}));
    assert_ok(sim, tdxsim_get_xmm(sim, 0, 15, xmm));
    assert_int_equal(xmm[1], 6);
    assert_ok(sim, tdxsim_get_xmm(sim, 1, 15, xmm));
    assert_int_equal(xmm[1], 0);

    assert_ok(sim, tdxsim_rdmsr(sim, 0, MSR_TSC, &before));
    assert_ok(sim, tdxsim_advance_tsc(sim, 1000000));
    assert_ok(sim, tdxsim_rdmsr(sim, 3, MSR_TSC, &after));
    assert_in_range(after - before, 990000, 1010000);
    assert_outcome(sim, tdxsim_rdmsr(sim, 0, 0x12345678, &after), TDXSIM_GP, "0x12345678");
    assert_outcome(sim, tdxsim_wrmsr(sim, 0, 0x87, 0), TDXSIM_GP, "0x87");
    tdxsim_destroy(sim);
}

static void test_the_host_keeps_a_vmcs_of_its_own(void **state)
{
    struct tdxsim *sim = create(TDXSIM_VMX_OFF);
    const uint64_t vmcs = RAM + TDXSIM_PAGE_SIZE;
    uint64_t value;

    (void)state;
    assert_outcome(sim, tdxsim_vmxon(sim, 0, RAM), TDXSIM_VMFAIL_INVALID, "revision");
    assert_ok(sim, tdxsim_rdmsr(sim, 0, MSR_VMX_ID, &value));
    assert_ok(sim, tdxsim_write(sim, 0, RAM, &value, 4));
    assert_ok(sim, tdxsim_write(sim, 0, vmcs, &value, 4));
    assert_ok(sim, tdxsim_vmxon(sim, 0, RAM));
    assert_ok(sim, tdxsim_vmptrld(sim, 0, vmcs));
    assert_ok(sim, tdxsim_vmwrite(sim, 0, TDXSIM_GUEST_RIP, 0x1234));

    assert_status(sim, SEAMCALL(sim, 0, .rax = TDXSIM_TDH_SYS_INIT).rax, 0);
    assert_ok(sim, tdxsim_vmread(sim, 0, TDXSIM_GUEST_RIP, &value));
    assert_int_equal(value, 0x1234);
    assert_result(sim, tdxsim_invept(sim, 0, 9, 0), TDXSIM_VMFAIL_VALID);
    assert_ok(sim, tdxsim_vmclear(sim, 0, vmcs));
    assert_outcome(sim, tdxsim_vmread(sim, 0, TDXSIM_GUEST_RIP, &value), TDXSIM_VMFAIL_INVALID,
                   "no current VMCS");
    assert_ok(sim, tdxsim_vmxoff(sim, 0));
    assert_result(sim, tdxsim_vmptrst(sim, 0, &value), TDXSIM_UD);
    tdxsim_destroy(sim);
}

static void test_pending_events_are_taken_most_urgent_first(void **state)
{
    static const int order[] = {2, 0xf0, 0x30, -1};
    struct tdxsim *sim = create(0);
    int vector;

    (void)state;
    assert_ok(sim, tdxsim_send_ipi(sim, 1, TDXSIM_IPI_FIXED, 0x30));
    assert_ok(sim, tdxsim_send_ipi(sim, 1, TDXSIM_IPI_FIXED, 0xf0));
    assert_ok(sim, tdxsim_send_ipi(sim, 1, TDXSIM_IPI_NMI, 0));
    for (unsigned i = 0; i < 4; i++) {
        assert_ok(sim, tdxsim_take_interrupt(sim, 1, &vector));
        assert_int_equal(vector, order[i]);
    }
    tdxsim_destroy(sim);
}

static void test_any_lp_passes_over_those_in_guests(void **state)
{
    struct world world = world_create(NULL, &TDXSIM_TD_CONFIG(.vcpus = 4));

    (void)state;
    for (unsigned lp = 0; lp < 4; lp++) {
        assert_ok(world.sim, tdxsim_wbinvd(world.sim, TDXSIM_ANY_LP));
        world_enter(&world, lp, lp);
    }
    assert_refused(world.sim, tdxsim_wbinvd(world.sim, TDXSIM_ANY_LP), TDXSIM_E_STATE,
                   "no LP is free");
    world_destroy(&world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_status_is_no_error_of_the_library),
        cmocka_unit_test(test_a_seamcall_that_the_cpu_refuses_leaves_the_registers),
        cmocka_unit_test(test_loads_see_stores_and_nothing_outside_ram),
        cmocka_unit_test(test_each_fault_of_memory_has_its_reason),
        cmocka_unit_test(test_ranges_of_any_size_come_back_at_once),
        cmocka_unit_test(test_a_shared_key_hides_memory_from_the_other_keyids),
        cmocka_unit_test(test_each_lp_has_its_own_registers_and_one_clock),
        cmocka_unit_test(test_the_host_keeps_a_vmcs_of_its_own),
        cmocka_unit_test(test_pending_events_are_taken_most_urgent_first),
        cmocka_unit_test(test_any_lp_passes_over_those_in_guests),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
