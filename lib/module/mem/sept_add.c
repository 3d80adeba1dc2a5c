/*
 * TDH.MEM.SEPT.ADD: adds a table to the L1 tree, and from version 1 to any of the L2 trees.
 *
 * Version 1 keeps its progress in R8 to R11: a page that has been taken becomes NULL_PA, so an
 * interrupted call goes on when it is repeated with the registers that it returned.
 */
#include "module/mem/host_steps.h"

/* The page for each VM. It is still to be added unless it has TABLE_UNUSED, which NULL_PA has. */
struct offer {
    uint64_t hpa[TD_MAX_VMS];
    bool allow_existing;
};

static struct offer read_offer(const struct call *c)
{
    struct offer offer = {.allow_existing = c->in.rdx & TDR_FLAG};

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
        uint64_t hpa = vm == 0 || c->version > 0 ? c->in.gpr[table_operand(vm)] : NULL_PA;

        offer.hpa[vm] = hpa == NULL_PA ? NULL_PA : hpa & ~TABLE_UNUSED;
    }
    return offer;
}

/* Locks the offered page for a free entry, or declines it for one that has a table. */
static tdx_status claim(struct call *c, const struct td *td, struct offer *offer,
                        struct table_set *set, unsigned vm)
{
    const struct sept_entry *entry = &set->entry[vm];

    if (vm == 0 ? septe_is_free(entry->value) : alias_is_free(entry->value))
        return page_lock(c, &set->table[vm], offer->hpa[vm], PT_NDA, LOCK_EXCLUSIVE,
                         table_operand(vm));
    if (offer->allow_existing) {
        offer->hpa[vm] |= TABLE_UNUSED;
        return TDX_SUCCESS;
    }
    sept_report(c, td, entry);
    return REFUSE(c,
                  vm == 0 ? TDX_EPT_ENTRY_STATE_INCORRECT | OPERAND_RCX
                          : TDX_L2_SEPT_ENTRY_NOT_FREE | sept_l2_details(entry),
                  "the level {d} entry for GPA {x} in VM {d} has a table already, and "
                  "ALLOW_EXISTING (bit 0 of RDX) is clear",
                  entry->level, entry->gpa, vm);
}

static tdx_status claim_l1(struct call *c, const struct td *td, struct offer *offer,
                           struct table_set *set)
{
    const struct sept_entry *entry = &set->entry[0];

    if (offer->hpa[0] != NULL_PA)
        return claim(c, td, offer, set, 0);
    if (c->version == 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8, "version 0 needs a page in R8");
    if (septe_is_free(entry->value)) {
        sept_report(c, td, entry);
        return REFUSE(c, TDX_EPT_ENTRY_STATE_INCORRECT | OPERAND_RCX,
                      "R8 offers no page, and the L1 tree has no table at level {d} for GPA {x}",
                      entry->level, entry->gpa);
    }
    return TDX_SUCCESS;
}

static tdx_status claim_l2(struct call *c, const struct td *td, struct offer *offer,
                           struct table_set *set, unsigned vm)
{
    if (offer->hpa[vm] == NULL_PA)
        return TDX_SUCCESS;
    if (vm > td_l2_vms(td))
        return REFUSE(c, TDX_OPERAND_INVALID | table_operand(vm),
                      "{operand} must be NULL_PA (all ones), because the TD has no L2 VM {d}",
                      table_operand(vm), vm);
    TRY(mem_find_l2(c, td, &set->entry[0], vm, &set->entry[vm]));
    return claim(c, td, offer, set, vm);
}

static tdx_status add_tables(struct call *c, struct offer *offer)
{
    struct td td;
    struct table_set set;
    bool made_progress = false;

    TRY(mem_open_flagged(c, &td));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_2M, sept_top_level(&td), LOCK_SHARED, &set.entry[0]));
    TRY(claim_l1(c, &td, offer, &set));
    for (unsigned vm = 1; vm < TD_MAX_VMS; vm++)
        TRY(claim_l2(c, &td, offer, &set, vm));

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
        if (offer->hpa[vm] & TABLE_UNUSED)
            continue;
        if (made_progress)
            TRY(mem_yield(c, &td, TDX_INTERRUPTED_RESUMABLE));
        sept_init_table(c, td_hpa(c, &td, set.table[vm].hpa), vm);
        page_set_bepoch(&set.table[vm], 0);
        tables_link(c, &td, &set, vm);
        offer->hpa[vm] = NULL_PA;
        made_progress = true;
    }
    return TDX_SUCCESS;
}

tdx_status tdh_mem_sept_add(struct call *c)
{
    TRY(mem_check_version(c));

    struct offer offer = read_offer(c);
    tdx_status status = add_tables(c, &offer);

    if (c->version > 0)
        for (unsigned vm = 0; vm < TD_MAX_VMS; vm++)
            c->out->gpr[table_operand(vm)] = offer.hpa[vm];
    return status;
}
