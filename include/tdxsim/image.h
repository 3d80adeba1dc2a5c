/*
 * Module images: an ELF of Intel's TDX module, opened once for any number of platforms, and how
 * much of its code has run. To run one platform on an image, `tdxsim_config.module` is enough. See
 * docs/image-core.md.
 */
#ifndef TDXSIM_IMAGE_H
#define TDXSIM_IMAGE_H

#include <tdxsim/base.h>

struct tdxsim;

/* For `tdxsim_config.image`. Platforms on any threads may share one, and what is decoded of it. */
struct tdxsim_image;

/*
 * Anything but a module ELF is TDXSIM_E_FORMAT. A library built without Zydis gives
 * TDXSIM_E_UNSUPPORTED. `error` may be NULL.
 */
TDXSIM_API enum tdxsim_result tdxsim_image_open(const char *path, struct tdxsim_image **image,
                                                struct tdxsim_error *error);

/* Platforms that were made with the image go on working. Takes NULL. */
TDXSIM_API void tdxsim_image_close(struct tdxsim_image *image);

/* Counts of the instructions in .text, padding aside. */
struct tdxsim_coverage {
    uint64_t reached; /* On any platform that was made with the image, alive or not. */
    uint64_t total;
};

/*
 * Hears of each instruction in order. `offset` is its address in the ELF, as addr2line takes it.
 * `function` is NULL where there is no symbol, and lasts as long as the image.
 */
typedef void tdxsim_coverage_visitor(void *arg, const char *function, uint64_t offset,
                                     bool reached);

/* `visit` and `error` may be NULL. */
TDXSIM_API enum tdxsim_result tdxsim_image_coverage(const struct tdxsim_image *image,
                                                    struct tdxsim_coverage *coverage,
                                                    tdxsim_coverage_visitor *visit, void *arg,
                                                    struct tdxsim_error *error);

/* How many instructions the platform has interpreted, on all LPs. A restore does not lower it. */
TDXSIM_API uint64_t tdxsim_interpreted_instructions(struct tdxsim *sim);

#endif
