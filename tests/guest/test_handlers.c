/* How a guest function's handlers get exceptions and interrupts. */
#include "guest/stage.h"

#define MAX_EVENTS 20

struct log {
    struct world *w;
    unsigned count;
    struct tdxsim_frame frames[MAX_EVENTS];
    unsigned marks[4]; /* `count` at points that the function chooses. */
    uint64_t value;
};

static void note(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    struct log *log = arg;

    (void)guest;
    assert_true(log->count < MAX_EVENTS);
    log->frames[log->count++] = *frame;
}

static void note_and_skip(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    note(guest, frame, arg);
    frame->rip += frame->insn->length;
}

static void note_and_end(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    assert_false(guest_field(((struct log *)arg)->w, VMCS_GUEST_RFLAGS) & RFLAGS_IF);
    note(guest, frame, arg);
    if (frame->vector != VECTOR_NMI)
        tdxsim_guest_wrmsr(guest, TDXSIM_MSR_EOI, 0);
}

static void attach(void **state, struct log *log, struct tdxsim_program program)
{
    *log = (struct log){.w = stage(state, NULL, NULL)};
    program.arg = log;
    assert_ok(log->w->sim, tdxsim_guest_attach(log->w->sim, log->w->tdvpr, &program));
}

static enum tdxsim_stop_reason run(struct log *log)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    assert_ok(log->w->sim, tdxsim_td_run(log->w->td, 0, 0, NULL, &stop));
    return stop.reason;
}

static void read_port(struct tdxsim_guest *guest, void *arg)
{
    ((struct log *)arg)->value = tdxsim_guest_in(guest, 0x71, 4);
}

static void emulate_at_third_attempt(struct tdxsim_guest *guest, struct tdxsim_frame *frame,
                                     void *arg)
{
    struct tdxsim_regs info = {.rax = TDXSIM_TDG_VP_VEINFO_GET};

    note(guest, frame, arg);
    tdxsim_guest_tdcall(guest, &info);
    assert_int_equal(frame->insn->op, TDXSIM_OP_IN);
    if (((struct log *)arg)->count == 3) {
        frame->regs->rax = field_get(info.rdx, IO_QUAL_PORT);
        frame->rip += (uint32_t)info.r10;
    }
}

static void test_an_instruction_runs_again_until_its_handler_skips_it(void **state)
{
    struct log log;

    attach(state, &log, TDXSIM_PROGRAM(.main = read_port, .on_ve = emulate_at_third_attempt));
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_int_equal(log.count, 3);
    assert_int_equal(log.frames[2].rip, log.frames[0].rip);
    assert_int_equal(log.value, 0x71);
}

static void halt_in_handler(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    note_and_skip(guest, frame, arg);
    tdxsim_guest_hlt(guest);
}

static void test_a_ve_before_the_last_was_collected_is_a_double_fault(void **state)
{
    struct log log;

    attach(
        state, &log,
        TDXSIM_PROGRAM(.main = read_port, .on_ve = halt_in_handler, .on_exception = note_and_skip));
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_int_equal(log.count, 2);
    assert_int_equal(log.frames[1].vector, VECTOR_DF);
    assert_int_not_equal(log.frames[1].rip, log.frames[0].rip);
}

static void test_an_event_without_a_handler_is_a_triple_fault(void **state)
{
    struct log log;

    attach(state, &log, TDXSIM_PROGRAM(.main = read_port));
    assert_status(log.w->sim, ENTER(log.w, OK, 0).rax,
                  TDXSIM_TDX_NON_RECOVERABLE_VCPU | TDXSIM_REASON_TRIPLE_FAULT);
    assert_contains(tdxsim_why(log.w->sim), "vector 20 has no handler");
    assert_status(log.w->sim, TDXSIM_STATUS_CODE(ENTER(log.w, OK, 0).rax),
                  TDXSIM_TDX_VCPU_STATE_INCORRECT);
    assert_ok(log.w->sim, tdxsim_td_destroy(log.w->td));
}

static void test_a_handler_that_keeps_faulting_is_a_triple_fault(void **state)
{
    struct log log;

    attach(state, &log,
           TDXSIM_PROGRAM(.main = read_port, .on_ve = halt_in_handler,
                          .on_exception = halt_in_handler));
    assert_int_equal(TDXSIM_EXIT_REASON(ENTER(log.w, OK, 0).rax), TDXSIM_REASON_TRIPLE_FAULT);
    assert_contains(tdxsim_why(log.w->sim), "nested too deep");
}

static void be_a_process(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = TDXSIM_OP_SET_CPL, .address = 3), REGS(0));
    ((struct log *)arg)->value = tdxsim_guest_cpuid(guest, 0x40000000, 0).eax;
    tdxsim_guest_hlt(guest);
}

static void test_a_handler_runs_at_cpl_0_and_returns_to_user_mode(void **state)
{
    struct log log;

    attach(state, &log,
           TDXSIM_PROGRAM(.main = be_a_process, .on_ve = tdxsim_ghci_on_ve,
                          .on_exception = note_and_skip));
    log.value = 1;
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_int_equal(log.value, 0);
    assert_int_equal(log.count, 1);
    assert_int_equal(log.frames[0].vector, VECTOR_GP);
}

