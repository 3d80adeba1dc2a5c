/* Whole-page loads and stores by the host and by a guest, against memcpy over as many pages. */
#include <stdlib.h>
#include <string.h>

#include "bench.h"

#define ROUNDS 12U
#define SIZE   (128 * MIB)
#define PAGE   TDXSIM_PAGE_SIZE
#define GPA    GIB

struct pages {
    struct tdxsim *sim;
    uint64_t hpa;
    uint8_t *plain; /* What memcpy works on. */
    bool write;
    _Alignas(64) uint8_t buffer[PAGE];
};

/* A direct call would be inlined, or dropped when nothing reads its result. */
static void *(*volatile const copy)(void *, const void *, size_t) = memcpy;

static void by_memcpy(void *arg)
{
    struct pages *pages = arg;

    for (uint64_t at = 0; at < SIZE; at += PAGE) {
        if (pages->write)
            copy(pages->plain + at, pages->buffer, PAGE);
        else
            copy(pages->buffer, pages->plain + at, PAGE);
    }
}

static void by_host(void *arg)
{
    struct pages *pages = arg;

    for (uint64_t hpa = pages->hpa; hpa < pages->hpa + SIZE; hpa += PAGE)
        bench_require(pages->sim, pages->write
                                      ? tdxsim_write(pages->sim, 1, hpa, pages->buffer, PAGE)
                                      : tdxsim_read(pages->sim, 1, hpa, pages->buffer, PAGE));
}

static void by_guest(void *arg)
{
    struct pages *pages = arg;
    struct tdxsim_regs regs = {0};
    struct tdxsim_insn insn =
        TDXSIM_INSN(.op = pages->write ? TDXSIM_OP_WRITE : TDXSIM_OP_READ, .count = PAGE,
                    .from = pages->buffer, .into = pages->buffer);

    for (insn.address = GPA; insn.address < GPA + SIZE; insn.address += PAGE)
        bench_require(pages->sim, tdxsim_step(pages->sim, 0, &insn, &regs));
}

static bool measure(struct pages *pages, const char *name, void (*run)(void *), bool write)
{
    struct bench_work work = {.run = run, .arg = pages};
    struct bench_work baseline = {.run = by_memcpy, .arg = pages};

    pages->write = write;
    bench_compare(&work, &baseline, ROUNDS);
    return bench_report(name, 100 * baseline.seconds / work.seconds, "%", AT_LEAST, 60,
                        "%.1f GB/s; memcpy %.1f GB/s", SIZE / work.seconds / 1e9,
                        SIZE / baseline.seconds / 1e9);
}

int main(void)
{
    struct tdxsim_vmm *vmm = bench_boot(NULL);
    struct pages pages = {.sim = tdxsim_vmm_platform(vmm), .plain = aligned_alloc(PAGE, SIZE)};
    struct tdxsim_td *td = bench_td(vmm);

    bench_expect(pages.plain, "out of memory");
    /* Not one pattern, which the simulator would keep without copying it. */
    for (unsigned i = 0; i < PAGE; i++)
        pages.buffer[i] = i % 251;
    bench_require(pages.sim, tdxsim_vmm_alloc(vmm, SIZE, &pages.hpa));
    bench_accept(td, pages.sim, 0, GPA, SIZE);

    bool met = measure(&pages, "Host writes of whole pages", by_host, true);
    met &= measure(&pages, "Host reads of whole pages", by_host, false);
    met &= measure(&pages, "Guest writes of whole pages", by_guest, true);
    met &= measure(&pages, "Guest reads of whole pages", by_guest, false);

    free(pages.plain);
    bench_shut_down(vmm);
    return !met;
}
