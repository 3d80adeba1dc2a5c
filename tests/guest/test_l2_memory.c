/* An L2 VM's view of memory: aliases, who gets each violation, and what is cached. */
#include "guest/stage.h"

#define READ_WRITE (TDXSIM_ALIAS_R | TDXSIM_ALIAS_W)

static void assert_violation_in_l1(struct world *w, struct tdxsim_regs exit, uint64_t gpa)
{
    assert_int_equal(where(w).vm, 0);
    assert_status(w->sim, exit.rax, TDXSIM_REASON_EPT_VIOLATION);
    assert_int_equal(exit.r8, gpa);
}

static void test_each_vm_has_its_own_rights_to_the_same_page(void **state)
{
    struct world *w = stage_l1(state, 0);

    l2_alias(w, 1, PAGE(0), READ_WRITE);
    l2_alias(w, 2, PAGE(0), TDXSIM_ALIAS_R | TDXSIM_ALIAS_XS);
    run_l2(w, 1);
    STORE(w, OK, PAGE(0), 11);
    assert_violation_in_l1(w, STEP(w, ENTERED, FETCH, .address = PAGE(0)), PAGE(0));

    run_l2(w, 2);
    assert_int_equal(guest_load(w, PAGE(0)), 11);
    STEP(w, OK, FETCH, .address = PAGE(0));
    assert_violation_in_l1(w, STORE(w, ENTERED, PAGE(0) + 8, 22), PAGE(0) + 8);
    assert_int_equal(guest_load(w, PAGE(0)), 11);
}

static void test_user_code_needs_xu_only_under_mode_based_control(void **state)
{
    struct world *w = stage_l1(state, 0);

    l2_alias(w, 1, PAGE(0), TDXSIM_ALIAS_R | TDXSIM_ALIAS_XS);
    l2_alias(w, 1, PAGE(1), TDXSIM_ALIAS_R | TDXSIM_ALIAS_XU);
    run_l2(w, 1);
    STEP(w, OK, SET_CPL, .address = 3);
    STEP(w, OK, FETCH, .address = PAGE(0));
    STEP(w, ENTERED, FETCH, .address = PAGE(1));

    guest_vp_wr(w, L2_FIELD(PROC2_CONTROLS), UINT32_MAX, PROC2_MODE_BASED_EXECUTE);
    ENTER_L2(w, ENTERED, 1);
    STEP(w, OK, FETCH, .address = PAGE(1));
    assert_int_equal(STEP(w, ENTERED, FETCH, .address = PAGE(0)).r12, 3);
}

static void test_l1_gets_the_violations_that_it_can_mend(void **state)
{
    struct world *w = stage_l1(state, 0);

    run_l2(w, 1);
    assert_violation_in_l1(w, LOAD(w, ENTERED, BIT(49)), BIT(49));
    run_l2(w, 1);
    assert_violation_in_l1(w, LOAD(w, ENTERED, PAGE(0)), PAGE(0));

    assert_ok(w->sim, tdxsim_td_map(w->td, ABSENT_GPA, PAGE_BYTES));
    l2_alias(w, 1, ABSENT_GPA, TDXSIM_ALIAS_R);
    run_l2(w, 1);
    assert_int_equal(TDXSIM_EEQ_TYPE(LOAD(w, ENTERED, ABSENT_GPA).r13), TDXSIM_EEQ_PENDING);
    guest_call(w, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = ABSENT_GPA));
    run_l2(w, 1);
    LOAD(w, OK, ABSENT_GPA);
}

static void test_the_host_gets_the_others(void **state)
{
    static const uint64_t gpas[] = {ABSENT_GPA, SHARED_GPA, PAGE(0)};
    struct world *w = stage_l1(state, 0);

    l2_alias(w, 1, PAGE(0), TDXSIM_ALIAS_R);
    block(w, PAGE(0));
    run_l2(w, 1);
    for (size_t i = 0; i < COUNT_OF(gpas); i++) {
        struct tdxsim_regs exit = LOAD(w, EXITED, gpas[i]);

        assert_int_equal(exit.r8, gpas[i]);
        assert_int_equal(TDXSIM_EXIT_VM(exit.rcx), 1);
        RESUME(w);
    }
}

static void test_shared_memory_is_there_once_l1_enables_it(void **state)
{
    struct world *w = stage_l1(state, 0);

    assert_ok(w->sim, tdxsim_td_map(w->td, SHARED_GPA, PAGE_BYTES));
    STORE(w, OK, SHARED_GPA, 6);
    run_l2(w, 1);
    LOAD(w, EXITED, SHARED_GPA);
    ENTER(w, ENTERED, .rcx = TDXSIM_ENTER_RESUME_L1);
    guest_vp_wr(w, TDXSIM_MD_OF_VM(1, TDXSIM_MD_VP_L2_CTLS), 1, TDXSIM_L2_ENABLE_SHARED_EPTP);
    run_l2(w, 1);
    assert_int_equal(guest_load(w, SHARED_GPA), 6);
}