static void debug_self(struct tdxsim_guest *guest, void *arg)
{
    struct log *log = arg;

    log->value = where(log->w).rip;
    tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = TDXSIM_OP_EXCEPTION, .address = VECTOR_BP),
                      REGS(0));
    set_guest_field(log->w, VMCS_GUEST_RFLAGS, RFLAGS_FIXED | RFLAGS_TF);
    tdxsim_guest_pause(guest);
    tdxsim_guest_cpuid(guest, 0, 0);
    set_guest_field(log->w, VMCS_GUEST_RFLAGS, RFLAGS_FIXED);
}

static void note_and_work(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    note(guest, frame, arg);
    tdxsim_guest_pause(guest);
}

static void test_breakpoints_and_single_steps_are_traps(void **state)
{
    struct log log;

    attach(state, &log, TDXSIM_PROGRAM(.main = debug_self, .on_exception = note_and_work));
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_int_equal(log.count, 3);
    for (unsigned i = 0; i < 3; i++) {
        assert_int_equal(log.frames[i].vector, i == 0 ? VECTOR_BP : VECTOR_DB);
        assert_int_equal(log.frames[i].rip, log.value + 1 + 2 * i);
    }
}

static void interrupt_self(struct tdxsim_guest *guest, void *arg)
{
    struct log *log = arg;

    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_SELF_IPI, 0x30);
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_SELF_IPI, 0x90);
    log->marks[0] = log->count;
    tdxsim_guest_sti(guest);
    log->marks[1] = log->count;
    tdxsim_guest_pause(guest);
    log->marks[2] = log->count;
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_SELF_IPI, 0x40);
    log->marks[3] = log->count;
}

static void test_an_interrupt_is_taken_before_the_c_goes_on(void **state)
{
    struct log log;

    attach(state, &log, TDXSIM_PROGRAM(.main = interrupt_self, .on_interrupt = note_and_end));
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_memory_equal(log.marks, ((unsigned[]){0, 0, 2, 3}), sizeof(log.marks));
    assert_int_equal(log.frames[0].vector, 0x90);
    assert_int_equal(log.frames[1].vector, 0x30);
    assert_true(log.frames[0].rflags & RFLAGS_IF);
}

static void wait_for_two(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_sti(guest);
    while (((struct log *)arg)->count < 2)
        tdxsim_guest_hlt(guest);
}

static void test_a_posted_interrupt_wakes_a_halted_function(void **state)
{
    struct log log;

    attach(state, &log,
           TDXSIM_PROGRAM(.main = wait_for_two, .on_ve = tdxsim_ghci_on_ve,
                          .on_interrupt = note_and_end));
    for (unsigned i = 0; i < 2; i++) {
        assert_int_equal(run(&log), TDXSIM_STOP_HALTED);
        assert_int_equal(log.count, i);
        assert_ok(log.w->sim, tdxsim_td_interrupt(log.w->td, 0, 0x61));
    }
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
}

static void call_host_in_nmi(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    struct log *log = arg;

    note(guest, frame, arg);
    tdxsim_guest_tdcall(guest, REGS(0));
    tdxsim_guest_pause(guest);
    log->marks[log->value++] = log->count;
}

static void test_an_nmi_comes_at_the_first_entry_and_the_next_waits_for_its_iret(void **state)
{
    struct log log;

    attach(state, &log, TDXSIM_PROGRAM(.main = wait_for_two, .on_interrupt = call_host_in_nmi));
    for (unsigned i = 1; i <= 2; i++) {
        host_vp_wr(log.w, TDXSIM_MD_VP_PEND_NMI, 1, UINT8_MAX);
        assert_int_equal(ENTER(log.w, OK, 0).rax, TDXSIM_REASON_TDCALL);
        assert_int_equal(log.count, i);
    }
    assert_int_equal(run(&log), TDXSIM_STOP_FINISHED);
    assert_int_equal(log.frames[1].vector, VECTOR_NMI);
    assert_int_equal(log.marks[0], 1);
}

static void test_a_debugger_single_steps_into_a_handler_and_out_again(void **state)
{
    struct log log = {.w = stage(state, NULL, DEBUG_TD)};
    struct world *w = log.w;

    host_vp_wr(w, TDXSIM_MD_VP_VMCS_PROC_CONTROLS, UINT32_MAX, PROC_MONITOR_TRAP_FLAG);
    assert_ok(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr,
                                          &TDXSIM_PROGRAM(.main = read_port, .arg = &log,
                                                          .on_ve = emulate_at_third_attempt)));
    for (unsigned i = 1; i <= 3; i++) {
        assert_int_equal(ENTER(w, OK, 0).rax, TDXSIM_REASON_MONITOR_TRAP);
        assert_int_equal(log.count, i);
        assert_int_not_equal(host_vp_rd(w, TDXSIM_MD_VP_VMCS_GUEST_RIP), log.frames[0].rip);
    }
    ENTER(w, OK, 0);
    assert_int_equal(log.value, 0x71);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_an_instruction_runs_again_until_its_handler_skips_it),
        TEST(test_a_ve_before_the_last_was_collected_is_a_double_fault),
        TEST(test_an_event_without_a_handler_is_a_triple_fault),
        TEST(test_a_handler_that_keeps_faulting_is_a_triple_fault),
        TEST(test_a_handler_runs_at_cpl_0_and_returns_to_user_mode),
        TEST(test_breakpoints_and_single_steps_are_traps),
        TEST(test_an_interrupt_is_taken_before_the_c_goes_on),
        TEST(test_a_posted_interrupt_wakes_a_halted_function),
        TEST(test_an_nmi_comes_at_the_first_entry_and_the_next_waits_for_its_iret),
        TEST(test_a_debugger_single_steps_into_a_handler_and_out_again),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
