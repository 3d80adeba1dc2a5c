/*
 * TDH.MEM.PAGE.DEMOTE: splits a large page into 512 smaller ones, and unblocks them.
 *
 * R8 to R11 offer a page for the new table of each VM. In dense mode every L2 VM that is offered
 * one gets it; in sparse mode (bit 0 of RDX), only those that have an alias of the large page.
 */
#include "module/mem/host_steps.h"

struct demotion {
    struct table_set set;
    uint64_t large;    /* The L1 entry as it was found. */
    unsigned vms;      /* A bit for each VM that gains a table. */
    unsigned declined; /* A bit for each VM whose page sparse mode did not need. */
};

static tdx_status claim_l2(struct call *c, struct demotion *d, unsigned vm)
{
    uint32_t operand = table_operand(vm);
    uint64_t hpa = c->in.gpr[operand];
    bool aliased = d->large & SEPTE_ALIAS(vm);

    if (hpa == NULL_PA && aliased)
        return REFUSE(c, TDX_L2_SEPT_PAGE_NOT_PROVIDED | operand,
                      "L2 VM {d} has an alias of the page, so {operand} must offer it a table", vm,
                      operand);
    if (hpa == NULL_PA || (!aliased && (c->in.rdx & TDR_FLAG))) {
        d->declined |= 1U << vm;
        return TDX_SUCCESS;
    }
    d->vms |= 1U << vm;
    return page_lock(c, &d->set.table[vm], hpa & ~TABLE_UNUSED, PT_NDA, LOCK_EXCLUSIVE, operand);
}

/* Fills the table of `vm` with copies of `model`, each for its part of the large page. */
static void split(struct call *c, const struct td *td, const struct demotion *d, unsigned vm,
                  uint64_t model)
{
    unsigned level = d->set.entry[0].level;
    uint64_t first = (model & ~EPT_ADDRESS) | septe_translate(d->large, level, 0);
    uint64_t *children = hw_map_overwrite(c->lp, td_hpa(c, td, d->set.table[vm].hpa));

    for (unsigned i = 0; i < SEPT_TABLE_ENTRIES; i++)
        children[i] = first + i * level_bytes(level - 1);
}

static tdx_status split_l2(struct call *c, const struct td *td, struct demotion *d, unsigned vm)
{
    struct sept_entry *alias = &d->set.entry[vm];
    bool unblocks = septe_is_blocked(d->large) && !septe_is_pending(d->large);

    TRY(mem_yield(c, td, TDX_INTERRUPTED_RESTARTABLE));
    TRY(mem_find_l2(c, td, &d->set.entry[0], vm, alias));
    if (d->large & SEPTE_ALIAS(vm))
        split(c, td, d, vm, unblocks ? alias_unblock(alias->value) : alias->value);
    else
        sept_init_table(c, td_hpa(c, td, d->set.table[vm].hpa), vm);
    return TDX_SUCCESS;
}

/* A failure from here on leaves the offered pages free, but overwritten. */
static tdx_status fill_tables(struct call *c, const struct td *td, struct demotion *d)
{
    split(c, td, d, 0, septe_unblock(d->large) & ~SEPTE_LOCK_BITS);
    for (unsigned vm = 1; vm < TD_MAX_VMS; vm++)
        if (d->vms & BIT(vm))
            TRY(split_l2(c, td, d, vm));
    return mem_yield(c, td, TDX_INTERRUPTED_RESTARTABLE);
}

tdx_status tdh_mem_page_demote(struct call *c)
{
    struct td td;
    struct demotion d = {.vms = 1};
    struct sept_entry *l1 = &d.set.entry[0];
    struct page page;

    TRY(mem_open_flagged(c, &td));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_2M, SEPT_LEVEL_1G, LOCK_SHARED, l1));
    d.large = l1->value = septe_without_accept_count(l1->value, l1->level);
    mem_find_target(c, l1, &page);
    TRY(mem_check_unreachable(c, &td, l1, &page));

    TRY(page_lock(c, &d.set.table[0], c->in.r8, PT_NDA, LOCK_EXCLUSIVE, OPERAND_R8));
    for (unsigned vm = 1; vm <= td_l2_vms(&td); vm++)
        TRY(claim_l2(c, &d, vm));
    TRY(fill_tables(c, &td, &d));
    TRY(pamt_demote(c, page.hpa, l1->level));

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
        if (d.vms & BIT(vm))
            tables_link(c, &td, &d.set, vm);
        if (d.declined & BIT(vm))
            c->out->gpr[table_operand(vm)] |= TABLE_UNUSED;
    }
    return TDX_SUCCESS;
}
