#include "bench.h"

#include <limits.h>
#include <math.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static _Noreturn void give_up(const char *cause)
{
    fprintf(stderr, "bench: %s\n", cause);
    exit(2);
}

double bench_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void run_round(struct bench_work *work)
{
    if (work->before)
        work->before(work->arg);
    double start = bench_now();
    work->run(work->arg);
    double seconds = bench_now() - start;
    if (seconds < work->seconds)
        work->seconds = seconds;
    if (work->after)
        work->after(work->arg);
}

void bench_compare(struct bench_work *work, struct bench_work *baseline, unsigned rounds)
{
    work->seconds = baseline->seconds = INFINITY;
    for (unsigned round = 0; round < rounds; round++) {
        run_round(work);
        run_round(baseline);
    }
}

/* The number on the first line of a file that starts with `label`, or 0. */
static uint64_t labelled_number(const char *path, const char *label)
{
    FILE *file = fopen(path, "r");
    uint64_t number = 0;
    char line[512];

    while (file && !number && fgets(line, sizeof line, file)) {
        if (strncmp(line, label, strlen(label)) == 0)
            number = strtoull(line + strlen(label), NULL, 10);
    }
    if (file)
        fclose(file);
    return number;
}

uint64_t bench_instructions(const char *argument, const char *function)
{
    char self[PATH_MAX], profile[PATH_MAX + 64], output[PATH_MAX + 96], toggle[128];
    int status;
    pid_t child;

    if (!realpath("/proc/self/exe", self))
        give_up("cannot find this program");
    /* The profile stays beside the program, for callgrind_annotate. */
    snprintf(profile, sizeof profile, "%s.%s.callgrind", self, argument);
    snprintf(output, sizeof output, "--callgrind-out-file=%s", profile);
    snprintf(toggle, sizeof toggle, "--toggle-collect=%s", function);

    const char *argv[] = {"valgrind", "-q", "--tool=callgrind", output,
                          toggle,     self, argument,           NULL};
    if (posix_spawnp(&child, argv[0], NULL, NULL, (char **)argv, environ) != 0)
        give_up("cannot run valgrind");
    if (waitpid(child, &status, 0) != child || status != 0)
        give_up("the run under callgrind failed");

    uint64_t instructions = labelled_number(profile, "totals:");
    if (!instructions)
        give_up("callgrind counted nothing");
    return instructions;
}

double bench_resident(void)
{
    uint64_t kib = labelled_number("/proc/self/status", "VmHWM:");

    if (!kib)
        give_up("cannot read the resident size");
    return (double)kib / KIB;
}

bool bench_report(const char *work, double figure, const char *unit, enum bench_bound bound,
                  double target, const char *detail, ...)
{
    bool met = bound == AT_MOST ? figure <= target : figure >= target;
    va_list args;

    printf("%-4s %-38s %7.*f %-6s %s %-5g ", met ? "ok" : "MISS", work, figure < 20 ? 2 : 0, figure,
           unit, bound == AT_MOST ? "<=" : ">=", target);
    va_start(args, detail);
    vprintf(detail, args);
    va_end(args);
    putchar('\n');
    fflush(stdout);
    return met;
}

void bench_skip(const char *work, const char *reason)
{
    printf("skip %-38s %s\n", work, reason);
}

void bench_expect(bool condition, const char *otherwise)
{
    if (!condition)
        give_up(otherwise);
}

void bench_require(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result != TDXSIM_OK)
        give_up(sim && result < 0 ? tdxsim_last_error(sim) : tdxsim_result_name(result));
}

void bench_seamcall(struct tdxsim *sim, unsigned lp, struct tdxsim_regs regs)
{
    bench_require(sim, tdxsim_seamcall(sim, lp, &regs));
    if (regs.rax)
        give_up(tdxsim_why(sim));
}

struct tdxsim_vmm *bench_boot(const char *profile)
{
    struct tdxsim_config config =
        TDXSIM_CONFIG(.flags = TDXSIM_IGNORE_ENVIRONMENT, .profile = profile);
    struct tdxsim_error error;
    struct tdxsim_vmm *vmm;
    struct tdxsim *sim;

    if (tdxsim_create(&config, &sim, &error) != TDXSIM_OK)
        give_up(error.message);
    bench_require(sim, tdxsim_vmm_create(sim, &vmm));
    return vmm;
}

void bench_shut_down(struct tdxsim_vmm *vmm)
{
    struct tdxsim *sim = tdxsim_vmm_platform(vmm);

    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
}

struct tdxsim_td *bench_td(struct tdxsim_vmm *vmm)
{
    struct tdxsim *sim = tdxsim_vmm_platform(vmm);
    struct tdxsim_td *td;

    bench_require(sim, tdxsim_td_create(vmm, NULL, &td));
    bench_require(sim, tdxsim_td_finalize(td));
    return td;
}

void bench_enter(struct tdxsim_td *td, struct tdxsim *sim, unsigned lp)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdxsim_td_tdvpr(td, 0)};

    bench_require(sim, tdxsim_td_flush(td, 0));
    bench_expect(tdxsim_seamcall(sim, lp, &regs) == TDXSIM_ENTERED, "TDH.VP.ENTER did not enter");
    bench_require(sim, tdxsim_step(sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs));
}

void bench_accept(struct tdxsim_td *td, struct tdxsim *sim, unsigned lp, uint64_t gpa,
                  uint64_t size)
{
    bench_require(sim, tdxsim_td_map(td, gpa, size));
    bench_enter(td, sim, lp);
    for (uint64_t at = gpa; at < gpa + size; at += 2 * MIB) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = at | 1};

        bench_require(sim, tdxsim_tdcall(sim, lp, &regs));
        if (regs.rax)
            give_up(tdxsim_why(sim));
    }
}
