/* The instructions that single calls take, from the public API down and back. */
#include <string.h>

#include <tdxsim/ghci.h>

#include "bench.h"

#define CALLS 8192U
#define GPA   GIB

struct calls {
    struct tdxsim *sim;
    uint64_t tdr, tdvpr, hpa;
};

BENCH_COUNTED static void add_pages(const struct calls *calls)
{
    struct tdxsim_regs regs = {0};

    for (uint64_t at = 0; at < CALLS * TDXSIM_PAGE_SIZE; at += TDXSIM_PAGE_SIZE) {
        regs.rax = TDXSIM_TDH_MEM_PAGE_AUG;
        regs.rcx = GPA + at;
        regs.rdx = calls->tdr;
        regs.r8 = calls->hpa + at;
        if (tdxsim_seamcall(calls->sim, 0, &regs) != TDXSIM_OK || regs.rax)
            bench_expect(false, "TDH.MEM.PAGE.AUG failed");
    }
}

BENCH_COUNTED static void make_round_trips(const struct calls *calls)
{
    struct tdxsim_regs regs = {0};

    for (unsigned i = 0; i < CALLS; i++) {
        regs.rax = TDXSIM_TDG_VP_VMCALL;
        regs.rcx = TDXSIM_GHCI_MASK;
        if (tdxsim_tdcall(calls->sim, 0, &regs) != TDXSIM_EXITED)
            bench_expect(false, "TDG.VP.VMCALL did not exit");
        regs.rax = TDXSIM_TDH_VP_ENTER;
        regs.rcx = calls->tdvpr;
        if (tdxsim_seamcall(calls->sim, 0, &regs) != TDXSIM_ENTERED)
            bench_expect(false, "TDH.VP.ENTER did not enter");
    }
}

/* What callgrind runs. */
static void run(const char *work)
{
    struct tdxsim_vmm *vmm = bench_boot(NULL);
    struct tdxsim_td *td = bench_td(vmm);
    struct calls calls = {tdxsim_vmm_platform(vmm), tdxsim_td_tdr(td), tdxsim_td_tdvpr(td, 0)};

    if (strcmp(work, "aug") == 0) {
        bench_require(calls.sim, tdxsim_td_alloc(td, CALLS * TDXSIM_PAGE_SIZE, &calls.hpa));
        for (uint64_t at = 0; at < CALLS * TDXSIM_PAGE_SIZE; at += 2 * MIB)
            bench_require(calls.sim, tdxsim_td_add_tables(td, GPA + at, 0));
        add_pages(&calls);
    } else {
        bench_enter(td, calls.sim, 0);
        make_round_trips(&calls);
    }
    bench_shut_down(vmm);
}

static bool measure(const char *name, const char *work, const char *function, double target)
{
    return bench_report(name, (double)bench_instructions(work, function) / CALLS, "insns", AT_MOST,
                        target, "by callgrind; the mean of %u", CALLS);
}

int main(int argc, char **argv)
{
    if (argc > 1) {
        run(argv[1]);
        return 0;
    }

    bool met = measure("TDH.MEM.PAGE.AUG", "aug", "add_pages", 1000);
    met &= measure("TDH.VP.ENTER and TDG.VP.VMCALL", "vmcall", "make_round_trips", 2500);
    return !met;
}
