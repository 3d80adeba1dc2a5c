/* SEAM: its range, MCHECK, the ways in which SEAMCALL fails, and SEAMOPS. */
#include <tdxsim/abi/report.h>

#include "cpu/board.h"
#include "seam/seamops.h"
#include "sim/platform.h"

static void assert_seamcall_fails(struct tdxsim *sim, enum tdxsim_result expected, const char *why)
{
    const struct tdxsim_regs before = {.rax = TDXSIM_TDH_SYS_INIT, .rdx = 5};
    struct tdxsim_regs regs = before;

    assert_result(sim, tdxsim_seamcall(sim, 0, &regs), expected);
    assert_contains(tdxsim_why(sim), why);
    assert_memory_equal(&regs, &before, sizeof(regs));
}

static void assert_module_answers(struct tdxsim *sim)
{
    assert_status(sim, SEAMCALL(sim, 0, .rax = TDXSIM_TDH_SYS_INIT).rax, TDXSIM_TDX_SUCCESS);
}

static void test_seamcall_outside_vmx_operation_is_undefined(void **state)
{
    struct tdxsim *sim = board(state, &TDXSIM_CONFIG(.flags = TDXSIM_VMX_OFF));

    assert_seamcall_fails(sim, TDXSIM_UD, "VMXON");
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 3));
    assert_seamcall_fails(sim, TDXSIM_UD, "VMXON");
}

static void test_seamcall_in_user_mode_or_after_mov_ss_faults(void **state)
{
    struct tdxsim *sim = board(state, NULL);

    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 3));
    assert_seamcall_fails(sim, TDXSIM_GP, "CPL");
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 0));
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_MOV_SS_BLOCKING, 1));
    assert_seamcall_fails(sim, TDXSIM_GP, "MOV SS");
    assert_module_answers(sim);
}

static void test_seamcall_without_seamrr_faults(void **state)
{
    struct tdxsim *sim =
        board(state, &TDXSIM_CONFIG(.profile_json = "{\"msrs\": {\"0x1401\": \"0x0\"}}"));

    assert_seamcall_fails(sim, TDXSIM_GP, "SEAMRR");
    board_store(sim, 0, SEAM_RANGE, 1);
    assert_int_equal(board_load(sim, 0, SEAM_RANGE), 1);
}

static void test_seamcall_without_a_module_is_vmfail_invalid(void **state)
{
    assert_seamcall_fails(board(state, &TDXSIM_CONFIG(.flags = TDXSIM_NO_MODULE)),
                          TDXSIM_VMFAIL_INVALID, "no TDX module");
}

static void test_nothing_outside_seam_reaches_its_range(void **state)
{
    const uint64_t size = 64 * MIB;
    struct tdxsim *sim = board(state, NULL);
    uint64_t old = 0;

    assert_ok(sim, tdxsim_fill(sim, 0, SEAM_RANGE - 8, 0x11, size + 8));
    assert_ok(sim, tdxsim_clear(sim, 0, WITH_KEYID(1, SEAM_RANGE), size));
    assert_ok(sim, tdxsim_lock_or(sim, 0, SEAM_RANGE, 1, &old));
    assert_int_equal(old, UINT64_MAX);
    assert_int_equal(board_load(sim, 0, SEAM_RANGE - 4), 0xffffffff11111111);
    assert_int_equal(board_load(sim, 0, WITH_KEYID(1, SEAM_RANGE + size - 8)), UINT64_MAX);
    assert_result(sim, tdxsim_dma_read(sim, SEAM_RANGE - 4, &old, 8), TDXSIM_ABORTED);
    assert_result(sim, tdxsim_dma_write(sim, SEAM_RANGE, &old, 8), TDXSIM_ABORTED);
    assert_module_answers(sim);
}

#define CMR(base, size) "{\"base\": \"" #base "\", \"size\": \"" #size "\"}"
#define CMRS(list)      "{\"cmrs\": [" list "]}"

