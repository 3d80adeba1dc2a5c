/* The virtual x2APIC, posted interrupts, the host's own interrupts, and NMI injection. */
#include <tdxsim/fault.h>

#include "guest/stage.h"
#include "vmm/td.h"

#define MSR_PPR      MSR_X2APIC(APIC_PPR)
#define CONTROL_WORD 4 /* Of the posted-interrupt descriptor. */

static void open_interrupts(struct world *w)
{
    STEP(w, OK, STI);
    STEP(w, OK, NOP);
}

static void expect_interrupt(struct world *w, uint8_t vector)
{
    STEP(w, EVENT, NOP);
    assert_event(w, INTERRUPT(vector));
}

/* `set` is APIC_IRR or APIC_ISR. */
static bool has_vector(struct world *w, unsigned set, unsigned vector)
{
    return guest_msr(w, MSR_X2APIC(set) + vector / 32) & BIT(vector % 32);
}

static void test_a_virtual_interrupt_waits_for_sti_and_its_shadow(void **state)
{
    struct world *w = stage_guest(state, NULL);

    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 0x45);
    assert_true(has_vector(w, APIC_IRR, 0x45));
    open_interrupts(w);
    expect_interrupt(w, 0x45);
    assert_int_equal(where(w).vm_exits, 0);
    assert_false(has_vector(w, APIC_IRR, 0x45));
    assert_true(has_vector(w, APIC_ISR, 0x45));
    assert_int_equal(guest_msr(w, MSR_PPR), 0x40);
    WRMSR(w, OK, TDXSIM_MSR_EOI, 0);
    assert_false(has_vector(w, APIC_ISR, 0x45));
}

static void test_only_a_higher_class_interrupts_one_in_service(void **state)
{
    struct world *w = stage_guest(state, NULL);

    open_interrupts(w);
    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 0x51);
    expect_interrupt(w, 0x51);
    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 0x5f);
    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 0x60);
    expect_interrupt(w, 0x60);
    WRMSR(w, OK, TDXSIM_MSR_EOI, 0);
    WRMSR(w, OK, TDXSIM_MSR_EOI, 0);
    expect_interrupt(w, 0x5f);
}

static void test_the_tpr_and_cr8_are_one_register_that_masks(void **state)
{
    struct world *w = stage_guest(state, NULL);
    uint64_t host_cr8 = 1;

    open_interrupts(w);
    MOV_TO_CR(w, OK, 8, 7);
    assert_int_equal(guest_msr(w, TDXSIM_MSR_TPR), 0x70);
    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 0x7f);
    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_get_register(w->sim, 0, TDXSIM_REG_CR8, &host_cr8));
    assert_int_equal(host_cr8, 0);
    RESUME(w);
    assert_int_equal(STEP(w, OK, MOV_FROM_CR, .address = 8).rax, 7);
    WRMSR(w, OK, TDXSIM_MSR_TPR, 0x6f);
    expect_interrupt(w, 0x7f);
}

static void test_what_the_virtual_apic_cannot_do_is_a_ve_or_gp(void **state)
{
    struct world *w = stage_guest(state, NULL);

    WRMSR(w, EVENT, MSR_X2APIC(APIC_ICR), 0x40);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_WRMSR);
    RDMSR(w, EVENT, MSR_APIC_BASE);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_RDMSR);

    /* This exit is trap-like. */
    WRMSR(w, OK, TDXSIM_MSR_SELF_IPI, 5);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_APIC_WRITE);

    WRMSR(w, EVENT, TDXSIM_MSR_EOI, 1);
    assert_event(w, EVENT_GP);
    WRMSR(w, EVENT, TDXSIM_MSR_TPR, 0x100);
    assert_event(w, EVENT_GP);
}

/* Words 0 to 3 are the requests. */
static uint64_t descriptor(struct world *w, unsigned word)
{
    uint64_t words[CONTROL_WORD + 1];

    assert_ok(w->sim,
              tdxsim_read(w->sim, HOST_LP, w->td->vcpus[0].descriptor, words, sizeof(words)));
    return words[word];
}

