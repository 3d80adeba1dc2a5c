/* Catching the signals that the two opcodes raise, and passing on all others. */
#include "sim/trap/trap.h"

#include "sim/error.h"

#if TRAP_SUPPORTED

#include <cpuid.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <ucontext.h>

#include "cpu/x86_defs.h"
#include "sim/sized.h"

/* Signal dispositions belong to the process, so this does too. */
static struct {
    pthread_mutex_t mutex;
    struct tdxsim_trap_config config;
    struct sigaction on_sigill, on_sigsegv; /* Those that were there before. */
} trap = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* What the handler and trap_dispatch() tell each other. */
static _Thread_local struct {
    uint64_t rip;
    enum tdxsim_result failure; /* Unless TDXSIM_OK, the opcode traps again to raise this. */
} pending;

static struct sigaction *earlier_action(int number)
{
    return number == SIGILL ? &trap.on_sigill : &trap.on_sigsegv;
}

/* The signal stays blocked until the handler returns, so the core file shows where it struck. */
static void die_of(int number, const siginfo_t *info, ucontext_t *context, bool recurs)
{
    sigset_t just_it;

    sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    if (recurs && info->si_code > 0)
        return;
    sigemptyset(&just_it);
    sigaddset(&just_it, number);
    pthread_sigmask(SIG_BLOCK, &just_it, NULL);
    sigdelset(&context->uc_sigmask, number);
    raise(number);
}

/* Does what the kernel would have done under `action`. */
static void pass_on(struct sigaction *action, int number, siginfo_t *info, ucontext_t *context,
                    bool recurs)
{
    struct sigaction now = *action;

    if (now.sa_handler == SIG_IGN && info->si_code <= 0)
        return;
    /* The kernel leaves `uc_link` NULL, so it can mark a signal that comes back down a chain. */
    if (now.sa_handler == SIG_DFL || now.sa_handler == SIG_IGN || context->uc_link == context) {
        die_of(number, info, context, recurs);
        return;
    }

    if (now.sa_flags & SA_RESETHAND)
        *action = (struct sigaction){.sa_handler = SIG_DFL};
    if (!(now.sa_flags & SA_NODEFER))
        sigaddset(&now.sa_mask, number);
    pthread_sigmask(SIG_BLOCK, &now.sa_mask, NULL);
    context->uc_link = context;
    if (now.sa_flags & SA_SIGINFO)
        now.sa_sigaction(number, info, context);
    else
        now.sa_handler(number);
    context->uc_link = NULL;
}

/* Makes the signal that Linux makes of the exception, whichever one this CPU really raised. */
static void raise_failure(enum tdxsim_result failure, ucontext_t *context)
{
    greg_t *regs = context->uc_mcontext.gregs;
    siginfo_t info = {.si_signo = SIGILL, .si_code = ILL_ILLOPN};
    struct sigaction on_sigbus;

    info.si_addr = (void *)regs[REG_RIP];
    regs[REG_TRAPNO] = VECTOR_UD;
    regs[REG_ERR] = 0;
    if (failure == TDXSIM_GP) {
        info = (siginfo_t){.si_signo = SIGSEGV, .si_code = SI_KERNEL};
        regs[REG_TRAPNO] = VECTOR_GP;
    } else if (failure == TDXSIM_MC) {
        info = (siginfo_t){.si_signo = SIGBUS, .si_code = BUS_MCEERR_AR};
        regs[REG_TRAPNO] = VECTOR_MC;
        sigaction(SIGBUS, NULL, &on_sigbus);
    }
    pass_on(failure == TDXSIM_MC ? &on_sigbus : earlier_action(info.si_signo), info.si_signo, &info,
            context, false);
}

/* #UD, or #GP from a CPU that knows the opcodes. After a page fault RIP may not be readable. */
static bool is_refused_instruction(int number, const siginfo_t *info)
{
    return number == SIGILL ? info->si_code > 0 : info->si_code == SI_KERNEL;
}

