/* The marks that a migration keeps on a TD's mirror, and how the other helpers respect them. */
#include "vmm/migrate/migration.h"

static bool is_selected(const struct slot *slot, struct selection selection)
{
    return slot_in_use(slot) && (slot->marks & selection.mask) == selection.marks;
}

void migration_gather(struct tdxsim_migration *m, struct selection selection, uint64_t *gpa,
                      uint64_t end, unsigned limit)
{
    struct mirror *mirror = *gpa & m->td->shared_bit ? &m->td->shared_ept : &m->td->private_ept;
    struct batch *batch = &m->batch;

    while (*gpa < end && batch->count < limit) {
        unsigned level = 1;
        const struct slot *table = mirror_find(mirror, *gpa, &level);
        uint64_t table_end = min_u64(align_up(*gpa + 1, level_bytes(level)), end);

        if (!table->child)
            *gpa = table_end;
        for (; *gpa < table_end && batch->count < limit; *gpa += PAGE_BYTES) {
            struct slot *slot = slot_in(table, *gpa, 0);

            if (!is_selected(slot, selection))
                continue;
            batch->slots[batch->count] = slot;
            batch->entries[batch->count++] = TDXSIM_GPA_ENTRY(*gpa, selection.op);
        }
    }
}

static uint64_t count_below(const struct slot *table, unsigned level, struct selection selection)
{
    uint64_t count = 0;

    for (const struct slot *slot = table->child; slot < table->child + MIRROR_SLOTS; slot++) {
        if (slot->child)
            count += count_below(slot, level - 1, selection);
        else if (is_selected(slot, selection))
            count += level_bytes(level) / PAGE_BYTES;
    }
    return count;
}

uint64_t migration_count(struct tdxsim_migration *m, struct selection selection)
{
    const struct mirror *mirror = &m->td->private_ept;

    return count_below(&mirror->root, mirror->levels - 1, selection);
}

struct slot *migration_slot(struct tdxsim_td *td, uint64_t gpa)
{
    unsigned level = 0;
    struct slot *slot = mirror_find(&td->private_ept, gpa, &level);

    return gpa < td->shared_bit && level == 0 ? slot : NULL;
}

static void want(struct tdxsim_migration *m, uint64_t gpa)
{
    for (unsigned i = 0; i < m->wanted_count; i++) {
        if (m->wanted[i] == gpa)
            return;
    }
    if (m->wanted_count < MAX_WANTED)
        m->wanted[m->wanted_count++] = gpa;
    m->faults++;
}

enum tdxsim_result vmm_migration_fault(struct tdxsim_td *td, uint64_t gpa, enum fault_cause *cause)
{
    struct slot *slot = migration_slot(td, gpa);
    struct tdxsim_migration *m = td->migration;

    *cause = FAULT_OTHER;
    if (!m || !slot)
        return TDXSIM_OK;
    if (slot->marks & PAGE_MISSING) {
        *cause = FAULT_MISSING_PAGE;
        want(m, gpa);
    } else if (slot->marks & PAGE_BLOCKED) {
        *cause = FAULT_BLOCKED_WRITE;
        m->faults++;
        return m->released ? TDXSIM_OK : export_unblock(td, slot, gpa);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result serve_fault(struct tdxsim_td *td, uint64_t gpa, bool *served)
{
    enum fault_cause cause = FAULT_OTHER;

    PASS(vmm_migration_fault(td, align_down(gpa, PAGE_BYTES), &cause));
    *served = cause != FAULT_OTHER;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_migration_fault(struct tdxsim_migration *migration, uint64_t gpa,
                                          bool *served)
{
    NEED(migration ? migration->vmm->sim : NULL, migration && served);

    struct tdxsim_td *td = migration->progress.td;
    *served = false;
    if (!td)
        return TDXSIM_OK;
    RETURN_IN_TURN(td, serve_fault(td, gpa, served));
}

/* A page that is on its way must arrive before it can go, or the module would refuse its bundle. */
static void forget_missing(struct tdxsim_migration *m, uint64_t gpa, uint64_t end)
{
    const struct selection missing = {PAGE_MISSING, PAGE_MISSING};

    while (gpa < end) {
        m->batch.count = 0;
        migration_gather(m, missing, &gpa, end, LIST_ENTRIES);
        for (unsigned i = 0; i < m->batch.count; i++) {
            struct slot *slot = m->batch.slots[i];

            slot->marks = slot->marks & PAGE_REQUESTED ? slot->marks | PAGE_DISCARDED : 0;
            m->missing -= !slot->marks;
        }
    }
}

enum tdxsim_result vmm_migration_withdraw(struct tdxsim_td *td, uint64_t gpa, uint64_t end)
{
    struct tdxsim_migration *m = td->migration;

    if (!m || !m->opened)
        return TDXSIM_OK;
    if (m->side->imports) {
        forget_missing(m, gpa, end);
        return TDXSIM_OK;
    }
    if (m->blacked_out)
        return MIGRATION_FAIL(m, TDXSIM_E_STATE, "the TD is paused for its migration");
    return export_cancel(m, PAGE_EXPORTED, gpa, end);
}
