/* What each of a guest's instructions comes to, and what a debugger can do about it. */
#include "guest/stage.h"

#define EVENT_UD EXCEPTION(VECTOR_UD)
#define EVENT_VE EXCEPTION(VECTOR_VE)

static void test_each_instruction_in_kernel_and_user_mode(void **state)
{
    static const struct {
        enum tdxsim_op op;
        uint32_t events[2]; /* At CPL 0 and at CPL 3. */
        uint32_t ve_reason;
    } cases[] = {
        {TDXSIM_OP_HLT, {EVENT_VE, EVENT_GP}, TDXSIM_REASON_HLT},
        {TDXSIM_OP_IN, {EVENT_VE, EVENT_GP}, TDXSIM_REASON_IO},
        {TDXSIM_OP_OUT, {EVENT_VE, EVENT_GP}, TDXSIM_REASON_IO},
        {TDXSIM_OP_WBINVD, {EVENT_VE, EVENT_GP}, TDXSIM_REASON_WBINVD},
        {TDXSIM_OP_INVD, {EVENT_VE, EVENT_GP}, TDXSIM_REASON_INVD},
        {TDXSIM_OP_VMCALL, {EVENT_VE, EVENT_VE}, TDXSIM_REASON_VMCALL},
        {TDXSIM_OP_MONITOR, {EVENT_UD, EVENT_UD}},
        {TDXSIM_OP_MWAIT, {EVENT_UD, EVENT_UD}},
        {TDXSIM_OP_SEAMCALL, {EVENT_UD, EVENT_UD}},
        {TDXSIM_OP_XGETBV, {EVENT_UD, EVENT_UD}},
        {TDXSIM_OP_XSETBV, {EVENT_UD, EVENT_UD}},
        {TDXSIM_OP_RDPMC, {EVENT_GP, EVENT_GP}},
        {TDXSIM_OP_CLI, {0, EVENT_GP}},
        {TDXSIM_OP_MOV_FROM_CR, {0, EVENT_GP}},
        {TDXSIM_OP_MOV_FROM_DR, {0, EVENT_GP}},
        {TDXSIM_OP_CPUID},
        {TDXSIM_OP_RDTSC},
        {TDXSIM_OP_PAUSE},
        {TDXSIM_OP_BUS_LOCK},
    };
    struct world *w = stage_guest(state, NULL);

    for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
        const struct tdxsim_insn insn = TDXSIM_INSN(.op = cases[i / 2].op, .count = 1);
        uint32_t event = cases[i / 2].events[i % 2];

        STEP(w, OK, SET_CPL, .address = i % 2 ? 3 : 0);
        assert_result(w->sim, tdxsim_step(w->sim, 0, &insn, REGS(0)),
                      event ? TDXSIM_EVENT : TDXSIM_OK);
        assert_event(w, event);
        STEP(w, OK, SET_CPL, .address = 0);
        if (event == EVENT_VE)
            assert_int_equal(guest_call(w, REGS(.rax = TDXSIM_TDG_VP_VEINFO_GET)).rcx,
                             cases[i / 2].ve_reason);
    }
}

static void test_tdcall_needs_cpl_0_and_64_bit_mode(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    RESUME(w);
    assert_int_equal(where(w).rip, 0xfffffff0);
    STEP(w, EVENT, TDCALL);
    assert_event(w, EVENT_GP);
    STEP(w, OK, LONG_MODE);
    STEP(w, OK, SET_CPL, .address = 3);
    STEP(w, EVENT, TDCALL);
    assert_event(w, EVENT_GP);
}

static uint64_t read_cr(struct world *w, unsigned number)
{
    return STEP(w, OK, MOV_FROM_CR, .address = number).rax;
}

static void test_firmware_reaches_long_mode_by_its_control_registers(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    RESUME(w);
    MOV_TO_CR(w, EVENT, 0, read_cr(w, 0) | CR0_PG);
    assert_event(w, EVENT_GP);
    MOV_TO_CR(w, OK, 4, read_cr(w, 4) | CR4_PAE);
    MOV_TO_CR(w, OK, 3, PAGE(0));
    MOV_TO_CR(w, OK, 0, read_cr(w, 0) | CR0_PG);
    assert_true(guest_msr(w, MSR_EFER) & EFER_LMA);
    assert_int_equal(read_cr(w, 3), PAGE(0));

    /* The next entry checks what came of it. */
    world_leave(w, 0);
    RESUME(w);
}

