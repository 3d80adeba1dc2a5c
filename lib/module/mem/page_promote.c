/* TDH.MEM.PAGE.PROMOTE: merges 512 contiguous pages into one, and frees the tables that had them.
 */
#include "module/fatal.h"
#include "module/mem/host_steps.h"

#define FATAL_ALIAS_MISSING     8
#define FATAL_ALIAS_NOT_A_TABLE 285

#define CANNOT_MERGE (TDX_EPT_INVALID_PROMOTE_CONDITIONS | OPERAND_RCX)

/* In an alias, the last is where a parked PWA lies. Intel's module neither compares nor keeps it.
 */
#define MAY_DIFFER (EPT_ACCESSED | EPT_DIRTY | SEPTE_HOST_PRIORITY)

static tdx_status refuse_child(struct call *c, uint64_t gpa, uint64_t child, uint64_t expected)
{
    if (septe_state(child) != septe_state(expected))
        return REFUSE(c, CANNOT_MERGE,
                      "GPA {x} is {sept_state}, but the first page is {sept_state}", gpa,
                      septe_state(child), septe_state(expected));
    if ((child ^ expected) & EPT_ADDRESS)
        return REFUSE(c, CANNOT_MERGE, "the pages are not contiguous: GPA {x} is at {x}, not {x}",
                      gpa, hpa_without_keyid(c, child & EPT_ADDRESS),
                      hpa_without_keyid(c, expected & EPT_ADDRESS));
    if ((child ^ expected) & SEPTE_ALIASES)
        return REFUSE(c, CANNOT_MERGE,
                      "GPA {x} and the first page have aliases in different L2 VMs", gpa);
    return REFUSE(c, CANNOT_MERGE, "a VCPU has locked the entry of one of the pages: try again");
}

static tdx_status check_l1_children(struct call *c, const struct sept_entry *parent,
                                    const _Atomic uint64_t *children)
{
    unsigned level = parent->level - 1;
    uint64_t first = septe_without_accept_count(atomic_load(&children[0]), level);
    uint64_t hpa = hpa_without_keyid(c, septe_translate(first, level, 0));

    if (!septe_is(first, SEPT_FACT_MAPPED_OR_PENDING))
        return REFUSE(c, CANNOT_MERGE,
                      "the level {d} entry for GPA {x} is {sept_state}, not a "
                      "page that is MAPPED or PENDING",
                      level, parent->gpa, septe_state(first));
    if (!is_aligned(hpa, level_bytes(parent->level)))
        return REFUSE(c, CANNOT_MERGE, "the first page, at {x}, is not aligned to {x} bytes", hpa,
                      level_bytes(parent->level));

    for (unsigned i = 1; i < SEPT_TABLE_ENTRIES; i++) {
        uint64_t offset = i * level_bytes(level);
        uint64_t child = septe_without_accept_count(atomic_load(&children[i]), level);

        if ((child ^ (first + offset)) & ~MAY_DIFFER)
            return refuse_child(c, parent->gpa + offset, child, first + offset);
    }
    return TDX_SUCCESS;
}

/* Aliases follow the addresses of the L1 tree, so only their attributes are left to compare. */
static tdx_status check_l2_children(struct call *c, const struct sept_entry *parent,
                                    const _Atomic uint64_t *children)
{
    uint64_t first = atomic_load(&children[0]);

    for (unsigned i = 1; i < SEPT_TABLE_ENTRIES; i++)
        if ((atomic_load(&children[i]) ^ first) & ~(MAY_DIFFER | EPT_ADDRESS))
            return REFUSE(c, CANNOT_MERGE,
                          "in L2 VM {d}, GPA {x} has other attributes than the first page",
                          parent->vm, parent->gpa + i * level_bytes(parent->level - 1));
    return TDX_SUCCESS;
}

/* Checks the table of `vm`, and yields the entry that is to take its place. */
static tdx_status merge(struct call *c, const struct td *td, const struct table_set *set,
                        unsigned vm, uint64_t *merged)
{
    const _Atomic uint64_t *children = tables_read(c, td, set, vm);
    tdx_status status = vm == 0 ? check_l1_children(c, &set->entry[vm], children)
                                : check_l2_children(c, &set->entry[vm], children);

    if (status != TDX_SUCCESS)
        sept_report(c, td, &set->entry[0]);
    *merged = atomic_load(&children[0]) & ~SEPTE_HOST_PRIORITY;
    return status;
}

static tdx_status lock_l2_table(struct call *c, const struct td *td, struct table_set *set,
                                unsigned vm)
{
    struct sept_entry *alias = &set->entry[vm];

    sept_find_alias(c, td, &set->entry[0], vm, FATAL_ALIAS_MISSING, alias);
    module_require(c, !alias_is_free(alias->value) && !septe_is_leaf(alias->value),
                   FATAL_ALIAS_NOT_A_TABLE, "the alias of a Secure EPT table is not a table");
    return mem_lock_target(c, alias, &set->table[vm]);
}

static tdx_status merge_pamt(struct call *c, uint64_t merged, unsigned level)
{
    uint64_t released[2];

    TRY(pamt_promote(c, hpa_without_keyid(c, septe_translate(merged, level, 0)), level, released));
    if (c->global->dynamic_pamt && level == SEPT_LEVEL_2M) {
        c->out->r12 = released[0];
        c->out->r13 = released[1];
    }
    return TDX_SUCCESS;
}

tdx_status tdh_mem_page_promote(struct call *c)
{
    struct td td;
    struct table_set set;
    struct sept_entry *l1 = &set.entry[0];
    uint64_t merged[TD_MAX_VMS] = {0};

    tables_report_none(c);
    TRY(mem_check_version(c));
    TRY(mem_open(c, &td, c->in.rdx));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_2M, SEPT_LEVEL_1G, LOCK_EXCLUSIVE, l1));
    TRY(mem_lock_target(c, l1, &set.table[0]));
    TRY(mem_check_unreachable(c, &td, l1, &set.table[0]));
    TRY(merge(c, &td, &set, 0, &merged[0]));
    FOR_EACH_ALIAS (vm, l1->value) {
        TRY(mem_yield(c, &td, TDX_INTERRUPTED_RESTARTABLE));
        TRY(lock_l2_table(c, &td, &set, vm));
        TRY(merge(c, &td, &set, vm, &merged[vm]));
    }
    TRY(mem_yield(c, &td, TDX_INTERRUPTED_RESTARTABLE));
    TRY(merge_pamt(c, merged[0], l1->level));

    FOR_EACH_ALIAS (vm, l1->value)
        tables_unlink(c, &td, &set, vm, merged[vm]);
    tables_unlink(c, &td, &set, 0, merged[0]);
    return TDX_SUCCESS;
}
