/* Reading a whole file. */
#ifndef SIM_FILE_H
#define SIM_FILE_H

#include <tdxsim/base.h>

/* The caller frees `*data`. A message names `path`, and `kind` says what was expected there. */
enum tdxsim_result file_read(const char *path, const char *kind, size_t limit, uint8_t **data,
                             size_t *size, struct tdxsim_error *error);

#endif