static void test_a_posted_interrupt_needs_a_notification_and_no_exit(void **state)
{
    struct world *w = stage_guest(state, NULL);

    open_interrupts(w);
    assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, 0x31));
    STEP(w, OK, NOP);
    assert_int_equal(descriptor(w, 0), BIT(0x31));
    assert_int_equal(descriptor(w, CONTROL_WORD), POSTED_ON);

    post(w, 0xc2);
    expect_interrupt(w, 0xc2);
    assert_int_equal(where(w).vm_exits, 0);
    assert_int_equal(descriptor(w, 0) | descriptor(w, CONTROL_WORD), 0);
    WRMSR(w, OK, TDXSIM_MSR_EOI, 0);
    expect_interrupt(w, 0x31);

    /* The CPU has ended the notification, so the same vector can come again. */
    post(w, 0xc2);
    expect_interrupt(w, 0xc2);
}

static void test_a_notification_sent_before_entry_arrives_after_it(void **state)
{
    struct world *w = stage_guest(state, NULL);

    open_interrupts(w);
    world_leave(w, 0);
    post(w, 0x80);
    RESUME(w);
    expect_interrupt(w, 0x80);
}

static void test_without_the_control_a_notification_is_an_ordinary_interrupt(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    host_vp_wr(w, TDXSIM_MD_VP_VMCS_PIN_CONTROLS, 0, PIN_POSTED_INTERRUPTS);
    RESUME(w);
    post(w, 0x80);
    assert_int_equal(STEP(w, EXITED, NOP).r9, INTERRUPT(POSTED_VECTOR));
    assert_int_equal(descriptor(w, CONTROL_WORD), POSTED_ON);
}

static void test_the_host_can_see_that_an_interrupt_is_pending(void **state)
{
    struct world *w = stage_guest(state, NULL);

    world_leave(w, 0);
    assert_false(host_vp_rd(w, TDXSIM_MD_VP_VCPU_STATE_DETAILS) & BIT(0));
    RESUME(w);
    post(w, 0x80);
    STEP(w, EXITED, TDCALL);
    assert_true(host_vp_rd(w, TDXSIM_MD_VP_VCPU_STATE_DETAILS) & BIT(0));
}

static void send_ipi(struct world *w, enum icr_delivery delivery, uint8_t vector)
{
    /* To x2APIC ID 0, from another package. */
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, HOST_LP, MSR_X2APIC(APIC_ICR),
                                   field_set(vector, ICR_DELIVERY, delivery)));
}

static void test_an_ipi_is_a_td_exit_even_with_interrupts_off(void **state)
{
    struct world *w = stage_guest(state, NULL);
    uint64_t rip = where(w).rip;

    for (unsigned i = 0; i < 2; i++) {
        send_ipi(w, ICR_FIXED, 0xfd);

        struct tdxsim_regs exit = STEP(w, EXITED, NOP);

        assert_int_equal(exit.rax, TDXSIM_REASON_EXTERNAL_INTERRUPT);
        assert_int_equal(exit.r9, INTERRUPT(0xfd));
        assert_int_equal(host_msr(w, 0, MSR_X2APIC(APIC_ISR) + 7), BIT(0xfd % 32));
        assert_int_equal(host_interrupt(w, 0), -1);
        RESUME(w);
        assert_int_equal(where(w).rip, rip);
    }
}

static void test_nmi_init_and_smi_are_td_exits(void **state)
{
    struct world *w = stage_guest(state, NULL);

    send_ipi(w, ICR_NMI, 0);

    struct tdxsim_regs exit = STEP(w, EXITED, NOP);

    assert_int_equal(exit.rax, TDXSIM_REASON_EXCEPTION_OR_NMI);
    assert_int_equal(exit.r9, EVENT_NMI);

    RESUME(w);
    send_ipi(w, ICR_INIT, 0);
    assert_int_equal(STEP(w, EXITED, NOP).rax, TDXSIM_REASON_INIT);

    RESUME(w);
    send_ipi(w, ICR_SMI, 0);
    assert_int_equal(STEP(w, EXITED, NOP).rax, TDXSIM_REASON_OTHER_SMI);
    assert_int_equal(host_msr(w, 0, MSR_SMI_COUNT), 1);
    RESUME(w);
    STEP(w, OK, NOP);
}

