/* The Linux-style functions and the cmocka assertions, which live in their headers. */
#include "support/support.h"

#include <stdio.h>

#include <tdxsim/seamcall.h>

/* The assertions under test report here, and return. */
static char failure[4096];

static void note_failure(int passed, const char *text, const char *file, int line)
{
    (void)file, (void)line;
    if (!passed)
        snprintf(failure, sizeof(failure), "%s", text);
}

#define _assert_true note_failure
#include <tdxsim/cmocka.h>
#undef _assert_true

static void test_each_function_passes_its_own_registers(void **state)
{
    struct world world = world_boot(NULL);
    struct tdx_module_args args = {.rdx = TDXSIM_MD_SYS_MAX_TDMRS};

    (void)state;
    assert_ok(world.sim, tdxsim_bind(world.sim, 1));
    assert_status(world.sim, __seamcall(TDXSIM_TDH_SYS_RD, &args), 0);
    assert_int_equal(args.r8, 0);
    assert_status(world.sim, __seamcall_ret(TDXSIM_TDH_SYS_RD, &args), 0);
    assert_int_equal(args.r8, 64);
    tdxsim_unbind();
    world_destroy(&world);
}

static void hypercall(struct tdxsim_guest *guest, void *args)
{
    (void)guest;
    __tdcall_saved_ret(TDXSIM_TDG_VP_VMCALL, args);
}

static void test_the_saved_registers_carry_a_hypercall(void **state)
{
    struct world world = world_create(NULL, NULL);
    struct tdx_module_args guest = {0xffcc, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12};
    struct tdx_module_args answer = {world.tdvpr, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32};
    struct tdx_module_args host = {.rcx = world.tdvpr};

    (void)state;
    assert_ok(world.sim, tdxsim_bind(world.sim, 0));
    assert_ok(world.sim, tdxsim_guest_attach(world.sim, world.tdvpr,
                                             &TDXSIM_PROGRAM(.main = hypercall, .arg = &guest)));
    assert_status(world.sim, __seamcall_saved_ret(TDXSIM_TDH_VP_ENTER, &host), 77);
    assert_memory_equal(&host, &guest, sizeof(host));

    host = answer;
    assert_status(world.sim, __seamcall_saved_ret(TDXSIM_TDH_VP_ENTER, &host), 77);
    answer.rcx = guest.rcx;
    assert_memory_equal(&guest, &answer, sizeof(guest));
    tdxsim_unbind();
    world_destroy(&world);
}

static void test_cpu_outcomes_get_the_codes_that_linux_gives_them(void **state)
{
    struct tdx_module_args args = {0};
    struct tdxsim *sim;

    (void)state;
    assert_int_equal(__seamcall(TDXSIM_TDH_SYS_INIT, &args),
                     TDXSIM_SEAMCALL_RESULT(TDXSIM_E_STATE));
    assert_ok(NULL, tdxsim_create(&TDXSIM_CONFIG(.flags = TDXSIM_NO_MODULE), &sim, NULL));
    assert_result(sim, tdxsim_bind(sim, 4), TDXSIM_E_ARGUMENT);
    assert_null(tdxsim_bound(NULL));
    assert_ok(sim, tdxsim_bind(sim, 0));

    assert_int_equal(__seamcall(TDXSIM_TDH_SYS_INIT, &args), 0x8000FF00FFFF0000);
    assert_int_equal(__seamcall(0, NULL), TDXSIM_SEAMCALL_RESULT(TDXSIM_E_ARGUMENT));
    assert_int_equal(__tdcall(TDXSIM_TDG_VP_INFO, &args), 0x8000FF0000000006);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_MOV_SS_BLOCKING, 1));
    assert_int_equal(__seamcall(TDXSIM_TDH_SYS_INIT, &args), 0x8000FF000000000D);
    assert_ok(sim, tdxsim_vmxoff(sim, 0));
    assert_int_equal(__seamcall(TDXSIM_TDH_SYS_INIT, &args), 0x8000FF0000000006);
    tdxsim_unbind();
    tdxsim_destroy(sim);
}

static void test_assertions_fail_with_names_and_the_reason(void **state)
{
    struct world world = world_boot(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE));
    struct tdxsim *sim = world.sim;

    (void)state;
    tdxsim_assert_seamcall(sim, 0, REGS(.rax = 0x7777), TDXSIM_TDX_OPERAND_INVALID);
    tdxsim_assert_status_code(sim, TDXSIM_TDX_OPERAND_BUSY | 1, TDXSIM_TDX_OPERAND_BUSY);
    tdxsim_assert_ok(NULL, TDXSIM_OK);
    assert_string_equal(failure, "");

    tdxsim_assert_success(sim, SEAMCALL(sim, 0, .rax = 0x7777).rax);
    assert_contains(failure, "expected TDX_SUCCESS, got TDX_OPERAND_INVALID (operand RAX) "
                             "[0xc000010000000000]: ");
    assert_contains(failure, tdxsim_why(sim));
    tdxsim_assert_status(NULL, TDXSIM_TDX_OPERAND_BUSY | 1, TDXSIM_TDX_OPERAND_BUSY | 2);
    assert_contains(failure, "(operand RDX), got TDX_OPERAND_BUSY (operand RCX)");
    tdxsim_assert_result(sim, tdxsim_wbinvd(sim, 99), TDXSIM_GP);
    assert_contains(failure, "expected #GP, got bad argument: there is no LP 99");
    world_destroy(&world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_each_function_passes_its_own_registers),
        cmocka_unit_test(test_the_saved_registers_carry_a_hypercall),
        cmocka_unit_test(test_cpu_outcomes_get_the_codes_that_linux_gives_them),
        cmocka_unit_test(test_assertions_fail_with_names_and_the_reason),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
