/* Real SEAMCALL and TDCALL opcodes under the trap, and the signals that are not its business. */
#include "support/support.h"

#include <tdxsim/trap.h>

#if defined(__x86_64__) && defined(__linux__)

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#define UNW_LOCAL_ONLY
#include <libunwind.h>

#define SEAMCALL_OPCODE ".byte 0x66, 0x0f, 0x01, 0xcf\n"

#define FLAG_CF   0x1
#define FLAGS_ALL 0x8d5
#define FLAG_DF   0x400

/* Every register but RSP, the flags and XMM5, around one opcode. */
struct cpu {
    struct tdxsim_regs regs;
    uint64_t rflags;
    uint64_t xmm5[2];
};

void run_seamcall(struct cpu *cpu);
void run_tdcall(struct cpu *cpu);

__asm__(".macro RUNNER name, last\n"
        ".pushsection .text\n"
        "\\name:\n"
        "    .irp reg, rbx,rbp,r12,r13,r14,r15,rdi\n push %\\reg\n .endr\n"
        "    movdqu 136(%rdi), %xmm5\n"
        "    .irp n, 16,15,14,13,12,11,10,9,8,7,6,5,4,3,2,1,0\n push 8*\\n(%rdi)\n .endr\n"
        "    .irp reg, rax,rcx,rdx,rbx,rbp,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15\n"
        "    pop %\\reg\n .endr\n"
        "    popfq\n"
        "    .byte 0x66, 0x0f, 0x01, \\last\n"
        "    pushfq\n"
        "    cld\n"
        "    .irp reg, r15,r14,r13,r12,r11,r10,r9,r8,rdi,rsi,rbp,rsp,rbx,rdx,rcx,rax\n"
        "    push %\\reg\n .endr\n"
        "    mov 136(%rsp), %rdi\n"
        "    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16\n pop 8*\\n(%rdi)\n .endr\n"
        "    movdqu %xmm5, 136(%rdi)\n"
        "    .irp reg, rdi,r15,r14,r13,r12,rbp,rbx\n pop %\\reg\n .endr\n"
        "    ret\n"
        ".popsection\n"
        ".endm\n"
        "RUNNER run_seamcall, 0xcf\n"
        "RUNNER run_tdcall, 0xcc\n");

static struct cpu seamcall(struct cpu cpu)
{
    run_seamcall(&cpu);
    return cpu;
}

static struct cpu tdcall(struct cpu cpu)
{
    run_tdcall(&cpu);
    return cpu;
}

#define CPU(...) ((struct cpu){__VA_ARGS__})

static struct world world;

static void start(uint32_t flags, const struct tdxsim_trap_config *trap)
{
    assert_ok(NULL, tdxsim_create(&TDXSIM_CONFIG(.flags = flags), &world.sim, NULL));
    assert_ok(world.sim, tdxsim_bind(world.sim, 0));
    assert_ok(NULL, tdxsim_trap_install(trap, NULL));
}

static void start_td(struct tdxsim_program program)
{
    world = world_create(NULL, NULL);
    assert_ok(world.sim, tdxsim_guest_attach(world.sim, world.tdvpr, &program));
    assert_ok(world.sim, tdxsim_bind(world.sim, 0));
    assert_ok(NULL, tdxsim_trap_install(NULL, NULL));
}

static int finish(void **state)
{
    (void)state;
    tdxsim_trap_remove();
    tdxsim_unbind();
    world_destroy(&world);
    world = (struct world){0};
    return 0;
}

static void test_seamcall_runs_on_the_threads_lp(void **state)
{
    (void)state;
    start(0, NULL);
    assert_status(world.sim, seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT)).regs.rax, 0);
    assert_ok(world.sim, tdxsim_bind(world.sim, 2));
    assert_status(world.sim, seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_LP_INIT)).regs.rax, 0);
    assert_status(world.sim, SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_SYS_LP_INIT).rax, 0);
    assert_status(world.sim, SEAMCALL(world.sim, 2, .rax = TDXSIM_TDH_SYS_LP_INIT).rax,
                  TDXSIM_TDX_SYS_LP_INIT_DONE);
}

