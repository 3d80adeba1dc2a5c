/* A platform's life: boot, snapshots and the end. */
#include "seam/seam.h"

#include <stdlib.h>

#include "seam/load.h"
#include "seam/seamops.h"
#include "seam/state.h"

struct seam_snapshot {
    struct machine_snapshot *machine;
    struct seam_state state;
};

static enum tdxsim_result out_of_memory(struct tdxsim_error *error)
{
    return machine_error(error, TDXSIM_E_MEMORY, "out of memory");
}

static enum tdxsim_result attach_lps(struct seam *seam, struct tdxsim_error *error)
{
    struct machine *machine = seam->machine;
    size_t size = machine->lp_count * sizeof(*seam->lps);

    seam->lps = aligned_alloc(alignof(struct seam_lp), size);
    if (!seam->lps)
        return out_of_memory(error);
    memset(seam->lps, 0, size);
    machine->seam = seam;
    for (unsigned i = 0; i < machine->lp_count; i++) {
        machine->lps[i].seam = &seam->lps[i];
        seam->handoff_hpa =
            max_u64(seam->handoff_hpa, machine->lps[i].transfer_vmcs_hpa + PAGE_BYTES);
    }

    /* DEPARTURE: on hardware a stray pointer lets a module overwrite its own data. */
    const uint64_t end = max_u64(machine->seamrr.base + machine->seamrr.size, seam->handoff_hpa);
    for (unsigned i = 0; i < machine->lp_count; i++)
        machine->lps[i].port.fence =
            (struct tdxsim_range){seam->handoff_hpa, end - seam->handoff_hpa};
    return TDXSIM_OK;
}

/* What firmware does with the package that it carries. */
static enum tdxsim_result boot_module(struct seam *seam, const struct seam_module *module,
                                      struct tdxsim_error *error)
{
    struct seam_module packed = *module;
    uint8_t sigstruct[SEAM_SIGSTRUCT_BYTES];
    uint8_t *pages;
    enum tdxsim_result result;

    if (module->image && module->image_size > seam->machine->seamrr.size)
        return machine_error(error, TDXSIM_E_LIMIT, "the module is larger than the SEAM range");
    pages = malloc(seam_package_size(module));
    if (!pages)
        return out_of_memory(error);
    seam_package_build(module, sigstruct, pages);
    packed.image = pages;
    packed.image_size = seam_package_size(module);
    result =
        load_module(seam, module->image ? seam->image_core : seam->builtin_core, &packed, error);
    free(pages);
    return result;
}

enum tdxsim_result seam_create(const struct cpu_profile *profile,
                               const struct seam_options *options, struct seam **seam,
                               struct tdxsim_error *error)
{
    struct seam *made = calloc(1, sizeof(*made));
    enum tdxsim_result result;

    if (!made)
        return out_of_memory(error);
    made->builtin_core = options->builtin_core;
    made->image_core = options->image_core;
    made->state.sysinfo.extensions = options->extensions;
    atomic_flag_clear(&made->loader_busy);

    result = machine_create(profile, &options->machine, &made->machine, error);
    if (result == TDXSIM_OK) {
        seamops_burn_fuses(made->machine->seed, made->secret);
        result = attach_lps(made, error);
    }
    if (result == TDXSIM_OK)
        result = seam_mcheck(made, error);
    if (result == TDXSIM_OK && !options->no_module && made->machine->seamrr.size)
        result = boot_module(made, &options->module, error);
    if (result != TDXSIM_OK) {
        seam_destroy(made);
        return result;
    }
    *seam = made;
    return TDXSIM_OK;
}

void seam_destroy(struct seam *seam)
{
    if (!seam)
        return;
    for (unsigned i = 0; seam->lps && i < seam->machine->lp_count; i++)
        gcm_unit_destroy(seam->lps[i].gcm);
    machine_destroy(seam->machine);
    free(seam->lps);
    free(seam);
}

struct machine *seam_machine(const struct seam *seam)
{
    return seam->machine;
}

void seam_shut_down(struct seam *seam)
{
    seam->state.shut_down = true;
}

bool seam_is_shut_down(const struct seam *seam)
{
    return seam->state.shut_down;
}

void seam_unload(struct seam *seam)
{
    seam->state.module_ready = false;
}

static void copy_state(struct seam_state *to, const struct seam_state *from)
{
    memcpy(to, from,
           offsetof(struct seam_state, seamdb) + (from->seamdb_last + 1) * sizeof(from->seamdb[0]));
}

struct seam_snapshot *seam_snapshot_take(struct seam *seam)
{
    struct seam_snapshot *snapshot = malloc(sizeof(*snapshot));

    if (!snapshot)
        return NULL;
    snapshot->machine = machine_snapshot_take(seam->machine);
    if (!snapshot->machine) {
        free(snapshot);
        return NULL;
    }
    copy_state(&snapshot->state, &seam->state);
    return snapshot;
}

enum tdxsim_result seam_snapshot_restore(struct seam *seam, const struct seam_snapshot *snapshot)
{
    const struct seam_core *core = snapshot->state.core;
    bool moved = core != seam->state.core || snapshot->state.global_hpa != seam->state.global_hpa;
    enum tdxsim_result result = machine_snapshot_restore(seam->machine, snapshot->machine);

    if (result != TDXSIM_OK)
        return result;
    copy_state(&seam->state, &snapshot->state);
    if (core && moved)
        seam_link_contexts(seam);
    if (core && core->restored)
        core->restored(core);
    return TDXSIM_OK;
}

void seam_snapshot_free(struct seam_snapshot *snapshot)
{
    if (!snapshot)
        return;
    machine_snapshot_free(snapshot->machine);
    free(snapshot);
}
