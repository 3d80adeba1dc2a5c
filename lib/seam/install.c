/* The work of SEAMLDR.INSTALL: check a package, clear the SEAM range, and load the module. */
#include <stdlib.h>
#include <tdxsim/abi/seamldr.h>

#include "abi/status.h"
#include "cpu/insn.h"
#include "cpu/mca.h"
#include "seam/load.h"
#include "seam/package.h"
#include "seam/seamldr.h"

#define SVN_MINOR    BITS(7, 0)
#define SVN_MAJOR    BITS(15, 8)
#define FMS_STEPPING BITS(3, 0)

#define STEP(step)                                                                                 \
    do {                                                                                           \
        uint64_t step_status = (step);                                                             \
        if (step_status != TDX_SUCCESS)                                                            \
            return step_status;                                                                    \
    } while (0)

struct handoff_header {
    uint8_t valid;
    uint8_t reserved;
    uint16_t version;
    uint32_t size; /* Of what follows. */
};

struct installation {
    struct seamldr_call *call;
    struct tdxsim_seamldr_params params;
    struct sigstruct sigstruct;
    struct seam_module module;
    const struct seam_core *core;
    uint8_t *pages;
    bool update;
    uint64_t kept_bytes; /* Of handoff data. */
};

static uint64_t survive(struct seamldr_call *call, enum mktme_result result)
{
    call->failure = mca_check(call->lp, result);
    return call->failure == TDXSIM_OK ? TDX_SUCCESS : PSEAMLDR_EUNSPECERR;
}

static uint64_t get(struct seamldr_call *call, uint64_t hpa, void *into, size_t size)
{
    return survive(call, mktme_read(&call->lp->port, hpa, into, size));
}

static uint64_t read_params(struct installation *job, uint64_t hpa)
{
    static const uint8_t zeros[sizeof(job->params.reserved)];
    struct tdxsim_seamldr_params *params = &job->params;
    struct seamldr_call *call = job->call;

    STEP(seamldr_check_buffer(call, hpa, sizeof(*params)));
    STEP(get(call, hpa, params, sizeof(*params)));
    job->update = params->scenario == TDXSIM_SEAMLDR_UPDATE;
    if (params->version != 0 || params->scenario > TDXSIM_SEAMLDR_UPDATE ||
        memcmp(params->reserved, zeros, sizeof(zeros)) != 0)
        return seamldr_refuse(call, PSEAMLDR_EBADPARAM,
                              "SEAMLDR_PARAMS has a bad version, scenario or reserved byte", 0, 0);
    if (params->num_module_pages == 0 || params->num_module_pages > TDXSIM_SEAMLDR_MAX_PAGES)
        return seamldr_refuse(call, PSEAMLDR_EBADPARAM, "a module has 1 to {d} pages, not {d}",
                              TDXSIM_SEAMLDR_MAX_PAGES, params->num_module_pages);
    for (size_t i = 0; i < params->num_module_pages; i++)
        STEP(seamldr_check_buffer(call, params->module_pages[i], PAGE_BYTES));
    STEP(seamldr_check_buffer(call, params->sigstruct_pa, PAGE_BYTES));
    if (job->update && !call->loader->had_module)
        return seamldr_refuse(call, PSEAMLDR_EBADPARAM, "there is no module to update", 0, 0);
    return TDX_SUCCESS;
}

static uint64_t check_svn(const struct installation *job)
{
    struct seamldr_call *call = job->call;
    const struct seam_state *state = &call->seam->state;
    uint16_t old = state->core ? state->seamdb[state->seamdb_last].svn : 0;
    uint16_t svn = job->sigstruct.svn;
    bool other_major = (old ^ svn) & SVN_MAJOR;
    bool older = (svn & SVN_MINOR) < (old & SVN_MINOR);

    if (!(svn & SVN_MAJOR) || (job->update && other_major))
        return seamldr_refuse(call, PSEAMLDR_EUNSUPPORTED,
                              "the major part of SVN {x} cannot follow that of {x}", svn, old);
    if (job->update && older)
        return seamldr_refuse(call, PSEAMLDR_EBADSIG,
                              "an update cannot go from SVN {x} down to {x}", old, svn);
    if (call->loader->dirty_packages && (other_major || older))
        return seamldr_refuse(call, PSEAMLDR_ECLEANUPREQ,
                              "SEAMLDR.CLEANUP must come between SVN {x} and SVN {x}", old, svn);
    return TDX_SUCCESS;
}

/* DEPARTURE: a simulated package that lists no CPUs runs on any. */
static bool runs_on(const struct sigstruct *sigstruct, uint32_t fms)
{
    for (uint32_t i = 0; i < sigstruct->cpu_count; i++) {
        if (((sigstruct->cpus[i] ^ fms) & ~FMS_STEPPING) == 0)
            return true;
    }
    return sigstruct->cpu_count == 0;
}

static uint64_t read_sigstruct(struct installation *job)
{
    struct seamldr_call *call = job->call;
    struct sigstruct *sigstruct = &job->sigstruct;
    uint32_t fms = call->seam->state.sysinfo.package_fms[0];

    STEP(get(call, job->params.sigstruct_pa, sigstruct, sizeof(*sigstruct)));
    if (!sigstruct_is_well_formed(sigstruct))
        return seamldr_refuse(call, PSEAMLDR_EBADSIG,
                              "SEAM_SIGSTRUCT is malformed, or not that of a simulated package", 0,
                              0);
    STEP(check_svn(job));
    if (!runs_on(sigstruct, fms))
        return seamldr_refuse(call, PSEAMLDR_EUNSUPCPU, "the module does not list CPU {x}", fms, 0);
    if (!sigstruct_is_signed(sigstruct))
        return seamldr_refuse(call, PSEAMLDR_EBADSIG, "SEAM_SIGSTRUCT changed after it was signed",
                              0, 0);
    job->module = (struct seam_module){
        .image_size = job->params.num_module_pages * PAGE_BYTES,
        .svn = sigstruct->svn,
        .module_hv = sigstruct->module_hv,
        .min_update_hv = sigstruct->min_update_hv,
        .handoff_pages = sigstruct->handoff_pages,
        .no_downgrade = sigstruct->no_downgrade,
    };
    return TDX_SUCCESS;
}

