/* A whole migration between two TDs of one platform. */
#ifndef CLI_DIFF_GEN_MIGRATE_H
#define CLI_DIFF_GEN_MIGRATE_H

#include "diff/gen/world.h"

void migrate(struct world *w);

#endif
