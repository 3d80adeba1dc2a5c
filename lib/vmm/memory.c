/* The public calls on a TD's memory: they check a range, then hand it to its private or shared
 * side. */
#include <inttypes.h>

#include "vmm/td.h"

bool vmm_td_range_fits(const struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    uint64_t offset = gpa & ~td->shared_bit;

    return offset < td->shared_bit && size <= td->shared_bit - offset;
}

enum tdxsim_result vmm_td_check_range(struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    struct tdxsim *sim = td->vmm->sim;

    if (!td->shared_bit)
        return sim_fail(sim, TDXSIM_E_STATE,
                        "the TD has no address space until it is initialised or imported");
    if (!vmm_td_range_fits(td, gpa, size))
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "0x%" PRIx64 " bytes at GPA 0x%" PRIx64
                        " leave the TD's private or shared half",
                        size, gpa);
    if (!is_aligned(gpa | size, PAGE_BYTES))
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "0x%" PRIx64 " bytes at GPA 0x%" PRIx64 " are not whole pages", size, gpa);
    return TDXSIM_OK;
}

static enum tdxsim_result check_private(struct tdxsim_td *td, uint64_t gpa)
{
    PASS(vmm_td_check_range(td, align_down(gpa, PAGE_BYTES), 0));
    if (gpa & td->shared_bit)
        return sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT, "GPA 0x%" PRIx64 " is shared, not private",
                        gpa);
    return TDXSIM_OK;
}

uint64_t vmm_td_lookup(struct tdxsim_td *td, uint64_t gpa)
{
    unsigned level = 0;
    uint64_t page =
        mirror_find(gpa & td->shared_bit ? &td->shared_ept : &td->private_ept, gpa, &level)->hpa;

    return page ? page + gpa % level_bytes(level) : 0;
}

enum tdxsim_result tdxsim_td_add_tables(struct tdxsim_td *td, uint64_t gpa, unsigned level)
{
    struct slot *slot;

    NEED(NULL, td);
    PASS(check_private(td, gpa));
    if (level >= td->private_ept.levels)
        return sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT, "the Secure EPT has no level %u", level);
    RETURN_IN_TURN(td, vmm_td_private_slot(td, gpa, level, &slot));
}

enum tdxsim_result tdxsim_td_map(struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    NEED(NULL, td);
    PASS(vmm_td_check_range(td, gpa, size));
    RETURN_IN_TURN(
        td, (gpa & td->shared_bit ? vmm_td_map_shared : vmm_td_map_private)(td, gpa, gpa + size));
}

enum tdxsim_result tdxsim_td_unmap(struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    NEED(NULL, td);
    PASS(vmm_td_check_range(td, gpa, size));
    RETURN_IN_TURN(td, (gpa & td->shared_bit ? vmm_td_unmap_shared
                                             : vmm_td_unmap_private)(td, gpa, gpa + size));
}

enum tdxsim_result tdxsim_td_split(struct tdxsim_td *td, uint64_t gpa)
{
    NEED(NULL, td);
    PASS(check_private(td, gpa));
    RETURN_IN_TURN(td, vmm_td_split(td, gpa));
}

static enum tdxsim_result translate(struct tdxsim_td *td, uint64_t gpa, uint64_t *hpa)
{
    *hpa = vmm_td_lookup(td, gpa);
    return *hpa ? TDXSIM_OK
                : sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT, "GPA 0x%" PRIx64 " has no memory", gpa);
}

enum tdxsim_result tdxsim_td_translate(struct tdxsim_td *td, uint64_t gpa, uint64_t *hpa)
{
    NEED(td_platform(td), td && hpa);
    PASS(vmm_td_check_range(td, align_down(gpa, PAGE_BYTES), 0));
    RETURN_IN_TURN(td, translate(td, gpa, hpa));
}

/* Reads into `into`, or if that is NULL writes from `from`. */
static enum tdxsim_result copy_shared(struct tdxsim_td *td, uint64_t gpa, uint8_t *into,
                                      const uint8_t *from, size_t size)
{
    if (!(gpa & td->shared_bit) || !vmm_td_range_fits(td, gpa, size))
        return sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT,
                        "0x%zx bytes at GPA 0x%" PRIx64 " are not shared memory", size, gpa);

    for (uint64_t at = 0, piece, hpa; at < size; at += piece) {
        piece = min_u64(size - at, PAGE_BYTES - (gpa + at) % PAGE_BYTES);
        PASS(translate(td, gpa + at, &hpa));
        PASS(into ? vmm_read(td->vmm, hpa, into + at, piece)
                  : vmm_write(td->vmm, hpa, from + at, piece));
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_read_shared(struct tdxsim_td *td, uint64_t gpa, void *data,
                                         size_t size)
{
    NEED(td_platform(td), td && data);
    RETURN_IN_TURN(td, copy_shared(td, gpa, data, NULL, size));
}

enum tdxsim_result tdxsim_td_write_shared(struct tdxsim_td *td, uint64_t gpa, const void *data,
                                          size_t size)
{
    NEED(td_platform(td), td && data);
    RETURN_IN_TURN(td, copy_shared(td, gpa, NULL, data, size));
}
