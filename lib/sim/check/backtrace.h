/* A site as a reader wants it: named, and without the frames of this library and of libc. */
#ifndef SIM_CHECK_BACKTRACE_H
#define SIM_CHECK_BACKTRACE_H

#include "sim/check/site.h"
#include "sim/check/symbols.h"

#define BACKTRACE_MAX_PLACES 32U

/* Call it for each site, then symbols_look_up(), so that one look-up serves them all. */
void backtrace_prepare(struct symbols *symbols, const struct site *site);

/* Returns how many places there are. Their strings last as long as `symbols`. */
size_t backtrace_places(struct symbols *symbols, const struct site *site,
                        struct tdxsim_place places[BACKTRACE_MAX_PLACES]);

#endif
