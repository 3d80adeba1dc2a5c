/* The contents of one page of DRAM, with the metadata of its lines, and the pool they come from. */
#ifndef MEM_FRAME_H
#define MEM_FRAME_H

#include <stdatomic.h>
#include <stddef.h>

#include "mem/bits.h"

#define PAGE_LINES 64U

/*
 * A stamp says how a line was written. Bit 0 is the TD-owner bit, and the rest names a key of the
 * layer above. Memory starts as zeros with stamp 0.
 */
#define STAMP_OWNER 1U
#define STAMP_BITS  24

struct mem_line {
    uint32_t stamp : STAMP_BITS;
    uint32_t sealed : 1; /* The bytes are ciphertext, `mac` counts, and the stamp names no key. */
    uint32_t poison : 1;
    uint32_t mac;
};

/* The lines of a page that one package's caches hold modified under one KeyID. */
struct mem_cached {
    struct mem_cached *next;
    uint16_t keyid;
    uint16_t package;
    uint64_t dirty; /* One bit a line. */
    uint64_t stale; /* Those overwritten since under another KeyID. Only they are copied below. */
    struct mem_line lines[PAGE_LINES];
    uint8_t bytes[PAGE_BYTES];
};

#define FRAME_NO_TICKET UINT64_MAX

/*
 * A page keeps its frame until a snapshot is restored, and a descriptor stays readable as long as
 * its pool, so the first two members may be read with no lock. The block's lock guards the others.
 */
struct mem_frame {
    /* Page number and stamp, while loads under that stamp need no check; or FRAME_NO_TICKET. */
    _Alignas(64) _Atomic uint64_t ticket;
    _Atomic uint64_t writable_in; /* The snapshot generation in which stores need none either. */
    uint8_t *bytes;
    struct mem_line *lines; /* NULL when every line is unsealed, unpoisoned and has `stamp`. */
    struct mem_cached *cached;
    struct mem_frame *next_free;
    struct mem_pool *pool;
    uint32_t stamp;
    uint32_t holds; /* Mappings that need the page to stay unsealed. */
};

struct mem_pool {
    /* Advances after anything that may have made a frame's first two members say otherwise. */
    _Atomic uint64_t epoch;
    _Alignas(64) atomic_bool lock;
    struct mem_chunk *chunks; /* The newest first. */
    struct mem_frame *free;
    size_t capacity;
    size_t in_use;
};

/* A frame whose bytes are undefined, or NULL. A pool starts as all zeros. */
struct mem_frame *mem_frame_new(struct mem_pool *pool);
struct mem_frame *mem_frame_clone(struct mem_pool *pool, const struct mem_frame *frame);
void mem_frame_free(struct mem_pool *pool, struct mem_frame *frame);
void mem_pool_destroy(struct mem_pool *pool);

static inline void mem_pool_new_epoch(struct mem_pool *pool)
{
    atomic_fetch_add_explicit(&pool->epoch, 1, memory_order_release);
}

/* Sends every later access down the slow path, until that grants a new ticket. */
static inline void mem_frame_revoke(struct mem_frame *frame)
{
    if (atomic_load_explicit(&frame->ticket, memory_order_relaxed) == FRAME_NO_TICKET)
        return;
    atomic_store_explicit(&frame->ticket, FRAME_NO_TICKET, memory_order_relaxed);
    mem_pool_new_epoch(frame->pool);
}

#endif
