/* Runs a trial on the host's own CPU. */
#include <signal.h>
#include <sys/mman.h>

#include "image/trial.h"
#include "support/support.h"

/* The code below knows these by name, and the layout of the state. */
struct cpu_state native_state;
uint64_t native_host_rsp, native_entry;

void native_enter(void);
void native_leave(void);

_Static_assert(offsetof(struct cpu_state, rflags) == 128 && offsetof(struct cpu_state, ymm) == 136,
               "the layout of struct cpu_state");

__asm__(".pushsection .text\n"
        ".macro each_register move_gpr, move_ymm\n"
        "    .set .Lplace, 0\n"
        "    .irp reg, rax,rcx,rdx,rbx,rsp,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15\n"
        "        \\move_gpr \\reg, native_state+.Lplace\n"
        "        .set .Lplace, .Lplace + 8\n"
        "    .endr\n"
        "    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"
        "        \\move_ymm ymm\\n, native_state+136+32*\\n\n"
        "    .endr\n"
        ".endm\n"
        ".macro load_gpr reg, place\n mov \\place(%rip), %\\reg\n .endm\n"
        ".macro save_gpr reg, place\n mov %\\reg, \\place(%rip)\n .endm\n"
        ".macro load_ymm reg, place\n vmovdqu \\place(%rip), %\\reg\n .endm\n"
        ".macro save_ymm reg, place\n vmovdqu %\\reg, \\place(%rip)\n .endm\n"

        ".globl native_enter, native_leave\n"
        "native_enter:\n"
        "    .irp reg, rbx,rbp,r12,r13,r14,r15\n push %\\reg\n .endr\n"
        "    mov %rsp, native_host_rsp(%rip)\n"
        "    pushq native_state+128(%rip)\n"
        "    popfq\n"
        "    each_register load_gpr, load_ymm\n"
        "    jmp *native_entry(%rip)\n"
        "native_leave:\n"
        "    each_register save_gpr, save_ymm\n"
        "    mov native_host_rsp(%rip), %rsp\n"
        "    pushfq\n"
        "    popq native_state+128(%rip)\n"
        "    cld\n"
        "    vzeroupper\n"
        "    .irp reg, r15,r14,r13,r12,rbp,rbx\n pop %\\reg\n .endr\n"
        "    ret\n"
        ".popsection\n");

static const int signals[] = {SIGILL, SIGFPE, SIGSEGV};
static struct sigaction old_actions[COUNT_OF(signals)];
static stack_t old_stack;
static uint8_t *arena;

static void on_fault(int number, siginfo_t *info, void *context)
{
    greg_t *rip = &((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];

    (void)info;
    if ((uint64_t)*rip != native_entry) {
        signal(number, SIG_DFL); /* The test's own fault, which will come again. */
        return;
    }
    native_state.fault = number == SIGILL ? VECTOR_UD : number == SIGFPE ? VECTOR_DE : VECTOR_GP;
    *rip = (greg_t)native_leave;
}

uint64_t native_start(void)
{
    static uint8_t stack[256 * KIB];
    const struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK};

    arena = mmap(NULL, ARENA_BYTES, PROT_READ | PROT_WRITE | PROT_EXEC,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
    assert_ptr_not_equal(arena, MAP_FAILED);
    native_entry = (uintptr_t)arena + CODE_OFFSET;
    assert_int_equal(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof(stack)}, &old_stack),
                     0);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        assert_int_equal(sigaction(signals[i], &action, &old_actions[i]), 0);
    return (uintptr_t)arena;
}

void native_stop(void)
{
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], &old_actions[i], NULL);
    sigaltstack(&old_stack, NULL);
    munmap(arena, ARENA_BYTES);
}

void native_run(const struct trial *trial, struct cpu_state *after)
{
    const struct __attribute__((packed)) {
        uint8_t jump_through_next_word[6];
        void (*target)(void);
    } way_back = {{0xFF, 0x25}, native_leave};

    memcpy(arena + CODE_OFFSET, trial->code, trial->code_size);
    memcpy(arena + CODE_OFFSET + trial->code_size, &way_back, sizeof(way_back));
    memcpy(arena + FIELD_OFFSET, trial->before.field, FIELD_BYTES);
    native_state = trial->before;
    native_enter();
    *after = native_state;
    memcpy(after->field, arena + FIELD_OFFSET, FIELD_BYTES);
}