static void test_seamcall_changes_only_its_outputs(void **state)
{
    struct cpu in = {.rflags = FLAGS_ALL | FLAG_DF, .xmm5 = {11, 12}};

    (void)state;
    start(0, NULL);
    assert_ok(world.sim, tdxsim_vmm_create(world.sim, &world.vmm));
    for (unsigned i = 0; i < 16; i++)
        in.regs.gpr[i] = 0x1000 + i;
    in.regs.rax = TDXSIM_TDH_SYS_RD;
    in.regs.rdx = UINT64_MAX;

    errno = EDOM;
    struct cpu out = seamcall(in);
    assert_int_equal(errno, EDOM);
    assert_ok(world.sim, tdxsim_seamcall(world.sim, 0, &in.regs));
    assert_int_not_equal(in.regs.rdx, UINT64_MAX);
    in.regs.rsp = out.regs.rsp;
    assert_memory_equal(&out.regs, &in.regs, sizeof(in.regs));
    assert_memory_equal(out.xmm5, in.xmm5, sizeof(in.xmm5));
    assert_int_equal(out.rflags & (FLAGS_ALL | FLAG_DF), FLAG_DF);
}

static void test_the_red_zone_is_kept(void **state)
{
    uint64_t rax = UINT16_MAX, top, bottom;

    (void)state;
    start(0, NULL);
    __asm__ volatile("sub $128, %%rsp\n movq $1, -8(%%rsp)\n movq $2, -128(%%rsp)\n" SEAMCALL_OPCODE
                     "mov -8(%%rsp), %1\n mov -128(%%rsp), %2\n add $128, %%rsp"
                     : "+a"(rax), "=c"(top), "=d"(bottom)::"cc", "memory");
    assert_true(rax & TDXSIM_STATUS_ERROR);
    assert_int_equal(top, 1);
    assert_int_equal(bottom, 2);
}

static void test_no_module_sets_the_carry_flag(void **state)
{
    (void)state;
    start(TDXSIM_NO_MODULE, NULL);

    struct cpu out = seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT, .rflags = FLAGS_ALL & ~FLAG_CF));
    assert_int_equal(out.rflags & FLAGS_ALL, FLAG_CF);
    assert_int_equal(out.regs.rax, TDXSIM_TDH_SYS_INIT);
}

/* A signal that a thread sends itself arrives at the instruction after the system call. */
static uint64_t seamcall_after_signal(int number, int code)
{
    siginfo_t info = {.si_signo = number, .si_code = code};
    uint64_t rax = SYS_rt_tgsigqueueinfo, rdi = getpid(), rsi = gettid(), rdx = number;

    __asm__ volatile("mov %4, %%r10\n syscall\n" SEAMCALL_OPCODE
                     : "+a"(rax), "+D"(rdi), "+S"(rsi), "+d"(rdx)
                     : "b"(&info)
                     : "rcx", "r8", "r9", "r10", "r11", "cc", "memory");
    return rax;
}

static volatile struct {
    unsigned count;
    int number, code;
    uint64_t vector, address;
    bool blocked;
} seen;

/* Skips four bytes after a fault, as a kernel's exception table would. */
static void note_signal(int number, siginfo_t *info, void *context)
{
    greg_t *regs = ((ucontext_t *)context)->uc_mcontext.gregs;
    sigset_t mask;

    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    seen.count++;
    seen.number = number;
    seen.code = info->si_code;
    seen.vector = regs[REG_TRAPNO];
    seen.address = (uintptr_t)info->si_addr;
    seen.blocked = sigismember(&mask, number);
    regs[REG_RIP] += info->si_code > 0 ? 4 : 0;
}

static void listen_for_signals(void)
{
    struct sigaction action = {.sa_sigaction = note_signal, .sa_flags = SA_SIGINFO};

    seen.count = 0;
    sigaction(SIGILL, &action, NULL);
    sigaction(SIGSEGV, &action, NULL);
}

static void test_the_opcode_may_arrive_as_either_signal(void **state)
{
    (void)state;
    listen_for_signals();
    start(0, NULL);

    uint64_t expected = SEAMCALL(world.sim, 0, .rax = 0).rax;
    assert_status(world.sim, seamcall_after_signal(SIGSEGV, SI_KERNEL), expected);
    assert_status(world.sim, seamcall_after_signal(SIGILL, ILL_ILLOPN), expected);
    assert_int_equal(seen.count, 0);

    /* One that a process sent is passed on, though it strikes at the opcode. */
    assert_status(world.sim, seamcall_after_signal(SIGSEGV, SI_QUEUE), expected);
    assert_int_equal(seen.count, 1);
}

