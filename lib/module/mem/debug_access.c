/* TDH.MEM.RD and TDH.MEM.WR: eight bytes of a debuggable TD's private memory. */
#include "module/mem/host_steps.h"

static tdx_status find_word(struct call *c, uint64_t *hpa)
{
    uint64_t gpa = c->in.rcx;
    struct td td;
    struct sept_entry entry;

    c->out->r8 = 0;
    TRY(mem_open(c, &td, c->in.rdx));
    if (!td_is_debug(&td))
        return REFUSE(c, TDX_TD_NON_DEBUG, "{leaf} needs a TD that has the DEBUG attribute",
                      c->leaf->number);
    if (!is_aligned(gpa, sizeof(uint64_t)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "GPA {x} is not aligned to 8 bytes",
                      gpa);
    TRY(sept_lock_tree(c, &td, LOCK_SHARED));
    TRY(sept_find_page(c, &td, gpa, TDX_EPT_ENTRY_NOT_PRESENT, &entry));
    TRY(sept_lock_found(c, &td, &entry));
    TRY(sept_check_state(c, &td, &entry));

    *hpa = td_hpa(c, &td, septe_translate(entry.value, entry.level, gpa));
    return TDX_SUCCESS;
}

tdx_status tdh_mem_rd(struct call *c)
{
    uint64_t hpa = 0;

    TRY(find_word(c, &hpa));

    const _Atomic uint64_t *word = hw_map_ro(c->lp, hpa, sizeof(*word));

    c->out->r8 = atomic_load(word);
    return TDX_SUCCESS;
}

tdx_status tdh_mem_wr(struct call *c)
{
    uint64_t hpa = 0;

    TRY(find_word(c, &hpa));

    _Atomic uint64_t *word = hw_map_rw(c->lp, hpa, sizeof(*word));

    c->out->r8 = atomic_exchange(word, c->in.r8);
    return TDX_SUCCESS;
}
