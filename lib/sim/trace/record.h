/* Recording a platform's every action to a trace. */
#ifndef SIM_TRACE_RECORD_H
#define SIM_TRACE_RECORD_H

#include <tdxsim/base.h>

/* On a platform that has just been created. docs/traces.md says how `path` becomes a file name. */
enum tdxsim_result record_start(struct tdxsim *sim, const char *path, struct tdxsim_error *error);

#endif
