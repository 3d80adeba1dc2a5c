#include "sim/image.h"

#include <stdlib.h>

#include "seam/image/image.h"
#include "sim/file.h"
#include "sim/platform.h"

#if TDXSIM_HAVE_ZYDIS

#define MAX_MODULE_BYTES (64 * MIB)

enum tdxsim_result sim_image_open(struct tdxsim *sim, struct seam_options *options,
                                  struct tdxsim_error *error)
{
    const char *path = sim->config.module;

    if (path) {
        uint8_t *bytes;
        size_t size;

        PASS(file_read(path, "module image", MAX_MODULE_BYTES, &bytes, &size, error));
        enum tdxsim_result result = image_open(bytes, size, &sim->image, error);
        free(bytes);
        if (result != TDXSIM_OK)
            return error_prefix(error, "%s", path);
        options->module = image_module(sim->image);
    }

    /* Even without an image, since P-SEAMLDR may be given one. */
    sim->image_core = image_core_create(sim->image);
    if (!sim->image_core)
        return error_out_of_memory(error);
    options->image_core = image_core_interface(sim->image_core);
    return TDXSIM_OK;
}

void sim_image_close(struct tdxsim *sim)
{
    image_core_destroy(sim->image_core);
    image_close(sim->image);
}

#else

enum tdxsim_result sim_image_open(struct tdxsim *sim, struct seam_options *options,
                                  struct tdxsim_error *error)
{
    options->image_core = NULL;
    if (sim->config.module)
        return error_set(
            error, TDXSIM_E_UNSUPPORTED,
            "%s: this libtdxsim was built without Zydis, so it cannot run a module image",
            sim->config.module);
    return TDXSIM_OK;
}

void sim_image_close(struct tdxsim *sim)
{
    (void)sim;
}

#endif
