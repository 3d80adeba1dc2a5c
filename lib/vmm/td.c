/* A TD's records, and what can be asked of them. */
#include "vmm/td.h"

#include <stdlib.h>
#include <string.h>

/*
 * Each TD has a home CMR for its small pages, as on a host that knows its NUMA nodes. TDs that lie
 * close together share the upper levels of the PAMT, whose locks their threads then fight over.
 */
enum tdxsim_result vmm_td_alloc_at_home(struct tdxsim_td *td, uint64_t size, uint64_t *hpa)
{
    struct tdxsim_vmm *vmm = td->vmm;
    unsigned home = (td->keyid - vmm->module_keyid - 1) % vmm->platform.cmr_count;
    bool taken = false;

    td->stamp = ++vmm->last_stamp;

    if (size && size < 2 * MIB && is_aligned(size, PAGE_BYTES)) {
        PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
        taken = extents_take_above(&vmm->pool, vmm->platform.cmrs[home].base, size, hpa);
        turn_end(&vmm->turn);
    }
    return taken ? TDXSIM_OK : vmm_alloc(vmm, size, hpa);
}

enum tdxsim_result vmm_td_alloc(struct tdxsim_td *td, struct extents *set, uint64_t size,
                                uint64_t *hpa)
{
    PASS(vmm_td_alloc_at_home(td, size, hpa));
    if (extents_add(set, *hpa, align_up(size, PAGE_BYTES)))
        return TDXSIM_OK;
    PASS(vmm_free(td->vmm, *hpa, size));
    return sim_out_of_memory(td->vmm->sim);
}

enum tdxsim_result vmm_td_release(struct tdxsim_td *td, struct extents *set, uint64_t hpa,
                                  uint64_t size)
{
    td->stamp = ++td->vmm->last_stamp;
    if (!extents_remove(set, hpa, size))
        return sim_out_of_memory(td->vmm->sim);
    return vmm_free(td->vmm, hpa, size);
}

void vmm_td_empty(struct tdxsim_td *td)
{
    mirror_clear(&td->private_ept);
    mirror_clear(&td->shared_ept);
    extents_clear(&td->given);
    extents_clear(&td->kept);
    free(td->vcpus);
    *td = (struct tdxsim_td){
        .vmm = td->vmm, .next = td->next, .holders = td->holders, .emptied = true};
}

void vmm_td_free(struct tdxsim_td *td)
{
    vmm_td_empty(td);
    td->destroyed = true;
    if (!td->holders)
        free(td);
}

static enum tdxsim_result alloc_for_user(struct tdxsim_td *td, uint64_t size, uint64_t *hpa)
{
    PASS(vmm_td_alloc(td, &td->given, size, hpa));
    td->raw_pages += align_up(size, PAGE_BYTES) / PAGE_BYTES;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_alloc(struct tdxsim_td *td, uint64_t size, uint64_t *hpa)
{
    NEED(td_platform(td), td && hpa);
    RETURN_IN_TURN(td, alloc_for_user(td, size, hpa));
}

uint64_t tdxsim_td_tdr(const struct tdxsim_td *td)
{
    return td ? td->tdr : 0;
}

uint64_t tdxsim_td_tdvpr(const struct tdxsim_td *td, unsigned vcpu)
{
    return td && vcpu < td->vcpu_count ? td->vcpus[vcpu].tdvpr : 0;
}

unsigned tdxsim_td_keyid(const struct tdxsim_td *td)
{
    return td ? td->keyid : 0;
}

uint64_t tdxsim_td_shared_bit(const struct tdxsim_td *td)
{
    return td ? td->shared_bit : 0;
}

enum tdxsim_result tdxsim_td_read_field(struct tdxsim_td *td, uint64_t field, uint64_t *values,
                                        unsigned count)
{
    NEED(td_platform(td), td && values);
    for (unsigned i = 0; i < count; i++) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_MNG_RD, .rcx = td->tdr, .rdx = field + i};

        PASS(tdxsim_vmm_call(td->vmm, TDXSIM_ANY_LP, &regs));
        values[i] = regs.r8;
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_mrtd(struct tdxsim_td *td, uint8_t mrtd[48])
{
    uint64_t words[6];

    NEED(td_platform(td), td && mrtd);
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_MRTD, words, COUNT_OF(words)));
    memcpy(mrtd, words, sizeof(words));
    return TDXSIM_OK;
}
