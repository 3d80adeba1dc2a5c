/* Putting a module in the SEAM range, at boot and for P-SEAMLDR. */
#ifndef SEAM_LOAD_H
#define SEAM_LOAD_H

#include "seam/state.h"

/* The part of the SEAM range that is the module's ends here. */
static inline uint64_t load_limit(const struct seam *seam)
{
    return seam->machine->seamrr.base + seam->machine->seamrr.size - SEAMLDR_RANGE_BYTES;
}

/* Whether there is room for the handoff data, and for what the core asks the loader for. */
bool load_fits(const struct seam *seam, const struct seam_core *core,
               const struct seam_module *module);

/*
 * Lays the module out in a range that has been cleared, enters it in SEAMDB, which has room, and
 * opens it to SEAMCALLs. `module->image` is the package's pages, for either kind of core.
 */
enum tdxsim_result load_module(struct seam *seam, const struct seam_core *core,
                               const struct seam_module *module, struct tdxsim_error *error);

#endif
