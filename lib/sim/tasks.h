/* The scheduler's tasks: threads that pass one baton, at points that the schedule picks. */
#ifndef SIM_TASKS_H
#define SIM_TASKS_H

#include "seam/hw.h"

struct tdxsim;

/* These need `sim->tasks`, and run on the task that has the baton. */

/* The task is about to act, and may be preempted. */
void tasks_point(struct tdxsim *sim);
void tasks_at_lock(struct tdxsim *sim, unsigned lp, int event, const struct hw_lock *lock);

/* The task would rather that another ran. */
void tasks_give_way(struct tdxsim *sim);

/* The same, for a task that cannot go on. False if no task can. */
bool tasks_wait(struct tdxsim *sim);

#endif
