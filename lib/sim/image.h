/* The platform's module image. Without Zydis there is none, and asking for one is refused. */
#ifndef SIM_IMAGE_H
#define SIM_IMAGE_H

#include "seam/seam.h"

/* Opens `sim->config.module`, if it is set, and fills in the image core's part of the options. */
enum tdxsim_result sim_image_open(struct tdxsim *sim, struct seam_options *options,
                                  struct tdxsim_error *error);
void sim_image_close(struct tdxsim *sim);

#endif
