/* Creating and destroying a platform. */
#include "sim/platform.h"

#include <stdlib.h>
#include <string.h>

#include "cpu/host.h"
#include "module/module.h"
#include "sim/caller.h"
#include "sim/check/check.h"
#include "sim/fault.h"
#include "sim/hold.h"
#include "sim/image.h"
#include "sim/sized.h"
#include "sim/trace/record.h"

#define KNOWN_FLAGS      (TDXSIM_BUILTIN_CORE * 2U - 1)
#define KNOWN_EXTENSIONS (TDXSIM_EXT_PRIVATE_MMIO * 2U - 1)

static const char *from_environment(const struct tdxsim_config *config, const char *variable)
{
    const char *value = config->flags & TDXSIM_IGNORE_ENVIRONMENT ? NULL : secure_getenv(variable);

    return value && *value ? value : NULL;
}

const char *sim_module_path(const struct tdxsim_config *config)
{
    if (config->image)
        return sim_image_path(config->image);
    if (config->module || (config->flags & TDXSIM_BUILTIN_CORE))
        return config->module;
    return from_environment(config, "TDXSIM_MODULE");
}

static enum tdxsim_result check_config(const struct tdxsim_config *config,
                                       struct tdxsim_error *error)
{
    if (config->flags & ~KNOWN_FLAGS)
        return error_set(error, TDXSIM_E_UNSUPPORTED, "unknown configuration flags 0x%x",
                         config->flags & ~KNOWN_FLAGS);
    if (config->extensions & ~KNOWN_EXTENSIONS)
        return error_set(error, TDXSIM_E_UNSUPPORTED, "unknown extensions 0x%x",
                         config->extensions & ~KNOWN_EXTENSIONS);
    if (config->integrity > TDXSIM_INTEGRITY_LOGICAL)
        return error_set(error, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_integrity",
                         config->integrity);
    if (config->module && config->image)
        return error_set(error, TDXSIM_E_ARGUMENT,
                         "the configuration has both a module's path and an opened image");
    if (config->extensions && sim_module_path(config))
        return error_set(error, TDXSIM_E_UNSUPPORTED,
                         "extensions belong to the built-in core, but %s was asked for",
                         sim_module_path(config));
    return TDXSIM_OK;
}

static enum tdxsim_result boot(struct tdxsim *sim, struct tdxsim_error *error)
{
    const struct tdxsim_config *config = &sim->config;
    struct seam_options options = {
        .machine = {config->seed, config->flags & TDXSIM_EAGER_ENCRYPTION,
                    config->flags & TDXSIM_DIRTY_LINES},
        .extensions = config->extensions,
        .no_module = config->flags & TDXSIM_NO_MODULE,
        .module = SEAM_DEFAULT_MODULE,
        .builtin_core = &module_core,
    };

    if (config->integrity)
        sim->profile.cpu.logical_integrity = config->integrity == TDXSIM_INTEGRITY_LOGICAL;
    PASS(sim_image_open(sim, &options, error));
    if (seam_create(&sim->profile.cpu, &options, &sim->seam, error) != TDXSIM_OK)
        return error_prefix(error, "%s", sim->profile.origin);
    sim->machine = seam_machine(sim->seam);

    size_t size = sim->machine->lp_count * sizeof(*sim->lps);
    sim->lps = aligned_alloc(alignof(struct sim_lp), size);
    if (!sim->lps)
        return error_out_of_memory(error);
    memset(sim->lps, 0, size);
    sim->lp_count = sim->machine->lp_count;

    for (unsigned lp = 0; (config->flags & TDXSIM_VMX_OFF) && lp < sim->lp_count; lp++)
        host_vmxoff(machine_lp(sim->machine, lp));
    return TDXSIM_OK;
}

static enum tdxsim_result set_up(struct tdxsim *sim, const struct tdxsim_config *config,
                                 struct tdxsim_error *error)
{
    const char *module = sim_module_path(config);
    const char *trace = config->trace ? config->trace : from_environment(config, "TDXSIM_TRACE");

    sim->config = (struct tdxsim_config){
        .flags = config->flags,
        .seed = config->seed,
        .module = module ? strdup(module) : NULL,
        .integrity = config->integrity,
        .extensions = config->extensions,
        .image = sim_image_share(config->image),
    };
    if (module && !sim->config.module)
        return error_out_of_memory(error);
    PASS(check_config(config, error));
    PASS(boot(sim, error));
    PASS(check_start_as_asked(sim, from_environment(config, "TDXSIM_CHECK"),
                              from_environment(config, "TDXSIM_CHECK_LOG"), error));
    return trace ? record_start(sim, trace, error) : TDXSIM_OK;
}