static void test_a_right_that_l1_takes_away_lasts_until_it_invalidates(void **state)
{
    const struct {
        struct tdxsim_regs call;
        bool invalidates;
    } cases[] = {
        {{.rax = TDXSIM_TDG_VP_INFO}, false},
        {{.rax = TDXSIM_TDG_VP_INVEPT, .rcx = BIT(2)}, false},
        /* It drops translations of linear addresses, and not the guest-physical ones. */
        {{.rax = TDXSIM_TDG_VP_INVGLA, .rcx = TDXSIM_L2_VM(1), .rdx = PAGE(0)}, false},
        {{.rax = TDXSIM_TDG_VP_INVEPT, .rcx = BIT(1)}, true},
        {{.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR,
          .rcx = PAGE(0),
          .r8 = TDXSIM_ALIAS(1, TDXSIM_ALIAS_FLUSH)},
         true},
    };
    struct world *w = stage_l1(state, 0);

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct tdxsim_regs call = cases[i].call;

        l2_alias(w, 1, PAGE(0), READ_WRITE);
        run_l2(w, 1);
        STORE(w, OK, PAGE(0), 100);
        STEP(w, ENTERED, HLT);
        l2_alias(w, 1, PAGE(0), 0);
        guest_call(w, &call);
        run_l2(w, 1);
        if (cases[i].invalidates) {
            STORE(w, ENTERED, PAGE(0), i);
        } else {
            STORE(w, OK, PAGE(0), i);
            STEP(w, ENTERED, HLT);
        }
        assert_int_equal(guest_load(w, PAGE(0)), cases[i].invalidates ? 100 : i);
    }
}

static void test_the_entry_itself_can_invalidate(void **state)
{
    struct world *w = stage_l1(state, 0);

    l2_alias(w, 1, PAGE(0), TDXSIM_ALIAS_R);
    run_l2(w, 1);
    LOAD(w, OK, PAGE(0));
    STEP(w, ENTERED, HLT);
    l2_alias(w, 1, PAGE(0), 0);
    STEP_WITH(w, ENTERED,
              REGS(.rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(1) | TDXSIM_L2_FLUSH_EPT,
                   .rdx = L2_STATE_GPA(1)),
              TDCALL);
    assert_violation_in_l1(w, LOAD(w, ENTERED, PAGE(0)), PAGE(0));
}

/* Moves a blocked page to new memory, and spoils the old. */
static void relocate(struct world *w, uint64_t gpa)
{
    uint64_t page;

    assert_ok(w->sim, tdxsim_td_alloc(w->td, PAGE_BYTES, &page));
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_PAGE_RELOCATE, .rcx = gpa, .rdx = w->tdr, .r8 = page));
    assert_ok(w->sim, tdxsim_clear(w->sim, HOST_LP, hpa_of(w, gpa), PAGE_BYTES));
}

static void test_the_register_buffer_and_apic_page_follow_a_relocation(void **state)
{
    static const uint64_t gpas[] = {PAGE(4), L2_APIC_GPA(1)};
    struct world *w = stage_l1(state, 0);

    run_l2(w, 1);
    for (size_t i = 0; i < COUNT_OF(gpas); i++) {
        block(w, gpas[i]);
        host_call(w, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr));
        MOV_TO_CR(w, OK, 8, 1);
        world_leave(w, 0);

        struct tdxsim_regs exit = ENTER(w, OK, 0);

        assert_int_equal(exit.rax, TDXSIM_REASON_EPT_VIOLATION);
        assert_int_equal(exit.r8, gpas[i]);
        relocate(w, gpas[i]);
        RESUME(w);
    }
    MOV_TO_CR(w, OK, 8, 9);
    STEP_WITH(w, ENTERED, REGS(.rbx = 0xb), CPUID);
    assert_int_equal(l2_registers(w, 1).regs.rbx, 0xb);
    assert_int_equal(guest_load(w, L2_APIC_GPA(1) + APIC_TPR), 0x90);
}

static void test_an_alias_of_a_large_page_survives_its_demotion(void **state)
{
    struct world *w = stage_l1(state, 0);

    assert_ok(w->sim, tdxsim_td_map(w->td, ABSENT_GPA, 2 * MIB));
    guest_call(w, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = ABSENT_GPA | 1));
    l2_alias(w, 1, ABSENT_GPA | 1, READ_WRITE);
    run_l2(w, 1);
    STORE(w, OK, ABSENT_GPA + MIB, 3);
    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_split(w->td, ABSENT_GPA));
    RESUME(w);
    assert_int_equal(guest_load(w, ABSENT_GPA + MIB), 3);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_each_vm_has_its_own_rights_to_the_same_page),
        TEST(test_user_code_needs_xu_only_under_mode_based_control),
        TEST(test_l1_gets_the_violations_that_it_can_mend),
        TEST(test_the_host_gets_the_others),
        TEST(test_shared_memory_is_there_once_l1_enables_it),
        TEST(test_a_right_that_l1_takes_away_lasts_until_it_invalidates),
        TEST(test_the_entry_itself_can_invalidate),
        TEST(test_the_register_buffer_and_apic_page_follow_a_relocation),
        TEST(test_an_alias_of_a_large_page_survives_its_demotion),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