static void test_mcheck_refuses_memory_that_is_set_up_wrongly(void **state)
{
    static const char *const cases[][2] = {
        {CMRS(""), "0 CMRs"},
        {CMRS(CMR(0x100000, 0x0)), "whole pages"},
        {CMRS(CMR(0x100800, 0x1000)), "whole pages"},
        {CMRS(CMR(0xfffffffffffff000, 0x2000)), "whole pages"},
        {CMRS(CMR(0x200000, 0x2000) "," CMR(0x201000, 0x1000)),
         "CMR 1 (0x201000-0x202000) overlaps"},
        {CMRS(CMR(0x200000, 0x1000) "," CMR(0x100000, 0x1000)), "below"},
        {CMRS(CMR(0x7ffff000, 0x2000)), "not all RAM"},
        {CMRS(CMR(0x100000000, 0x7c001000)), "the SEAM range"},
        {"{\"msrs\": {\"0x1400\": \"0x80000008\"}}", "SEAM range (0x80000000-0x84000000) is not"},
        {"{\"msrs\": {\"0x1400\": \"0x17e000008\"}}", "not aligned"},
        {"{\"msrs\": {\"0x1401\": \"0xffff7fc000c00\"}}", "not contiguous"},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct tdxsim_error error;
        struct tdxsim *sim;

        assert_int_equal(tdxsim_create(&TDXSIM_CONFIG(.profile_json = cases[i][0]), &sim, &error),
                         TDXSIM_E_FORMAT);
        assert_contains(error.message, cases[i][1]);
    }
}

static void test_seamops_signs_only_for_a_module_in_its_database(void **state)
{
    static const uint8_t data[TDXSIM_REPORTDATA_SIZE] = "data";
    static const uint8_t hash[TDXSIM_MEASUREMENT_SIZE] = "hash";
    const struct seam *seam = board(state, NULL)->seam;
    const uint64_t type = TDXSIM_REPORT_TYPE_TDX;
    uint8_t report[SEAMOPS_REPORT_BYTES];
    struct hw_seamdb_ref ref;
    uint64_t size;

    assert_int_equal(seamops_getref(seam, &ref, &size), HW_SEAMOPS_SUCCESS);
    assert_int_equal(ref.index, 1);
    assert_int_equal(seamops_report(seam, report, type, data, hash, &ref), HW_SEAMOPS_SUCCESS);
    assert_int_equal(seamops_verify(seam, report), HW_SEAMOPS_SUCCESS);

    /* SEAMREPORT does not know of updates, and so has no second SVN. */
    assert_int_equal(seamops_report(seam, report, type, data, hash, NULL), HW_SEAMOPS_SUCCESS);
    assert_int_equal(seamops_verify(seam, report), HW_SEAMOPS_SUCCESS);
    assert_memory_equal(report + sizeof(struct tdxsim_reportmac), "\xff\x01\0", 4);

    assert_int_equal(seamops_report(seam, report, 1, data, hash, &ref), HW_SEAMOPS_INPUT_ERROR);
    assert_int_equal(seamops_report(seam, report, type | BIT(24), data, hash, &ref),
                     HW_SEAMOPS_INPUT_ERROR);
    ref.nonce[0] ^= 1;
    assert_int_equal(seamops_report(seam, report, type, data, hash, &ref),
                     HW_SEAMOPS_DATABASE_ERROR);

    seam = board(state, &TDXSIM_CONFIG(.flags = TDXSIM_NO_MODULE))->seam;
    assert_int_equal(seamops_getref(seam, &ref, &size), HW_SEAMOPS_DATABASE_ERROR);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_seamcall_outside_vmx_operation_is_undefined),
        TEST(test_seamcall_in_user_mode_or_after_mov_ss_faults),
        TEST(test_seamcall_without_seamrr_faults),
        TEST(test_seamcall_without_a_module_is_vmfail_invalid),
        TEST(test_nothing_outside_seam_reaches_its_range),
        TEST(test_mcheck_refuses_memory_that_is_set_up_wrongly),
        TEST(test_seamops_signs_only_for_a_module_in_its_database),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