static void test_other_signals_reach_the_earlier_handler(void **state)
{
    char *hole = mmap(NULL, TDXSIM_PAGE_SIZE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct sigaction after;

    (void)state;
    listen_for_signals();
    start(0, NULL);
    assert_ok(NULL, tdxsim_trap_install(NULL, NULL));

    __asm__ volatile("ud2; nop; nop" ::: "memory");
    assert_int_equal(seen.number, SIGILL);
    assert_true(seen.blocked);
    __asm__ volatile("movb $0, (%%rax); nop" ::"a"(hole) : "memory");
    assert_int_equal(seen.number, SIGSEGV);
    assert_int_equal(seen.address, (uintptr_t)hole);
    __asm__ volatile("hlt; nop; nop; nop" ::: "memory");
    assert_int_equal(seen.code, SI_KERNEL);

    tdxsim_unbind();
    assert_int_equal(seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT)).regs.rax, TDXSIM_TDH_SYS_INIT);
    assert_int_equal(seen.count, 4);

    tdxsim_trap_remove();
    sigaction(SIGILL, NULL, &after);
    assert_true(after.sa_sigaction == note_signal);
    munmap(hole, TDXSIM_PAGE_SIZE);
}

static void test_an_exception_becomes_its_signal(void **state)
{
    (void)state;
    listen_for_signals();
    start(TDXSIM_VMX_OFF, NULL);
    seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT));
    assert_int_equal(seen.number, SIGILL);
    assert_int_equal(seen.vector, 6);
    assert_contains(tdxsim_why(world.sim), "VMXON");
    finish(state);

    start(0, NULL);
    assert_ok(world.sim, tdxsim_set_register(world.sim, 0, TDXSIM_REG_CPL, 3));
    seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT));
    assert_int_equal(seen.number, SIGSEGV);
    assert_int_equal(seen.vector, 13);

    tdcall(CPU(.regs.rax = TDXSIM_TDG_VP_INFO));
    assert_int_equal(seen.number, SIGILL);
    assert_contains(tdxsim_why(world.sim), "LP 0 runs the host");
    assert_int_equal(seen.count, 3);
}

static struct sigaction chained;

static void chain_back(int number, siginfo_t *info, void *context)
{
    chained.sa_sigaction(number, info, context);
}

static void do_ud2(void)
{
    __asm__ volatile("ud2");
}

static void do_raise(void)
{
    raise(SIGSEGV);
}

static void do_seamcall(void)
{
    seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT));
}

static void do_ud2_in_a_circle_of_handlers(void)
{
    sigaction(SIGILL, &(struct sigaction){.sa_sigaction = chain_back, .sa_flags = SA_SIGINFO},
              &chained);
    tdxsim_trap_install(NULL, NULL);
    do_ud2();
}

static int fatal_signal_of(void (*deed)(void))
{
    int status;
    pid_t child = fork();

    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        signal(SIGILL, SIG_DFL);
        signal(SIGSEGV, SIG_DFL);
        tdxsim_trap_install(NULL, NULL);
        deed();
        _exit(0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    return WIFSIGNALED(status) ? WTERMSIG(status) : 0;
}

static void test_without_a_handler_the_default_action_stands(void **state)
{
    (void)state;
    start(0, NULL);
    assert_int_equal(fatal_signal_of(do_ud2), SIGILL);
    assert_int_equal(fatal_signal_of(do_raise), SIGSEGV);
    assert_int_equal(fatal_signal_of(do_ud2_in_a_circle_of_handlers), SIGILL);
    assert_int_equal(fatal_signal_of(do_seamcall), 0);
    assert_ok(world.sim, tdxsim_set_register(world.sim, 0, TDXSIM_REG_CPL, 3));
    assert_int_equal(fatal_signal_of(do_seamcall), SIGSEGV);
}

static bool fix_up(void *arg, struct tdxsim_trap_fault *fault)
{
    void *frames[16];
    int count = unw_backtrace(frames, 16);

    for (int i = 0; i + 1 < count; i++) {
        if ((uintptr_t)frames[i] == fault->rip)
            *(void **)arg = frames[i + 1];
    }
    fault->regs->rax = fault->result;
    fault->rip += 4;
    return true;
}

static __attribute__((noinline)) uint64_t guilty_function(void **caller)
{
    uint64_t rax = TDXSIM_TDH_SYS_INIT;

    *caller = __builtin_return_address(0);
    __asm__ volatile(SEAMCALL_OPCODE : "+a"(rax)::"cc", "memory");
    return rax;
}

static void test_on_fault_resumes_and_can_unwind_through_the_opcode(void **state)
{
    static void *unwound;
    void *caller;

    (void)state;
    start(TDXSIM_VMX_OFF, &TDXSIM_TRAP_CONFIG(.on_fault = fix_up, .arg = (void *)&unwound));
    assert_int_equal(guilty_function(&caller), TDXSIM_UD);
    assert_ptr_equal(unwound, caller);
}

static struct cpu answers[2];

static void hypercalling_guest(struct tdxsim_guest *guest, void *arg)
{
    (void)guest, (void)arg;
    for (unsigned i = 0; i < 2; i++)
        answers[i] = tdcall(CPU(.regs = {.rcx = 1 << 12 | 1 << (16 + 5), .r12 = 40 + i, .r13 = 7},
                                .rflags = FLAG_CF, .xmm5 = {50 + i, 60}));
}

static struct cpu enter(uint64_t r12, uint64_t xmm5)
{
    return seamcall(
        CPU(.regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = world.tdvpr, .r12 = r12}, .xmm5 = {xmm5}));
}

