/* What L1's settings in an L2 VMCS do when the VM runs. */
#include "guest/stage.h"

#define ENTRY_FAILED (TDXSIM_EXIT_ENTRY_FAILED | TDXSIM_REASON_BAD_GUEST_STATE)

#define SET(w, name, value)      guest_vp_wr(w, L2_FIELD(name), value, UINT64_MAX)
#define SET_BITS(w, name, bits)  guest_vp_wr(w, L2_FIELD(name), bits, bits)
#define assert_exit(regs, cause) assert_int_equal((regs).rax, TDXSIM_REASON_##cause)

static void set_flags(struct world *w, uint64_t rflags, uint16_t interrupt_status)
{
    l2_set_registers(w, 1,
                     &(struct tdxsim_l2_state){.rflags = RFLAGS_FIXED | rflags,
                                               .rip = L2_RIP,
                                               .interrupt_status = interrupt_status});
}

static uint64_t read_cr(struct world *w, unsigned number)
{
    return STEP(w, OK, MOV_FROM_CR, .address = number).rax;
}

static void test_each_bit_of_cr0_has_one_owner(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, CR0_MASK, CR0_TS | CR0_CD);
    SET(w, CR0_SHADOW, CR0_TS);
    run_l2(w, 1);

    uint64_t cr0 = read_cr(w, 0);

    assert_true(cr0 & CR0_TS);
    MOV_TO_CR(w, OK, 0, cr0 | CR0_WP);
    assert_int_equal(where(w).vm_exits, 0);
    MOV_TO_CR(w, EVENT, 0, cr0 & ~CR0_NE);
    assert_event(w, EVENT_GP);
    assert_exit(MOV_TO_CR(w, ENTERED, 0, cr0 & ~CR0_TS), CR_ACCESS);
    assert_int_equal(guest_vp_rd(w, L2_FIELD(GUEST_CR0)) & (CR0_TS | CR0_WP), CR0_WP);
}

static void test_cr4_keeps_to_the_tds_features(void **state)
{
    struct world *w = stage_l1(state, 0);

    assert_false(guest_msr(w, MSR_VMX_CR4_FIXED1) & CR4_PKE);
    SET(w, CR4_MASK, CR4_SMEP);
    run_l2(w, 1);

    uint64_t cr4 = read_cr(w, 4);

    MOV_TO_CR(w, OK, 4, cr4 | CR4_SMAP);
    MOV_TO_CR(w, EVENT, 4, cr4 | CR4_PKE);
    assert_event(w, EVENT_GP);
    assert_exit(MOV_TO_CR(w, ENTERED, 4, cr4 | CR4_SMEP), CR_ACCESS);
}

static void test_a_vm_may_run_in_real_mode(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, CR0_MASK, 0);
    ENTER_L2(w, ENTERED, 1);
    MOV_TO_CR(w, OK, 0, read_cr(w, 0) & ~CR0_PE);
    assert_exit(STEP(w, ENTERED, CPUID), CPUID);
    ENTER_L2(w, ENTERED, 1);
    STEP(w, EVENT, EXCEPTION, .address = VECTOR_GP);
    assert_event(w, EXCEPTION(VECTOR_GP));
}

static void test_cr3_loads_exit_unless_they_are_targets(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET_BITS(w, PROC_CONTROLS, PROC_CR3_LOAD_EXITING);
    SET(w, CR3_TARGET, PAGE(1));
    SET(w, CR3_TARGET_COUNT, 1);
    run_l2(w, 1);
    MOV_TO_CR(w, OK, 3, PAGE(1));
    assert_int_equal(MOV_TO_CR(w, ENTERED, 3, PAGE(2)).rcx, 3);
}

static void let_reads_through(struct world *w, uint32_t msr)
{
    guest_vp_wr(w, TDXSIM_MD_VP_L2_MSR_BITMAPS_1 + msr / 64, 0, BIT(msr % 64));
}

static void test_an_msr_exits_to_l1_unless_both_bitmaps_and_the_module_pass_it(void **state)
{
    struct world *w = stage_l1(state, 0);

    let_reads_through(w, MSR_PAT);
    let_reads_through(w, MSR_ARCH_CAPABILITIES);
    let_reads_through(w, MSR_APIC_BASE);

    uint64_t capabilities = guest_msr(w, MSR_ARCH_CAPABILITIES);

    run_l2(w, 1);
    RDMSR(w, OK, MSR_PAT);
    assert_int_equal(where(w).vm_exits, 0);
    assert_int_equal(guest_msr(w, MSR_ARCH_CAPABILITIES), capabilities);
    assert_int_equal(where(w).vm_exits, 1);
    assert_exit(RDMSR(w, ENTERED, MSR_APIC_BASE), RDMSR);
    run_l2(w, 1);
    assert_exit(WRMSR(w, ENTERED, MSR_PAT, 6), WRMSR);
}

