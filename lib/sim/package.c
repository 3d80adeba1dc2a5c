/* Module packages for SEAMLDR.INSTALL. */
#include <stdlib.h>

#include <tdxsim/update.h>

#include "seam/image/image.h"
#include "sim/file.h"
#include "sim/platform.h"
#include "sim/sized.h"

#define MAX_MODULE_BYTES (TDXSIM_SEAMLDR_MAX_PAGES * PAGE_BYTES)

static enum tdxsim_result build(struct tdxsim *sim, const struct tdxsim_package_config *config,
                                struct seam_module module, struct tdxsim_package **package)
{
    module.svn = config->svn ? config->svn : TDXSIM_BOOT_SVN + 1;
    if (config->handoff_version)
        module.module_hv = config->handoff_version;
    if (config->min_handoff_version)
        module.min_update_hv = config->min_handoff_version;
    if (module.min_update_hv > module.module_hv)
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "a module that writes handoff version %u cannot need at least %u",
                        module.module_hv, module.min_update_hv);

    size_t size = seam_package_size(&module);
    *package = malloc(sizeof(**package) + SEAM_SIGSTRUCT_BYTES + size);
    if (!*package)
        return sim_out_of_memory(sim);

    uint8_t *sigstruct = (uint8_t *)(*package + 1);
    uint8_t *pages = sigstruct + SEAM_SIGSTRUCT_BYTES;
    seam_package_build(&module, sigstruct, pages);
    **package = (struct tdxsim_package){sigstruct, SEAM_SIGSTRUCT_BYTES, pages, size / PAGE_BYTES};
    return TDXSIM_OK;
}

static enum tdxsim_result build_from_image(struct tdxsim *sim,
                                           const struct tdxsim_package_config *config,
                                           const char *path, struct tdxsim_package **package)
{
#if TDXSIM_HAVE_ZYDIS
    struct tdxsim_error error;
    struct image *image = NULL;
    uint8_t *bytes;
    size_t size;

    if (file_read(path, "module image", MAX_MODULE_BYTES, &bytes, &size, &error) != TDXSIM_OK)
        return sim_fail(sim, error.code, "%s", error.message);

    enum tdxsim_result result = image_open(bytes, size, &image, &error);
    free(bytes);
    if (result != TDXSIM_OK)
        return sim_fail(sim, result, "%s: %s", path, error.message);
    result = build(sim, config, image_module(image), package);
    image_close(image);
    return result;
#else
    (void)config;
    (void)package;
    return sim_fail(sim, TDXSIM_E_UNSUPPORTED,
                    "%s: this libtdxsim was built without Zydis, so it cannot run a module image",
                    path);
#endif
}

enum tdxsim_result tdxsim_package_create(struct tdxsim *sim,
                                         const struct tdxsim_package_config *config,
                                         struct tdxsim_package **package)
{
    struct tdxsim_package_config want;

    NEED(sim, sim && package);
    *package = NULL;
    PASS(sim_sized_read(sim, &want, sizeof(want), config, "tdxsim_package_config"));
    if ((want.svn | want.handoff_version | want.min_handoff_version) > UINT16_MAX)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "an SVN or a handoff version has 16 bits");

    const char *path = want.module ? want.module : sim->config.module;
    return path ? build_from_image(sim, &want, path, package)
                : build(sim, &want, SEAM_DEFAULT_MODULE, package);
}

void tdxsim_package_free(struct tdxsim_package *package)
{
    free(package);
}
