/* The pool of frames: chunks of host memory that start small, grow, and last as long as it does. */
#include "mem/frame.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "mem/spinlock.h"

#define FIRST_CHUNK_BYTES (256 * KIB)
#define HUGE_PAGE_BYTES   (2 * MIB)
#define MAX_CHUNK_BYTES   (32 * MIB)

struct mem_chunk {
    struct mem_chunk *next;
    void *mapping;
    size_t mapping_size;
    uint8_t *bytes;
    size_t count;
    size_t used; /* Descriptors from here on are uninitialised. */
    struct mem_frame frames[];
};

/* Page faults would dominate filling a large pool, so all chunks but the first are huge pages. */
static struct mem_chunk *add_chunk(struct mem_pool *pool)
{
    size_t pool_size = pool->capacity * PAGE_BYTES;
    bool huge = pool_size > 0;
    size_t alignment = huge ? HUGE_PAGE_BYTES : PAGE_BYTES;
    size_t size =
        huge ? min_u64(align_up(pool_size, alignment), MAX_CHUNK_BYTES) : FIRST_CHUNK_BYTES;
    size_t count = size / PAGE_BYTES;
    struct mem_chunk *chunk = aligned_alloc(_Alignof(struct mem_chunk),
                                            sizeof(*chunk) + count * sizeof(struct mem_frame));

    if (!chunk)
        return NULL;
    chunk->mapping_size = size + alignment - PAGE_BYTES;
    chunk->mapping =
        mmap(NULL, chunk->mapping_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (chunk->mapping == MAP_FAILED) {
        free(chunk);
        return NULL;
    }
    chunk->bytes = (uint8_t *)align_up((uintptr_t)chunk->mapping, alignment);
#ifdef MADV_HUGEPAGE
    if (huge)
        madvise(chunk->bytes, size, MADV_HUGEPAGE);
#endif
    chunk->count = count;
    chunk->used = 0;
    chunk->next = pool->chunks;
    pool->chunks = chunk;
    pool->capacity += count;
    return chunk;
}

static struct mem_frame *carve_frame(struct mem_pool *pool)
{
    struct mem_chunk *chunk = pool->chunks;

    if (!chunk || chunk->used == chunk->count)
        chunk = add_chunk(pool);
    if (!chunk)
        return NULL;

    size_t index = chunk->used++;

    chunk->frames[index] = (struct mem_frame){
        .ticket = FRAME_NO_TICKET,
        .bytes = chunk->bytes + index * PAGE_BYTES,
        .pool = pool,
    };
    return &chunk->frames[index];
}

struct mem_frame *mem_frame_new(struct mem_pool *pool)
{
    spin_lock(&pool->lock);

    struct mem_frame *frame = pool->free;

    if (frame)
        pool->free = frame->next_free;
    else
        frame = carve_frame(pool);
    pool->in_use += frame != NULL;
    spin_unlock(&pool->lock);
    return frame;
}

static void *duplicate(const void *from, size_t size)
{
    void *copy = malloc(size);

    return copy ? memcpy(copy, from, size) : NULL;
}

static bool copy_metadata(struct mem_frame *to, const struct mem_frame *from)
{
    struct mem_cached **tail = &to->cached;

    to->stamp = from->stamp;
    if (from->lines) {
        to->lines = duplicate(from->lines, PAGE_LINES * sizeof(*from->lines));
        if (!to->lines)
            return false;
    }
    for (const struct mem_cached *cached = from->cached; cached; cached = cached->next) {
        *tail = duplicate(cached, sizeof(*cached));
        if (!*tail)
            return false;
        tail = &(*tail)->next;
    }
    return true;
}

struct mem_frame *mem_frame_clone(struct mem_pool *pool, const struct mem_frame *frame)
{
    struct mem_frame *copy = mem_frame_new(pool);

    if (!copy)
        return NULL;
    if (!copy_metadata(copy, frame)) {
        mem_frame_free(pool, copy);
        return NULL;
    }
    memcpy(copy->bytes, frame->bytes, PAGE_BYTES);
    return copy;
}

static void drop_metadata(struct mem_frame *frame)
{
    free(frame->lines);
    frame->lines = NULL;
    while (frame->cached) {
        struct mem_cached *cached = frame->cached;

        frame->cached = cached->next;
        free(cached);
    }
}

void mem_frame_free(struct mem_pool *pool, struct mem_frame *frame)
{
    mem_frame_revoke(frame);
    atomic_store_explicit(&frame->writable_in, 0, memory_order_relaxed);
    drop_metadata(frame);

    spin_lock(&pool->lock);
    frame->next_free = pool->free;
    pool->free = frame;
    pool->in_use--;
    spin_unlock(&pool->lock);
}

void mem_pool_destroy(struct mem_pool *pool)
{
    while (pool->chunks) {
        struct mem_chunk *chunk = pool->chunks;

        pool->chunks = chunk->next;
        for (size_t i = 0; i < chunk->used; i++)
            drop_metadata(&chunk->frames[i]);
        munmap(chunk->mapping, chunk->mapping_size);
        free(chunk);
    }
}
