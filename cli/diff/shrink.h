/* Cutting a script down to what its difference needs. */
#ifndef CLI_DIFF_SHRINK_H
#define CLI_DIFF_SHRINK_H

#include "diff/script.h"

/*
 * The script's last op is the only one at which the cores differ, and it stays so, with a
 * difference of the same kind. `difference` becomes that of the shorter script.
 */
enum tdxsim_result shrink(struct script *script, const struct core *theirs,
                          struct difference *difference, struct tdxsim_error *error);

#endif