static void *enter_on_lp_1(void *exit)
{
    tdxsim_bind(world.sim, 1);
    *(struct cpu *)exit = enter(100, 200);
    return NULL;
}

static void test_a_hypercall_goes_from_opcode_to_opcode_and_between_threads(void **state)
{
    pthread_t thread;

    (void)state;
    start_td(TDXSIM_PROGRAM(.main = hypercalling_guest));

    struct cpu exit = enter(0, 0);
    assert_status(world.sim, exit.regs.rax, 77);
    assert_int_equal(exit.regs.r12, 40);
    assert_int_equal(exit.regs.r13, 0);
    assert_int_equal(exit.xmm5[0], 50);

    assert_status(world.sim,
                  SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = world.tdvpr).rax, 0);
    assert_int_equal(pthread_create(&thread, NULL, enter_on_lp_1, &exit), 0);
    pthread_join(thread, NULL);
    assert_int_equal(exit.regs.r12, 41);
    assert_int_equal(exit.xmm5[0], 51);
    assert_int_equal(answers[0].regs.r12, 100);
    assert_int_equal(answers[0].regs.r13, 7);
    assert_int_equal(answers[0].xmm5[0], 200);
    assert_int_equal(answers[0].rflags & FLAGS_ALL, FLAG_CF);
}

static void curious_guest(struct tdxsim_guest *guest, void *arg)
{
    (void)guest, (void)arg;
    answers[0] = tdcall(CPU(.regs.rax = TDXSIM_TDG_VP_INFO));
    answers[1] = seamcall(CPU(.regs.rax = TDXSIM_TDH_SYS_INIT));
}

static void skip_exception(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)guest, (void)arg;
    frame->regs->rax = frame->vector;
    frame->rip += frame->insn->length;
}

static void test_opcodes_in_a_guest_function_are_the_guests_on_any_lp(void **state)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    (void)state;
    start_td(TDXSIM_PROGRAM(.main = curious_guest, .on_exception = skip_exception));
    assert_ok(world.sim, tdxsim_td_run(world.td, 0, 3, NULL, &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_FINISHED);
    assert_status(world.sim, answers[0].regs.rax, 0);
    assert_int_equal(answers[0].regs.rcx, 48);
    assert_int_equal(answers[1].regs.rax, 6);
}

static void test_a_stepped_guest_can_use_the_opcode(void **state)
{
    (void)state;
    world = world_create(NULL, NULL);
    world_enter(&world, 0, 1);
    assert_ok(world.sim, tdxsim_bind(world.sim, 1));
    assert_ok(NULL, tdxsim_trap_install(NULL, NULL));
    assert_int_equal(tdcall(CPU(.regs.rax = TDXSIM_TDG_VP_INFO)).regs.rcx, 48);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_seamcall_runs_on_the_threads_lp, finish),
        cmocka_unit_test_teardown(test_seamcall_changes_only_its_outputs, finish),
        cmocka_unit_test_teardown(test_the_red_zone_is_kept, finish),
        cmocka_unit_test_teardown(test_no_module_sets_the_carry_flag, finish),
        cmocka_unit_test_teardown(test_the_opcode_may_arrive_as_either_signal, finish),
        cmocka_unit_test_teardown(test_other_signals_reach_the_earlier_handler, finish),
        cmocka_unit_test_teardown(test_an_exception_becomes_its_signal, finish),
        cmocka_unit_test_teardown(test_without_a_handler_the_default_action_stands, finish),
        cmocka_unit_test_teardown(test_on_fault_resumes_and_can_unwind_through_the_opcode, finish),
        cmocka_unit_test_teardown(test_a_hypercall_goes_from_opcode_to_opcode_and_between_threads,
                                  finish),
        cmocka_unit_test_teardown(test_opcodes_in_a_guest_function_are_the_guests_on_any_lp,
                                  finish),
        cmocka_unit_test_teardown(test_a_stepped_guest_can_use_the_opcode, finish),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

#else

int main(void)
{
    return EXIT_SKIPPED;
}

#endif
