/* Choosing a platform, bringing its module up, and replacing that module. */
#ifndef CLI_DIFF_GEN_PLATFORM_H
#define CLI_DIFF_GEN_PLATFORM_H

#include "diff/gen/world.h"

/* Writes a change to the default profile, whose values `stock` gives. */
void vary_profile(struct dice *dice, struct tdxsim *stock, char *json, size_t size);

/* From TDH.SYS.INIT to the last TDH.SYS.TDMR.INIT. Says whether the module got that far. */
bool bring_up(struct world *w);

/* TDH.SYS.CONFIG, with sound TDMRs or with spoiled ones. */
bool configure_tdmrs(struct world *w, bool sound);

void update_module(struct world *w);

#endif
