/* TDH.MEM.PAGE.RELOCATE: moves a 4 KiB page of a TD to another physical page. */
#include "module/mem/host_steps.h"

#define FATAL_ALIAS_MISSING 9

static uint64_t pointing_at(uint64_t entry, uint64_t hpa)
{
    return (entry & ~EPT_ADDRESS) | hpa;
}

static void remap(struct call *c, const struct td *td, struct sept_entry *entry, uint64_t hpa)
{
    bool pending = septe_is_pending(entry->value);

    FOR_EACH_ALIAS (vm, entry->value) {
        struct sept_entry alias;

        sept_find_alias(c, td, entry, vm, FATAL_ALIAS_MISSING, &alias);
        sept_store(&alias, pointing_at(pending ? alias.value : alias_unblock(alias.value), hpa));
    }
    sept_store(entry, pointing_at(septe_unblock(entry->value), hpa));
}

tdx_status tdh_mem_page_relocate(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct page from;
    struct page to;

    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_4K, LOCK_SHARED, &entry));
    if (hpa_without_keyid(c, entry.value & EPT_ADDRESS) == (c->in.r8 & BITS(HPA_WIDTH - 1, 0)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8, "GPA {x} is already in page {x}",
                      entry.gpa, c->in.r8);
    TRY(mem_lock_target(c, &entry, &from));
    TRY(mem_check_unreachable(c, &td, &entry, &from));
    TRY(page_lock(c, &to, c->in.r8, PT_NDA, LOCK_EXCLUSIVE, OPERAND_R8));

    if (!septe_is_pending(entry.value))
        hw_copy_page(c->lp, td_hpa(c, &td, to.hpa), td_hpa(c, &td, from.hpa));
    page_assign(c, &to, PT_REG, &td);
    page_set_bepoch(&to, 0);
    remap(c, &td, &entry, td_hpa(c, &td, to.hpa));
    c->out->rcx = from.hpa | page_free(c, &from, &td);
    return TDX_SUCCESS;
}
