/* The module's defences against a host that single-steps or zero-steps a guest. */
#include "guest/stage.h"

#define MAX_EXTRA_STEPS  32
#define FAULTS_TOLERATED 6

/* Sends an event as the guest starts. Gives the TD exit, and how many instructions ran first. */
static unsigned step_until_exit(struct world *w, enum tdxsim_ipi kind, struct tdxsim_regs *exit)
{
    RESUME(w);

    uint64_t rip = where(w).rip;
    enum tdxsim_result result = TDXSIM_OK;

    assert_ok(w->sim, tdxsim_send_ipi(w->sim, 0, kind, 0xec));
    for (unsigned steps = 0; result != TDXSIM_EXITED; steps++) {
        assert_true(steps < 4 * MAX_EXTRA_STEPS);
        *exit = (struct tdxsim_regs){0};
        result = tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_NOP), exit);
        assert_true(result >= TDXSIM_OK);
    }
    return where(w).rip - rip;
}

static struct world *stage_slow(void **state, uint64_t attributes)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.attributes = attributes));

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_set_pace(w->sim, 10, 1));
    return w;
}

static void test_an_early_interrupt_comes_after_a_random_number_of_instructions(void **state)
{
    for (unsigned perfmon = 0; perfmon < 2; perfmon++) {
        struct world *w = stage_slow(state, perfmon ? TDXSIM_ATTR_PERFMON : 0);
        struct tdxsim_regs exit;
        uint64_t counts = 0;
        uint64_t cr8 = 0;

        assert_ok(w->sim, tdxsim_set_register(w->sim, 0, TDXSIM_REG_CR8, 3));
        /* Far enough from 0 that the module's own mark of progress is told from a real time. */
        assert_ok(w->sim, tdxsim_advance_tsc(w->sim, MIB));
        for (unsigned i = 0; i < 20; i++) {
            unsigned count = step_until_exit(w, TDXSIM_IPI_FIXED, &exit);

            assert_in_range(count, 1, MAX_EXTRA_STEPS);
            assert_int_equal(exit.r9, INTERRUPT(0xec));
            counts |= BIT(count);
        }
        assert_true(__builtin_popcountll(counts) > 5);
        assert_ok(w->sim, tdxsim_get_register(w->sim, 0, TDXSIM_REG_CR8, &cr8));
        assert_int_equal(cr8, 3);
    }
}

static void test_an_early_nmi_init_or_smi_is_delayed_and_not_lost(void **state)
{
    static const unsigned cases[][2] = {
        {TDXSIM_IPI_NMI, TDXSIM_REASON_EXCEPTION_OR_NMI},
        {TDXSIM_IPI_INIT, TDXSIM_REASON_INIT},
        {TDXSIM_IPI_SMI, TDXSIM_REASON_OTHER_SMI},
    };
    struct world *w = stage_slow(state, 0);
    struct tdxsim_regs exit;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_in_range(step_until_exit(w, cases[i][0], &exit), 1, MAX_EXTRA_STEPS);
        assert_int_equal(exit.rax, cases[i][1]);
        assert_int_equal(host_interrupt(w, 0), -1);
    }
}

static void test_after_real_progress_an_interrupt_exits_at_once(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_regs exit;

    assert_int_equal(step_until_exit(w, TDXSIM_IPI_FIXED, &exit), 0);
}

static void test_an_exit_during_the_defence_leaves_the_interrupt_pending(void **state)
{
    struct world *w = stage_slow(state, 0);

    RESUME(w);
    assert_ok(w->sim, tdxsim_send_ipi(w->sim, 0, TDXSIM_IPI_FIXED, 0xec));
    STEP(w, RETRY, TDCALL);
    assert_int_equal(STEP(w, EXITED, TDCALL).rax, TDXSIM_REASON_TDCALL);
    assert_int_equal(host_interrupt(w, 0), 0xec);
}

/* Leaves the host running, after that many faults on a blocked page. */
static void fault(struct world *w, unsigned times)
{
    block(w, PAGE(0));
    for (unsigned i = 0; i < times; i++) {
        if (i > 0)
            RESUME(w);
        assert_int_equal(LOAD(w, EXITED, PAGE(0)).r8, PAGE(0));
    }
}

static void test_after_too_many_faults_the_guest_is_not_entered_until_mended(void **state)
{
    struct world *w = stage_guest(state, NULL);

    fault(w, FAULTS_TOLERATED + 1);

    struct tdxsim_regs exit = ENTER(w, OK, 0);

    assert_int_equal(exit.rax, TDXSIM_REASON_EPT_VIOLATION);
    assert_int_equal(exit.r8, PAGE(0));
    unblock(w, PAGE(0));
    RESUME(w);
    assert_event(w, 0);
    LOAD(w, OK, PAGE(0));
}

static void test_progress_and_shared_pages_do_not_count(void **state)
{
    struct world *w = stage_guest(state, NULL);

    for (unsigned i = 0; i < 2 * FAULTS_TOLERATED; i++) {
        STEP(w, OK, NOP);
        LOAD(w, EXITED, ABSENT_GPA);
        RESUME(w);
    }
    for (unsigned i = 0; i < 2 * FAULTS_TOLERATED; i++) {
        LOAD(w, EXITED, SHARED_GPA);
        RESUME(w);
    }
}

static void test_a_guest_that_asks_is_told_by_a_ve(void **state)
{
    struct world *w = stage_guest(state, NULL);

    guest_vm_wr(w, TDXSIM_MD_TD_NOTIFY_ENABLES, BIT(0));
    fault(w, FAULTS_TOLERATED + 1);
    unblock(w, PAGE(0));
    RESUME(w);

    struct tdxsim_regs info = take_ve(w);

    assert_int_equal(info.rcx, TDXSIM_REASON_EPT_VIOLATION);
    assert_int_equal(info.r9, PAGE(0));
}

static void test_a_fault_of_an_l2_vm_is_told_by_an_exit_to_l1(void **state)
{
    struct world *w = stage_l1(state, 0);

    guest_vm_wr(w, TDXSIM_MD_TD_NOTIFY_ENABLES, BIT(0));
    l2_alias(w, 1, PAGE(0), TDXSIM_ALIAS_R);
    run_l2(w, 1);
    fault(w, FAULTS_TOLERATED + 1);
    unblock(w, PAGE(0));

    struct tdxsim_regs exit = RESUME(w);

    assert_int_equal(where(w).vm, 0);
    assert_status(w->sim, exit.rax,
                  TDXSIM_TDX_L2_EXIT_HOST_ROUTED_ASYNC | TDXSIM_REASON_EPT_VIOLATION);
    assert_int_equal(exit.r8, PAGE(0));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_an_early_interrupt_comes_after_a_random_number_of_instructions),
        TEST(test_an_early_nmi_init_or_smi_is_delayed_and_not_lost),
        TEST(test_after_real_progress_an_interrupt_exits_at_once),
        TEST(test_an_exit_during_the_defence_leaves_the_interrupt_pending),
        TEST(test_after_too_many_faults_the_guest_is_not_entered_until_mended),
        TEST(test_progress_and_shared_pages_do_not_count),
        TEST(test_a_guest_that_asks_is_told_by_a_ve),
        TEST(test_a_fault_of_an_l2_vm_is_told_by_an_exit_to_l1),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
