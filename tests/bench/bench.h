/*
 * What the benchmarks share. Each bench_NAME.c is a program that prints its figures with
 * bench_report(), and fails if one misses its target.
 */
#ifndef BENCH_BENCH_H
#define BENCH_BENCH_H

#include <tdxsim/vmm.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

/* Seconds on a monotonic clock. */
double bench_now(void);

/* Something to time. `before` and `after` run around each round, off the clock, and may be NULL. */
struct bench_work {
    void (*run)(void *arg);
    void (*before)(void *arg);
    void (*after)(void *arg);
    void *arg;
    double seconds; /* Of the fastest round. */
};

/* Times the two in alternate rounds, so that a change in the machine's speed touches both. */
void bench_compare(struct bench_work *work, struct bench_work *baseline, unsigned rounds);

/*
 * Runs this program again under callgrind with `argument` as argv[1], and returns the instructions
 * spent inside the function named `function`, which BENCH_COUNTED keeps whole.
 */
uint64_t bench_instructions(const char *argument, const char *function);

#ifdef __clang__
#define BENCH_COUNTED __attribute__((noinline))
#else
#define BENCH_COUNTED __attribute__((noipa))
#endif

/* The peak resident memory of this process, in MiB. */
double bench_resident(void);

enum bench_bound {
    AT_MOST,
    AT_LEAST,
};

/* Prints a figure, its target, and the measurements behind it. Returns whether it is on target. */
__attribute__((format(printf, 6, 7))) bool bench_report(const char *work, double figure,
                                                        const char *unit, enum bench_bound bound,
                                                        double target, const char *detail, ...);
void bench_skip(const char *work, const char *reason);

/* Each ends the program, with the cause, unless the call succeeded. `sim` may be NULL. */
void bench_expect(bool condition, const char *otherwise);
void bench_require(struct tdxsim *sim, enum tdxsim_result result);
void bench_seamcall(struct tdxsim *sim, unsigned lp, struct tdxsim_regs regs);

/* A platform with the built-in core, whatever the environment says, and an initialised module. */
struct tdxsim_vmm *bench_boot(const char *profile);
void bench_shut_down(struct tdxsim_vmm *vmm);

/* A finalised TD with one VCPU and no memory. */
struct tdxsim_td *bench_td(struct tdxsim_vmm *vmm);

/* Enters its VCPU for stepping. The second form also adds and accepts memory, in 2 MiB pages. */
void bench_enter(struct tdxsim_td *td, struct tdxsim *sim, unsigned lp);
void bench_accept(struct tdxsim_td *td, struct tdxsim *sim, unsigned lp, uint64_t gpa,
                  uint64_t size);

#endif
