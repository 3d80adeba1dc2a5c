/* The image core, which interprets an ELF of Intel's module. Built only if TDXSIM_HAVE_ZYDIS. */
#ifndef SEAM_IMAGE_IMAGE_H
#define SEAM_IMAGE_IMAGE_H

#include <tdxsim/image.h>

#include "seam/seam.h"

/* ---- A module ELF and what has been decoded of it. Platforms and threads may share one. ---- */

struct image;

/* Copies the bytes. Anything but a module ELF is TDXSIM_E_FORMAT. `error` may be NULL. */
enum tdxsim_result image_open(const void *bytes, size_t size, struct image **opened,
                              struct tdxsim_error *error);
/* After every core that was given it. Accepts NULL. */
void image_close(struct image *image);

/*
 * For seam_options.module: SEAM_DEFAULT_MODULE with the image's bytes, which last until it is
 * closed, and with the handoff version that its code asks for.
 */
struct seam_module image_module(const struct image *image);

/* Derived from the decode cache, so it costs nothing until asked for. False if memory is short. */
bool image_coverage(const struct image *image, struct tdxsim_coverage *coverage,
                    tdxsim_coverage_visitor *visit, void *arg);

/* ---- The core of one platform ---- */

struct image_core;

/*
 * The core runs any ELF that P-SEAMLDR installs. When that is `image`, which may be NULL, it uses
 * and adds to what has been decoded of it. NULL if memory is short.
 */
struct image_core *image_core_create(struct image *image);
/* After the platform. Accepts NULL. */
void image_core_destroy(struct image_core *core);

/* For seam_options.image_core. */
const struct seam_core *image_core_interface(const struct image_core *core);

/* So many instructions in one entry into the module are an endless loop. */
#define IMAGE_DEFAULT_LIMIT UINT64_C(200000000)

void image_core_set_limit(struct image_core *core, uint64_t instructions);

/* Instructions interpreted so far, on all LPs. A restore does not turn it back. */
uint64_t image_core_instructions(const struct image_core *core);

#endif
