/* The keys of a profile, which docs/profiles.md describes. */
#ifndef SIM_PROFILE_KEYS_H
#define SIM_PROFILE_KEYS_H

#include "sim/profile.h"

/* Takes in one layer, all but its "base". A message gives the path to the value at fault. */
enum tdxsim_result profile_read_keys(struct profile *profile, struct json_t *layer,
                                     struct tdxsim_error *error);

#endif
