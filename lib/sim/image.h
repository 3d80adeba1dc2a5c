/* The platform's module image. Without Zydis there is none, and asking for one is refused. */
#ifndef SIM_IMAGE_H
#define SIM_IMAGE_H

#include <tdxsim/image.h>

#include "seam/seam.h"

const char *sim_image_path(const struct tdxsim_image *image);

/* Adds a user, which sim_image_close() takes away. Passes NULL through. */
struct tdxsim_image *sim_image_share(struct tdxsim_image *image);

/*
 * Opens `sim->config.module` as `sim->config.image`, unless there is none or it is open already,
 * and fills in the image core's part of the options.
 */
enum tdxsim_result sim_image_open(struct tdxsim *sim, struct seam_options *options,
                                  struct tdxsim_error *error);
void sim_image_close(struct tdxsim *sim);

/* Whether the module that is loaded now is an image. P-SEAMLDR and a restore can change that. */
bool sim_runs_image(const struct tdxsim *sim);

#endif