static uint64_t read_pages(struct installation *job)
{
    struct seamldr_call *call = job->call;
    struct seam *seam = call->seam;

    job->module.image = job->pages = malloc(job->module.image_size);
    if (!job->pages) {
        call->failure = lp_refuse(call->lp, TDXSIM_E_MEMORY, "out of memory for the module");
        return PSEAMLDR_ENOMEM;
    }
    for (size_t i = 0; i < job->params.num_module_pages; i++)
        STEP(get(call, job->params.module_pages[i], job->pages + i * PAGE_BYTES, PAGE_BYTES));
    job->core = package_is_builtin(job->pages) ? seam->builtin_core : seam->image_core;
    if (job->core && !load_fits(seam, job->core, &job->module))
        return seamldr_refuse(call, PSEAMLDR_ENOMEM, "the module does not fit the SEAM range", 0,
                              0);
    return TDX_SUCCESS;
}

static uint64_t check_handoff(struct installation *job)
{
    struct seamldr_call *call = job->call;
    const struct seam_state *state = &call->seam->state;
    uint64_t room = min_u64(state->sysinfo.handoff_pages, job->module.handoff_pages) + 1;
    struct handoff_header header;

    if (seamldr_updates_left(call->seam) == 0)
        return seamldr_refuse(call, PSEAMLDR_EBADCALL, "SEAMDB is full: no updates remain", 0, 0);
    STEP(get(call, call->seam->handoff_hpa, &header, sizeof(header)));
    job->kept_bytes = sizeof(header) + header.size;
    if (!header.valid || job->kept_bytes > room * PAGE_BYTES)
        return seamldr_refuse(call, PSEAMLDR_EBADHANDOFF,
                              "there is no handoff data that fits: TDH.SYS.SHUTDOWN comes first", 0,
                              0);
    if (header.version < job->module.min_update_hv || header.version > job->module.module_hv)
        return seamldr_refuse(call, PSEAMLDR_EBADHANDOFF,
                              "the new module does not take handoff version {d}", header.version,
                              0);
    return TDX_SUCCESS;
}

static bool matches_hash(const struct installation *job)
{
    uint8_t digest[HW_SHA384_SIZE];

    hw_sha384(job->pages, job->module.image_size, digest);
    return memcmp(digest, job->sigstruct.mrseam, sizeof(digest)) == 0;
}

static uint64_t clear(struct seamldr_call *call, uint64_t start, uint64_t end)
{
    struct mktme_port *port = &call->lp->port;

    port->past_fence = true;
    enum mktme_result result = mktme_fill(port, start, end - start, 0, 0);
    port->past_fence = false;
    return survive(call, result);
}

/* As on hardware, the pages are measured only once the old module is past saving. */
static uint64_t replace_module(struct installation *job)
{
    struct seamldr_call *call = job->call;
    struct seam *seam = call->seam;
    enum tdxsim_result result;

    call->unrecoverable = true;
    if (!job->update)
        seam->state.seamdb_last = 0;
    STEP(clear(call, seam->machine->seamrr.base, seam->handoff_hpa));
    STEP(clear(call, seam->handoff_hpa + job->kept_bytes, load_limit(seam)));
    if (!matches_hash(job))
        return seamldr_refuse(call, PSEAMLDR_EBADHASH,
                              "the module's pages do not match the hash in SEAM_SIGSTRUCT", 0, 0);
    result = load_module(seam, job->core, &job->module, NULL);
    if (result == TDXSIM_E_MEMORY || result == TDXSIM_E_LIMIT)
        return seamldr_refuse(call, PSEAMLDR_ENOMEM, "the module does not fit the SEAM range", 0,
                              0);
    if (result != TDXSIM_OK)
        return seamldr_refuse(call, PSEAMLDR_EBADPARAM,
                              "the pages are not a module that this build can run", 0, 0);
    return TDX_SUCCESS;
}

static uint64_t run(struct installation *job, uint64_t params_hpa)
{
    struct seamldr_call *call = job->call;

    STEP(read_params(job, params_hpa));
    STEP(read_sigstruct(job));
    if (call->lp->conditions.no_entropy)
        return seamldr_refuse(call, PSEAMLDR_ENOENTROPY, "RDRAND failed", 0, 0);
    if (call->seam->handoff_hpa >= load_limit(call->seam))
        return seamldr_refuse(call, PSEAMLDR_ENOMEM, "the SEAM range has no room for a module", 0,
                              0);
    STEP(read_pages(job));
    if (job->update)
        STEP(check_handoff(job));
    /* DEPARTURE: the two kinds of core lay out TDs differently, so neither can take the other's. */
    if (job->update && job->core != call->seam->state.core && matches_hash(job))
        return seamldr_refuse(call, PSEAMLDR_EBADHANDOFF,
                              "an update cannot switch between the built-in module and an image", 0,
                              0);
    return replace_module(job);
}

uint64_t seamldr_install_package(struct seamldr_call *call, uint64_t params_hpa)
{
    struct installation job = {.call = call};
    uint64_t status = run(&job, params_hpa);

    free(job.pages);
    return status;
}
