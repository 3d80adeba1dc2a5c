/* Injected faults: which of them strike a call, and how a lock is made busy. */
#ifndef SIM_FAULT_H
#define SIM_FAULT_H

#include "seam/hw.h"
#include "sim/action.h"

struct faults;

/* Adds to the call's conditions, and performs the faults that are actions of their own. */
enum tdxsim_result faults_strike(struct tdxsim *sim, const struct action *call,
                                 struct conditions *conditions);
void faults_free(struct faults *faults);

/* An LP that does not exist, which takes a lock just before the call tries it. */
struct contention {
    uint32_t operand; /* 0 for the first lock. */
    void *held;
    bool done;
};

/* Hears a lock event. True while it holds the lock, when nothing else may come between. */
bool contention_act(struct contention *contention, int event, const struct hw_lock *lock);

#endif
