/* A guest function's life: entries and exits, threads, misuse, snapshots and the end. */
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include <tdxsim/trace.h>

#include "guest/stage.h"

#define PASS_R12 TDXSIM_VMCALL_GPR(12)

/* What the functions leave for the tests to look at. */
struct log {
    struct tdxsim_guest *handle;
    void *stack;
    unsigned starts;
    unsigned lp;
    uint64_t value;
};

static void attach(struct world *w, tdxsim_guest_main *main, void *arg)
{
    assert_ok(w->sim,
              tdxsim_guest_attach(w->sim, w->tdvpr, &TDXSIM_PROGRAM(.main = main, .arg = arg)));
}

/* Calls the host for ever, with the sum of its initial RCX and the host's answers so far. */
static void add_up(struct tdxsim_guest *guest, void *arg)
{
    struct log *log = arg;

    log->starts++;
    log->handle = guest;
    log->stack = __builtin_frame_address(0);
    for (uint64_t sum = tdxsim_guest_entry_regs(guest)->rcx;;) {
        struct tdxsim_regs regs = {.rcx = PASS_R12, .r12 = sum, .r13 = 0x5ec4e7};

        log->lp = tdxsim_guest_lp(guest);
        tdxsim_guest_tdcall(guest, &regs);
        sum += regs.r12;
    }
}

static void test_an_entry_returns_at_the_td_exit_and_the_next_goes_on(void **state)
{
    struct world *w = stage(state, NULL, &TDXSIM_TD_CONFIG(.initial_rcx = 100));
    struct log log = {0};

    attach(w, add_up, &log);

    struct tdxsim_regs exit = ENTER(w, OK, 0);

    assert_int_equal(exit.rax, TDXSIM_REASON_TDCALL);
    assert_int_equal(exit.r12, 100);
    assert_int_equal(exit.r13, 0);
    assert_int_equal(ENTER(w, OK, .r12 = 20).r12, 120);
    assert_int_equal(ENTER(w, OK, .r12 = 3).r12, 123);
    assert_int_equal(log.starts, 1);
    assert_ptr_equal(tdxsim_guest_platform(log.handle), w->sim);
}

static void copy_across_pages(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_write(guest, SHARED_GPA + PAGE_BYTES - 4, "straddle", 8);
    tdxsim_guest_read(guest, SHARED_GPA + PAGE_BYTES - 4, arg, 8);
}

static void test_an_instruction_that_faulted_runs_again(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    char seen[9] = "";

    attach(w, copy_across_pages, seen);
    for (uint64_t gpa = SHARED_GPA; gpa <= SHARED_GPA + PAGE_BYTES; gpa += PAGE_BYTES) {
        assert_int_equal(ENTER(w, OK, 0).r8, gpa);
        assert_int_equal(ENTER(w, OK, 0).r8, gpa);
        assert_ok(w->sim, tdxsim_td_map(w->td, gpa, PAGE_BYTES));
    }
    assert_false(tdxsim_guest_finished(w->sim, w->tdvpr, 0));
    ENTER(w, OK, 0);
    assert_true(tdxsim_guest_finished(w->sim, w->tdvpr, 0));
    assert_string_equal(seen, "straddle");
}

static void return_at_once(struct tdxsim_guest *guest, void *arg)
{
    (void)guest;
    ((struct log *)arg)->starts++;
}

static void test_a_function_that_returned_halts_for_ever(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct log log = {0};

    attach(w, return_at_once, &log);
    for (unsigned i = 0; i < 3; i++) {
        struct tdxsim_regs exit = ENTER(w, OK, 0);

        assert_int_equal(exit.r11, TDXSIM_GHCI_HLT);
        assert_int_equal(exit.r12, 1);
    }
    assert_int_equal(log.starts, 1);
}

static void *enter_on_lp_2(void *arg)
{
    struct world *w = arg;
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr, .r12 = 7};

    return tdxsim_seamcall(w->sim, 2, &regs) == TDXSIM_OK && regs.r12 == 7 ? w : NULL;
}

static void test_a_function_follows_its_vcpu_to_another_lp_and_thread(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct log log = {0};
    pthread_t thread;
    void *entered;

    attach(w, add_up, &log);
    ENTER(w, OK, 0);
    assert_ok(w->sim, tdxsim_td_flush(w->td, 0));
    assert_int_equal(pthread_create(&thread, NULL, enter_on_lp_2, w), 0);
    pthread_join(thread, &entered);
    assert_non_null(entered);
    assert_int_equal(log.lp, 2);

    assert_ok(w->sim, tdxsim_td_flush(w->td, 0));
    assert_int_equal(ENTER(w, OK, .r12 = 1).r12, 8);
    assert_int_equal(log.lp, 0);
}

static void report_signal_mask(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    for (sigset_t mask;;) {
        pthread_sigmask(SIG_BLOCK, NULL, &mask);
        tdxsim_guest_tdcall(guest, REGS(.rcx = PASS_R12, .r12 = sigismember(&mask, SIGUSR1)));
    }
}

