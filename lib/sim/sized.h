/*
 * Structs of the API that start with their size. Members past the end of a caller's older struct
 * read as zero and are not written; a newer one is taken if the members unknown to us are zero.
 */
#ifndef SIM_SIZED_H
#define SIM_SIZED_H

#include <tdxsim/base.h>

/* A NULL `theirs` gives all defaults. `type` is the struct's tag, for messages. */
enum tdxsim_result sized_read(struct tdxsim_error *error, void *ours, size_t our_size,
                              const void *theirs, const char *type);
enum tdxsim_result sim_sized_read(struct tdxsim *sim, void *ours, size_t our_size,
                                  const void *theirs, const char *type);

enum tdxsim_result sized_write(struct tdxsim_error *error, void *theirs, const void *ours,
                               size_t our_size, const char *type);
enum tdxsim_result sim_sized_write(struct tdxsim *sim, void *theirs, const void *ours,
                                   size_t our_size, const char *type);

#endif
