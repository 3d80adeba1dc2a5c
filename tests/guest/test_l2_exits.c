/* The routes out of an L2 VM: to L1, to the host and back; deadlines, interrupts and debugging. */
#include "guest/stage.h"

#define L2_CTLS    TDXSIM_MD_OF_VM(1, TDXSIM_MD_VP_L2_CTLS)
#define DEBUG_CTLS TDXSIM_MD_OF_VM(1, TDXSIM_MD_VP_L2_DEBUG_CTLS)
#define DEADLINE   TDXSIM_MD_OF_VM(1, TDXSIM_MD_VP_TSC_DEADLINE)

static void assert_in_l1(struct world *w, struct tdxsim_regs exit, uint64_t status)
{
    assert_int_equal(where(w).vm, 0);
    assert_status(w->sim, exit.rax, status);
}

static void test_an_exit_gives_l1_the_vms_registers(void **state)
{
    struct world *w = stage_l1(state, 0);

    l2_set_registers(
        w, 2, &(struct tdxsim_l2_state){.regs.r15 = 15, .rflags = RFLAGS_FIXED, .rip = 0x2000});

    uint64_t rip = where(w).rip;

    assert_int_equal(ENTER_L2(w, ENTERED, 2).r15, 15);

    struct tdxsim_regs exit = STEP_WITH(w, ENTERED, REGS(.rdx = 0x3f8), OUT, .count = 2);

    assert_in_l1(w, exit, TDXSIM_REASON_IO);
    assert_int_equal(where(w).rip, rip + 4);
    assert_int_equal(exit.rcx, field_set(1, IO_QUAL_PORT, 0x3f8));
    assert_int_equal(TDXSIM_L2_INSN_LENGTH(exit.r11), 1);
    assert_int_equal(l2_registers(w, 2).regs.rdx, 0x3f8);
    assert_int_equal(l2_registers(w, 2).rip, 0x2000);
    assert_int_equal(l2_registers(w, 1).rip, L2_RIP);
}

static void test_the_hosts_interrupt_resumes_the_vm_or_l1_as_the_host_says(void **state)
{
    struct world *w = stage_l1(state, 0);

    run_l2(w, 2);
    for (unsigned i = 0; i < 2; i++) {
        assert_ok(w->sim, tdxsim_send_ipi(w->sim, 0, TDXSIM_IPI_FIXED, 0xfb));
        assert_int_equal(TDXSIM_EXIT_VM(STEP(w, EXITED, NOP).rcx), 2);
        if (i == 0) {
            RESUME(w);
            assert_int_equal(where(w).vm, 2);
        }
    }
    assert_in_l1(w, ENTER(w, ENTERED, .rcx = TDXSIM_ENTER_RESUME_L1),
                 TDXSIM_TDX_L2_EXIT_HOST_ROUTED_ASYNC | TDXSIM_REASON_EXTERNAL_INTERRUPT);
}

static void test_a_vm_calls_the_host_only_if_l1_allows(void **state)
{
    struct world *w = stage_l1(state, 0);
    const struct tdxsim_regs call = {.rcx = TDXSIM_VMCALL_GPR(12), .r12 = 1};
    struct tdxsim_regs regs = call;

    run_l2(w, 1);
    assert_in_l1(w, STEP_WITH(w, ENTERED, &regs, TDCALL), TDXSIM_REASON_TDCALL);

    guest_vp_wr(w, L2_CTLS, UINT64_MAX, TDXSIM_L2_ENABLE_TDVMCALL);
    run_l2(w, 1);
    regs = call;
    assert_int_equal(STEP_WITH(w, EXITED, &regs, TDCALL).r12, 1);
    assert_in_l1(w, ENTER(w, ENTERED, .rcx = TDXSIM_ENTER_RESUME_L1, .r12 = 2),
                 TDXSIM_TDX_L2_EXIT_HOST_ROUTED_TDVMCALL | TDXSIM_REASON_TDCALL);
    assert_int_equal(l2_registers(w, 1).regs.r12, 2);
    assert_int_equal(l2_registers(w, 1).rip, L2_RIP + 4);
}