static void test_a_function_has_the_signal_mask_of_the_thread_that_enters(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    sigset_t kick;

    sigemptyset(&kick);
    sigaddset(&kick, SIGUSR1);
    attach(w, report_signal_mask, NULL);
    for (unsigned i = 0; i < 3; i++) {
        pthread_sigmask(i % 2 ? SIG_BLOCK : SIG_UNBLOCK, &kick, NULL);
        assert_int_equal(ENTER(w, OK, 0).r12, i % 2);
    }
}

static void spin(struct tdxsim_guest *guest, void *arg)
{
    for (struct log *log = arg;; log->value++)
        tdxsim_guest_pause(guest);
}

static void test_the_hosts_timer_interrupts_a_function_that_spins(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct log log = {0};

    assert_ok(w->sim,
              tdxsim_guest_attach(w->sim, w->tdvpr,
                                  &TDXSIM_PROGRAM(.main = spin, .arg = &log, .time_slice = 50)));

    struct tdxsim_regs exit = ENTER(w, OK, 0);

    assert_int_equal(exit.rax, TDXSIM_REASON_EXTERNAL_INTERRUPT);
    assert_int_equal(exit.r9, INTERRUPT(TDXSIM_TIMER_VECTOR));
    assert_int_equal(log.value, 50);
    ENTER(w, OK, 0);
    assert_in_range(log.value, 99, 100);
}

static void force_an_exit(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_exec(
        guest, &TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit.reason = TDXSIM_REASON_NOTIFY), REGS(0));
}

static void test_a_forced_exit_happens_once(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    attach(w, force_an_exit, NULL);
    assert_int_equal(ENTER(w, OK, 0).rax, TDXSIM_REASON_NOTIFY);
    ENTER(w, OK, 0);
    assert_true(tdxsim_guest_finished(w->sim, w->tdvpr, 0));
}

static void execute(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_exec(guest, arg, REGS(0));
}

static void test_a_malformed_instruction_is_an_error_that_leaves_the_td_whole(void **state)
{
    struct {
        struct tdxsim_insn *insn;
        const char *cause;
    } cases[] = {
        {NULL, "NULL"},
        {&(struct tdxsim_insn){.op = TDXSIM_OP_CPUID}, "tdxsim_insn"},
        {&TDXSIM_INSN(.op = 999), "999"},
        {&TDXSIM_INSN(.op = TDXSIM_OP_IN, .count = 3), "1, 2 or 4"},
        {&TDXSIM_INSN(.op = TDXSIM_OP_READ, .count = 1), "into"},
        {&TDXSIM_INSN(.length = 16), "15 bytes"},
        {&TDXSIM_INSN(.vectoring = 14), "bit 31"},
    };
    struct world *w = stage(state, NULL, NULL);

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        attach(w, execute, cases[i].insn);
        for (unsigned entry = 0; entry < 2; entry++) {
            ENTER(w, E_ARGUMENT, 0);
            assert_contains(tdxsim_last_error(w->sim), cases[i].cause);
        }
    }
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void test_an_instruction_of_another_release_runs(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct {
        struct tdxsim_insn known;
        uint64_t later;
    } insn = {{.size = sizeof(insn), .op = TDXSIM_OP_PAUSE}};

    attach(w, execute, &insn);
    ENTER(w, OK, 0);
    assert_true(tdxsim_guest_finished(w->sim, w->tdvpr, 0));
}

static void test_only_the_function_itself_may_use_its_handle(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct log log = {0};

    attach(w, add_up, &log);
    ENTER(w, OK, 0);
    tdxsim_guest_hlt(log.handle);
    assert_contains(tdxsim_last_error(w->sim), "its handle");
    assert_int_equal(ENTER(w, OK, .r12 = 4).r12, 4);
}

static void detach_self(struct tdxsim_guest *guest, void *arg)
{
    struct world *w = arg;

    assert_result(w->sim, tdxsim_guest_detach(tdxsim_guest_platform(guest), w->tdvpr, 0),
                  TDXSIM_E_STATE);
}

static void test_attaching_is_checked(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    assert_result(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr, NULL), TDXSIM_E_ARGUMENT);
    assert_result(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr, &TDXSIM_PROGRAM()),
                  TDXSIM_E_ARGUMENT);
    assert_result(w->sim,
                  tdxsim_guest_attach(w->sim, w->tdvpr, &TDXSIM_PROGRAM(.main = spin, .vm = 4)),
                  TDXSIM_E_ARGUMENT);
    assert_result(w->sim, tdxsim_guest_attach(w->sim, w->tdr, &TDXSIM_PROGRAM(.main = spin)),
                  TDXSIM_E_ARGUMENT);
    assert_contains(tdxsim_last_error(w->sim), "not the TDVPR");
    assert_int_equal(world_run(w, detach_self, w, NULL).reason, TDXSIM_STOP_FINISHED);
}

static bool is_mapped(void *address)
{
    uintptr_t page = align_down((uintptr_t)address, (uint64_t)sysconf(_SC_PAGESIZE));

    return msync((void *)page, 1, MS_ASYNC) == 0 || errno != ENOMEM;
}

