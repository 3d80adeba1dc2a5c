/* Who the calling thread is playing, for the trap. */
#ifndef SIM_BIND_H
#define SIM_BIND_H

#include <tdxsim/guest.h>

/* The guest function that the calling thread is in the middle of, or NULL. */
struct tdxsim_guest *bind_current_guest(struct tdxsim *sim);

#endif
