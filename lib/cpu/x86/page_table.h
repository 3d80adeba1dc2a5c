/* The format of four-level page tables. */
#ifndef CPU_X86_PAGE_TABLE_H
#define CPU_X86_PAGE_TABLE_H

#include "mem/bits.h"

#define PAGING_LEVELS 4
#define PTE_COUNT     512

#define PTE_PRESENT    BIT(0)
#define PTE_WRITABLE   BIT(1)
#define PTE_ACCESSED   BIT(5)
#define PTE_DIRTY      BIT(6)
#define PTE_LARGE      BIT(7)
#define PTE_ADDRESS    BITS(51, 12)
#define PTE_NO_EXECUTE BIT(63)

/* Where the entry for `address` lies in a table. Level 0 maps 4 KiB pages. */
static inline uint64_t pte_hpa(uint64_t table_hpa, uint64_t address, unsigned level)
{
    return table_hpa + address / level_bytes(level) % PTE_COUNT * sizeof(uint64_t);
}

#endif
