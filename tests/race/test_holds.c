/* Holding one call at a lock while others are made. */
#include "race/stage.h"

#define ACCEPT(gpa) .rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = (gpa)

static void a_held_call_keeps_its_lock_until_it_is_resumed(void **state)
{
    struct world w = stage_create(NULL);
    struct tdxsim_regs first = stage_aug(&w, STAGE_GPA);
    struct tdxsim_regs second = stage_aug(&w, STAGE_GPA);

    (void)state;
    assert_ok(w.sim, tdxsim_hold(w.sim, 0, &first, &TDXSIM_HOLD(.operand = TDXSIM_OPERAND_RCX)));
    assert_status(w.sim, status_of(&w, 1, second), BUSY(RCX));
    assert_contains(tdxsim_why(w.sim), "GPA 0x40000000");
    assert_status(w.sim, status_of(&w, 1, stage_aug(&w, STAGE_GPA + 0x1000)), TDXSIM_TDX_SUCCESS);

    assert_ok(w.sim, tdxsim_resume(w.sim, 0, &first));
    assert_status(w.sim, first.rax, TDXSIM_TDX_SUCCESS);
    assert_status(w.sim, status_of(&w, 1, second),
                  TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT | TDXSIM_OPERAND_RCX);
    world_destroy(&w);
}

static void a_host_that_lost_an_entry_keeps_the_guest_out_until_it_retries(void **state)
{
    struct world w = stage_create(NULL);
    const struct tdxsim_regs read = {.rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = STAGE_GPA, .rdx = w.tdr};
    const struct tdxsim_insn tdcall = TDXSIM_INSN(.op = TDXSIM_OP_TDCALL);
    struct tdxsim_regs accept = {ACCEPT(STAGE_GPA)};

    (void)state;
    assert_status(w.sim, status_of(&w, 0, stage_aug(&w, STAGE_GPA)), TDXSIM_TDX_SUCCESS);
    world_enter(&w, 0, 1);
    assert_ok(w.sim, tdxsim_hold(w.sim, 1, &accept, &TDXSIM_HOLD(.insn = &tdcall)));
    assert_status(w.sim, status_of(&w, 0, read), BUSY(RCX));
    assert_ok(w.sim, tdxsim_resume(w.sim, 1, &accept));
    assert_status(w.sim, accept.rax, TDXSIM_TDX_SUCCESS);

    assert_status(w.sim, TDCALL(w.sim, 1, ACCEPT(STAGE_GPA)).rax, BUSY(RCX));
    assert_contains(tdxsim_why(w.sim), "guests are kept out until it repeats its call");
    assert_status(w.sim, status_of(&w, 0, read), TDXSIM_TDX_SUCCESS);
    assert_status(w.sim, TDCALL(w.sim, 1, ACCEPT(STAGE_GPA)).rax, TDXSIM_TDX_PAGE_ALREADY_ACCEPTED);
    world_destroy(&w);
}

static void greet(struct tdxsim_guest *guest, void *ran)
{
    (void)guest;
    *(bool *)ran = true;
}

static void a_held_entry_runs_the_guest_function_when_it_is_resumed(void **state)
{
    struct world w = stage_create(NULL);
    struct tdxsim_regs enter = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = w.tdvpr};
    bool ran = false;

    (void)state;
    assert_ok(w.sim,
              tdxsim_guest_attach(w.sim, w.tdvpr, &TDXSIM_PROGRAM(.main = greet, .arg = &ran)));
    assert_ok(w.sim, tdxsim_hold(w.sim, 0, &enter, NULL));
    assert_false(ran);
    assert_ok(w.sim, tdxsim_resume(w.sim, 0, &enter));
    assert_true(ran);
    assert_string_equal(tdxsim_exit_reason_name(enter.rax), "TDCALL");
    world_destroy(&w);
}

static void every_lock_of_a_call_can_be_stopped_at(void **state)
{
    struct world w = stage_create(NULL);
    unsigned nth = 1;

    (void)state;
    for (;; nth++) {
        struct tdxsim_regs regs = stage_aug(&w, STAGE_GPA + nth * TDXSIM_PAGE_SIZE);

        if (tdxsim_hold(w.sim, 0, &regs, &TDXSIM_HOLD(.nth = nth)) != TDXSIM_OK)
            break;
        assert_ok(w.sim, tdxsim_resume(w.sim, 0, &regs));
        assert_status(w.sim, regs.rax, TDXSIM_TDX_SUCCESS);
    }
    assert_true(nth > 5);
    assert_contains(tdxsim_last_error(w.sim), "never won that lock: it ended with TDX_SUCCESS");
    world_destroy(&w);
}

static void misuse_is_refused_and_a_held_call_ends_with_the_platform(void **state)
{
    struct world w = stage_create(NULL);
    struct tdxsim_regs regs = stage_aug(&w, STAGE_GPA);
    struct tdxsim_snapshot *snapshot;

    (void)state;
    assert_result(w.sim, tdxsim_resume(w.sim, 0, &regs), TDXSIM_E_STATE);
    assert_result(w.sim, tdxsim_hold(w.sim, TDXSIM_ANY_LP, &regs, NULL), TDXSIM_E_ARGUMENT);
    assert_result(w.sim, tdxsim_hold(w.sim, 0, NULL, NULL), TDXSIM_E_ARGUMENT);

    assert_ok(w.sim, tdxsim_hold(w.sim, 0, &regs, NULL));
    assert_result(w.sim, tdxsim_hold(w.sim, 0, &regs, NULL), TDXSIM_E_STATE);
    assert_result(w.sim, tdxsim_seamcall(w.sim, 0, &regs), TDXSIM_E_STATE);
    assert_result(w.sim, tdxsim_snapshot_take(w.sim, &snapshot), TDXSIM_E_STATE);
    assert_ok(w.sim, tdxsim_wbinvd(w.sim, TDXSIM_ANY_LP));
    world_destroy(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_held_call_keeps_its_lock_until_it_is_resumed),
        cmocka_unit_test(a_host_that_lost_an_entry_keeps_the_guest_out_until_it_retries),
        cmocka_unit_test(a_held_entry_runs_the_guest_function_when_it_is_resumed),
        cmocka_unit_test(every_lock_of_a_call_can_be_stopped_at),
        cmocka_unit_test(misuse_is_refused_and_a_held_call_ends_with_the_platform),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
