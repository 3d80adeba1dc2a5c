/* P-SEAMLDR's leaves. Those that change anything must be called on every LP, one after another. */
#include "seam/seamldr.h"

#include <tdxsim/abi/constants.h>
#include <tdxsim/abi/report.h>
#include <tdxsim/abi/seamldr.h>

#include "abi/status.h"
#include "cpu/address.h"
#include "cpu/mca.h"
#include "cpu/msr.h"
#include "seam/load.h"

#define VENDOR_INTEL 0x8086
#define BOOT_LP      0 /* The one on which firmware launched the loader. */

uint64_t seamldr_check_buffer(struct seamldr_call *call, uint64_t hpa, uint64_t size)
{
    const struct machine *machine = call->seam->machine;

    if (is_aligned(hpa, size) && address_is_shared(machine, hpa) &&
        !address_in_seam_range(machine, hpa))
        return TDX_SUCCESS;
    return seamldr_refuse(call, PSEAMLDR_EBADPARAM,
                          "{x} is not an address in the host's memory that is aligned to {d}", hpa,
                          size);
}

static uint64_t put(struct seamldr_call *call, uint64_t hpa, const void *from, size_t size)
{
    uint64_t status = seamldr_check_buffer(call, hpa, size);

    if (status == TDX_SUCCESS)
        call->failure = mca_check(call->lp, mktme_write(&call->lp->port, hpa, from, size));
    return status;
}

static uint64_t info(struct seamldr_call *call, uint64_t hpa)
{
    const struct seam_state *state = &call->seam->state;
    struct tdxsim_tee_tcb_info tcb = {0};
    struct tdxsim_seamldr_info out = {
        .vendor_id = VENDOR_INTEL,
        .major_version = 1,
        .minor_version = 5,
        .acm_x2apic_id = call->seam->machine->lps[BOOT_LP].x2apic_id,
        .num_remaining_updates = seamldr_updates_left(call->seam),
        .seam_ready = state->module_ready,
        .p_seamldr_ready = true,
        .features0 = TDXSIM_SEAMLDR_FEATURE_CLEANUP,
    };

    if (state->core)
        seamops_describe(&state->seamdb[state->seamdb_last], &tcb);
    memcpy(out.seam_info, &tcb, sizeof(out.seam_info));
    return put(call, hpa, &out, sizeof(out));
}

static uint64_t seaminfo(struct seamldr_call *call, uint64_t hpa)
{
    const struct hw_sysinfo *sysinfo = &call->seam->state.sysinfo;
    struct tdxsim_seamldr_seaminfo out = {
        .num_lps = sysinfo->lp_count,
        .num_packages = sysinfo->package_count,
        .p_seamldr_base = load_limit(call->seam),
        .p_seamldr_size = SEAMLDR_RANGE_BYTES,
        .skip_smrr2_check = sysinfo->smrr2_not_supported,
        .without_integrity = sysinfo->tdx_without_integrity,
    };

    memcpy(out.package_fms, sysinfo->package_fms, sizeof(out.package_fms));
    memcpy(out.cmrs, sysinfo->cmrs, sizeof(out.cmrs));
    return put(call, hpa, &out, sizeof(out));
}

/* ---- The rendezvous ---- */

static bool has_arrived(const struct seamldr_call *call, unsigned index)
{
    return call->loader->arrived[index / 64] & BIT(index % 64);
}

/* Starts the flow or goes on with it. The first LP to come closes the module to all. */
static uint64_t join(struct seamldr_call *call, enum seamldr_flow flow)
{
    struct seamldr_state *loader = call->loader;

    if (loader->flow == SEAMLDR_IDLE) {
        loader->flow = flow;
        loader->had_module = atomic_exchange(&call->seam->state.module_ready, false);
    }
    if (loader->flow != flow)
        return seamldr_refuse(call, PSEAMLDR_EBADCALL,
                              "another leaf of P-SEAMLDR has begun, on {d} LPs so far",
                              loader->arrivals, 0);
    if (flow != SEAMLDR_SHUTTING_DOWN && has_arrived(call, call->lp->index))
        return seamldr_refuse(call, PSEAMLDR_EBADCALL,
                              "LP {d} has made this call already, and {d} others have not",
                              call->lp->index, call->seam->machine->lp_count - loader->arrivals);
    return TDX_SUCCESS;
}

/* Returns whether every LP has now come. */
static bool arrive(struct seamldr_call *call)
{
    unsigned index = call->lp->index;

    call->loader->arrivals += !has_arrived(call, index);
    call->loader->arrived[index / 64] |= BIT(index % 64);
    return call->loader->arrivals == call->seam->machine->lp_count;
}

static void end_flow(struct seamldr_state *loader)
{
    loader->flow = SEAMLDR_IDLE;
    loader->arrivals = 0;
    memset(loader->arrived, 0, sizeof(loader->arrived));
}

static uint64_t install(struct seamldr_call *call, uint64_t params_hpa)
{
    struct seam_state *state = &call->seam->state;
    uint64_t status = join(call, SEAMLDR_INSTALLING);

    if (status != TDX_SUCCESS || !arrive(call))
        return status;
    status = seamldr_install_package(call, params_hpa);
    if (status != TDX_SUCCESS && call->unrecoverable)
        state->core = NULL;
    else if (status != TDX_SUCCESS)
        state->module_ready = call->loader->had_module;
    end_flow(call->loader);
    return status;
}