static void test_bits_of_cr0_and_cr4_that_the_module_owns(void **state)
{
    struct world *w = stage_guest(state, NULL);
    uint64_t cr0 = read_cr(w, 0);
    uint64_t cr4 = read_cr(w, 4);

    assert_false(cr4 & CR4_VMXE);
    assert_true(guest_field(w, VMCS_GUEST_CR4) & CR4_VMXE);
    MOV_TO_CR(w, EVENT, 4, cr4 | CR4_VMXE);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_CR_ACCESS);
    MOV_TO_CR(w, EVENT, 4, cr4 | CR4_PKE);
    assert_event(w, EVENT_GP);
    MOV_TO_CR(w, EVENT, 4, cr4 & ~CR4_MCE);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_CR_ACCESS);
    MOV_TO_CR(w, EVENT, 0, cr0 | CR0_CD);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_CR_ACCESS);
    MOV_TO_CR(w, EVENT, 5, 0);
    assert_event(w, EVENT_UD);

    MOV_TO_CR(w, OK, 0, cr0 | CR0_WP);
    assert_int_equal(where(w).vm_exits, 0);
    assert_int_equal(read_cr(w, 0), cr0 | CR0_WP);
}

static void test_xcr0_is_held_to_xfam(void **state)
{
    struct world *w = stage_guest(state, NULL);

    MOV_TO_CR(w, OK, 4, read_cr(w, 4) | CR4_OSXSAVE);
    STEP_WITH(w, OK, REGS(.rax = 3), XSETBV);
    assert_int_equal(STEP_WITH(w, OK, REGS(.rax = 0xd), CPUID).rbx, 0x240);
    STEP_WITH(w, OK, REGS(.rax = 7), XSETBV);
    assert_int_equal(STEP_WITH(w, OK, REGS(.rax = 0xd), CPUID).rbx, 0x340);
    STEP_WITH(w, EVENT, REGS(.rax = 0xe7), XSETBV);
    assert_event(w, EVENT_GP);
    assert_int_equal(STEP(w, OK, XGETBV).rax, 7);
}

static void test_a_bus_lock_exits_after_the_instruction_if_the_host_asks(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    host_vp_wr(w, TDXSIM_MD_VP_VMCS_PROC2_CONTROLS, UINT32_MAX, PROC2_BUS_LOCK_DETECTION);
    world_enter(w, 0, 0);

    uint64_t rip = where(w).rip;

    assert_int_equal(STEP(w, EXITED, BUS_LOCK, .length = 5).rax,
                     TDXSIM_REASON_BUS_LOCK | TDXSIM_EXIT_BUS_LOCK_PREEMPTED);
    RESUME(w);
    assert_int_equal(where(w).rip, rip + 5);
}

static void test_an_event_whose_delivery_faults_is_delivered_afresh(void **state)
{
    struct world *w = stage_guest(state, NULL);

    STEP(w, EXITED, FETCH, .address = ABSENT_GPA, .vectoring = EVENT_GP,
         .vectoring_error_code = 0x18);
    RESUME(w);
    assert_event(w, EVENT_GP);
    assert_int_equal(where(w).error_code, 0x18);

    /* During a delivery the CPU raises no #VE for a pending page, so the module does. */
    assert_ok(w->sim, tdxsim_td_map(w->td, ABSENT_GPA, PAGE_BYTES));
    STEP(w, EVENT, FETCH, .address = ABSENT_GPA, .vectoring = INTERRUPT(0x40));
    assert_int_equal(where(w).vm_exits, 1);
    assert_int_equal(take_ve(w).r9, ABSENT_GPA);
}

static void test_the_resume_flag_lasts_for_one_instruction(void **state)
{
    struct world *w = stage_guest(state, NULL);

    STEP(w, EVENT, SEAMCALL);
    assert_true(guest_field(w, VMCS_GUEST_RFLAGS) & RFLAGS_RF);
    STEP(w, OK, NOP);
    assert_false(guest_field(w, VMCS_GUEST_RFLAGS) & RFLAGS_RF);
}

static void test_a_debugger_reads_and_changes_registers_and_memory(void **state)
{
    struct world *w = stage_guest(state, DEBUG_TD);

    STORE(w, OK, PAGE(0), 0x1234);
    STEP_WITH(w, EXITED, REGS(.rbx = 77), FETCH, .address = ABSENT_GPA);
    assert_int_equal(host_vp_rd(w, TDXSIM_MD_VP_RBX), 77);
    assert_int_equal(host_call(w, REGS(.rax = TDXSIM_TDH_MEM_RD, .rcx = PAGE(0), .rdx = w->tdr)).r8,
                     0x1234);

    host_vp_wr(w, TDXSIM_MD_VP_RBX, 78, UINT64_MAX);
    host_vp_wr(w, TDXSIM_MD_VP_VMCS_GUEST_RIP, 0x7000, UINT64_MAX);
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_WR, .rcx = PAGE(0), .rdx = w->tdr, .r8 = 0x4321));
    assert_int_equal(RESUME(w).rbx, 78);
    assert_int_equal(where(w).rip, 0x7000);
    assert_int_equal(guest_load(w, PAGE(0)), 0x4321);
}