static void pend_nmi(struct world *w)
{
    STEP(w, EXITED, TDCALL);
    host_vp_wr(w, TDXSIM_MD_VP_PEND_NMI, 1, UINT8_MAX);
    RESUME(w);
}

static void test_an_injected_nmi_blocks_the_next_until_iret(void **state)
{
    struct world *w = stage_guest(state, NULL);

    pend_nmi(w);
    assert_event(w, EVENT_NMI);
    pend_nmi(w);
    assert_event(w, 0);
    STEP(w, OK, NOP);
    STEP(w, OK, IRET);
    STEP(w, EVENT, NOP);
    assert_event(w, EVENT_NMI);
    STEP(w, EXITED, TDCALL);
    assert_int_equal(host_vp_rd(w, TDXSIM_MD_VP_PEND_NMI), 0);
}

static void test_an_nmi_waits_until_a_ve_is_collected(void **state)
{
    struct world *w = stage_guest(state, NULL);

    STEP(w, EVENT, HLT);
    pend_nmi(w);
    STEP(w, OK, NOP);
    assert_event(w, 0);
    guest_call(w, REGS(.rax = TDXSIM_TDG_VP_VEINFO_GET));
    assert_event(w, EVENT_NMI);
}

static void test_an_interrupt_suspends_the_acceptance_of_a_large_page(void **state)
{
    struct world *w = stage_guest(state, NULL);
    struct tdxsim_regs accept = {.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = ABSENT_GPA | 1};
    uint64_t rip = where(w).rip;

    assert_ok(w->sim, tdxsim_td_map(w->td, ABSENT_GPA, 2 * MIB));
    assert_ok(w->sim, tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_PENDING_INTERRUPT,
                                                          .count = 3)));
    for (unsigned i = 0; i < 3; i++) {
        STEP_WITH(w, RETRY, &accept, TDCALL);
        assert_int_equal(where(w).rip, rip);
    }
    guest_call(w, &accept);
    assert_int_equal(guest_load(w, ABSENT_GPA) | guest_load(w, ABSENT_GPA + 2 * MIB - 8), 0);
}

static uint64_t write_back_caches(struct world *w, bool resume)
{
    return SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB, .rcx = resume).rax;
}

static void test_a_hosts_long_call_yields_to_an_interrupt_that_it_could_take(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    host_call(w, REGS(.rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = w->tdr));
    send_ipi(w, ICR_FIXED, 0x40);
    assert_status(w->sim, write_back_caches(w, false), TDXSIM_TDX_INTERRUPTED_RESUMABLE);
    assert_status(w->sim, write_back_caches(w, true), TDXSIM_TDX_INTERRUPTED_RESUMABLE);
    assert_ok(w->sim, tdxsim_set_register(w->sim, 0, TDXSIM_REG_INTERRUPT_FLAG, 0));
    assert_status(w->sim, write_back_caches(w, true), TDXSIM_TDX_SUCCESS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_a_virtual_interrupt_waits_for_sti_and_its_shadow),
        TEST(test_only_a_higher_class_interrupts_one_in_service),
        TEST(test_the_tpr_and_cr8_are_one_register_that_masks),
        TEST(test_what_the_virtual_apic_cannot_do_is_a_ve_or_gp),
        TEST(test_a_posted_interrupt_needs_a_notification_and_no_exit),
        TEST(test_a_notification_sent_before_entry_arrives_after_it),
        TEST(test_without_the_control_a_notification_is_an_ordinary_interrupt),
        TEST(test_the_host_can_see_that_an_interrupt_is_pending),
        TEST(test_an_ipi_is_a_td_exit_even_with_interrupts_off),
        TEST(test_nmi_init_and_smi_are_td_exits),
        TEST(test_an_injected_nmi_blocks_the_next_until_iret),
        TEST(test_an_nmi_waits_until_a_ve_is_collected),
        TEST(test_an_interrupt_suspends_the_acceptance_of_a_large_page),
        TEST(test_a_hosts_long_call_yields_to_an_interrupt_that_it_could_take),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