static bool is_last_of_package(const struct seamldr_call *call)
{
    const struct machine *machine = call->seam->machine;

    for (unsigned i = 0; i < machine->lp_count; i++) {
        if (i != call->lp->index && machine->lps[i].package == call->lp->package &&
            !has_arrived(call, i))
            return false;
    }
    return true;
}

/* DEPARTURE: a pending interrupt does not break this off with PSEAMLDR_EINTERRUPT. */
static uint64_t scrub_package(struct seamldr_call *call)
{
    const struct machine *machine = call->seam->machine;
    uint64_t algorithms = field_get(msr_value(call->lp, MSR_TME_ACTIVATE), TME_ACTIVATE_ALGORITHMS);
    struct mktme_key_program program = {
        .control =
            field_set(MKTME_SET_KEY_RANDOM, MKTME_CONTROL_ALGORITHM, algorithms & -algorithms),
        .in_seam = true,
        .no_entropy = call->lp->conditions.no_entropy,
    };

    mktme_write_back(machine->mktme, call->lp->package, machine->first_private_keyid, UINT16_MAX);
    for (uint32_t keyid = machine->first_private_keyid; keyid < machine->keyid_count; keyid++) {
        program.keyid = keyid;
        if (mktme_pconfig(machine->mktme, call->lp->package, &program) != MKTME_PROG_SUCCESS)
            return seamldr_refuse(call, PSEAMLDR_ENOENTROPY, "KeyID {d} could not get a new key",
                                  keyid, 0);
    }
    call->loader->dirty_packages &= ~BIT(call->lp->package);
    return TDX_SUCCESS;
}

static uint64_t cleanup(struct seamldr_call *call)
{
    struct seam_state *state = &call->seam->state;
    uint64_t status;

    if (state->module_epoch == 0)
        return seamldr_refuse(call, PSEAMLDR_EBADCALL, "no module was ever installed", 0, 0);
    status = join(call, SEAMLDR_CLEANING);
    if (status == TDX_SUCCESS && (call->loader->dirty_packages & BIT(call->lp->package)) &&
        is_last_of_package(call))
        status = scrub_package(call);
    if (status == TDX_SUCCESS && arrive(call)) {
        state->core = NULL;
        state->seamdb_last = 0;
        end_flow(call->loader);
    }
    return status;
}

static uint64_t shut_loader_down(struct seamldr_call *call)
{
    uint64_t status;

    if (call->loader->flow == SEAMLDR_IDLE && call->loader->dirty_packages)
        return seamldr_refuse(call, PSEAMLDR_ECLEANUPREQ,
                              "a module has run, so SEAMLDR.CLEANUP comes first", 0, 0);
    status = join(call, SEAMLDR_SHUTTING_DOWN);
    if (status != TDX_SUCCESS || !arrive(call))
        return status;
    if (call->lp->index != BOOT_LP)
        return seamldr_refuse(call, PSEAMLDR_EBADCALL, "the last call must be on LP {d}", BOOT_LP,
                              0);
    call->loader->flow = SEAMLDR_GONE;
    return TDX_SUCCESS;
}

static uint64_t dispatch(struct seamldr_call *call, const struct tdxsim_regs *regs)
{
    switch (regs->rax) {
    case TDXSIM_SEAMLDR_INFO:
        return info(call, regs->rcx);
    case TDXSIM_SEAMLDR_INSTALL:
        return install(call, regs->rcx);
    case TDXSIM_SEAMLDR_SHUTDOWN:
        return shut_loader_down(call);
    case TDXSIM_SEAMLDR_SEAMINFO:
        return seaminfo(call, regs->rcx);
    case TDXSIM_SEAMLDR_CLEANUP:
        return cleanup(call);
    default:
        return seamldr_refuse(call, PSEAMLDR_EBADPARAM, "P-SEAMLDR has no leaf {x}", regs->rax, 0);
    }
}

static enum tdxsim_result serve(struct seamldr_call *call, struct tdxsim_regs *regs)
{
    uint64_t status;

    if (call->loader->flow == SEAMLDR_GONE)
        return lp_explain(call->lp, TDXSIM_VMFAIL_INVALID, "P-SEAMLDR has shut down", 0, 0);
    status = dispatch(call, regs);
    /* SEAMRET from the loader, unlike that from the module, does not bring the host's VMCS back. */
    call->lp->state.host_vmcs_hpa = VMCS_NONE;
    if (call->failure != TDXSIM_OK)
        return call->failure;
    if (regs->rax == TDXSIM_SEAMLDR_INSTALL)
        regs->rdx = status != TDX_SUCCESS && call->unrecoverable;
    regs->rax = status;
    return TDXSIM_OK;
}

enum tdxsim_result seamldr_call(struct lp *lp, struct tdxsim_regs *regs)
{
    struct seam *seam = lp->machine->seam;
    struct seamldr_call call = {lp, seam, &seam->state.loader};
    enum tdxsim_result result;

    if (atomic_flag_test_and_set(&seam->loader_busy))
        return lp_explain(lp, TDXSIM_VMFAIL_INVALID, "another LP is in P-SEAMLDR", 0, 0);
    result = serve(&call, regs);
    atomic_flag_clear(&seam->loader_busy);
    return result;
}
