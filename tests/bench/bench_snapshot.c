/* Restoring a snapshot, against a memcpy of the pages that were dirtied since. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench.h"

#define ROUNDS 400U
#define PAGE   TDXSIM_PAGE_SIZE

struct rewind {
    struct tdxsim *sim;
    struct tdxsim_snapshot *snapshot;
    uint64_t hpa, size;
    uint8_t *from, *to;
};

static void dirty(void *arg)
{
    struct rewind *rewind = arg;

    for (uint64_t at = 0; at < rewind->size; at += PAGE)
        bench_require(rewind->sim, tdxsim_write(rewind->sim, 0, rewind->hpa + at, "dirty", 5));
}

static void restore(void *arg)
{
    struct rewind *rewind = arg;

    bench_require(rewind->sim, tdxsim_snapshot_restore(rewind->sim, rewind->snapshot));
}

static void copy(void *arg)
{
    struct rewind *rewind = arg;

    memcpy(rewind->to, rewind->from, rewind->size);
}

static bool measure(const char *profile, unsigned pages)
{
    struct tdxsim_vmm *vmm = bench_boot(profile);
    struct rewind rewind = {.sim = tdxsim_vmm_platform(vmm), .size = (uint64_t)pages * PAGE};
    struct bench_work work = {.before = dirty, .run = restore, .arg = &rewind};
    struct bench_work baseline = {.run = copy, .arg = &rewind};
    char name[64];

    rewind.from = aligned_alloc(PAGE, rewind.size);
    rewind.to = aligned_alloc(PAGE, rewind.size);
    bench_expect(rewind.from && rewind.to, "out of memory");
    for (uint64_t at = 0; at < rewind.size; at++)
        rewind.from[at] = at % 251;
    bench_td(vmm);
    bench_require(rewind.sim, tdxsim_vmm_alloc(vmm, rewind.size, &rewind.hpa));
    bench_require(rewind.sim, tdxsim_write(rewind.sim, 0, rewind.hpa, rewind.from, rewind.size));
    bench_require(rewind.sim, tdxsim_snapshot_take(rewind.sim, &rewind.snapshot));

    bench_compare(&work, &baseline, ROUNDS);
    bench_require(rewind.sim, tdxsim_read(rewind.sim, 0, rewind.hpa, rewind.to, rewind.size));
    bench_expect(memcmp(rewind.to, rewind.from, rewind.size) == 0, "a page was not restored");

    free(rewind.from);
    free(rewind.to);
    bench_shut_down(vmm);
    snprintf(name, sizeof(name), "Restore %u pages on %s", pages, profile);
    return bench_report(name, work.seconds / baseline.seconds, "times", AT_MOST, 3,
                        "%.2f us; memcpy %.2f us", work.seconds * 1e6, baseline.seconds * 1e6);
}

int main(void)
{
    bool met = true;

    for (unsigned pages = 16; pages <= 1024; pages *= 64) {
        met &= measure("emr-2s", pages);
        met &= measure("8s-2t", pages);
    }
    return !met;
}