static void test_l1_injects_events_and_intercepts_them(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, ENTRY_INTR_INFO, EVENT_GP);
    SET(w, ENTRY_ERROR_CODE, 0x28);
    SET_BITS(w, EXCEPTION_BITMAP, BIT(VECTOR_GP) | BIT(VECTOR_PF));
    SET(w, PF_ERROR_MASK, PF_ERROR_WRITE);
    SET(w, PF_ERROR_MATCH, PF_ERROR_WRITE);
    ENTER_L2(w, ENTERED, 1);
    assert_event(w, EVENT_GP);
    assert_int_equal(where(w).error_code, 0x28);

    STEP(w, EVENT, EXCEPTION, .address = VECTOR_PF);

    struct tdxsim_regs exit =
        STEP(w, ENTERED, EXCEPTION, .address = VECTOR_PF, .count = PF_ERROR_WRITE);

    assert_exit(exit, EXCEPTION_OR_NMI);
    assert_int_equal(exit.r9, PF_ERROR_WRITE << 32 | EXCEPTION(VECTOR_PF) | INTR_HAS_ERROR_CODE);
    assert_false(guest_vp_rd(w, L2_FIELD(ENTRY_INTR_INFO)) & INTR_VALID);
}

static void test_a_delivery_that_faults_is_l1s_to_repeat_unless_the_host_mends_it(void **state)
{
    struct world *w = stage_l1(state, 0);

    run_l2(w, 1);
    STEP(w, EXITED, FETCH, .address = ABSENT_GPA, .vectoring = EXCEPTION(VECTOR_UD));
    RESUME(w);
    assert_event(w, EXCEPTION(VECTOR_UD));

    struct tdxsim_regs exit = STEP(w, ENTERED, FETCH, .address = PAGE(0), .vectoring = EVENT_GP,
                                   .vectoring_error_code = 8);

    assert_exit(exit, EPT_VIOLATION);
    assert_int_equal(exit.r10, UINT64_C(8) << 32 | EVENT_GP);
    ENTER_L2(w, ENTERED, 1);
    assert_event(w, 0);
}

static void test_windows_open_when_the_vm_unblocks(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, ENTRY_INTR_INFO, EVENT_NMI);
    SET_BITS(w, PROC_CONTROLS, PROC_NMI_WINDOW_EXITING);
    run_l2(w, 1);
    STEP(w, OK, IRET);
    assert_exit(STEP(w, ENTERED, NOP), NMI_WINDOW);

    guest_vp_wr(w, L2_FIELD(PROC_CONTROLS), PROC_INTR_WINDOW_EXITING,
                PROC_INTR_WINDOW_EXITING | PROC_NMI_WINDOW_EXITING);
    run_l2(w, 1);
    STEP(w, OK, STI);
    STEP(w, OK, NOP);
    assert_exit(STEP(w, ENTERED, NOP), INTERRUPT_WINDOW);
}

static void let_apic_writes_through(struct world *w)
{
    guest_vp_wr(w,
                TDXSIM_MD_VP_L2_MSR_BITMAPS_1 + (MSR_BITMAP_WRITE_LOW * 8 + MSR_X2APIC_FIRST) / 64,
                0, UINT64_MAX);
}

static void test_l1_posts_through_the_vms_virtual_apic_page(void **state)
{
    struct world *w = stage_l1(state, 0);
    const uint64_t irr = L2_APIC_GPA(1) + APIC_IRR + 0x20;

    let_apic_writes_through(w);
    SET_BITS(w, PROC2_CONTROLS, PROC2_VIRTUAL_INTR_DELIVERY);
    guest_vp_wr(w, L2_FIELD(EOI_EXIT_BITMAP) + 2, BIT(1), UINT64_MAX);
    STORE(w, OK, irr, BIT(1));
    set_flags(w, RFLAGS_IF, 0x41);
    run_l2(w, 1);
    STEP(w, EVENT, NOP);
    assert_event(w, INTERRUPT(0x41));

    struct tdxsim_regs exit = WRMSR(w, ENTERED, TDXSIM_MSR_EOI, 0);

    assert_exit(exit, VIRTUALIZED_EOI);
    assert_int_equal(exit.rcx, 0x41);
    assert_int_equal(l2_registers(w, 1).rip, L2_RIP + 2);
    assert_int_equal(guest_load(w, irr), 0);
}

