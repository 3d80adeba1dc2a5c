/* A TD's shared memory: an ordinary EPT, in 4 KiB pages, that the host writes itself. */
#include "vmm/td.h"

#define ENTRY_RWX         BITS(2, 0)
#define ENTRY_WRITE_BACK  (UINT64_C(6) << 3)
#define ENTRY_SUPPRESS_VE BIT(63)
/* Not present: an access exits to the host, or in the second case gives the guest a #VE. */
#define ENTRY_FREE ENTRY_SUPPRESS_VE
#define ENTRY_MMIO UINT64_C(0)

enum tdxsim_result vmm_td_shared_table(struct tdxsim_td *td, struct slot *slot)
{
    uint64_t entries[MIRROR_SLOTS];
    uint64_t table;

    for (unsigned i = 0; i < MIRROR_SLOTS; i++)
        entries[i] = ENTRY_FREE;
    PASS(vmm_td_alloc(td, &td->kept, PAGE_BYTES, &table));
    PASS(vmm_write(td->vmm, table, entries, sizeof(entries)));
    return slot_make_table(slot, table) ? TDXSIM_OK : sim_out_of_memory(td->vmm->sim);
}

static enum tdxsim_result write_entry(struct tdxsim_td *td, const struct slot *table,
                                      const struct slot *slot, uint64_t entry)
{
    return vmm_write(td->vmm, table->hpa + (slot - table->child) * sizeof(entry), &entry,
                     sizeof(entry));
}

/* Sets the 4 KiB entry of `gpa` and its record, adding tables on the way. */
static enum tdxsim_result set_leaf(struct tdxsim_td *td, uint64_t gpa, uint64_t hpa, uint64_t entry)
{
    struct slot *table = &td->shared_ept.root;

    for (unsigned level = td->shared_ept.levels - 1; level > 0; level--) {
        struct slot *slot = slot_in(table, gpa, level);

        if (!slot->child) {
            PASS(vmm_td_shared_table(td, slot));
            PASS(write_entry(td, table, slot, slot->hpa | ENTRY_RWX));
        }
        table = slot;
    }
    slot_in(table, gpa, 0)->hpa = hpa;
    return write_entry(td, table, slot_in(table, gpa, 0), entry);
}

enum tdxsim_result vmm_td_map_shared(struct tdxsim_td *td, uint64_t gpa, uint64_t end)
{
    for (uint64_t page; gpa < end; gpa += PAGE_BYTES) {
        if (vmm_td_lookup(td, gpa))
            continue;
        PASS(vmm_td_alloc(td, &td->kept, PAGE_BYTES, &page));
        PASS(set_leaf(td, gpa, page, page | ENTRY_RWX | ENTRY_WRITE_BACK | ENTRY_SUPPRESS_VE));
    }
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_unmap_shared(struct tdxsim_td *td, uint64_t gpa, uint64_t end)
{
    for (unsigned level; gpa < end; gpa = align_up(gpa + 1, level_bytes(level))) {
        level = 0;

        uint64_t page = mirror_find(&td->shared_ept, gpa, &level)->hpa;
        if (!page)
            continue;
        PASS(set_leaf(td, gpa, 0, ENTRY_FREE));
        PASS(vmm_td_shootdown(td));
        PASS(vmm_td_release(td, &td->kept, page, PAGE_BYTES));
    }
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_mark_mmio(struct tdxsim_td *td, uint64_t gpa)
{
    return vmm_td_lookup(td, gpa) ? TDXSIM_OK : set_leaf(td, gpa, 0, ENTRY_MMIO);
}
