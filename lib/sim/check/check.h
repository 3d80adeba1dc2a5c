/* What the rest of the library asks of the checker. */
#ifndef SIM_CHECK_CHECK_H
#define SIM_CHECK_CHECK_H

#include "sim/action.h"
#include "sim/check/ledger.h"

/* Starts the checker as TDXSIM_CHECK and TDXSIM_CHECK_LOG ask. Either may be NULL. */
enum tdxsim_result check_start_as_asked(struct tdxsim *sim, const char *checks, const char *log,
                                        struct tdxsim_error *error);

/* The rest do nothing, or give NULL, while the checker is off. */

/* Blames what follows on a line of a trace. `path` must outlast the platform. */
void check_at_line(struct tdxsim *sim, const char *path, uint64_t line);

/* The call is about to go on a fiber, from where its caller cannot be seen. */
void check_before_hold(struct tdxsim *sim, const struct action *action);

const struct ledger *check_ledger(struct tdxsim *sim);

#endif
