/* The export leaves, and the frames that carry their bundles. */
#include <string.h>

#include "vmm/migrate/migration.h"

#define STATE_BUFFERS 32U
#define MAX_STALLS    2000U

/* Copies from the area to `*out`, and moves that on. */
static enum tdxsim_result append(struct tdxsim_migration *m, uint8_t **out, unsigned page,
                                 size_t size)
{
    PASS(vmm_read(m->vmm, area_hpa(m, page), *out, size));
    *out += size;
    return TDXSIM_OK;
}

static enum tdxsim_result queue_state(struct tdxsim_migration *m, unsigned pages)
{
    const size_t size = sizeof(struct tdxsim_mbmd) + pages * PAGE_BYTES;
    void *payload;

    m->bundles++;
    PASS(link_reserve(&m->link, size, &payload));

    uint8_t *out = payload;
    PASS(append(m, &out, AREA_MBMD, sizeof(struct tdxsim_mbmd)));
    PASS(append(m, &out, AREA_BUFFERS, pages * PAGE_BYTES));
    link_commit(&m->link, FRAME_BUNDLE, size);
    return TDXSIM_OK;
}

enum tdxsim_result export_state(struct tdxsim_migration *m, uint64_t leaf, uint64_t operand,
                                unsigned lp)
{
    struct tdxsim_regs regs = {
        .rax = leaf,
        .rcx = operand,
        .r8 = mbmd_operand(m),
        .r9 = TDXSIM_PAGE_LIST(area_hpa(m, AREA_BUFFER_LIST), STATE_BUFFERS),
    };

    PASS(migration_list_buffers(m, STATE_BUFFERS));
    PASS(migration_call(m, lp, &regs));
    m->opened = true;
    return queue_state(m, regs.rdx);
}

enum tdxsim_result export_token(struct tdxsim_migration *m, bool start)
{
    PASS(VMM_CALL(m->vmm, .rax = TDXSIM_TDH_EXPORT_TRACK, .rcx = m->td->tdr, .r8 = mbmd_operand(m),
                  .r10 = start ? TDXSIM_MIG_IN_ORDER_DONE : 0));
    if (start)
        m->released = true;
    return queue_state(m, 0);
}

enum tdxsim_result export_split_all(struct tdxsim_migration *m)
{
    struct tdxsim_td *td = m->td;
    unsigned level = 1;

    for (uint64_t gpa = 0; gpa < td->shared_bit; gpa += level_bytes(level)) {
        level = 1;

        const struct slot *slot = mirror_find(&td->private_ept, gpa, &level);
        if (slot->hpa && !slot->child)
            PASS(vmm_td_split(td, gpa));
    }
    return TDXSIM_OK;
}

/* Gives each entry that the leaf served the marks that it now has: those in `kept`, and `added`. */
static enum tdxsim_result settle(struct tdxsim_migration *m, uint64_t leaf, uint8_t kept,
                                 uint8_t added, uint64_t *again)
{
    const struct batch *batch = &m->batch;
    uint64_t busy = 0;
    uint64_t failed = 0;

    for (unsigned i = batch->count; i-- > 0;) {
        unsigned status = TDXSIM_GPA_ENTRY_STATUS(batch->entries[i]);

        if (status == TDXSIM_GPA_STATUS_SUCCESS)
            batch->slots[i]->marks = (batch->slots[i]->marks & kept) | added;
        else if (status == TDXSIM_GPA_STATUS_SEPT_ENTRY_BUSY_HOST_PRIORITY)
            busy = batch->entries[i];
        else
            failed = batch->entries[i];
    }

    m->stalls = busy ? m->stalls + 1 : 0;
    if (failed || m->stalls > MAX_STALLS)
        return migration_entry_failed(m, leaf, failed ? failed : busy);
    if (busy) {
        *again = TDXSIM_MIG_ADDRESS(busy);
        turn_give_way(m->vmm->sim, m->stalls);
    }
    return TDXSIM_OK;
}

/* Calls a leaf that takes nothing but a GPA list on every selected page. */
static enum tdxsim_result sweep(struct tdxsim_migration *m, uint64_t leaf,
                                struct selection selection, uint8_t kept, uint8_t added)
{
    for (uint64_t gpa = 0; gpa < m->td->shared_bit;) {
        m->batch.count = 0;
        migration_gather(m, selection, &gpa, m->td->shared_bit, LIST_ENTRIES);
        if (!m->batch.count)
            break;
        PASS(migration_call_list(m, &(struct tdxsim_regs){.rax = leaf}));
        PASS(settle(m, leaf, kept, added, &gpa));
    }
    return TDXSIM_OK;
}

