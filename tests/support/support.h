/* What most tests start from: cmocka, a platform that is up, a TD, and assertions that explain. */
#ifndef SUPPORT_SUPPORT_H
#define SUPPORT_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <tdxsim/run.h>

#define OVMF_PATH "/usr/share/ovmf/OVMF.fd"

/* The exit status of a program whose tests cannot run here. */
#define EXIT_SKIPPED 77

/* A TD from world_create() has this many zeroed private pages, added at build time, from this GPA.
 */
#define WORLD_GPA   UINT64_C(0x800000)
#define WORLD_PAGES 8U

struct world {
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
    uint64_t tdr;
    uint64_t tdvpr; /* Of VCPU 0. */
};

/* An initialised module and no TD. `config` may be NULL. */
struct world world_boot(const struct tdxsim_config *config);

/* The same with a finalised TD, whose VCPUs are on no LP yet. Either argument may be NULL. */
struct world world_create(const struct tdxsim_config *config, const struct tdxsim_td_config *td);

/* Frees everything, whatever state it is in. */
void world_destroy(struct world *world);

/* Enters a VCPU for stepping, and takes it to 64-bit mode. */
void world_enter(struct world *world, unsigned vcpu, unsigned lp);

/* Takes the guest on `lp` back to the host by an interrupt. */
void world_leave(struct world *world, unsigned lp);

/* Attaches `main` to VCPU 0, with the standard #VE handler, and runs it on LP 0 until it stops. */
struct tdxsim_stop world_run(struct world *world, tdxsim_guest_main *main, void *arg,
                             const struct tdxsim_run_ops *ops);

#define REGS(...) (&(struct tdxsim_regs){__VA_ARGS__})

/* A call that must complete; gives its registers. `SEAMCALL(sim, 0, .rax = ..., .rcx = ...).rax` */
#define SEAMCALL(sim, lp, ...) completed_call(sim, lp, false, REGS(__VA_ARGS__), __FILE__, __LINE__)
#define TDCALL(sim, lp, ...)   completed_call(sim, lp, true, REGS(__VA_ARGS__), __FILE__, __LINE__)

/* On failure each prints names, and the platform's last error or reason. */
#define assert_result(sim, call, expected)   check_result(sim, call, expected, __FILE__, __LINE__)
#define assert_ok(sim, call)                 assert_result(sim, call, TDXSIM_OK)
#define assert_status(sim, status, expected) check_status(sim, status, expected, __FILE__, __LINE__)
#define assert_contains(text, part)          check_contains(text, part, __FILE__, __LINE__)

struct tdxsim_regs completed_call(struct tdxsim *sim, unsigned lp, bool guest,
                                  struct tdxsim_regs *regs, const char *file, int line);
void check_result(struct tdxsim *sim, enum tdxsim_result actual, enum tdxsim_result expected,
                  const char *file, int line);
void check_status(struct tdxsim *sim, uint64_t actual, uint64_t expected, const char *file,
                  int line);
void check_contains(const char *text, const char *part, const char *file, int line);

/* Creates an empty file that the test removes with unlink(), and fills it if `data` is not NULL. */
void scratch_file(char path[64], const void *data, size_t size);

#endif
