/* Undo logs. Applying one copies no page and allocates nothing. */
#include "mem/undo.h"

#include <stdlib.h>
#include <string.h>

bool mem_log_append(struct mem_log *log, const struct mem_undo *records, size_t count)
{
    if (!count)
        return true;
    if (log->count + count > log->capacity) {
        size_t capacity = 2 * (log->count + count);
        struct mem_undo *grown = realloc(log->records, capacity * sizeof(*grown));

        if (!grown)
            return false;
        log->records = grown;
        log->capacity = capacity;
    }
    memcpy(&log->records[log->count], records, count * sizeof(*records));
    log->count += count;
    return true;
}

static void exchange_block(struct mem_undo *record)
{
    struct mem_block *block = record->block;
    struct mem_leaf *leaf = block->leaf;
    struct mem_content uniform = block->uniform;

    for (unsigned i = 0; (i = mem_leaf_next_frame(leaf, i)) < BLOCK_PAGES; i++)
        mem_frame_revoke(leaf->slots[i].content.frame);
    block->leaf = record->leaf;
    block->uniform = record->content;
    record->leaf = leaf;
    record->content = uniform;
}

static void exchange_page(struct mem_undo *record)
{
    struct mem_content live = record->leaf->slots[record->index].content;

    if (live.framed)
        mem_frame_revoke(live.frame);
    mem_leaf_set(record->leaf, record->index, &record->content);
    record->content = live;
}

void mem_log_invert(struct mem_log *log)
{
    struct mem_undo *records = log->records;

    for (size_t i = log->count; i-- > 0;) {
        if (records[i].index == UNDO_WHOLE_BLOCK)
            exchange_block(&records[i]);
        else
            exchange_page(&records[i]);
    }
    for (size_t i = 0; i < log->count / 2; i++) {
        struct mem_undo record = records[i];

        records[i] = records[log->count - 1 - i];
        records[log->count - 1 - i] = record;
    }
}

static void drop_record(struct mem_undo *record, struct mem_heap *heap)
{
    if (record->index == UNDO_WHOLE_BLOCK)
        mem_leaf_free(heap, record->leaf);
    else if (record->content.framed)
        mem_frame_free(&heap->pool, record->content.frame);
}

/* Marks what the record covers, and says whether an older record covered it already. */
static bool is_redundant(const struct mem_undo *record, uint64_t mark)
{
    if (record->block->saved_in == mark)
        return true;

    uint64_t *saved_in = record->index == UNDO_WHOLE_BLOCK
                             ? &record->block->saved_in
                             : &record->leaf->slots[record->index].saved_in;
    bool seen = *saved_in == mark;

    *saved_in = mark;
    return seen;
}

void mem_log_compact(struct mem_log *log, struct mem_heap *heap, uint64_t mark)
{
    size_t kept = 0;

    for (size_t i = 0; i < log->count; i++) {
        if (is_redundant(&log->records[i], mark))
            drop_record(&log->records[i], heap);
        else
            log->records[kept++] = log->records[i];
    }
    log->count = kept;
    log->compacted = kept;
}

void mem_log_clear(struct mem_log *log, struct mem_heap *heap)
{
    for (size_t i = 0; i < log->count; i++)
        drop_record(&log->records[i], heap);
    log->count = 0;
    log->compacted = 0;
}
