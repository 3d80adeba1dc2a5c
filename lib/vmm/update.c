/* TD-preserving update. */
#include <tdxsim/update.h>

#include <tdxsim/abi/report.h>

#include "seam/package.h"
#include "vmm/host.h"

#define SVN_MAJOR(svn) ((svn) >> 8)

struct update {
    struct tdxsim_vmm *vmm;
    const struct tdxsim_package *package;
    struct tdxsim_update_config config;
    struct sigstruct sigstruct;
    uint64_t buffer; /* SEAMLDR_PARAMS, SEAM_SIGSTRUCT and the module, each on pages of its own. */
};

static enum tdxsim_result check_package(struct update *update)
{
    const struct tdxsim_package *package = update->package;
    struct tdxsim_vmm *vmm = update->vmm;
    uint8_t digest[HW_SHA384_SIZE];

    if (package->sigstruct_size != sizeof(update->sigstruct) || package->page_count == 0 ||
        package->page_count > TDXSIM_SEAMLDR_MAX_PAGES)
        return sim_fail(vmm->sim, TDXSIM_E_FORMAT,
                        "a package has a SEAM_SIGSTRUCT of %zu bytes, and 1 to %u pages",
                        sizeof(update->sigstruct), TDXSIM_SEAMLDR_MAX_PAGES);
    memcpy(&update->sigstruct, package->sigstruct, sizeof(update->sigstruct));

    /* The loader finds a wrong hash only after it has erased the old module. */
    hw_sha384(package->pages, package->page_count * PAGE_BYTES, digest);
    if (!sigstruct_is_signed(&update->sigstruct) ||
        memcmp(digest, update->sigstruct.mrseam, sizeof(digest)) != 0)
        return sim_fail(vmm->sim, TDXSIM_E_FORMAT, "the package has changed since it was signed");
    if (package_is_builtin(package->pages) != !vmm->platform.module)
        return sim_fail(vmm->sim, TDXSIM_E_UNSUPPORTED,
                        "an update cannot switch between the built-in module and an image");
    return TDXSIM_OK;
}

static enum tdxsim_result check_no_guest_runs(struct tdxsim_vmm *vmm)
{
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};

        PASS(tdxsim_lp_info(vmm->sim, lp, &info));
        if (info.in_guest)
            return sim_fail(vmm->sim, TDXSIM_E_STATE,
                            "LP %u is in a guest, and an update needs every LP", lp);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result check_with_loader(struct update *update)
{
    struct tdxsim_vmm *vmm = update->vmm;
    struct tdxsim_seamldr_info info;
    const uint8_t *svn = info.seam_info + offsetof(struct tdxsim_tee_tcb_info, tee_tcb_svn);

    PASS(VMM_CALL(vmm, .rax = TDXSIM_SEAMLDR_INFO, .rcx = update->buffer));
    PASS(vmm_read(vmm, update->buffer, &info, sizeof(info)));
    if (info.num_remaining_updates == 0)
        return sim_fail(vmm->sim, TDXSIM_E_LIMIT, "P-SEAMLDR allows no more updates");

    unsigned running = svn[0] | svn[1] << 8;
    if (update->sigstruct.svn < running || SVN_MAJOR(update->sigstruct.svn) != SVN_MAJOR(running))
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "an update keeps the major SVN and never lowers the minor, so 0x%04x "
                        "cannot follow 0x%04x",
                        update->sigstruct.svn, running);
    return TDXSIM_OK;
}

static enum tdxsim_result stage_package(struct update *update)
{
    const struct tdxsim_package *package = update->package;
    struct tdxsim_seamldr_params params = {
        .scenario = TDXSIM_SEAMLDR_UPDATE,
        .sigstruct_pa = update->buffer + PAGE_BYTES,
        .num_module_pages = package->page_count,
    };

    for (size_t i = 0; i < package->page_count; i++)
        params.module_pages[i] = update->buffer + (2 + i) * PAGE_BYTES;
    PASS(vmm_write(update->vmm, update->buffer, &params, sizeof(params)));
    PASS(vmm_write(update->vmm, params.sigstruct_pa, package->sigstruct, package->sigstruct_size));
    return vmm_write(update->vmm, params.module_pages[0], package->pages,
                     package->page_count * PAGE_BYTES);
}

/* Has the old module write the newest handoff version that both know. */
static enum tdxsim_result shut_down(struct update *update)
{
    struct tdxsim_vmm *vmm = update->vmm;
    struct tdxsim_regs writes = {.rax = TDXSIM_TDH_SYS_RD, .rdx = TDXSIM_MD_SYS_MODULE_HV};

    PASS(tdxsim_vmm_call(vmm, TDXSIM_ANY_LP, &writes));
    if (writes.r8 < update->sigstruct.min_update_hv)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "the running module writes handoff version %u, and the new one needs %u",
                        (unsigned)writes.r8, update->sigstruct.min_update_hv);

    uint64_t request = min_u64(writes.r8, update->sigstruct.module_hv);
    if (update->config.flags & TDXSIM_UPDATE_AVOID_SENSITIVE)
        request |= TDXSIM_SYS_SHUTDOWN_AVOID_COMPAT_SENSITIVE;
    return VMM_CALL(vmm, .rax = TDXSIM_TDH_SYS_SHUTDOWN, .rcx = request);
}

static enum tdxsim_result replace_module(struct update *update)
{
    struct tdxsim_vmm *vmm = update->vmm;
    bool watchful = update->config.flags & TDXSIM_UPDATE_AVOID_SENSITIVE;

    PASS(check_with_loader(update));
    PASS(stage_package(update));
    if (!vmm->handed_off)
        PASS(shut_down(update));
    vmm->handed_off = true;

    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++)
        PASS(tdxsim_vmm_call(
            vmm, lp, &(struct tdxsim_regs){.rax = TDXSIM_SEAMLDR_INSTALL, .rcx = update->buffer}));
    PASS(vmm_init_processors(vmm, update->config.fatal_config));
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_SYS_UPDATE | LEAF_VERSION(watchful),
                  .r9 = watchful ? TDXSIM_FEATURE_UPDATE_COMPATIBILITY : 0));
    vmm->handed_off = false;
    return vmm_enumerate(vmm);
}

enum tdxsim_result tdxsim_vmm_update(struct tdxsim_vmm *vmm, const struct tdxsim_package *package,
                                     const struct tdxsim_update_config *config)
{
    struct update update = {.vmm = vmm, .package = package};

    NEED(tdxsim_vmm_platform(vmm), vmm && package && package->sigstruct && package->pages);
    PASS(sim_sized_read(vmm->sim, &update.config, sizeof(update.config), config,
                        "tdxsim_update_config"));
    if (update.config.flags & ~TDXSIM_UPDATE_AVOID_SENSITIVE)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "0x%x has bits that are no tdxsim_update_flag",
                        update.config.flags);
    PASS(check_package(&update));
    PASS(check_no_guest_runs(vmm));

    uint64_t size = (2 + package->page_count) * PAGE_BYTES;
    PASS(vmm_alloc(vmm, size, &update.buffer));

    enum tdxsim_result result = replace_module(&update);
    enum tdxsim_result freed = vmm_free(vmm, update.buffer, size);
    return result == TDXSIM_OK ? freed : result;
}
