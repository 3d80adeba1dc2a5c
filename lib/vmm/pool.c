/* The host's free memory and free KeyIDs. */
#include <inttypes.h>

#include "vmm/host.h"

static uint64_t natural_alignment(uint64_t size)
{
    if (is_aligned(size, GIB))
        return GIB;
    return is_aligned(size, 2 * MIB) ? 2 * MIB : PAGE_BYTES;
}

/* TDXSIM_E_LIMIT, with no message, says that the set has no room. */
static enum tdxsim_result take(struct tdxsim_vmm *vmm, struct extents *set, uint64_t size,
                               uint64_t alignment, uint64_t *base)
{
    enum tdxsim_result result = TDXSIM_E_LIMIT;

    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    /* Small pages come from the bottom and large ones from the top, so neither breaks the other up.
     */
    if (extents_find(set, size, alignment, alignment > PAGE_BYTES, base))
        result = extents_remove(set, *base, size) ? TDXSIM_OK : sim_out_of_memory(vmm->sim);
    turn_end(&vmm->turn);
    return result;
}

static enum tdxsim_result put(struct tdxsim_vmm *vmm, struct extents *set, uint64_t base,
                              uint64_t size)
{
    enum tdxsim_result result = TDXSIM_OK;

    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    if (extents_overlap(set, base, size))
        result = sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is freed twice", base);
    else if (!extents_add(set, base, size))
        result = sim_out_of_memory(vmm->sim);
    turn_end(&vmm->turn);
    return result;
}

enum tdxsim_result vmm_alloc(struct tdxsim_vmm *vmm, uint64_t size, uint64_t *hpa)
{
    if (size == 0 || size > BIT(52))
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "cannot allocate %" PRIu64 " bytes", size);

    size = align_up(size, PAGE_BYTES);
    enum tdxsim_result result = take(vmm, &vmm->pool, size, natural_alignment(size), hpa);
    if (result == TDXSIM_E_LIMIT)
        return sim_fail(vmm->sim, TDXSIM_E_MEMORY,
                        "the platform has no %" PRIu64
                        " KiB of convertible memory left in one piece",
                        size / KIB);
    return result;
}

enum tdxsim_result vmm_free(struct tdxsim_vmm *vmm, uint64_t hpa, uint64_t size)
{
    /* MOVDIR64B, unlike a store, also clears the owner bits and poison that a TD left. */
    size = align_up(size, PAGE_BYTES);
    PASS(vmm_expect(vmm, tdxsim_clear(vmm->sim, TDXSIM_ANY_LP, hpa, size), "MOVDIR64B"));
    PASS(vmm_expect(vmm, tdxsim_clflush(vmm->sim, TDXSIM_ANY_LP, hpa, size), "CLFLUSH"));
    return put(vmm, &vmm->pool, hpa, size);
}

enum tdxsim_result tdxsim_vmm_alloc(struct tdxsim_vmm *vmm, uint64_t size, uint64_t *hpa)
{
    NEED(tdxsim_vmm_platform(vmm), vmm && hpa);
    PASS(vmm_alloc(vmm, size, hpa));

    enum tdxsim_result result = put(vmm, &vmm->lent, *hpa, align_up(size, PAGE_BYTES));
    if (result != TDXSIM_OK)
        PASS(vmm_free(vmm, *hpa, size));
    return result;
}

static enum tdxsim_result end_loan(struct tdxsim_vmm *vmm, uint64_t hpa, uint64_t size)
{
    if (size && is_aligned(hpa, PAGE_BYTES) && extents_contain(&vmm->lent, hpa, size))
        return extents_remove(&vmm->lent, hpa, align_up(size, PAGE_BYTES))
                   ? TDXSIM_OK
                   : sim_out_of_memory(vmm->sim);
    return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                    "0x%" PRIx64 " bytes at 0x%" PRIx64 " did not come from tdxsim_vmm_alloc()%s",
                    size, hpa, extents_contain(&vmm->pool, hpa, 1) ? ", or are freed twice" : "");
}

enum tdxsim_result tdxsim_vmm_free(struct tdxsim_vmm *vmm, uint64_t hpa, uint64_t size)
{
    NEED(NULL, vmm);
    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));

    enum tdxsim_result result = end_loan(vmm, hpa, size);
    turn_end(&vmm->turn);
    PASS(result);

    result = vmm_free(vmm, hpa, size);
    if (result != TDXSIM_OK) /* As when no LP is in the host. The caller can try again. */
        PASS(put(vmm, &vmm->lent, hpa, align_up(size, PAGE_BYTES)));
    return result;
}

enum tdxsim_result vmm_take_keyid(struct tdxsim_vmm *vmm, unsigned *keyid)
{
    uint64_t found = 0;
    enum tdxsim_result result = take(vmm, &vmm->keyids, 1, 1, &found);

    if (result == TDXSIM_E_LIMIT)
        return sim_fail(vmm->sim, result, "all %u private KeyIDs are in use",
                        vmm->platform.private_keyid_count);
    *keyid = found;
    return result;
}

enum tdxsim_result vmm_return_keyid(struct tdxsim_vmm *vmm, unsigned keyid)
{
    return put(vmm, &vmm->keyids, keyid, 1);
}
