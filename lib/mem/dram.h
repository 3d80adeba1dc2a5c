/*
 * Sparse DRAM with snapshots. It stores bytes and line metadata, and leaves their meaning to the
 * layer above. Lock order: one block, then the undo log or the pool.
 */
#ifndef MEM_DRAM_H
#define MEM_DRAM_H

#include <tdxsim/base.h>

#include "mem/block.h"
#include "mem/spinlock.h"

#define TABLE_BLOCKS (GIB / BLOCK_BYTES)

struct mem_snapshot;

struct mem {
    /* Read on every access, and written only while nothing else runs. */
    uint64_t generation;       /* Never 0. Changes whenever pages must be saved afresh. */
    struct mem_snapshot *base; /* The snapshot whose log takes the next change, if any. */
    struct tdxsim_range *ram;  /* Ascending. Neighbours are joined. */
    size_t ram_count;
    struct mem_block *_Atomic *tables; /* One for each GiB, made on first use. */
    size_t table_count;

    _Alignas(64) struct mem_heap heap;
    atomic_bool log_lock;
};

/* The ranges are whole pages, disjoint and not empty. Destroy `mem` even if this fails. */
bool mem_init(struct mem *mem, const struct tdxsim_range *ram, size_t count);
/* Free the snapshots and the attachments first. */
void mem_destroy(struct mem *mem);
size_t mem_footprint(struct mem *mem);

/* The range that holds `pa`, or else the next one above it, or else NULL. */
static inline const struct tdxsim_range *mem_range_from(const struct mem *mem, uint64_t pa)
{
    for (const struct tdxsim_range *range = mem->ram; range < mem->ram + mem->ram_count; range++) {
        if (pa < range->base + range->size)
            return range;
    }
    return NULL;
}

static inline bool mem_is_ram(const struct mem *mem, uint64_t pa, uint64_t size)
{
    const struct tdxsim_range *range = mem_range_from(mem, pa);

    return range && pa >= range->base && size <= range->base + range->size - pa;
}

/* ---- Pages ---- */

/* A page of RAM whose block is locked. */
struct mem_page {
    struct mem *mem;
    struct mem_block *block;
    unsigned index;
};

struct mem_block *mem_add_table(struct mem *mem, size_t index);

/* `pa` must be RAM. Here and below, false or NULL means no memory, and that nothing changed. */
static inline bool mem_lock(struct mem *mem, uint64_t pa, struct mem_page *page)
{
    struct mem_block *table = atomic_load_explicit(&mem->tables[pa / GIB], memory_order_acquire);

    if (unlikely(!table))
        table = mem_add_table(mem, pa / GIB);
    if (unlikely(!table))
        return false;
    page->mem = mem;
    page->block = &table[pa % GIB / BLOCK_BYTES];
    page->index = pa % BLOCK_BYTES / PAGE_BYTES;
    spin_lock(&page->block->lock);
    return true;
}

static inline void mem_unlock(const struct mem_page *page)
{
    spin_unlock(&page->block->lock);
}

/* Good until the page next changes. */
static inline const struct mem_content *mem_content(const struct mem_page *page)
{
    const struct mem_block *block = page->block;

    return block->leaf ? &block->leaf->slots[page->index].content : &block->uniform;
}

/* NULL while the page is a pattern. To change the frame, get it from mem_edit(). */
static inline struct mem_frame *mem_frame_of(const struct mem_page *page)
{
    const struct mem_content *content = mem_content(page);

    return content->framed ? content->frame : NULL;
}

/* Saves the page for the snapshots and returns its frame. Without `keep`, a new one is not filled.
 */
struct mem_frame *mem_edit(const struct mem_page *page, bool keep);

/* The page must have no frame. */
bool mem_fill_page(const struct mem_page *page, const struct mem_content *pattern);
/* The page's block must have no leaf. */
bool mem_fill_block(const struct mem_page *page, const struct mem_content *pattern);

/* The first page at or above `pa` and below `end` that has a frame, or `end`. Hold no block. */
uint64_t mem_next_frame(struct mem *mem, uint64_t pa, uint64_t end);

/* ---- Snapshots. Nothing else may run during the first three. ---- */

struct mem_snapshot *mem_snapshot_take(struct mem *mem);
void mem_snapshot_restore(struct mem *mem, struct mem_snapshot *snapshot);
void mem_snapshot_free(struct mem *mem, struct mem_snapshot *snapshot);

/* Logs what the page holds, unless that was done in this generation. */
bool mem_snapshot_save_page(const struct mem_page *page);

#endif
