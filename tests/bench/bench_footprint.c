/* The resident memory of large platforms and of a large TD, and how that TD's cost scales. */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bench.h"

#define ROUNDS  15U
#define GPA     (4 * GIB)
#define TD_SIZE (64 * GIB)

struct large_td {
    uint64_t size;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
};

static void boot(void *arg)
{
    struct large_td *large = arg;

    large->vmm = bench_boot("2s-256g");
    large->td = bench_td(large->vmm);
}

static void accept_all(void *arg)
{
    struct large_td *large = arg;

    bench_accept(large->td, tdxsim_vmm_platform(large->vmm), 0, GPA, large->size);
}

static void shut_down(void *arg)
{
    bench_shut_down(((struct large_td *)arg)->vmm);
}

struct round {
    double whole, tenth; /* Seconds. */
};

static int by_ratio(const void *left, const void *right)
{
    const struct round *a = left, *b = right;
    double difference = a->whole / a->tenth - b->whole / b->tenth;

    return (difference > 0) - (difference < 0);
}

/* The fastest rounds would mislead: a short one fits into a quiet spell that a long one cannot. */
static struct round median_round(struct bench_work *whole, struct bench_work *tenth)
{
    struct round rounds[ROUNDS];

    for (unsigned i = 0; i < ROUNDS; i++) {
        bench_compare(whole, tenth, 1);
        rounds[i] = (struct round){whole->seconds, tenth->seconds};
    }
    qsort(rounds, ROUNDS, sizeof(*rounds), by_ratio);
    return rounds[ROUNDS / 2];
}

static bool measure_td(const char *name)
{
    struct large_td whole = {TD_SIZE}, tenth = {TD_SIZE / (2 * MIB) / 10 * (2 * MIB)};
    struct bench_work work = {accept_all, boot, shut_down, &whole};
    struct bench_work baseline = {accept_all, boot, shut_down, &tenth};

    /* Or only the larger TD would have to get its memory from the kernel again in each round. */
    mallopt(M_TRIM_THRESHOLD, GIB);
    struct round median = median_round(&work, &baseline);
    bool met = bench_report(name, bench_resident(), "MiB", AT_MOST, 128, "peak resident");
    return met & bench_report(name, median.whole / median.tenth, "times", AT_MOST, 11,
                              "%.1f ms; a TD a tenth the size %.1f ms", median.whole * 1e3,
                              median.tenth * 1e3);
}

static bool measure_platform(const char *profile)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    double start = bench_now();
    struct tdxsim_vmm *vmm = bench_boot(profile);
    double seconds = bench_now() - start;
    uint64_t ram = 0;
    char name[64];

    bench_require(NULL, tdxsim_platform_info(tdxsim_vmm_platform(vmm), &info));
    for (unsigned i = 0; i < info.ram_count; i++)
        ram += info.ram[i].size;
    bench_shut_down(vmm);
    snprintf(name, sizeof(name), "Initialise %s", profile);
    return bench_report(name, bench_resident(), "MiB", AT_MOST, 64,
                        "peak resident; %u GiB and %u LPs in %.2f s", (unsigned)(ram / GIB),
                        info.lp_count, seconds);
}

/* A process has one peak, so each measurement gets a process. */
static bool apart(bool (*measure)(const char *), const char *argument)
{
    pid_t child = fork();
    int status = -1;

    if (child == 0)
        _exit(!measure(argument));
    bench_expect(child > 0 && waitpid(child, &status, 0) == child, "cannot start a process");
    return status == 0;
}

int main(void)
{
    bool met = apart(measure_platform, "2s-256g");

    met &= apart(measure_platform, "2s-512g");
    met &= apart(measure_platform, "8s-2t");
    met &= apart(measure_td, "Accept a TD of 64 GiB");
    return !met;
}
