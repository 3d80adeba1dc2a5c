/*
 * Races on demand. Real threads race in the module as they would on hardware, but not twice alike.
 * These calls decide who runs at each of the module's lock operations, so that a race can be found
 * by search and then repeated.
 */
#ifndef TDXSIM_RACE_H
#define TDXSIM_RACE_H

#include <tdxsim/step.h>

/* ---- Holding one call at a lock ---- */

/* With nothing set, a SEAMCALL that stops once it has its first lock. */
struct tdxsim_hold {
    uint32_t size;    /* sizeof(struct tdxsim_hold) */
    uint32_t operand; /* Only the locks of this TDXSIM_OPERAND_ count. */
    uint32_t nth;     /* The lock to stop at, counting from 1. */
    uint32_t reserved;
    const struct tdxsim_insn *insn; /* A guest's instruction, in place of SEAMCALL. */
};

#define TDXSIM_HOLD(...) ((struct tdxsim_hold){.size = sizeof(struct tdxsim_hold), __VA_ARGS__})

/*
 * Starts a call on `lp` and leaves it inside the module, just after it has won a lock. Calls on
 * other LPs then meet that lock. TDXSIM_E_STATE if the call ran to its end without winning it.
 * Built-in core only; make the first hold on a platform while no other call is under way.
 */
TDXSIM_API enum tdxsim_result tdxsim_hold(struct tdxsim *sim, unsigned lp,
                                          const struct tdxsim_regs *regs,
                                          const struct tdxsim_hold *hold);

/* Lets the call finish, on the thread that held it, and gives its result and registers. */
TDXSIM_API enum tdxsim_result tdxsim_resume(struct tdxsim *sim, unsigned lp,
                                            struct tdxsim_regs *regs);

/* ---- The scheduler ---- */

#define TDXSIM_MAX_TASKS 64U

/* One thread of the host under test. */
struct tdxsim_task {
    void (*run)(struct tdxsim *sim, void *arg);
    void *arg;
};

enum tdxsim_search {
    TDXSIM_SEARCH_EXHAUSTIVE = 0, /* Every schedule with up to `preemptions` preemptions. */
    TDXSIM_SEARCH_RANDOM = 1,     /* Schedules drawn from `seed`, without end. */
    TDXSIM_SEARCH_REPLAY = 2,     /* The one schedule in `replay`. */
    TDXSIM_SEARCH_BYTES = 3,      /* The one schedule that a fuzzer's `bytes` stand for. */
};

struct tdxsim_schedule {
    uint32_t size;   /* sizeof(struct tdxsim_schedule) */
    uint32_t search; /* enum tdxsim_search */
    uint32_t preemptions;
    uint32_t byte_count;
    uint64_t seed;
    const char *replay; /* From tdxsim_scheduler_describe(). */
    const uint8_t *bytes;
};

#define TDXSIM_SCHEDULE(...)                                                                       \
    ((struct tdxsim_schedule){.size = sizeof(struct tdxsim_schedule), __VA_ARGS__})

/*
 *     do {
 *         tdxsim_snapshot_restore(sim, start);
 *         tdxsim_scheduler_run(scheduler, sim, tasks, 2);
 *         if (went_wrong())
 *             puts(tdxsim_scheduler_describe(scheduler));
 *     } while (tdxsim_scheduler_next(scheduler));
 */
struct tdxsim_scheduler;

TDXSIM_API enum tdxsim_result tdxsim_scheduler_create(const struct tdxsim_schedule *schedule,
                                                      struct tdxsim_scheduler **scheduler,
                                                      struct tdxsim_error *error);
TDXSIM_API void tdxsim_scheduler_destroy(struct tdxsim_scheduler *scheduler);

/*
 * Runs the tasks to their ends under the current schedule, each on a thread of its own but only one
 * at a time. They change over before each instruction and at the module's lock operations. No other
 * thread may use the platform meanwhile, and a task must wait only by the calls below.
 */
TDXSIM_API enum tdxsim_result tdxsim_scheduler_run(struct tdxsim_scheduler *scheduler,
                                                   struct tdxsim *sim,
                                                   const struct tdxsim_task *tasks, unsigned count);

/* The schedule of the last run, as text to replay. Valid until the next call on the scheduler. */
TDXSIM_API const char *tdxsim_scheduler_describe(struct tdxsim_scheduler *scheduler);

/* Moves on to the next schedule. False if there is none. */
TDXSIM_API bool tdxsim_scheduler_next(struct tdxsim_scheduler *scheduler);

/* Lets the other tasks, or outside the scheduler the other threads, run. */
TDXSIM_API void tdxsim_yield(struct tdxsim *sim);

/* A mutex for the host under test that works with and without the scheduler. Zero is unlocked. */
struct tdxsim_mutex {
    uintptr_t owner;
};

/* TDXSIM_E_STATE for a deadlock: a second lock by the owner, or tasks that all wait. */
TDXSIM_API enum tdxsim_result tdxsim_mutex_lock(struct tdxsim *sim, struct tdxsim_mutex *mutex);
TDXSIM_API void tdxsim_mutex_unlock(struct tdxsim_mutex *mutex);

#endif