static void test_a_debugger_intercepts_exceptions_and_single_steps(void **state)
{
    struct world *w = stage_guest(state, DEBUG_TD);
    const uint64_t vectors = BIT(VECTOR_DB) | BIT(VECTOR_BP) | BIT(VECTOR_UD);

    world_leave(w, 0);
    host_vp_wr(w, TDXSIM_MD_VP_VMCS_EXCEPTION_BITMAP, vectors, vectors);
    host_vp_wr(w, TDXSIM_MD_VP_VMCS_GUEST_RFLAGS, RFLAGS_TF, RFLAGS_TF);
    RESUME(w);
    STEP(w, OK, NOP);

    struct tdxsim_regs exit = STEP(w, EXITED, NOP);

    assert_int_equal(exit.r9, EXCEPTION(VECTOR_DB));
    assert_int_equal(exit.rcx, PENDING_DEBUG_BS);
    RESUME(w);
    assert_int_equal(STEP(w, EXITED, EXCEPTION, .address = VECTOR_BP).r9,
                     INTR_INFO(INTR_TYPE_SOFTWARE_EXCEPTION, VECTOR_BP));
    RESUME(w);
    assert_int_equal(STEP(w, EXITED, SEAMCALL).r9, EVENT_UD);
}

static void test_a_debugger_asks_for_exits_that_a_td_never_has(void **state)
{
    static const struct {
        uint32_t control, op, operand, reason;
    } cases[] = {
        {PROC_RDTSC_EXITING, TDXSIM_OP_RDTSC, 0, TDXSIM_REASON_RDTSC},
        {PROC_PAUSE_EXITING, TDXSIM_OP_PAUSE, 0, TDXSIM_REASON_PAUSE},
        {PROC_MOV_DR_EXITING, TDXSIM_OP_MOV_TO_DR, 7, TDXSIM_REASON_DR_ACCESS},
        {PROC_CR3_LOAD_EXITING, TDXSIM_OP_MOV_TO_CR, 3, TDXSIM_REASON_CR_ACCESS},
        {PROC_CR3_STORE_EXITING, TDXSIM_OP_MOV_FROM_CR, 3, TDXSIM_REASON_CR_ACCESS},
        {PROC_CR8_LOAD_EXITING, TDXSIM_OP_MOV_TO_CR, 8, TDXSIM_REASON_CR_ACCESS},
        {PROC_CR8_STORE_EXITING, TDXSIM_OP_MOV_FROM_CR, 8, TDXSIM_REASON_CR_ACCESS},
    };
    struct world *w = stage_guest(state, DEBUG_TD);

    world_leave(w, 0);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct tdxsim_insn insn = TDXSIM_INSN(.op = cases[i].op, .address = cases[i].operand);
        struct tdxsim_regs regs = {0};

        host_vp_wr(w, TDXSIM_MD_VP_VMCS_PROC_CONTROLS, UINT32_MAX, cases[i].control);
        RESUME(w);
        assert_result(w->sim, tdxsim_step(w->sim, 0, &insn, &regs), TDXSIM_EXITED);
        assert_int_equal(regs.rax, cases[i].reason);
        assert_int_equal(regs.rcx & CR_QUAL_NUMBER, cases[i].operand);
    }
}

static void test_bad_guest_state_is_mended_by_a_debugger_or_else_ends_the_td(void **state)
{
    const uint64_t failure = TDXSIM_EXIT_ENTRY_FAILED | TDXSIM_REASON_BAD_GUEST_STATE;
    struct world *w = stage(state, NULL, DEBUG_TD);

    host_vp_wr(w, TDXSIM_MD_VP_VMCS_GUEST_RIP, BIT(32), UINT64_MAX);
    assert_status(w->sim, ENTER(w, OK, 0).rax, failure);
    assert_contains(tdxsim_why(w->sim), "RIP is out of range");
    host_vp_wr(w, TDXSIM_MD_VP_VMCS_GUEST_RIP, 0, UINT64_MAX);
    RESUME(w);

    w = stage_guest(state, NULL);
    set_guest_field(w, VMCS_GUEST_TR_AR, 0);
    world_leave(w, 0);
    assert_status(w->sim, ENTER(w, OK, 0).rax, TDXSIM_TDX_NON_RECOVERABLE_TD | failure);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_each_instruction_in_kernel_and_user_mode),
        TEST(test_tdcall_needs_cpl_0_and_64_bit_mode),
        TEST(test_firmware_reaches_long_mode_by_its_control_registers),
        TEST(test_bits_of_cr0_and_cr4_that_the_module_owns),
        TEST(test_xcr0_is_held_to_xfam),
        TEST(test_a_bus_lock_exits_after_the_instruction_if_the_host_asks),
        TEST(test_an_event_whose_delivery_faults_is_delivered_afresh),
        TEST(test_the_resume_flag_lasts_for_one_instruction),
        TEST(test_a_debugger_reads_and_changes_registers_and_memory),
        TEST(test_a_debugger_intercepts_exceptions_and_single_steps),
        TEST(test_a_debugger_asks_for_exits_that_a_td_never_has),
        TEST(test_bad_guest_state_is_mended_by_a_debugger_or_else_ends_the_td),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