static void test_detaching_drops_the_function_and_gives_stepping_back(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct log log = {0};

    attach(w, add_up, &log);
    ENTER(w, OK, 0);
    assert_ok(w->sim, tdxsim_guest_detach(w->sim, w->tdvpr, 0));
    assert_false(is_mapped(log.stack));
    assert_int_equal(ENTER(w, ENTERED, .r12 = 9).r12, 9);
}

static void test_the_end_of_a_td_or_platform_frees_a_suspended_function(void **state)
{
    struct log log = {0};

    for (unsigned whole_platform = 0; whole_platform < 2; whole_platform++) {
        struct world *w = stage(state, NULL, NULL);

        attach(w, add_up, &log);
        ENTER(w, OK, 0);
        assert_true(is_mapped(log.stack));
        if (whole_platform)
            stage_clear(state);
        else
            assert_ok(w->sim, tdxsim_td_destroy(w->td));
        assert_false(is_mapped(log.stack));
    }
}

struct escape {
    jmp_buf to;
    void *stack;
};

static void escape(struct tdxsim_guest *guest, void *arg)
{
    struct escape *route = arg;

    route->stack = __builtin_frame_address(0);
    tdxsim_guest_tdcall(guest, REGS(0));
    longjmp(route->to, 1);
}

static void test_the_platform_can_be_destroyed_after_a_failed_assertion(void **state)
{
    static struct escape route;
    struct world *w = stage(state, NULL, NULL);

    /* ThreadSanitizer does not let longjmp() leave a fiber. */
    if (dlsym(RTLD_DEFAULT, "__tsan_init"))
        skip();
    attach(w, escape, &route);
    ENTER(w, OK, 0);
    if (setjmp(route.to) == 0)
        ENTER(w, OK, 0);
    stage_clear(state);
    assert_false(is_mapped(route.stack));
}

static void test_a_snapshot_holds_the_attachment_but_no_stack(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_snapshot *before;
    struct tdxsim_snapshot *during;
    struct log log = {0};

    attach(w, add_up, &log);
    assert_ok(w->sim, tdxsim_snapshot_take(w->sim, &before));
    for (unsigned round = 1; round <= 3; round++) {
        assert_int_equal(ENTER(w, OK, 0).r12, 0);
        assert_int_equal(ENTER(w, OK, .r12 = 5).r12, 5);
        assert_int_equal(log.starts, round);
        assert_result(w->sim, tdxsim_snapshot_take(w->sim, &during), TDXSIM_E_STATE);
        assert_ok(w->sim, tdxsim_snapshot_restore(w->sim, before));
    }
}

static void end_interrupt(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    *(unsigned *)arg = frame->vector;
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_EOI, 0);
}

static void do_a_little_of_everything(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_sti(guest);
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_SELF_IPI, 0x50);
    tdxsim_guest_in(guest, 0x60, 1);
    tdxsim_guest_write(guest, ABSENT_GPA, "new", 3);
}

static void test_a_recording_of_a_function_replays_without_it(void **state)
{
    struct tdxsim_replay replay = TDXSIM_REPLAY();
    unsigned vector = 0;
    char path[64];

    scratch_file(path, NULL, 0);

    struct world *w = stage(state, &TDXSIM_CONFIG(.trace = path), NULL);

    assert_ok(w->sim,
              tdxsim_guest_attach(w->sim, w->tdvpr,
                                  &TDXSIM_PROGRAM(.main = do_a_little_of_everything,
                                                  .on_ve = tdxsim_ghci_on_ve, .arg = &vector,
                                                  .on_interrupt = end_interrupt)));
    assert_ok(w->sim, tdxsim_td_run(w->td, 0, 0, NULL, NULL));
    assert_ok(w->sim, tdxsim_trace_finish(w->sim));
    assert_int_equal(vector, 0x50);

    enum tdxsim_result result = tdxsim_replay(path, &replay, NULL);

    unlink(path);
    assert_int_equal(result, TDXSIM_OK);
    assert_int_equal(replay.failed, 0);
    assert_true(replay.passed > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_an_entry_returns_at_the_td_exit_and_the_next_goes_on),
        TEST(test_an_instruction_that_faulted_runs_again),
        TEST(test_a_function_that_returned_halts_for_ever),
        TEST(test_a_function_follows_its_vcpu_to_another_lp_and_thread),
        TEST(test_a_function_has_the_signal_mask_of_the_thread_that_enters),
        TEST(test_the_hosts_timer_interrupts_a_function_that_spins),
        TEST(test_a_forced_exit_happens_once),
        TEST(test_a_malformed_instruction_is_an_error_that_leaves_the_td_whole),
        TEST(test_an_instruction_of_another_release_runs),
        TEST(test_only_the_function_itself_may_use_its_handle),
        TEST(test_attaching_is_checked),
        TEST(test_detaching_drops_the_function_and_gives_stepping_back),
        TEST(test_the_end_of_a_td_or_platform_frees_a_suspended_function),
        TEST(test_the_platform_can_be_destroyed_after_a_failed_assertion),
        TEST(test_a_snapshot_holds_the_attachment_but_no_stack),
        TEST(test_a_recording_of_a_function_replays_without_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