enum tdxsim_result sim_create(const struct tdxsim_config *config, struct profile *profile,
                              struct tdxsim **sim, struct tdxsim_error *error)
{
    *sim = calloc(1, sizeof(**sim));
    if (!*sim) {
        profile_free(profile);
        return error_out_of_memory(error);
    }
    (*sim)->profile = *profile;
    *profile = (struct profile){0};
    pthread_mutex_init(&(*sim)->roster.mutex, NULL);
    pthread_mutex_init(&(*sim)->watch_mutex, NULL);

    enum tdxsim_result result = set_up(*sim, config, error);
    if (result != TDXSIM_OK) {
        tdxsim_destroy(*sim);
        *sim = NULL;
    }
    return result;
}

enum tdxsim_result tdxsim_create(const struct tdxsim_config *config, struct tdxsim **sim,
                                 struct tdxsim_error *error)
{
    struct tdxsim_error unwanted;
    struct tdxsim_config own;
    struct profile profile = {0};

    error = error ? error : &unwanted;
    if (!sim)
        return error_null_argument(error, __func__);
    *sim = NULL;
    PASS(sized_read(error, &own, sizeof(own), config, "tdxsim_config"));

    enum tdxsim_result result =
        profile_add_named(&profile, own.profile ? own.profile : DEFAULT_PROFILE, error);
    if (result == TDXSIM_OK && own.profile_json)
        result = profile_add_text(&profile, own.profile_json, strlen(own.profile_json),
                                  "profile_json", error);
    if (result == TDXSIM_OK)
        return sim_create(&own, &profile, sim, error);
    profile_free(&profile);
    return result;
}

void tdxsim_destroy(struct tdxsim *sim)
{
    if (!sim)
        return;
    holds_finish(sim);
    for (unsigned slot = WATCHER_SLOTS; slot-- > 0;)
        sim_watch(sim, slot, NULL);
    snapshots_free(sim);
    roster_clear(&sim->roster);
    faults_free(sim->faults);
    callers_free(sim);
    if (sim->seam)
        seam_destroy(sim->seam);
    sim_image_close(sim);
    profile_free(&sim->profile);
    pthread_mutex_destroy(&sim->roster.mutex);
    pthread_mutex_destroy(&sim->watch_mutex);
    free((void *)sim->config.module);
    free(sim->lps);
    free(sim);
}

enum tdxsim_result tdxsim_platform_info(struct tdxsim *sim, struct tdxsim_platform_info *info)
{
    NEED(sim, sim && info);

    const struct machine *machine = sim->machine;
    const struct tdxsim_platform_info found = {
        .lp_count = machine->lp_count,
        .package_count = machine->package_count,
        .integrity = machine->profile.logical_integrity ? TDXSIM_INTEGRITY_LOGICAL
                                                        : TDXSIM_INTEGRITY_CRYPTOGRAPHIC,
        .extensions = sim->config.extensions,
        .keyid_shift = machine->keyid_shift,
        .first_private_keyid = machine->first_private_keyid,
        .private_keyid_count = machine->keyid_count - machine->first_private_keyid,
        .ram_count = machine->profile.ram_count,
        .cmr_count = machine->profile.cmr_count,
        .ram = machine->profile.ram,
        .cmrs = machine->profile.cmrs,
        .profile = sim->profile.name,
        .module = sim->config.module,
    };
    return sim_sized_write(sim, info, &found, sizeof(found), "tdxsim_platform_info");
}

enum tdxsim_result tdxsim_lp_info(struct tdxsim *sim, unsigned lp, struct tdxsim_lp_info *info)
{
    NEED(sim, sim && info);
    PASS(sim_check_lp(sim, lp));

    const struct tdxsim_lp_info found = {
        .package = sim->machine->profile.lps[lp].package,
        .x2apic_id = sim->machine->profile.lps[lp].x2apic_id,
        .in_guest = sim_lp_in_guest(&sim->lps[lp]),
    };
    return sim_sized_write(sim, info, &found, sizeof(found), "tdxsim_lp_info");
}
