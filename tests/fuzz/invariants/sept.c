/* A TD's Secure EPTs agree with the PAMT and with each other. */
#include "fuzz/invariants/census.h"
#include "module/mem/alias_entry.h"

struct walk {
    struct census *census;
    uint64_t tdr;
    unsigned keyid;
    unsigned mmio_entries;
};

/* The entries for one GPA: L1's, and then those of each L2 VM, which are free if it has none. */
struct slot {
    uint64_t gpa;
    unsigned level;
    uint64_t entry[TD_MAX_VMS];
};

#define REQUIRE_OF(walk, slot, condition, problem)                                                 \
    REQUIRE(condition, "TD %#" PRIx64 ", GPA %#" PRIx64 ", level %u, entry %#" PRIx64 ": %s",      \
            (walk)->tdr, (slot)->gpa, (slot)->level, (slot)->entry[0], problem)

static void check_leaf(struct walk *walk, const struct slot *slot)
{
    uint64_t l1 = slot->entry[0];
    uint64_t hpa = septe_translate(l1, slot->level, 0);

    if (septe_is_mmio(l1)) {
        walk->mmio_entries++;
        return;
    }
    census_claim(walk->census, walk->tdr, walk->keyid, hpa, PT_REG, slot->level);

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
        uint64_t entry = slot->entry[vm];

        if (vm && alias_is_free(entry))
            continue;
        REQUIRE_OF(walk, slot,
                   septe_is_leaf(entry) && septe_translate(entry, slot->level, 0) == hpa,
                   "an L2 VM maps another page than L1");
        REQUIRE_OF(walk, slot, septe_is_readable(l1) || !(entry & SEPTE_RWX),
                   "a VM can reach a page that is pending or blocked");
        /* Like Intel's module, TDH.MEM.PAGE.RELOCATE lifts a block of writes from the aliases. */
        REQUIRE_OF(walk, slot,
                   septe_is_writable(l1) || !(entry & EPT_WRITE) ||
                       (vm && walk->census->rig->book.relocated),
                   "a VM can write to a page that is blocked for writing");
    }
}

static void check_table(struct walk *walk, const uint64_t tables[TD_MAX_VMS], uint64_t gpa,
                        unsigned level);

static void check_slot(struct walk *walk, struct slot *slot)
{
    uint64_t l1 = slot->entry[0];
    uint64_t tables[TD_MAX_VMS] = {0};

    REQUIRE_OF(walk, slot, !(l1 & SEPTE_LOCKED), "its lock is still held");
    for (unsigned vm = 1; vm < TD_MAX_VMS; vm++) {
        /* Like Intel's module, an import of a newer copy without an alias leaves the old one. */
        if (!(l1 & SEPTE_ALIAS(vm)) && slot->level == 0 && walk->census->rig->book.imported)
            slot->entry[vm] = ALIAS_FREE;
        REQUIRE_OF(walk, slot, !(l1 & SEPTE_ALIAS(vm)) == alias_is_free(slot->entry[vm]),
                   "it is wrong about which L2 VMs have an alias");
    }

    if (septe_is(l1, SEPT_FACT_FREE_OR_REMOVED)) {
        REQUIRE_OF(walk, slot, !(l1 & (SEPTE_RWX | SEPTE_ALIASES)), "it is free, yet maps a page");
    } else if (septe_is_leaf(l1)) {
        check_leaf(walk, slot);
    } else {
        REQUIRE_OF(walk, slot, slot->level > 0, "it points to a table");
        for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
            if (vm && alias_is_free(slot->entry[vm]))
                continue;
            tables[vm] = slot->entry[vm] & EPT_ADDRESS;
            census_claim(walk->census, walk->tdr, walk->keyid, tables[vm], PT_EPT, PAGE_4K);
        }
        check_table(walk, tables, slot->gpa, slot->level - 1);
    }
}

/* `tables` has 0 for a VM that has none here. */
static void check_table(struct walk *walk, const uint64_t tables[TD_MAX_VMS], uint64_t gpa,
                        unsigned level)
{
    static const uint64_t absent[SEPT_TABLE_ENTRIES];
    uint64_t copies[TD_MAX_VMS][SEPT_TABLE_ENTRIES];
    const uint64_t *of[TD_MAX_VMS];

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++) {
        of[vm] = tables[vm] ? copies[vm] : absent;
        if (tables[vm])
            peek(walk->census->rig, tables[vm], copies[vm], PAGE_BYTES, "a Secure EPT page");
    }
    for (unsigned i = 0; i < SEPT_TABLE_ENTRIES; i++) {
        if (of[0][i] != SEPTE_FREE || (of[1][i] | of[2][i] | of[3][i]) != ALIAS_FREE)
            check_slot(walk, &(struct slot){gpa + i * level_bytes(level),
                                            level,
                                            {of[0][i], of[1][i], of[2][i], of[3][i]}});
    }
}

unsigned check_sept(struct census *census, uint64_t tdr_hpa, const struct tdr *tdr,
                    const struct tdcs *tdcs)
{
    struct walk walk = {census, tdr_hpa, tdr->hkid, 0};
    uint64_t roots[TD_MAX_VMS] = {tdr->tdcx_pa[TDCS_PAGE_SEPT_ROOT]};

    for (unsigned page = TDCS_PAGE_L2_SEPT_ROOT; page < tdr->num_tdcx; page++)
        roots[1 + page - TDCS_PAGE_L2_SEPT_ROOT] = tdr->tdcx_pa[page];
    check_table(&walk, roots, 0, field_get(tdcs->eptp, BITS(5, 3)));
    return walk.mmio_entries;
}
