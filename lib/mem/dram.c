/* The directory of DRAM: a table for each GiB in use, whose blocks split and join as pages change.
 */
#include "mem/dram.h"

#include <stdlib.h>
#include <string.h>

#define TABLE_BYTES (TABLE_BLOCKS * sizeof(struct mem_block))

static int compare_ranges(const void *a, const void *b)
{
    const struct tdxsim_range *left = a;
    const struct tdxsim_range *right = b;

    return (left->base > right->base) - (left->base < right->base);
}

bool mem_init(struct mem *mem, const struct tdxsim_range *ram, size_t count)
{
    *mem = (struct mem){.generation = 1, .heap.pool.epoch = 1, .ram = malloc(count * sizeof(*ram))};
    if (!mem->ram)
        return false;
    memcpy(mem->ram, ram, count * sizeof(*ram));
    qsort(mem->ram, count, sizeof(*ram), compare_ranges);

    struct tdxsim_range *last = mem->ram;

    for (size_t i = 1; i < count; i++) {
        if (mem->ram[i].base == last->base + last->size)
            last->size += mem->ram[i].size;
        else
            *++last = mem->ram[i];
    }
    mem->ram_count = last + 1 - mem->ram;

    size_t table_count = align_up(last->base + last->size, GIB) / GIB;

    mem->tables = calloc(table_count, sizeof(*mem->tables));
    if (!mem->tables)
        return false;
    mem->table_count = table_count;
    return true;
}

void mem_destroy(struct mem *mem)
{
    for (size_t i = 0; i < mem->table_count; i++) {
        struct mem_block *table = mem->tables[i];

        /* The frames go with the pool. */
        for (unsigned block = 0; table && block < TABLE_BLOCKS; block++)
            free(table[block].leaf);
        free(table);
    }
    mem_pool_destroy(&mem->heap.pool);
    free((void *)mem->tables);
    free(mem->ram);
}

size_t mem_footprint(struct mem *mem)
{
    spin_lock(&mem->heap.pool.lock);

    size_t frames = mem->heap.pool.in_use;

    spin_unlock(&mem->heap.pool.lock);
    return frames * (PAGE_BYTES + sizeof(struct mem_frame)) + mem->heap.directory_bytes;
}

struct mem_block *mem_add_table(struct mem *mem, size_t index)
{
    struct mem_block *table = aligned_alloc(_Alignof(struct mem_block), TABLE_BYTES);
    struct mem_block *rival = NULL;

    if (!table)
        return NULL;
    memset(table, 0, TABLE_BYTES);
    if (!atomic_compare_exchange_strong(&mem->tables[index], &rival, table)) {
        free(table);
        return rival;
    }
    mem->heap.directory_bytes += TABLE_BYTES;
    return table;
}

static bool split_block(const struct mem_page *page)
{
    struct mem_block *block = page->block;

    if (!block->leaf)
        block->leaf = mem_leaf_new(&page->mem->heap, &block->uniform);
    return block->leaf;
}

/* Records of single pages point into the leaf, so it stays while a log might have one. */
static void join_block(const struct mem_page *page)
{
    struct mem *mem = page->mem;
    struct mem_block *block = page->block;

    if (block->leaf->edges || (mem->base && block->saved_in != mem->generation))
        return;
    block->uniform = block->leaf->slots[0].content;
    mem_leaf_free(&mem->heap, block->leaf);
    block->leaf = NULL;
}

struct mem_frame *mem_edit(const struct mem_page *page, bool keep)
{
    if (!mem_snapshot_save_page(page) || !split_block(page))
        return NULL;

    const struct mem_content *old = mem_content(page);

    if (old->framed)
        return old->frame;

    struct mem_frame *frame = mem_frame_new(&page->mem->heap.pool);

    if (!frame)
        return NULL;
    frame->stamp = old->stamp;
    if (keep)
        mem_pattern_expand(frame->bytes, old->pattern, 0, PAGE_BYTES);
    mem_leaf_set(page->block->leaf, page->index,
                 &(struct mem_content){.frame = frame, .framed = true});
    return frame;
}

bool mem_fill_page(const struct mem_page *page, const struct mem_content *pattern)
{
    if (mem_same_pattern(mem_content(page), pattern))
        return true;
    if (!mem_snapshot_save_page(page) || !split_block(page))
        return false;
    mem_leaf_set(page->block->leaf, page->index, pattern);
    join_block(page);
    return true;
}

bool mem_fill_block(const struct mem_page *page, const struct mem_content *pattern)
{
    if (!mem_snapshot_save_page(page))
        return false;
    page->block->uniform = *pattern;
    return true;
}

uint64_t mem_next_frame(struct mem *mem, uint64_t pa, uint64_t end)
{
    while (pa < end && pa / GIB < mem->table_count) {
        struct mem_page page;

        if (!mem->tables[pa / GIB] || !mem_lock(mem, pa, &page)) {
            pa = align_down(pa, GIB) + GIB;
            continue;
        }

        unsigned index = mem_leaf_next_frame(page.block->leaf, page.index);

        mem_unlock(&page);
        pa = align_down(pa, BLOCK_BYTES) + index * PAGE_BYTES;
        if (index < BLOCK_PAGES)
            return min_u64(pa, end);
    }
    return end;
}