enum tdxsim_result export_block_dirty(struct tdxsim_migration *m)
{
    const struct selection writable = {PAGE_BLOCKED, 0, TDXSIM_GPA_OP_MIGRATE};

    PASS(sweep(m, TDXSIM_TDH_EXPORT_BLOCKW, writable, PAGE_EXPORTED, PAGE_BLOCKED));
    return vmm_td_shootdown(m->td);
}

enum tdxsim_result export_unblock(struct tdxsim_td *td, struct slot *slot, uint64_t gpa)
{
    PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_EXPORT_UNBLOCKW, .rcx = gpa, .rdx = td->tdr));
    slot->marks &= PAGE_EXPORTED;
    return TDXSIM_OK;
}

enum tdxsim_result export_restore(struct tdxsim_migration *m)
{
    const struct selection exported = {PAGE_EXPORTED, PAGE_EXPORTED, TDXSIM_GPA_OP_MIGRATE};
    const struct selection blocked = {PAGE_BLOCKED, PAGE_BLOCKED};

    PASS(sweep(m, TDXSIM_TDH_EXPORT_RESTORE, exported, 0, 0));
    for (uint64_t gpa = 0; gpa < m->td->shared_bit;) {
        m->batch.count = 0;
        migration_gather(m, blocked, &gpa, m->td->shared_bit, LIST_ENTRIES);
        for (unsigned i = 0; i < m->batch.count; i++)
            PASS(export_unblock(m->td, m->batch.slots[i], m->batch.entries[i]));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result queue_memory(struct tdxsim_migration *m)
{
    const struct batch *batch = &m->batch;
    const size_t list_bytes = batch->count * sizeof(batch->entries[0]);
    void *payload;

    PASS(link_reserve(&m->link, (AREA_BUFFERS + batch->count) * PAGE_BYTES, &payload));

    uint8_t *out = payload;
    PASS(append(m, &out, AREA_MBMD, sizeof(struct tdxsim_mbmd)));
    PASS(append(m, &out, AREA_GPAS, list_bytes));
    PASS(append(m, &out, AREA_MACS, (size_t)batch->count * TDXSIM_MIG_MAC_SIZE));
    PASS(append(m, &out, AREA_ATTRIBUTES, m->td->l2_vms ? list_bytes : 0));
    for (unsigned first = 0, end = 0; first < batch->count; first = ++end) {
        while (end < batch->count && entry_has_page(batch->entries[end]))
            end++;
        if (end > first)
            PASS(append(m, &out, AREA_BUFFERS + first, (end - first) * PAGE_BYTES));
    }
    /* A bad MAC would end a TD that runs at the destination, so damage must be found before. */
    link_commit(&m->link, m->released ? FRAME_LATE_BUNDLE : FRAME_BUNDLE, out - (uint8_t *)payload);
    return TDXSIM_OK;
}

enum tdxsim_result export_batch(struct tdxsim_migration *m, uint64_t *again)
{
    struct tdxsim_regs regs = migration_memory_operands(m, TDXSIM_TDH_EXPORT_MEM, m->stream);
    bool cancels = TDXSIM_GPA_ENTRY_OP(m->batch.entries[0]) == TDXSIM_GPA_OP_CANCEL;

    m->stream = (m->stream + 1) % m->config.streams;
    PASS(migration_list_buffers(m, m->batch.count));
    PASS(migration_call_list(m, &regs));
    m->bundles++;

    enum tdxsim_result settled =
        settle(m, TDXSIM_TDH_EXPORT_MEM, 0, cancels ? 0 : PAGE_EXPORTED | PAGE_CLEAN | PAGE_BLOCKED,
               again);
    PASS(queue_memory(m));
    return settled;
}

enum tdxsim_result export_cancel(struct tdxsim_migration *m, uint8_t mask, uint64_t gpa,
                                 uint64_t end)
{
    const struct selection exported = {mask, PAGE_EXPORTED, TDXSIM_GPA_OP_CANCEL};
    bool any = false;

    /* The destination takes one change to a page in an epoch, so these get one of their own. */
    for (;; any = true) {
        m->batch.count = 0;
        migration_gather(m, exported, &gpa, end, LIST_ENTRIES);
        if (!m->batch.count)
            return any ? export_token(m, false) : TDXSIM_OK;
        if (!any)
            PASS(export_token(m, false));
        PASS(export_batch(m, &gpa));
    }
}
