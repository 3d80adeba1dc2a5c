/*
 * A schedule is the answers to a run's choices of who goes next. Answer 0 is always the default, to
 * go on or to take the next task in turn, so a schedule is written as the few answers that differ.
 */
#ifndef SIM_SCHEDULE_H
#define SIM_SCHEDULE_H

#include <tdxsim/race.h>

void schedule_begin(struct tdxsim_scheduler *scheduler);

/* Picks one of `options`. With `preempts`, any answer but 0 counts against the search's bound. */
unsigned schedule_choose(struct tdxsim_scheduler *scheduler, unsigned options, bool preempts);

/* Refuses a run that could not follow or record its schedule. */
enum tdxsim_result schedule_end(struct tdxsim_scheduler *scheduler, struct tdxsim *sim);

#endif
