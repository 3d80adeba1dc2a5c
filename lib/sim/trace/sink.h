/* Finding a file for a recording, without spoiling one that another platform is writing. */
#ifndef SIM_TRACE_SINK_H
#define SIM_TRACE_SINK_H

#include <stdio.h>

#include <tdxsim/base.h>

/* `*path` is the name that was settled on, for the caller to free. */
enum tdxsim_result sink_open(const char *pattern, FILE **file, char **path,
                             struct tdxsim_error *error);

#endif
