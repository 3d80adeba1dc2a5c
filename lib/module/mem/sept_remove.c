/* TDH.MEM.SEPT.REMOVE: takes an empty table out of the L1 tree, and its aliases with it. */
#include "module/mem/host_steps.h"

#define FATAL_ALIAS_MISSING 15
#define FATAL_ALIAS_FREE    16

/* An L2 entry is never in use where the L1 entry is free, so only the L1 table is looked at. */
static tdx_status check_empty(struct call *c, const struct td *td, const struct table_set *set)
{
    const struct sept_entry *entry = &set->entry[0];
    const _Atomic uint64_t *children = tables_read(c, td, set, 0);

    for (unsigned i = 0; i < SEPT_TABLE_ENTRIES; i++) {
        uint64_t child = atomic_load(&children[i]);

        if (!septe_is_free(child)) {
            sept_report(c, td, entry);
            return REFUSE(c, TDX_EPT_PAGE_NOT_FREE | OPERAND_RCX,
                          "the table is not empty: its entry for GPA {x} is {sept_state}",
                          entry->gpa + i * level_bytes(entry->level - 1), septe_state(child));
        }
    }
    return TDX_SUCCESS;
}

tdx_status tdh_mem_sept_remove(struct call *c)
{
    struct td td;
    struct table_set set;
    struct sept_entry *l1 = &set.entry[0];

    tables_report_none(c);
    TRY(mem_check_version(c));
    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_2M, sept_top_level(&td), LOCK_EXCLUSIVE, l1));
    TRY(mem_lock_target(c, l1, &set.table[0]));
    TRY(mem_check_unreachable(c, &td, l1, &set.table[0]));
    TRY(check_empty(c, &td, &set));

    const uint64_t aliases = l1->value;

    FOR_EACH_ALIAS (vm, aliases) {
        sept_find_alias(c, &td, l1, vm, FATAL_ALIAS_MISSING, &set.entry[vm]);
        if (alias_is_free(set.entry[vm].value))
            sept_fatal(c, &td, &set.entry[vm], FATAL_ALIAS_FREE);
        TRY(mem_lock_target(c, &set.entry[vm], &set.table[vm]));
    }

    /* The order decides which register gets a dynamic PAMT's hint. */
    for (unsigned vm = TD_MAX_VMS - 1; vm > 0; vm--)
        if (aliases & SEPTE_ALIAS(vm))
            tables_unlink(c, &td, &set, vm, ALIAS_FREE);
    tables_unlink(c, &td, &set, 0, SEPTE_FREE);
    return TDX_SUCCESS;
}
