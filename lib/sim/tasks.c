#include "sim/tasks.h"

#include <errno.h>
#include <semaphore.h>
#include <string.h>

#include "sim/platform.h"
#include "sim/schedule.h"

/* A task gives way after so many points in a row, so that one that spins cannot starve the rest. */
#define QUANTUM 2000U
#define NO_LP   UINT32_MAX

struct task {
    struct tasks *tasks;
    struct tdxsim_task work;
    pthread_t thread;
    sem_t baton;
    bool done;
};

struct tasks {
    struct tdxsim *sim;
    struct tdxsim_scheduler *scheduler;
    struct task task[TDXSIM_MAX_TASKS];
    unsigned count;
    unsigned current;
    unsigned streak;
    unsigned waits; /* In a row, with no task getting anything done. */
    bool cancelled;
};

enum handover {
    MAY_PREEMPT,
    GIVES_WAY,
    HAS_ENDED,
};

/* The task to run next. The default is the current one, or else the next in turn. */
static unsigned pick(struct tasks *tasks, enum handover handover)
{
    unsigned ready[TDXSIM_MAX_TASKS];
    unsigned count = 0;

    for (unsigned i = 0; i < tasks->count; i++) {
        unsigned index = (tasks->current + i + (handover != MAY_PREEMPT)) % tasks->count;

        if (!tasks->task[index].done)
            ready[count++] = index;
    }
    return count ? ready[schedule_choose(tasks->scheduler, count, handover != HAS_ENDED)]
                 : tasks->current;
}

static void await_baton(struct task *task)
{
    while (sem_wait(&task->baton) != 0 && errno == EINTR)
        continue;
}

static void pass_baton(struct tasks *tasks, unsigned next)
{
    tasks->current = next;
    tasks->streak = 0;
    sem_post(&tasks->task[next].baton);
}

/* `lp` is the LP on which the task is inside the module, or NO_LP. */
static void hand_over(struct tasks *tasks, enum handover handover, unsigned lp)
{
    unsigned self = tasks->current;
    unsigned next = pick(tasks, ++tasks->streak > QUANTUM ? GIVES_WAY : handover);

    if (next == self)
        return;
    if (lp != NO_LP)
        watched_pause(tasks->sim, lp);
    pass_baton(tasks, next);
    await_baton(&tasks->task[self]);
    if (lp != NO_LP)
        watched_resume(tasks->sim);
}

void tasks_point(struct tdxsim *sim)
{
    sim->tasks->waits = 0;
    hand_over(sim->tasks, MAY_PREEMPT, NO_LP);
}

void tasks_at_lock(struct tdxsim *sim, unsigned lp, int event, const struct hw_lock *lock)
{
    sim->tasks->waits = 0;
    /* Just before a try is no different from just after the last operation, where one is known. */
    if (event == HW_LOCK_TRY && lock->held_bit)
        return;
    /* A call that has lost will be retried, in vain until the holder has run. */
    hand_over(sim->tasks, event == HW_LOCK_LOST ? GIVES_WAY : MAY_PREEMPT, lp);
}

void tasks_give_way(struct tdxsim *sim)
{
    sim->tasks->waits = 0;
    hand_over(sim->tasks, GIVES_WAY, NO_LP);
}

bool tasks_wait(struct tdxsim *sim)
{
    struct tasks *tasks = sim->tasks;
    unsigned self = tasks->current;

    /* Waiting is no choice: the others run in turn, so two rounds without progress are a deadlock.
     */
    if (++tasks->waits > 2 * tasks->count)
        return false;
    for (unsigned i = 1; i < tasks->count; i++) {
        unsigned next = (self + i) % tasks->count;

        if (!tasks->task[next].done) {
            pass_baton(tasks, next);
            await_baton(&tasks->task[self]);
            break;
        }
    }
    return true;
}

static void *run_task(void *arg)
{
    struct task *task = arg;
    struct tasks *tasks = task->tasks;

    await_baton(task);
    if (tasks->cancelled)
        return NULL;
    task->work.run(tasks->sim, task->work.arg);
    task->done = true;
    tasks->waits = 0;
    pass_baton(tasks, pick(tasks, HAS_ENDED));
    return NULL;
}

static int run_all(struct tasks *tasks, const struct tdxsim_task *work, unsigned count)
{
    int failure = 0;

    while (tasks->count < count && !failure) {
        struct task *task = &tasks->task[tasks->count];

        *task = (struct task){.tasks = tasks, .work = work[tasks->count]};
        sem_init(&task->baton, 0, 0);
        failure = pthread_create(&task->thread, NULL, run_task, task);
        tasks->count += !failure;
    }

    tasks->cancelled = failure;
    tasks->current = count - 1;
    if (!failure)
        pass_baton(tasks, pick(tasks, HAS_ENDED));
    for (unsigned i = 0; i < tasks->count; i++) {
        if (failure)
            sem_post(&tasks->task[i].baton);
        pthread_join(tasks->task[i].thread, NULL);
    }
    for (unsigned i = 0; i < tasks->count; i++)
        sem_destroy(&tasks->task[i].baton);
    return failure;
}

enum tdxsim_result tdxsim_scheduler_run(struct tdxsim_scheduler *scheduler, struct tdxsim *sim,
                                        const struct tdxsim_task *tasks, unsigned count)
{
    struct tasks run = {.sim = sim, .scheduler = scheduler};

    NEED(sim, scheduler && sim && tasks);
    if (count < 1 || count > TDXSIM_MAX_TASKS)
        return sim_fail(sim, TDXSIM_E_LIMIT, "the scheduler runs 1 to %u tasks, not %u",
                        TDXSIM_MAX_TASKS, count);
    for (unsigned i = 0; i < count; i++)
        NEED(sim, tasks[i].run);
    if (sim->tasks)
        return sim_fail(sim, TDXSIM_E_STATE, "a task cannot run the scheduler itself");

    sim_start_watching(sim, true);
    schedule_begin(scheduler);
    sim->tasks = &run;
    int failure = run_all(&run, tasks, count);
    sim->tasks = NULL;
    if (failure)
        return sim_fail(sim, TDXSIM_E_MEMORY, "cannot start a task's thread: %s",
                        strerror(failure));
    return schedule_end(scheduler, sim);
}

void tdxsim_yield(struct tdxsim *sim)
{
    if (sim)
        turn_give_way(sim, 0);
}

_Static_assert(sizeof(struct tdxsim_mutex) == sizeof(struct turn), "a mutex is a turn");

enum tdxsim_result tdxsim_mutex_lock(struct tdxsim *sim, struct tdxsim_mutex *mutex)
{
    NEED(sim, sim && mutex);
    if (sim->tasks)
        tasks_point(sim);
    return turn_take(sim, (struct turn *)mutex, "a mutex");
}

void tdxsim_mutex_unlock(struct tdxsim_mutex *mutex)
{
    if (mutex)
        turn_end((struct turn *)mutex);
}