static void test_a_machine_check_in_a_vm_ends_the_whole_td(void **state)
{
    struct world *w = stage_l1(state, 0);

    l2_alias(w, 1, PAGE(0), TDXSIM_ALIAS_R);
    run_l2(w, 1);
    assert_ok(w->sim, tdxsim_poison(w->sim, hpa_of(w, PAGE(0))));
    assert_status(w->sim, LOAD(w, EXITED, PAGE(0)).rax,
                  TDXSIM_TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

/* ---- The deadline ---- */

static uint64_t now(struct world *w)
{
    return edx_eax(STEP(w, OK, RDTSC));
}

static void test_the_deadline_preempts_the_vm_on_time(void **state)
{
    struct world *w = stage_l1(state, 0);

    assert_ok(w->sim, tdxsim_set_pace(w->sim, 0, 1000));

    uint64_t start = now(w);

    guest_vp_wr(w, DEADLINE, start + MIB, UINT64_MAX);
    run_l2(w, 1);
    assert_int_equal(now(w), start);
    /* The timer behind the deadline ticks once in 128 cycles. */
    assert_ok(w->sim, tdxsim_advance_tsc(w->sim, MIB - 128));
    STEP(w, OK, NOP);
    assert_ok(w->sim, tdxsim_advance_tsc(w->sim, 128));
    assert_in_l1(w, STEP(w, ENTERED, NOP), TDXSIM_REASON_PREEMPTION_TIMER);

    assert_in_l1(w, ENTER_L2(w, OK, 1), TDXSIM_REASON_PREEMPTION_TIMER);
    run_l2(w, 2);
    STEP(w, ENTERED, HLT);
    guest_vp_wr(w, DEADLINE, TDXSIM_L2_NO_DEADLINE, UINT64_MAX);
    run_l2(w, 1);
}

static void test_a_deadline_that_passes_in_the_host_resumes_l1(void **state)
{
    struct world *w = stage_l1(state, 0);

    guest_vp_wr(w, DEADLINE, now(w) + MIB, UINT64_MAX);
    run_l2(w, 1);
    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_advance_tsc(w->sim, MIB));
    assert_in_l1(w, RESUME(w), TDXSIM_REASON_PREEMPTION_TIMER);
}

/* ---- Posted interrupts for L1 ---- */

static void assert_l1_takes(struct world *w, uint8_t vector)
{
    STEP(w, OK, STI);
    STEP(w, OK, NOP);
    STEP(w, EVENT, NOP);
    assert_event(w, INTERRUPT(vector));
}

static void test_an_interrupt_that_is_pending_stops_the_entry(void **state)
{
    struct world *w = stage_l1(state, 0);

    post(w, 0x70);
    assert_in_l1(w, ENTER_L2(w, OK, 1), TDXSIM_TDX_PENDING_INTERRUPT);
    assert_l1_takes(w, 0x70);
    run_l2(w, 1);
}

static void test_an_interrupt_while_the_vm_runs_brings_l1_back(void **state)
{
    struct world *w = stage_l1(state, 0);

    for (unsigned i = 0; i < 2; i++) {
        run_l2(w, 1);
        post(w, 0xd0);
        assert_in_l1(w, STEP(w, ENTERED, NOP),
                     TDXSIM_TDX_L2_EXIT_PENDING_INTERRUPT | TDXSIM_REASON_EXTERNAL_INTERRUPT);
        assert_l1_takes(w, 0xd0);
        WRMSR(w, OK, TDXSIM_MSR_EOI, 0);
        STEP(w, OK, CLI);
    }
}

static void test_an_interrupt_below_l1s_priority_lets_the_vm_go_on(void **state)
{
    struct world *w = stage_l1(state, 0);

    WRMSR(w, OK, TDXSIM_MSR_TPR, 0x70);
    run_l2(w, 1);
    post(w, 0x7f);
    STEP(w, RETRY, NOP);
    STEP(w, OK, NOP);
    STEP(w, ENTERED, HLT);
    WRMSR(w, OK, TDXSIM_MSR_TPR, 0);
    assert_l1_takes(w, 0x7f);
}

static void test_an_interrupt_posted_before_the_host_resumes_the_vm(void **state)
{
    struct world *w = stage_l1(state, 0);

    run_l2(w, 1);
    world_leave(w, 0);
    post(w, 0x55);
    RESUME(w);
    assert_in_l1(w, STEP(w, ENTERED, NOP),
                 TDXSIM_TDX_L2_EXIT_PENDING_INTERRUPT | TDXSIM_REASON_EXTERNAL_INTERRUPT);
    assert_int_equal(l2_registers(w, 1).rip, L2_RIP);
    assert_l1_takes(w, 0x55);
}

static void test_the_hosts_nmi_waits_for_l1(void **state)
{
    struct world *w = stage_l1(state, 0);

    run_l2(w, 1);
    world_leave(w, 0);
    host_vp_wr(w, TDXSIM_MD_VP_PEND_NMI, 1, UINT8_MAX);
    RESUME(w);
    STEP(w, OK, NOP);
    assert_event(w, 0);
    world_leave(w, 0);
    ENTER(w, ENTERED, .rcx = TDXSIM_ENTER_RESUME_L1);
    assert_event(w, EVENT_NMI);
}

/* ---- A debugger ---- */

static struct world *stage_debugged(void **state, uint64_t controls)
{
    struct world *w = stage_l1(state, TDXSIM_ATTR_DEBUG);

    world_leave(w, 0);
    host_vp_wr(w, DEBUG_CTLS, controls, UINT64_MAX);
    RESUME(w);
    return w;
}

static void test_a_debugger_stops_before_the_entry(void **state)
{
    struct world *w = stage_debugged(state, TDXSIM_L2_EXIT_ON_L1_TO_L2);

    assert_status(w->sim, ENTER_L2(w, EXITED, 1).rax, TDXSIM_TDX_TD_EXIT_BEFORE_L2_ENTRY);
    host_vp_wr(w, DEBUG_CTLS, 0, UINT64_MAX);

    struct tdxsim_regs again = RESUME(w);

    STEP_WITH(w, ENTERED, &again, TDCALL);
    assert_int_equal(where(w).vm, 1);
}

static void test_a_debugger_stops_on_the_way_to_l1(void **state)
{
    struct world *w = stage_debugged(state, TDXSIM_L2_EXIT_ON_L2_TO_L1);

    run_l2(w, 1);
    assert_status(w->sim, STEP(w, EXITED, CPUID).rax,
                  TDXSIM_TDX_TD_EXIT_ON_L2_TO_L1 | TDXSIM_REASON_CPUID);
    assert_int_equal(host_vp_rd(w, L2_FIELD(GUEST_RIP)), L2_RIP);
    assert_in_l1(w, ENTER(w, ENTERED, .rcx = TDXSIM_ENTER_RESUME_L1),
                 TDXSIM_TDX_L2_EXIT_HOST_ROUTED_ASYNC | TDXSIM_REASON_CPUID);
}

static void test_a_debugger_stops_at_every_exit(void **state)
{
    struct world *w = stage_debugged(state, TDXSIM_L2_EXIT_ON_VM_EXIT);

    run_l2(w, 1);
    post(w, 0x40);
    assert_status(w->sim, STEP(w, EXITED, NOP).rax,
                  TDXSIM_TDX_TD_EXIT_ON_L2_VM_EXIT | TDXSIM_REASON_EXTERNAL_INTERRUPT);
}

static void test_a_production_td_has_no_debug_controls(void **state)
{
    struct world *w = stage(state, NULL, &TDXSIM_TD_CONFIG(.l2_vms = 1));

    assert_status(w->sim,
                  SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_WR, .rcx = w->tdvpr, .rdx = DEBUG_CTLS,
                           .r8 = 1, .r9 = 1)
                      .rax,
                  TDXSIM_TDX_METADATA_FIELD_NOT_WRITABLE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_an_exit_gives_l1_the_vms_registers),
        TEST(test_the_hosts_interrupt_resumes_the_vm_or_l1_as_the_host_says),
        TEST(test_a_vm_calls_the_host_only_if_l1_allows),
        TEST(test_a_machine_check_in_a_vm_ends_the_whole_td),
        TEST(test_the_deadline_preempts_the_vm_on_time),
        TEST(test_a_deadline_that_passes_in_the_host_resumes_l1),
        TEST(test_an_interrupt_that_is_pending_stops_the_entry),
        TEST(test_an_interrupt_while_the_vm_runs_brings_l1_back),
        TEST(test_an_interrupt_below_l1s_priority_lets_the_vm_go_on),
        TEST(test_an_interrupt_posted_before_the_host_resumes_the_vm),
        TEST(test_the_hosts_nmi_waits_for_l1),
        TEST(test_a_debugger_stops_before_the_entry),
        TEST(test_a_debugger_stops_on_the_way_to_l1),
        TEST(test_a_debugger_stops_at_every_exit),
        TEST(test_a_production_td_has_no_debug_controls),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
