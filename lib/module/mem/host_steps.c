/* Steps that the TDH.MEM leaves share. */
#include "module/mem/host_steps.h"

#include "module/mem/track.h"

tdx_status mem_open_flagged(struct call *c, struct td *td)
{
    uint64_t reserved = c->in.rdx & ~(HPA_PAGE_MASK | TDR_FLAG);

    if (reserved) {
        mem_clear_report(c);
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "RDX holds the TDR's address and a flag, and its bits {x} are reserved",
                      reserved);
    }
    return mem_open(c, td, c->in.rdx & HPA_PAGE_MASK);
}

tdx_status mem_check_version(struct call *c)
{
    if (c->version <= c->leaf->max_version)
        return TDX_SUCCESS;
    mem_clear_report(c);
    return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "{leaf} has no version {d}",
                  c->leaf->number, c->version);
}

static unsigned target_level(const struct sept_entry *entry)
{
    return septe_is_leaf(entry->value) ? entry->level : PAGE_4K;
}

void mem_find_target(struct call *c, const struct sept_entry *entry, struct page *page)
{
    unsigned level = target_level(entry);

    page_find(c, page, septe_translate(entry->value, level, 0), level);
}

tdx_status mem_lock_target(struct call *c, const struct sept_entry *entry, struct page *page)
{
    unsigned level = target_level(entry);

    return page_lock_implicit(c, page, septe_translate(entry->value, level, 0), level,
                              LOCK_EXCLUSIVE, OPERAND_RCX);
}

tdx_status mem_check_unreachable(struct call *c, const struct td *td,
                                 const struct sept_entry *entry, const struct page *target)
{
    if (!septe_is(entry->value, SEPT_FACT_NEEDS_TRACKING) ||
        !abi_op_state_is(td_op_state(td), OP_FACT_NEEDS_TRACKING))
        return TDX_SUCCESS;

    if (!septe_is_blocked(entry->value)) {
        sept_report(c, td, entry);
        return REFUSE(c, TDX_GPA_RANGE_NOT_BLOCKED | OPERAND_RCX,
                      "the level {d} entry for GPA {x} is {sept_state}, and the TD can run: "
                      "TDH.MEM.RANGE.BLOCK must succeed first, then TDH.MEM.TRACK",
                      entry->level, entry->gpa, septe_state(entry->value));
    }
    return track_check(c, td, page_bepoch(target), TDX_TLB_TRACKING_NOT_DONE | OPERAND_RCX);
}

tdx_status mem_find_l2(struct call *c, const struct td *td, const struct sept_entry *l1,
                       unsigned vm, struct sept_entry *entry)
{
    if (sept_walk(c, td, vm, l1->gpa, l1->level, entry))
        return TDX_SUCCESS;
    sept_report(c, td, entry);
    return sept_refuse_l2_walk(c, entry);
}

tdx_status mem_yield(struct call *c, const struct td *td, tdx_status if_interrupted)
{
    tdx_status status = sept_yield(c, td, if_interrupted);

    if (status != TDX_SUCCESS) {
        c->out->rcx = c->in.rcx;
        c->out->rdx = c->in.rdx;
    }
    return status;
}

void tables_link(struct call *c, struct td *td, struct table_set *set, unsigned vm)
{
    uint64_t hpa = td_hpa(c, td, set->table[vm].hpa);

    page_assign(c, &set->table[vm], PT_EPT, td);
    sept_store(&set->entry[vm], vm == 0 ? septe_table(hpa) : alias_table(hpa));
    if (vm > 0)
        sept_store(&set->entry[0], set->entry[0].value | SEPTE_ALIAS(vm));
}

void tables_unlink(struct call *c, struct td *td, struct table_set *set, unsigned vm,
                   uint64_t replacement)
{
    sept_store(&set->entry[vm], replacement);

    uint64_t freed = set->table[vm].hpa | page_free(c, &set->table[vm], td);

    if (vm == 0)
        c->out->rcx = freed;
    else if (c->version > 0)
        c->out->gpr[table_operand(vm)] = freed;
}

void tables_report_none(struct call *c)
{
    if (c->version > 0)
        c->out->r9 = c->out->r10 = c->out->r11 = NULL_PA;
}

const _Atomic uint64_t *tables_read(struct call *c, const struct td *td,
                                    const struct table_set *set, unsigned vm)
{
    return hw_map_ro(c->lp, td_hpa(c, td, set->table[vm].hpa), PAGE_BYTES);
}
