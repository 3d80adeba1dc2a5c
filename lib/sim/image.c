/* Module images in the API, and the image core of a platform. */
#include "sim/image.h"

#include <stdlib.h>

#include "seam/image/image.h"
#include "sim/file.h"
#include "sim/platform.h"

struct tdxsim_image {
    _Atomic size_t users; /* Whoever opened it, and each platform. */
    struct image *module;
    char path[];
};

const char *sim_image_path(const struct tdxsim_image *image)
{
    return image->path;
}

struct tdxsim_image *sim_image_share(struct tdxsim_image *image)
{
    if (image)
        image->users++;
    return image;
}

#if TDXSIM_HAVE_ZYDIS

#define MAX_MODULE_BYTES (64 * MIB)

static enum tdxsim_result read_module(const char *path, struct image **module,
                                      struct tdxsim_error *error)
{
    uint8_t *bytes;
    size_t size;

    PASS(file_read(path, "module image", MAX_MODULE_BYTES, &bytes, &size, error));

    enum tdxsim_result result = image_open(bytes, size, module, error);

    free(bytes);
    return result == TDXSIM_OK ? result : error_prefix(error, "%s", path);
}

void tdxsim_image_close(struct tdxsim_image *image)
{
    if (!image || --image->users > 0)
        return;
    image_close(image->module);
    free(image);
}

enum tdxsim_result tdxsim_image_coverage(const struct tdxsim_image *image,
                                         struct tdxsim_coverage *coverage,
                                         tdxsim_coverage_visitor *visit, void *arg,
                                         struct tdxsim_error *error)
{
    if (!image || !coverage)
        return error_null_argument(error, __func__);
    return image_coverage(image->module, coverage, visit, arg) ? TDXSIM_OK
                                                               : error_out_of_memory(error);
}

uint64_t tdxsim_interpreted_instructions(struct tdxsim *sim)
{
    return sim ? image_core_instructions(sim->image_core) : 0;
}

/* Even a platform without an image has the core, since P-SEAMLDR may be given one. */
static enum tdxsim_result create_core(struct tdxsim *sim, struct seam_options *options,
                                      struct tdxsim_error *error)
{
    const struct tdxsim_image *image = sim->config.image;

    sim->image_core = image_core_create(image ? image->module : NULL);
    if (!sim->image_core)
        return error_out_of_memory(error);
    options->image_core = image_core_interface(sim->image_core);
    if (image)
        options->module = image_module(image->module);
    return TDXSIM_OK;
}

void sim_image_close(struct tdxsim *sim)
{
    image_core_destroy(sim->image_core);
    tdxsim_image_close(sim->config.image);
}

bool sim_runs_image(const struct tdxsim *sim)
{
    return seam_current_core(machine_lp(sim->machine, 0)) == image_core_interface(sim->image_core);
}

#else

static enum tdxsim_result read_module(const char *path, struct image **module,
                                      struct tdxsim_error *error)
{
    *module = NULL;
    return error_set(error, TDXSIM_E_UNSUPPORTED,
                     "%s: this libtdxsim was built without Zydis, so it cannot run a module image",
                     path);
}

void tdxsim_image_close(struct tdxsim_image *image)
{
    (void)image;
}

/* No image can have been opened. */
enum tdxsim_result tdxsim_image_coverage(const struct tdxsim_image *image,
                                         struct tdxsim_coverage *coverage,
                                         tdxsim_coverage_visitor *visit, void *arg,
                                         struct tdxsim_error *error)
{
    (void)image, (void)coverage, (void)visit, (void)arg;
    return error_null_argument(error, __func__);
}

uint64_t tdxsim_interpreted_instructions(struct tdxsim *sim)
{
    (void)sim;
    return 0;
}

static enum tdxsim_result create_core(struct tdxsim *sim, struct seam_options *options,
                                      struct tdxsim_error *error)
{
    (void)sim, (void)options, (void)error;
    return TDXSIM_OK;
}

void sim_image_close(struct tdxsim *sim)
{
    (void)sim;
}

bool sim_runs_image(const struct tdxsim *sim)
{
    (void)sim;
    return false;
}

#endif

enum tdxsim_result tdxsim_image_open(const char *path, struct tdxsim_image **image,
                                     struct tdxsim_error *error)
{
    struct tdxsim_error unwanted;

    error = error ? error : &unwanted;
    if (image)
        *image = NULL;
    if (!path || !image)
        return error_null_argument(error, __func__);

    size_t path_size = strlen(path) + 1;
    struct tdxsim_image *opened = malloc(sizeof(*opened) + path_size);

    if (!opened)
        return error_out_of_memory(error);
    atomic_init(&opened->users, 1);
    memcpy(opened->path, path, path_size);

    enum tdxsim_result result = read_module(path, &opened->module, error);

    if (result == TDXSIM_OK)
        *image = opened;
    else
        free(opened);
    return result;
}

enum tdxsim_result sim_image_open(struct tdxsim *sim, struct seam_options *options,
                                  struct tdxsim_error *error)
{
    if (!sim->config.image && sim->config.module)
        PASS(tdxsim_image_open(sim->config.module, &sim->config.image, error));
    return create_core(sim, options, error);
}