static void on_signal(int number, siginfo_t *info, void *raw_context)
{
    ucontext_t *context = raw_context;
    greg_t *rip = &context->uc_mcontext.gregs[REG_RIP];

    if (!is_refused_instruction(number, info) || !tdxsim_bound(NULL) ||
        trap_decode(*rip) == OPCODE_OTHER) {
        pass_on(earlier_action(number), number, info, context, info->si_code != SI_KERNEL);
        return;
    }

    enum tdxsim_result failure = pending.failure;
    pending.failure = TDXSIM_OK;
    if (failure != TDXSIM_OK) {
        raise_failure(failure, context);
        return;
    }
    pending.rip = *rip;
    *rip = (greg_t)trap_entry;
}

/* Not inlined: a guest function may be in another thread by now, with other thread-local data. */
static __attribute__((noinline)) void leave(enum tdxsim_result failure, int saved_errno)
{
    pending.failure = failure;
    errno = saved_errno;
}

static bool handle_fault(struct trap_frame *frame, struct tdxsim_regs *regs,
                         enum tdxsim_result result)
{
    struct tdxsim_trap_fault fault = {tdxsim_bound(NULL), regs, frame->rip, frame->rflags, result};

    if (!trap.config.on_fault || !trap.config.on_fault(trap.config.arg, &fault))
        return false;
    *frame = (struct trap_frame){*regs, fault.rflags, fault.rip};
    return true;
}

__attribute__((used)) void trap_dispatch(struct trap_frame *frame, uint8_t *xsave)
{
    int saved_errno = errno;
    struct tdxsim_regs regs;

    frame->rip = pending.rip;

    enum tdxsim_result result = trap_execute(frame, xsave, &regs);
    if (result == TDXSIM_RETRY || (result != TDXSIM_OK && handle_fault(frame, &regs, result)))
        result = TDXSIM_OK;
    leave(result, saved_errno);
}

static void take(int number)
{
    struct sigaction ours = {.sa_sigaction = on_signal,
                             .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESTART};
    struct sigaction current;

    sigaction(number, NULL, &current);
    if (current.sa_sigaction != on_signal)
        *earlier_action(number) = current;
    sigaction(number, &ours, NULL);
}

static void give_back(int number)
{
    struct sigaction current;

    sigaction(number, NULL, &current);
    if (current.sa_sigaction == on_signal)
        sigaction(number, earlier_action(number), NULL);
}

enum tdxsim_result tdxsim_trap_install(const struct tdxsim_trap_config *config,
                                       struct tdxsim_error *error)
{
    struct tdxsim_trap_config own;
    unsigned eax, ebx, ecx, edx;

    PASS(sized_read(error, &own, sizeof(own), config, "tdxsim_trap_config"));
    if (own.reserved)
        return error_set(error, TDXSIM_E_ARGUMENT, "`reserved` of tdxsim_trap_config is not zero");
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !(ecx & bit_OSXSAVE))
        return error_set(error, TDXSIM_E_UNSUPPORTED, "the trap needs a CPU with XSAVE");

    pthread_mutex_lock(&trap.mutex);
    trap.config = own;
    take(SIGILL);
    take(SIGSEGV);
    pthread_mutex_unlock(&trap.mutex);
    return TDXSIM_OK;
}

void tdxsim_trap_remove(void)
{
    pthread_mutex_lock(&trap.mutex);
    give_back(SIGILL);
    give_back(SIGSEGV);
    trap.config = (struct tdxsim_trap_config){0};
    pthread_mutex_unlock(&trap.mutex);
}

#else

enum tdxsim_result tdxsim_trap_install(const struct tdxsim_trap_config *config,
                                       struct tdxsim_error *error)
{
    (void)config;
    return error_set(error, TDXSIM_E_UNSUPPORTED, "the trap works only on x86-64 Linux");
}

void tdxsim_trap_remove(void)
{
}

#endif
