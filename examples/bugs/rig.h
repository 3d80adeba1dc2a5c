/* What the bugs share. Each defines run(), which is called with the bug and then with its fix. */
#ifndef BUGS_RIG_H
#define BUGS_RIG_H

#include <stdio.h>

#include <tdxsim/check.h>
#include <tdxsim/fault.h>
#include <tdxsim/race.h>
#include <tdxsim/run.h>

#define PAGE       UINT64_C(0x1000)
#define LARGE_PAGE UINT64_C(0x200000)
#define GPA        UINT64_C(0x40000000) /* rig_build() adds the tables that lead to it. */

#define EXIT_TRIPLE_FAULT  2
#define EXIT_EPT_VIOLATION 48

struct rig {
    bool fixed;
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
    uint64_t tdr;
};

void run(struct rig *rig);

/* Each of these goes on from the one before, and does that first if need be. */
void rig_power_on(struct rig *rig, struct tdxsim_config config); /* With the checker on. */
void rig_boot(struct rig *rig);                                  /* Initialises the module. */
void rig_build(struct rig *rig, struct tdxsim_td_config config); /* Up to TDH.MR.FINALIZE. */
void rig_launch(struct rig *rig, struct tdxsim_td_config config);

/* Tears everything down. The checker must have found nothing but what was expected of it. */
void rig_finish(struct rig *rig);

/* A page that is reclaimed with the TD, if there is one. */
uint64_t rig_page(struct rig *rig);

/* Gives a VCPU a guest function, with the usual #VE handler. */
void rig_attach(struct rig *rig, unsigned vcpu, tdxsim_guest_main *main, void *arg);

/* Prints and forgets a finding of `check` that blames `function`, or fails if there is none. */
void rig_expect_finding(struct rig *rig, uint32_t check, const char *function);

/*
 * Runs two tasks under every schedule with up to one preemption, from the platform's present state.
 * `failed` judges a run, and resets the tasks' own state. Gives whether any run failed; that one is
 * replayed, and must fail again.
 */
bool rig_search(struct rig *rig, const struct tdxsim_task tasks[2], bool (*failed)(void *arg),
                void *arg);

/* Prints what a call was told; and unless `rig` is NULL, the reason that this thread was given. */
void rig_print_status(struct rig *rig, const char *call, uint64_t status);

struct tdxsim_regs rig_seamcall(struct rig *rig, unsigned lp, struct tdxsim_regs regs);
void rig_expect(const struct rig *rig, bool holds, const char *text, int line);

#define EXPECT(rig, condition) rig_expect(rig, condition, #condition, __LINE__)
#define OK(rig, call)          EXPECT(rig, (call) == TDXSIM_OK)

/* A SEAMCALL that the module must answer; and one that it must answer with TDX_SUCCESS. */
#define SEAMCALL(rig, lp, leaf, ...)                                                               \
    rig_seamcall(rig, lp, (struct tdxsim_regs){.rax = TDXSIM_##leaf, __VA_ARGS__})
#define SUCCEED(rig, leaf, ...) EXPECT(rig, SEAMCALL(rig, 0, leaf, __VA_ARGS__).rax == 0)

#endif
