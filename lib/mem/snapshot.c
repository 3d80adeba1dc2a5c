/*
 * Snapshots as a tree of undo logs, rooted at live memory. Each snapshot has the log that turns
 * its neighbour on the way to the root into itself. Restoring one turns that path around.
 */
#include <stdlib.h>

#include "mem/dram.h"
#include "mem/undo.h"

struct mem_snapshot {
    struct mem_snapshot *toward_live; /* NULL for the base, whose neighbour is live memory. */
    struct mem_log log;
    size_t dependants;       /* Snapshots whose `toward_live` is this one. */
    uintptr_t dependant_xor; /* Of their addresses: the address of the last one that remains. */
    bool freed;              /* It stays only while two or more depend on it. */
};

static void advance_generation(struct mem *mem, unsigned steps)
{
    mem->generation += steps;
    mem_pool_new_epoch(&mem->heap.pool);
}

static void set_toward_live(struct mem_snapshot *snapshot, struct mem_snapshot *next)
{
    struct mem_snapshot *old = snapshot->toward_live;

    if (old) {
        old->dependants--;
        old->dependant_xor ^= (uintptr_t)snapshot;
    }
    if (next) {
        next->dependants++;
        next->dependant_xor ^= (uintptr_t)snapshot;
    }
    snapshot->toward_live = next;
}

static void swap_logs(struct mem_snapshot *a, struct mem_snapshot *b)
{
    struct mem_log log = a->log;

    a->log = b->log;
    b->log = log;
}

/* Leaves a snapshot's log, and its place in the tree, to its one dependant. */
static bool bequeath(struct mem *mem, struct mem_snapshot *snapshot)
{
    struct mem_snapshot *heir = (struct mem_snapshot *)snapshot->dependant_xor;

    if (!mem_log_append(&heir->log, snapshot->log.records, snapshot->log.count))
        return false;
    snapshot->log.count = 0;
    if (heir->log.count > 2 * heir->log.compacted) {
        mem_log_compact(&heir->log, &mem->heap, mem->generation + 1);
        advance_generation(mem, 2);
    }
    set_toward_live(heir, snapshot->toward_live);
    if (mem->base == snapshot)
        mem->base = heir;
    return true;
}

static void prune(struct mem *mem, struct mem_snapshot *snapshot)
{
    while (snapshot && snapshot->freed && snapshot->dependants <= 1) {
        struct mem_snapshot *next = snapshot->toward_live;

        if (snapshot->dependants && !bequeath(mem, snapshot))
            return;
        if (mem->base == snapshot)
            mem->base = NULL;
        set_toward_live(snapshot, NULL);
        mem_log_clear(&snapshot->log, &mem->heap);
        free(snapshot->log.records);
        free(snapshot);
        snapshot = next;
    }
}

struct mem_snapshot *mem_snapshot_take(struct mem *mem)
{
    struct mem_snapshot *snapshot = calloc(1, sizeof(*snapshot));

    if (!snapshot)
        return NULL;
    if (mem->base)
        set_toward_live(mem->base, snapshot);
    mem->base = snapshot;
    advance_generation(mem, 1);
    return snapshot;
}

void mem_snapshot_restore(struct mem *mem, struct mem_snapshot *snapshot)
{
    struct mem_snapshot *old_base = mem->base;

    mem_log_invert(&old_base->log);
    mem_log_clear(&old_base->log, &mem->heap);

    for (struct mem_snapshot *at = snapshot, *behind = NULL; at;) {
        struct mem_snapshot *ahead = at->toward_live;

        set_toward_live(at, behind);
        behind = at;
        at = ahead;
    }
    for (struct mem_snapshot *at = old_base; at != snapshot; at = at->toward_live) {
        mem_log_invert(&at->toward_live->log);
        swap_logs(at, at->toward_live);
    }
    mem->base = snapshot;
    advance_generation(mem, 1);
    prune(mem, old_base);
}

void mem_snapshot_free(struct mem *mem, struct mem_snapshot *snapshot)
{
    snapshot->freed = true;
    prune(mem, snapshot);
}

static bool log_record(struct mem *mem, const struct mem_undo *record)
{
    spin_lock(&mem->log_lock);

    bool logged = mem_log_append(&mem->base->log, record, 1);

    spin_unlock(&mem->log_lock);
    return logged;
}

bool mem_snapshot_save_page(const struct mem_page *page)
{
    struct mem *mem = page->mem;
    struct mem_block *block = page->block;
    struct mem_leaf *leaf = block->leaf;

    if (!mem->base || block->saved_in == mem->generation)
        return true;

    uint64_t *saved_in = leaf ? &leaf->slots[page->index].saved_in : &block->saved_in;

    if (*saved_in == mem->generation)
        return true;

    struct mem_undo record = {block, leaf, *mem_content(page),
                              leaf ? page->index : UNDO_WHOLE_BLOCK};

    /* The log gets the copy: other threads may be reading the live frame. */
    if (record.content.framed) {
        record.content.frame = mem_frame_clone(&mem->heap.pool, record.content.frame);
        if (!record.content.frame)
            return false;
    }
    if (!log_record(mem, &record)) {
        if (record.content.framed)
            mem_frame_free(&mem->heap.pool, record.content.frame);
        return false;
    }
    *saved_in = mem->generation;
    return true;
}
