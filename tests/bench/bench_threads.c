/* Two threads, each with its own TD and LP on one platform, against one thread. */
#include <pthread.h>

#include "bench.h"

#define ROUNDS     15U
#define ITERATIONS 100000U
#define GPA        GIB
#define PAGES      16U

struct worker {
    struct tdxsim *sim;
    struct tdxsim_td *td;
    unsigned lp;
};

/* The guest stores to its memory and calls the host, which enters it again. */
static void *work(void *arg)
{
    const struct worker *worker = arg;
    uint64_t tdvpr = tdxsim_td_tdvpr(worker->td, 0);

    for (uint64_t i = 0; i < ITERATIONS; i++) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDG_VP_VMCALL};
        struct tdxsim_insn store =
            TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = GPA + i % PAGES * TDXSIM_PAGE_SIZE,
                        .from = &i, .count = sizeof(i));

        bench_require(worker->sim, tdxsim_step(worker->sim, worker->lp, &store, &regs));
        bench_expect(tdxsim_tdcall(worker->sim, worker->lp, &regs) == TDXSIM_EXITED, "no TD exit");
        regs = (struct tdxsim_regs){.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdvpr};
        bench_expect(tdxsim_seamcall(worker->sim, worker->lp, &regs) == TDXSIM_ENTERED,
                     "no TD entry");
    }
    return NULL;
}

static void one_thread(void *workers)
{
    work(workers);
}

static void two_threads(void *arg)
{
    struct worker *workers = arg;
    pthread_t second;

    bench_expect(pthread_create(&second, NULL, work, &workers[1]) == 0, "cannot start a thread");
    work(&workers[0]);
    pthread_join(second, NULL);
}

int main(void)
{
    struct tdxsim_vmm *vmm = bench_boot(NULL);
    struct worker workers[2];
    struct bench_work two = {.run = two_threads, .arg = workers};
    struct bench_work one = {.run = one_thread, .arg = workers};

    for (unsigned lp = 0; lp < 2; lp++) {
        workers[lp] = (struct worker){tdxsim_vmm_platform(vmm), bench_td(vmm), lp};
        bench_accept(workers[lp].td, workers[lp].sim, lp, GPA, 2 * MIB);
    }
    bench_compare(&two, &one, ROUNDS);
    bench_shut_down(vmm);
    return !bench_report("Two threads, each on its own TD", 2 * one.seconds / two.seconds, "times",
                         AT_LEAST, 1.7, "%.2f million exits/s; one thread %.2f",
                         2e-6 * ITERATIONS / two.seconds, 1e-6 * ITERATIONS / one.seconds);
}
