/* An undo log: what pages and blocks held before they changed, oldest first. */
#ifndef MEM_UNDO_H
#define MEM_UNDO_H

#include "mem/block.h"

#define UNDO_WHOLE_BLOCK BLOCK_PAGES

/* A record owns the frame in `content`; one for a whole block owns `leaf` too. */
struct mem_undo {
    struct mem_block *block;
    struct mem_leaf *leaf; /* That of the page, or the one that the block had. */
    struct mem_content content;
    unsigned index; /* Of the page, or UNDO_WHOLE_BLOCK. */
};

struct mem_log {
    struct mem_undo *records;
    size_t count;
    size_t capacity;
    size_t compacted; /* The count when it last had no duplicates. */
};

bool mem_log_append(struct mem_log *log, const struct mem_undo *records, size_t count);

/* Undoes the changes by exchanging pointers, which leaves the log that would redo them. */
void mem_log_invert(struct mem_log *log);

/* Keeps only the oldest record of each page. `mark` is a generation that nothing else uses. */
void mem_log_compact(struct mem_log *log, struct mem_heap *heap, uint64_t mark);

/* Frees what the records own, and keeps the array for reuse. */
void mem_log_clear(struct mem_log *log, struct mem_heap *heap);

#endif
