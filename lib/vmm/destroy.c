/* Tearing a TD down. Every step is recorded as it is done, so a second attempt goes on from there.
 */
#include "vmm/td.h"

static enum tdxsim_result flush_vcpus(struct tdxsim_td *td)
{
    struct tdxsim_regs done = {.rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = td->tdr};

    /* Most often nothing is left to flush, and asking costs less than trying every LP. */
    PASS(vmm_try(td->vmm, TDXSIM_ANY_LP, &done));
    if (done.rax == TDXSIM_TDX_SUCCESS ||
        TDXSIM_STATUS_CODE(done.rax) == TDXSIM_TDX_LIFECYCLE_STATE_INCORRECT)
        return TDXSIM_OK;

    for (unsigned i = 0; i < td->vcpu_count && td->vcpus[i].tdvpr; i++)
        PASS(vmm_vcpu_flush(td, &td->vcpus[i]));
    return VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = td->tdr);
}

static enum tdxsim_result free_key(struct tdxsim_td *td)
{
    PASS(vmm_call_packages(td->vmm, &(struct tdxsim_regs){.rax = TDXSIM_TDH_PHYMEM_CACHE_WB},
                           TDXSIM_TDX_NO_HKID_READY_TO_WBCACHE));
    return VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MNG_KEY_FREEID, .rcx = td->tdr);
}

/* Reclaims the page at `hpa`, if the module has it, and gives its size. */
static enum tdxsim_result reclaim(struct tdxsim_td *td, uint64_t hpa, uint64_t *size)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = hpa};

    PASS(vmm_try(td->vmm, TDXSIM_ANY_LP, &regs));
    *size = regs.rax == TDXSIM_TDX_SUCCESS ? level_bytes(regs.r8 & 3) : PAGE_BYTES;
    if (regs.rax != TDXSIM_TDX_SUCCESS &&
        TDXSIM_STATUS_CODE(regs.rax) != TDXSIM_TDX_PAGE_METADATA_INCORRECT)
        return vmm_failed(td->vmm, TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, regs.rax);
    return TDXSIM_OK;
}

static enum tdxsim_result reclaim_all(struct tdxsim_td *td)
{
    for (size_t i = 0; i < td->given.count; i++) {
        const struct tdxsim_range *range = &td->given.ranges[i];

        for (uint64_t at = 0, size = 0; at < range->size; at += size)
            PASS(reclaim(td, range->base + at, &size));
    }
    PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdr));
    td->stage = STAGE_NOT_CREATED;
    /* The TDR alone is under the module's key, whose lines TDH.PHYMEM.CACHE.WB need not cover. */
    return VMM_CALL(td->vmm, .rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD,
                    .rcx = vmm_with_keyid(td->vmm, td->tdr, td->vmm->module_keyid));
}

static enum tdxsim_result release_all(struct tdxsim_td *td, struct extents *set)
{
    while (set->count) {
        struct tdxsim_range last = set->ranges[set->count - 1];

        PASS(vmm_td_release(td, set, last.base, last.size));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result tear_down(struct tdxsim_td *td)
{
    if (td->migration || td->sessions)
        return sim_fail(td->vmm->sim, TDXSIM_E_STATE,
                        "the TD is part of a migration, until tdxsim_migration_free()");
    if (td->stage == STAGE_KEYED) {
        PASS(flush_vcpus(td));
        td->stage = STAGE_FLUSHED;
    }
    if (td->stage == STAGE_FLUSHED) {
        PASS(free_key(td));
        td->stage = STAGE_KEY_FREED;
    }
    if (td->stage == STAGE_KEY_FREED)
        PASS(reclaim_all(td));

    PASS(release_all(td, &td->given));
    PASS(release_all(td, &td->kept));
    if (td->tdr)
        PASS(vmm_free(td->vmm, td->tdr, PAGE_BYTES));
    td->tdr = 0;
    return td->keyid ? vmm_return_keyid(td->vmm, td->keyid) : TDXSIM_OK;
}

static enum tdxsim_result tear_down_in_turn(struct tdxsim_td *td)
{
    RETURN_IN_TURN(td, tear_down(td));
}

enum tdxsim_result tdxsim_td_destroy(struct tdxsim_td *td)
{
    if (!td)
        return TDXSIM_OK;
    PASS(tear_down_in_turn(td));

    struct tdxsim_vmm *vmm = td->vmm;
    struct tdxsim_td **link = &vmm->tds;
    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    while (*link != td)
        link = &(*link)->next;
    *link = td->next;
    turn_end(&vmm->turn);
    vmm_td_free(td);
    return TDXSIM_OK;
}
