/* The layout of the SEAM range: SYSINFO, transfer VMCSs, handoff data, then the core's own. */
#include "seam/load.h"

#include <inttypes.h>

#include "seam/seamops.h"

static uint64_t global_hpa(const struct seam *seam, const struct seam_module *module)
{
    return seam->handoff_hpa + (module->handoff_pages + UINT64_C(1)) * PAGE_BYTES;
}

static uint64_t local_offset(const struct seam_core *core, unsigned lp_index)
{
    return (core->global_pages + (uint64_t)lp_index * core->local_pages) * PAGE_BYTES;
}

bool load_fits(const struct seam *seam, const struct seam_core *core,
               const struct seam_module *module)
{
    return global_hpa(seam, module) + local_offset(core, seam->machine->lp_count) <=
           load_limit(seam);
}

void seam_link_contexts(struct seam *seam)
{
    const struct seam_state *state = &seam->state;

    for (unsigned i = 0; i < seam->machine->lp_count; i++) {
        seam->lps[i].context = (struct hw_context){
            .gprs = &seam->machine->lps[i].state.gprs,
            .sysinfo = &state->sysinfo,
            .global_hpa = state->global_hpa,
            .local_hpa = state->global_hpa + local_offset(state->core, i),
            .handoff_hpa = seam->handoff_hpa,
            .lp_index = i,
        };
    }
}

static void insert_in_seamdb(struct seam *seam, const struct seam_module *module)
{
    struct seam_state *state = &seam->state;
    struct seamdb_entry *entry = &state->seamdb[++state->seamdb_last];

    entry->svn = module->svn;
    hw_sha384(module->image, module->image_size, entry->mrseam);
    seamops_derive_key(seam, "SEAMDB nonce", &state->module_epoch, sizeof(state->module_epoch),
                       (uint8_t *)entry->nonce);
}

static enum tdxsim_result run_load_hook(struct seam *seam, const struct seam_core *core,
                                        const struct seam_module *module,
                                        struct tdxsim_error *error)
{
    uint64_t start = global_hpa(seam, module);
    const struct seam_load load = {
        .machine = seam->machine,
        .sysinfo = &seam->state.sysinfo,
        .image = module->image,
        .image_size = module->image_size,
        .sysinfo_hpa = seam->machine->seamrr.base,
        .handoff_hpa = seam->handoff_hpa,
        .free = {start, load_limit(seam) - start},
    };
    struct tdxsim_error ignored;

    return core->load ? core->load(core, &load, error ? error : &ignored) : TDXSIM_OK;
}

enum tdxsim_result load_module(struct seam *seam, const struct seam_core *core,
                               const struct seam_module *module, struct tdxsim_error *error)
{
    struct seam_state *state = &seam->state;
    enum tdxsim_result result;

    if (!core)
        return machine_error(error, TDXSIM_E_UNSUPPORTED, "no core can run that kind of module");
    if (!load_fits(seam, core, module))
        return machine_error(error, TDXSIM_E_FORMAT,
                             "the SEAM range of 0x%" PRIx64 " bytes is too small for the module, "
                             "its LPs and a page for each x2APIC ID",
                             seam->machine->seamrr.size);
    state->sysinfo.module_hv = module->module_hv;
    state->sysinfo.min_update_hv = module->min_update_hv;
    state->sysinfo.no_downgrade = module->no_downgrade;
    state->sysinfo.handoff_pages = module->handoff_pages;
    result = run_load_hook(seam, core, module, error);
    if (result != TDXSIM_OK)
        return result;

    state->core = core;
    state->global_hpa = global_hpa(seam, module);
    state->module_epoch++;
    state->loader.dirty_packages = BIT(seam->machine->package_count) - 1;
    seam_link_contexts(seam);
    insert_in_seamdb(seam, module);
    state->module_ready = true;
    return TDXSIM_OK;
}
