/* Initialising the module, in the order that the specification prescribes. */
#include <stdlib.h>

#include "cpu/x86_defs.h"
#include "vmm/snapshot.h"
#include "vmm/td.h"
#include "vmm/tdmr.h"

static enum tdxsim_result stock_pool(struct tdxsim_vmm *vmm)
{
    const struct tdxsim_platform_info *platform = &vmm->platform;

    if (platform->private_keyid_count < 2)
        return sim_fail(vmm->sim, TDXSIM_E_STATE,
                        "the platform has %u private KeyIDs; the module and a TD need one each",
                        platform->private_keyid_count);
    vmm->module_keyid = platform->first_private_keyid;
    if (!extents_add(&vmm->keyids, vmm->module_keyid + 1, platform->private_keyid_count - 1))
        return sim_out_of_memory(vmm->sim);

    for (unsigned i = 0; i < platform->cmr_count; i++) {
        /* Page 0 stays out, so that no address from the pool looks like "none". */
        uint64_t base = max_u64(platform->cmrs[i].base, PAGE_BYTES);
        uint64_t end = platform->cmrs[i].base + platform->cmrs[i].size;

        if (base < end && !extents_add(&vmm->pool, base, end - base))
            return sim_out_of_memory(vmm->sim);
    }
    return TDXSIM_OK;
}

/* SEAMCALL is #UD outside VMX operation, and so is VMPTRST, which changes nothing. */
static enum tdxsim_result enter_vmx_operation(struct tdxsim_vmm *vmm, unsigned lp)
{
    uint64_t basic, region, current;

    if (tdxsim_vmptrst(vmm->sim, lp, &current) != TDXSIM_UD)
        return TDXSIM_OK;
    PASS(vmm_expect(vmm, tdxsim_rdmsr(vmm->sim, lp, MSR_VMX_BASIC, &basic), "RDMSR"));

    uint32_t revision = field_get(basic, BITS(30, 0));
    PASS(vmm_alloc(vmm, PAGE_BYTES, &region));
    PASS(vmm_write(vmm, region, &revision, sizeof(revision)));
    return vmm_expect(vmm, tdxsim_vmxon(vmm->sim, lp, region), "VMXON");
}

enum tdxsim_result vmm_init_processors(struct tdxsim_vmm *vmm, uint64_t fatal_config)
{
    struct tdxsim_regs init = {.rax = TDXSIM_TDH_SYS_INIT | LEAF_VERSION(fatal_config != 0),
                               .r8 = fatal_config};

    /* The user may have made this call already, to configure fatal errors. */
    PASS(vmm_try(vmm, TDXSIM_ANY_LP, &init));
    if (init.rax != TDXSIM_TDX_SUCCESS && init.rax != TDXSIM_TDX_SYS_INIT_NOT_PENDING)
        return vmm_failed(vmm, TDXSIM_TDH_SYS_INIT, init.rax);
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++)
        PASS(tdxsim_vmm_call(vmm, lp, &(struct tdxsim_regs){.rax = TDXSIM_TDH_SYS_LP_INIT}));
    return TDXSIM_OK;
}

enum tdxsim_result vmm_enumerate(struct tdxsim_vmm *vmm)
{
    uint64_t page;

    PASS(vmm_alloc(vmm, PAGE_BYTES, &page));
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_SYS_INFO, .rcx = page, .rdx = sizeof(vmm->module),
                  .r8 = page + sizeof(vmm->module), .r9 = TDXSIM_MAX_CMRS));
    PASS(vmm_read(vmm, page, &vmm->module, sizeof(vmm->module)));
    return vmm_free(vmm, page, PAGE_BYTES);
}

static enum tdxsim_result configure(struct tdxsim_vmm *vmm, const struct tdmr_plan *plan)
{
    uint64_t size = (plan->count + 1) * TDXSIM_TDMR_INFO_ALIGN;
    uint64_t pointers;

    PASS(vmm_alloc(vmm, size, &pointers));
    for (unsigned i = 0; i < plan->count; i++) {
        uint64_t info = pointers + (i + 1) * TDXSIM_TDMR_INFO_ALIGN;

        PASS(vmm_write(vmm, info, &plan->tdmrs[i], sizeof(plan->tdmrs[i])));
        PASS(vmm_write(vmm, pointers + i * sizeof(info), &info, sizeof(info)));
    }
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_SYS_CONFIG, .rcx = pointers, .rdx = plan->count,
                  .r8 = vmm->module_keyid));
    PASS(vmm_free(vmm, pointers, size));

    /* No dirty line of KeyID 0 may land on a PAMT later. */
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++)
        PASS(vmm_expect(vmm, tdxsim_wbinvd(vmm->sim, lp), "WBINVD"));
    return vmm_call_packages(vmm, &(struct tdxsim_regs){.rax = TDXSIM_TDH_SYS_KEY_CONFIG},
                             TDXSIM_TDX_SUCCESS);
}

static enum tdxsim_result init_tdmr(struct tdxsim_vmm *vmm, const struct tdxsim_tdmr_info *tdmr)
{
    for (uint64_t done = tdmr->base; done < tdmr->base + tdmr->size;) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_SYS_TDMR_INIT, .rcx = tdmr->base};

        PASS(tdxsim_vmm_call(vmm, TDXSIM_ANY_LP, &regs));
        done = regs.rdx;
    }
    return TDXSIM_OK;
}

static enum tdxsim_result bring_up(struct tdxsim_vmm *vmm)
{
    struct tdmr_plan plan;

    vmm->platform.size = sizeof(vmm->platform);
    PASS(tdxsim_platform_info(vmm->sim, &vmm->platform));
    PASS(stock_pool(vmm));
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++)
        PASS(enter_vmx_operation(vmm, lp));
    PASS(vmm_init_processors(vmm, 0));
    PASS(vmm_enumerate(vmm));
    PASS(tdmr_plan(vmm, &plan));
    PASS(configure(vmm, &plan));
    for (unsigned i = 0; i < plan.count; i++)
        PASS(init_tdmr(vmm, &plan.tdmrs[i]));
    return vmm_join_snapshots(vmm);
}

enum tdxsim_result tdxsim_vmm_create(struct tdxsim *sim, struct tdxsim_vmm **vmm)
{
    NEED(sim, sim && vmm);

    *vmm = calloc(1, sizeof(**vmm));
    if (!*vmm)
        return sim_out_of_memory(sim);
    (*vmm)->sim = sim;

    enum tdxsim_result result = bring_up(*vmm);
    if (result != TDXSIM_OK) {
        tdxsim_vmm_destroy(*vmm);
        *vmm = NULL;
    }
    return result;
}

void tdxsim_vmm_destroy(struct tdxsim_vmm *vmm)
{
    if (!vmm)
        return;
    vmm_leave_snapshots(vmm);
    while (vmm->migrations)
        vmm_migration_forget(vmm->migrations);
    for (struct tdxsim_td *td = vmm->tds, *next; td; td = next) {
        next = td->next;
        vmm_td_free(td);
    }
    extents_clear(&vmm->pool);
    extents_clear(&vmm->lent);
    extents_clear(&vmm->keyids);
    free(vmm);
}

struct tdxsim *tdxsim_vmm_platform(const struct tdxsim_vmm *vmm)
{
    return vmm ? vmm->sim : NULL;
}
