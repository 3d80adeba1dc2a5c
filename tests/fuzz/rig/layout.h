/* Where everything lies on the fuzzers' platform, so that an input can name it by an index. */
#ifndef FUZZ_RIG_LAYOUT_H
#define FUZZ_RIG_LAYOUT_H

#include "mem/bits.h"

#define RIG_LPS             4U
#define RIG_LPS_PER_PACKAGE 2U
#define HOST_LP             (RIG_LPS - 1) /* No VCPU runs there unless a move says so. */
#define RIG_MODULE_KEYID    32U
#define RIG_TD_KEYIDS       8U /* Those that inputs choose from, after the module's. */

/*
 * The one TDMR is reserved but for the arena, so no other page can become a TD's and the invariants
 * can afford to look at them all. The first block gives 4 KiB pages, and the others 2 MiB ones. A
 * few scenes have the giant too, which is one page of 1 GiB.
 */
#define TDMR_BASE    (4 * GIB)
#define TDMR_BYTES   (2 * GIB)
#define GIANT        TDMR_BASE
#define GIANT_END    (GIANT + GIB)
#define BLOCK_PAGES  512U
#define ARENA_BLOCKS 4U
#define ARENA_PAGES  (ARENA_BLOCKS * BLOCK_PAGES)
#define ARENA        (GIANT_END + 0x15a00000)
#define ARENA_END    (ARENA + ARENA_PAGES * PAGE_BYTES)
#define PAMT_1G      ARENA_END
#define PAMT_2M      (PAMT_1G + PAGE_BYTES)
#define PAMT_4K      (PAMT_1G + MIB)
#define PAMT_END     (PAMT_4K + 8 * MIB)
#define MMIO_BASE    (3 * GIB)
#define BUFFERS      (0x2b4 * MIB)
#define DATA_BUFFERS 16U

static inline uint64_t arena_page(unsigned index)
{
    return ARENA + index % ARENA_PAGES * PAGE_BYTES;
}

static inline uint64_t arena_block(unsigned index)
{
    return arena_page(index * BLOCK_PAGES);
}

/* One of its first two blocks or its last two. */
static inline uint64_t giant_block(unsigned index)
{
    return GIANT + (index % 4 + (index & 2 ? BLOCK_PAGES - 4 : 0)) * level_bytes(1);
}

/* Pages of host memory. Each starts out with what its leaf accepts. */
enum buffer {
    BUFFER_SCRATCH,
    BUFFER_TD_PARAMS,
    BUFFER_EVENT_FILTERS,
    BUFFER_TDMR_LIST,
    BUFFER_TDMR,
    BUFFER_LOADER_PARAMS,
    BUFFER_SIGSTRUCT,
    BUFFER_MODULE,
    BUFFER_SHARED_EPT, /* Five tables, which lead to BUFFER_SHARED_PAGE. */
    BUFFER_SHARED_PAGE = BUFFER_SHARED_EPT + 5,
    BUFFER_DESCRIPTOR,
    BUFFER_FATAL_INFO,
    BUFFER_MBMD,
    BUFFER_GPA_LIST,
    BUFFER_MACS,
    BUFFER_ATTRIBUTES,
    BUFFER_PAGE_LIST,
    BUFFER_NEW_PAGES,
    BUFFER_DATA,
    BUFFER_COUNT = BUFFER_DATA + DATA_BUFFERS,
};

static inline uint64_t buffer_hpa(unsigned index)
{
    return BUFFERS + index % BUFFER_COUNT * PAGE_BYTES;
}

/* The memory of a scene's TDs. */
enum {
    GPA_SCRATCH = 0x0,
    GPA_SECRET = 0x1000,
    GPA_L2_STATE = 0x2000,
    GPA_L2_APIC = 0x3000,
    GPA_ADDED_END = 0x4000,
    GPA_PENDING = 0x4000,
    GPA_FREE = 0x5000,
    GPA_LARGE = 0x200000,
    GPA_LARGE_PENDING = 0x400000,
    GPA_LARGE_FREE = 0x600000,
    GPA_EMPTY_TABLE = 0x800000,
    GPA_GIANT = 0x40000000,
};

#define POSTED_VECTOR 0xf2U

#endif