static void test_without_virtual_delivery_a_lower_tpr_exits(void **state)
{
    struct world *w = stage_l1(state, 0);

    guest_vp_wr(w, L2_FIELD(PROC2_CONTROLS), 0, PROC2_VIRTUAL_INTR_DELIVERY);
    STORE(w, OK, L2_APIC_GPA(1) + APIC_TPR, 0x90);
    SET(w, TPR_THRESHOLD, 5);
    run_l2(w, 1);
    MOV_TO_CR(w, OK, 8, 5);
    assert_exit(MOV_TO_CR(w, ENTERED, 8, 4), TPR_BELOW_THRESHOLD);
    assert_int_equal(guest_load(w, L2_APIC_GPA(1) + APIC_TPR), 0x40);

    assert_status(w->sim, TDXSIM_STATUS_CODE(ENTER_L2(w, OK, 1).rax),
                  TDXSIM_TDX_L2_VM_ENTRY_FAILED);
    assert_contains(tdxsim_why(w->sim), "TPR threshold");
}

static void test_a_long_loop_of_pauses_exits(void **state)
{
    struct world *w = stage_l1(state, 0);

    assert_ok(w->sim, tdxsim_set_pace(w->sim, 100, 1000));
    SET_BITS(w, PROC2_CONTROLS, PROC2_PAUSE_LOOP_EXITING);
    SET(w, PLE_GAP, 150);
    SET(w, PLE_WINDOW, 250);
    for (unsigned entry = 0; entry < 2; entry++) {
        run_l2(w, 1);
        for (unsigned i = 0; i < 6; i++) {
            if (i == 3)
                STEP(w, OK, NOP);
            STEP(w, OK, PAUSE);
        }
        assert_exit(STEP(w, ENTERED, PAUSE), PAUSE);
    }
}

static void test_bad_guest_state_fails_the_entry_and_keeps_the_event(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, ENTRY_INTR_INFO, INTERRUPT(0x30));
    assert_status(w->sim, ENTER_L2(w, OK, 1).rax, ENTRY_FAILED);
    assert_contains(tdxsim_why(w->sim), "interrupts are blocked");
    assert_event(w, 0);

    set_flags(w, RFLAGS_IF, 0);
    ENTER_L2(w, ENTERED, 1);
    assert_event(w, INTERRUPT(0x30));
}

static void test_bad_controls_fail_the_entry(void **state)
{
    struct world *w = stage_l1(state, 0);

    SET(w, CR3_TARGET_COUNT, 5);

    struct tdxsim_regs exit = ENTER_L2(w, OK, 1);

    assert_status(w->sim, TDXSIM_STATUS_CODE(exit.rax), TDXSIM_TDX_L2_VM_ENTRY_FAILED);
    assert_contains(tdxsim_why(w->sim), "CR3 targets");
    assert_int_equal(TDXSIM_EEQ_TYPE(exit.r13), TDXSIM_EEQ_L2_ENTRY_FAILURE);
    assert_int_equal(guest_vp_rd(w, L2_FIELD(INSN_ERROR)), VMX_ERROR_ENTRY_CONTROLS);
    SET(w, CR3_TARGET_COUNT, 0);
    run_l2(w, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_each_bit_of_cr0_has_one_owner),
        TEST(test_cr4_keeps_to_the_tds_features),
        TEST(test_a_vm_may_run_in_real_mode),
        TEST(test_cr3_loads_exit_unless_they_are_targets),
        TEST(test_an_msr_exits_to_l1_unless_both_bitmaps_and_the_module_pass_it),
        TEST(test_l1_injects_events_and_intercepts_them),
        TEST(test_a_delivery_that_faults_is_l1s_to_repeat_unless_the_host_mends_it),
        TEST(test_windows_open_when_the_vm_unblocks),
        TEST(test_l1_posts_through_the_vms_virtual_apic_page),
        TEST(test_without_virtual_delivery_a_lower_tpr_exits),
        TEST(test_a_long_loop_of_pauses_exits),
        TEST(test_bad_guest_state_fails_the_entry_and_keeps_the_event),
        TEST(test_bad_controls_fail_the_entry),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
