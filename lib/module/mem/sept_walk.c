/* Walks of the Secure EPT trees. */
#include "module/fatal.h"
#include "module/mem/ept_format.h"
#include "module/mem/sept.h"

#define INDEX_BITS               9
#define FATAL_WALK_MISCONFIGURED 18

/* Under this mask, an entry that leads on to a table in the usual way is EPT_RWX. */
#define TABLE_ENTRY_MASK BITS(7, 0)

/* An import that fails early leaves the EPTP zero, and the tree is then one table at address 0. */
unsigned sept_top_level(const struct td *td)
{
    return min_u64(field_get(td->tdcs->eptp, EPTP_LEVELS), SEPT_LEVEL_256T);
}

uint64_t sept_eptp(const struct call *c, const struct td *td, unsigned vm)
{
    return (td->tdcs->eptp & ~EPT_ADDRESS) | hpa_without_keyid(c, td_sept_root_hpa(td, vm));
}

void sept_init_table(struct call *c, uint64_t hpa, unsigned vm)
{
    uint64_t entry = vm == 0 ? SEPTE_FREE : ALIAS_FREE;

    hw_fill(c->lp, hpa, PAGE_BYTES, entry, entry);
}

void sept_fatal(struct call *c, const struct td *td, const struct sept_entry *entry,
                unsigned fatal_id)
{
    module_fatal_sept(c, fatal_id, "the Secure EPT is inconsistent", td->hpa, entry->vm,
                      entry->level, entry->gpa, entry->value);
}

APART static bool ends_walk(struct call *c, struct sept_entry entry, bool pass_blocked)
{
    /* Intel's module names the TD that last ran on this LP, whichever one is being walked. */
    if (secure_ept_is_misconfigured(c, entry.value, entry.level))
        sept_fatal(c, &(struct td){.hpa = c->local->vp.tdr}, &entry, FATAL_WALK_MISCONFIGURED);
    if (septe_is_leaf(entry.value))
        return true;
    return pass_blocked ? alias_is_free(entry.value) : !(entry.value & SEPTE_PRESENT);
}

/* Tables on the way are mapped read-only, so that a snapshot goes on sharing them. */
static bool walk(struct call *c, const struct td *td, unsigned level, bool pass_blocked,
                 struct sept_entry *entry)
{
    const uint64_t keyid = td_hpa(c, td, 0);
    const uint64_t address = EPT_ADDRESS & ~c->global->hkid_mask;
    uint64_t pointer = entry->vm ? td_sept_root_hpa(td, entry->vm) : td->tdcs->eptp;
    unsigned at = sept_top_level(td);
    uint64_t slot_hpa;

    /* Each level's index comes to the top in its turn. */
    for (uint64_t indexes = entry->gpa << (64 - PAGE_SHIFT - INDEX_BITS * (at + 1));;
         indexes <<= INDEX_BITS, at--) {
        slot_hpa =
            ((pointer & address) | keyid) + (indexes >> (64 - INDEX_BITS)) * sizeof(uint64_t);
        if (at <= level)
            break;

        const _Atomic uint64_t *slot = hw_map_ro(c->lp, slot_hpa, sizeof(*slot));

        pointer = atomic_load(slot);
        if (unlikely((pointer & TABLE_ENTRY_MASK) != EPT_RWX) &&
            ends_walk(c,
                      (struct sept_entry){
                          .gpa = entry->gpa, .value = pointer, .level = at, .vm = entry->vm},
                      pass_blocked))
            break;
    }

    entry->level = at;
    entry->slot = hw_map_rw(c->lp, slot_hpa, sizeof(*entry->slot));
    entry->value = at == level ? atomic_load(entry->slot) : pointer;
    return at == level;
}

bool sept_walk(struct call *c, const struct td *td, unsigned vm, uint64_t gpa, unsigned level,
               struct sept_entry *entry)
{
    entry->gpa = gpa;
    entry->vm = vm;
    return walk(c, td, level, false, entry);
}

bool sept_walk_for_guest(struct call *c, const struct td *td, unsigned vm, uint64_t gpa,
                         unsigned level, struct sept_entry *entry)
{
    entry->gpa = gpa;
    entry->vm = vm;
    return walk(c, td, level, true, entry);
}

/* The L1 walk got through, so a table that is blocked here was blocked since, under a guest. */
void sept_find_alias(struct call *c, const struct td *td, const struct sept_entry *l1, unsigned vm,
                     unsigned fatal_id, struct sept_entry *alias)
{
    if (!sept_walk_for_guest(c, td, vm, l1->gpa, l1->level, alias))
        sept_fatal(c, td, alias, fatal_id);
}

void sept_change_aliases(struct call *c, const struct td *td, const struct sept_entry *l1,
                         uint64_t (*change)(uint64_t alias), unsigned fatal_id)
{
    FOR_EACH_ALIAS (vm, l1->value) {
        struct sept_entry alias;

        sept_find_alias(c, td, l1, vm, fatal_id, &alias);
        sept_store(&alias, change(alias.value));
    }
}

void sept_block_aliases(struct call *c, const struct td *td, const struct sept_entry *l1,
                        uint64_t before, unsigned fatal_id)
{
    FOR_EACH_ALIAS (vm, before) {
        struct sept_entry alias;

        sept_find_alias(c, td, l1, vm, fatal_id, &alias);
        sept_store(&alias, alias_block(alias.value, before));
    }
}

uint64_t sept_alias_attrs(struct call *c, const struct td *td, const struct sept_entry *l1,
                          unsigned fatal_id)
{
    uint64_t attrs = 0;

    FOR_EACH_ALIAS (vm, l1->value) {
        struct sept_entry alias;

        sept_find_alias(c, td, l1, vm, fatal_id, &alias);
        attrs = gpa_attr_set(attrs, vm, alias_attr(alias.value, l1->value));
    }
    return attrs;
}
