/* A 2 MiB block of DRAM: one repeated pattern, or a leaf that says what each of its pages holds. */
#ifndef MEM_BLOCK_H
#define MEM_BLOCK_H

#include "mem/frame.h"

#define BLOCK_PAGES 512U
#define BLOCK_BYTES (BLOCK_PAGES * PAGE_BYTES)

/* A frame, or 16 bytes repeated under one stamp. All zeros is untouched memory. */
struct mem_content {
    union {
        uint64_t pattern[2];
        struct mem_frame *frame;
    };
    uint32_t stamp; /* Of the pattern. */
    bool framed;
};

struct mem_slot {
    struct mem_content content;
    uint64_t saved_in; /* The generation whose undo log has this page. */
};

struct mem_leaf {
    unsigned edges; /* Pairs of neighbouring slots that differ. At 0 the leaf is needless. */
    uint64_t framed[BLOCK_PAGES / 64];
    struct mem_slot slots[BLOCK_PAGES];
};

struct mem_block {
    _Alignas(64) atomic_bool lock;
    struct mem_leaf *leaf;
    struct mem_content uniform; /* Counts while there is no leaf, and is never a frame. */
    uint64_t saved_in;          /* The generation whose undo log has this block, whole. */
    void **attachments;         /* The upper layer's, one a page. No part of a snapshot. */
};

/* Where frames and leaves come from. */
struct mem_heap {
    struct mem_pool pool;
    atomic_size_t directory_bytes;
};

static inline bool mem_same_pattern(const struct mem_content *a, const struct mem_content *b)
{
    return !a->framed && !b->framed && a->stamp == b->stamp && a->pattern[0] == b->pattern[0] &&
           a->pattern[1] == b->pattern[1];
}

/* Writes `size` bytes of a pattern, starting `offset` bytes into it. */
void mem_pattern_expand(void *to, const uint64_t pattern[2], size_t offset, size_t size);

struct mem_leaf *mem_leaf_new(struct mem_heap *heap, const struct mem_content *uniform);
/* Frees its frames too. Accepts NULL. */
void mem_leaf_free(struct mem_heap *heap, struct mem_leaf *leaf);
void mem_leaf_set(struct mem_leaf *leaf, unsigned index, const struct mem_content *content);

/* The first slot from `index` on that has a frame, or BLOCK_PAGES. Accepts NULL. */
unsigned mem_leaf_next_frame(const struct mem_leaf *leaf, unsigned index);

#endif
