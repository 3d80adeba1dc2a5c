/* Leaves and patterns. */
#include "mem/block.h"

#include <stdlib.h>
#include <string.h>

#define PATTERN_BYTES 16U

void mem_pattern_expand(void *to, const uint64_t pattern[2], size_t offset, size_t size)
{
    const uint64_t twice[] = {pattern[0], pattern[1], pattern[0], pattern[1]};
    uint8_t turned[PATTERN_BYTES];
    uint8_t *out = to;

    memcpy(turned, (const uint8_t *)twice + offset % PATTERN_BYTES, PATTERN_BYTES);
#pragma GCC unroll 8
    for (; size >= PATTERN_BYTES; size -= PATTERN_BYTES, out += PATTERN_BYTES)
        memcpy(out, turned, PATTERN_BYTES);
    memcpy(out, turned, size);
}

struct mem_leaf *mem_leaf_new(struct mem_heap *heap, const struct mem_content *uniform)
{
    struct mem_leaf *leaf = malloc(sizeof(*leaf));
    const struct mem_slot slot = {.content = *uniform};

    if (!leaf)
        return NULL;
    memset(leaf, 0, offsetof(struct mem_leaf, slots));
    for (unsigned i = 0; i < BLOCK_PAGES; i++)
        leaf->slots[i] = slot;
    atomic_fetch_add_explicit(&heap->directory_bytes, sizeof(*leaf), memory_order_relaxed);
    return leaf;
}

void mem_leaf_free(struct mem_heap *heap, struct mem_leaf *leaf)
{
    if (!leaf)
        return;
    for (unsigned i = 0; (i = mem_leaf_next_frame(leaf, i)) < BLOCK_PAGES; i++)
        mem_frame_free(&heap->pool, leaf->slots[i].content.frame);
    atomic_fetch_sub_explicit(&heap->directory_bytes, sizeof(*leaf), memory_order_relaxed);
    free(leaf);
}

static unsigned edges_around(const struct mem_leaf *leaf, unsigned index)
{
    const struct mem_slot *slot = &leaf->slots[index];

    return (index > 0 && !mem_same_pattern(&slot->content, &slot[-1].content)) +
           (index < BLOCK_PAGES - 1 && !mem_same_pattern(&slot->content, &slot[1].content));
}

void mem_leaf_set(struct mem_leaf *leaf, unsigned index, const struct mem_content *content)
{
    uint64_t *framed = &leaf->framed[index / 64];

    leaf->edges -= edges_around(leaf, index);
    leaf->slots[index].content = *content;
    leaf->edges += edges_around(leaf, index);
    *framed = field_set(*framed, BIT(index % 64), content->framed);
}

unsigned mem_leaf_next_frame(const struct mem_leaf *leaf, unsigned index)
{
    for (; leaf && index < BLOCK_PAGES; index = align_down(index, 64) + 64) {
        uint64_t rest = leaf->framed[index / 64] >> (index % 64);

        if (rest)
            return index + __builtin_ctzll(rest);
    }
    return BLOCK_PAGES;
}
