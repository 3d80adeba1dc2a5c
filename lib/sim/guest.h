/* Running guest functions. */
#ifndef SIM_GUEST_H
#define SIM_GUEST_H

#include <tdxsim/guest.h>

#include "sim/action.h"

/*
 * After an action that ended in TDXSIM_ENTERED, and still in its LP's turn: runs guest functions
 * for as long as the VM that is entered has one. Returns the action's result as its caller should
 * see it.
 */
enum tdxsim_result guest_follow(struct tdxsim *sim, const struct action *action);

/* Drops a function that is not running. Takes NULL. */
void guest_free(struct tdxsim_guest *guest);

#endif
