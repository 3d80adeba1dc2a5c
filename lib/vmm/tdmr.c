#include "vmm/tdmr.h"

#include <inttypes.h>

static void cover_cmrs(const struct tdxsim_platform_info *platform, struct tdmr_plan *plan)
{
    uint64_t covered = 0;

    for (unsigned i = 0; i < platform->cmr_count; i++) {
        const struct tdxsim_range *cmr = &platform->cmrs[i];
        uint64_t base = max_u64(align_down(cmr->base, GIB), covered);

        covered = align_up(cmr->base + cmr->size, GIB);
        if (base < covered)
            plan->tdmrs[plan->count++] =
                (struct tdxsim_tdmr_info){.base = base, .size = covered - base};
    }
}

static uint64_t pamt_size(const struct tdxsim_vmm *vmm, const struct tdxsim_tdmr_info *tdmr,
                          unsigned level)
{
    return align_up(tdmr->size / level_bytes(level) * vmm->module.pamt_entry_size, PAGE_BYTES);
}

/* Each comes from the top of the pool, so they tend to adjoin and share one reserved area. */
static enum tdxsim_result place_pamt(struct tdxsim_vmm *vmm, struct tdxsim_tdmr_info *tdmr,
                                     struct extents *usable)
{
    tdmr->pamt_4k_size = pamt_size(vmm, tdmr, 0);
    tdmr->pamt_2m_size = pamt_size(vmm, tdmr, 1);
    tdmr->pamt_1g_size = pamt_size(vmm, tdmr, 2);

    uint64_t size = tdmr->pamt_4k_size + tdmr->pamt_2m_size + tdmr->pamt_1g_size;
    if (!extents_find(&vmm->pool, size, PAGE_BYTES, true, &tdmr->pamt_4k_base))
        return sim_fail(vmm->sim, TDXSIM_E_MEMORY,
                        "no CMR has room for the %" PRIu64 " KiB of PAMT of the TDMR at 0x%" PRIx64,
                        size / KIB, tdmr->base);
    tdmr->pamt_2m_base = tdmr->pamt_4k_base + tdmr->pamt_4k_size;
    tdmr->pamt_1g_base = tdmr->pamt_2m_base + tdmr->pamt_2m_size;

    if (!extents_remove(&vmm->pool, tdmr->pamt_4k_base, size) ||
        !extents_remove(usable, tdmr->pamt_4k_base, size))
        return sim_out_of_memory(vmm->sim);
    return TDXSIM_OK;
}

/* Reserves whatever of the TDMR is not usable: the holes between CMRs, and the PAMTs. */
static enum tdxsim_result reserve_gaps(struct tdxsim_vmm *vmm, struct tdxsim_tdmr_info *tdmr,
                                       const struct extents *usable)
{
    uint64_t at = tdmr->base;
    uint64_t end = tdmr->base + tdmr->size;
    unsigned count = 0;

    for (size_t i = 0; at < end; i++) {
        struct tdxsim_range next =
            i < usable->count ? usable->ranges[i] : (struct tdxsim_range){end, 0};

        if (next.base > at) {
            if (count == min_u64(vmm->module.max_reserved_per_tdmr, TDXSIM_MAX_RESERVED_AREAS))
                return sim_fail(vmm->sim, TDXSIM_E_LIMIT,
                                "the TDMR at 0x%" PRIx64
                                " needs more than the module's %u reserved areas",
                                tdmr->base, count);
            tdmr->reserved[count++] =
                (struct tdxsim_reserved_area){at - tdmr->base, min_u64(next.base, end) - at};
        }
        at = max_u64(at, next.base + next.size);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result plan_within(struct tdxsim_vmm *vmm, struct tdmr_plan *plan,
                                      struct extents *usable)
{
    for (unsigned i = 0; i < vmm->platform.cmr_count; i++) {
        if (!extents_add(usable, vmm->platform.cmrs[i].base, vmm->platform.cmrs[i].size))
            return sim_out_of_memory(vmm->sim);
    }
    cover_cmrs(&vmm->platform, plan);
    for (unsigned i = 0; i < plan->count; i++)
        PASS(place_pamt(vmm, &plan->tdmrs[i], usable));
    for (unsigned i = 0; i < plan->count; i++)
        PASS(reserve_gaps(vmm, &plan->tdmrs[i], usable));
    return TDXSIM_OK;
}

enum tdxsim_result tdmr_plan(struct tdxsim_vmm *vmm, struct tdmr_plan *plan)
{
    struct extents usable = {0};

    plan->count = 0;
    enum tdxsim_result result = plan_within(vmm, plan, &usable);
    extents_clear(&usable);
    return result;
}
