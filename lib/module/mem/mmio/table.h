/*
 * The MMIO metadata table, which is to a device's pages what the PAMT is to memory.
 *
 * It is a tree by HPA that the host builds. An entry covers as much as an EPT entry of its level,
 * but a page holds only 128 of them, so an entry above level 0 points to up to four pages.
 *
 * PROVISIONAL: numbers and layouts are those of Intel's module 2.0, but no device is modelled. A
 * FUNCTION_ID is only a label, and any address outside convertible memory counts as MMIO.
 * DEPARTURE: one lock covers the whole table, where Intel's module has one in each entry.
 */
#ifndef MODULE_MEM_MMIO_TABLE_H
#define MODULE_MEM_MMIO_TABLE_H

#include "module/td.h"

#define MMIO_QUARTERS 4U

/* In the first word of an entry. */
#define MMIO_IS_PAGE     BIT(1)
#define MMIO_MAPPED      BIT(3)
#define MMIO_FUNCTION_ID BITS(43, 12)

struct mmio_entry {
    __extension__ union {
        uint64_t quarter[MMIO_QUARTERS]; /* Unless MMIO_IS_PAGE. */
        __extension__ struct {
            uint64_t flags;
            uint64_t bepoch;
            uint64_t owner; /* The TDR, while MMIO_MAPPED. */
        };
    };
};

/* Locks the table until the call ends, and finds the entry at `level` for `hpa`. */
tdx_status mmio_find(struct call *c, uint64_t hpa, unsigned level, struct mmio_entry **entry);

/* A mapped page counts as one child of the TDR, which therefore outlasts the mapping. */
void mmio_assign(struct mmio_entry *entry, struct td *td);
void mmio_release(struct mmio_entry *entry, struct td *td);

#endif
