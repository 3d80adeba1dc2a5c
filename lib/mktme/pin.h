/* Pinned ranges, as the rest of this layer sees them. */
#ifndef MKTME_PIN_H
#define MKTME_PIN_H

#include "mktme/visit.h"

/* One call of mktme_pin(). */
struct pinned {
    struct pinned *next;
    uint64_t pa;
    uint64_t start, end; /* In whole pages. */
};

/* The direct map. Both copies are address space for all of RAM, indexed by physical address. */
struct pin {
    uint8_t *window; /* Accessible only where it is pinned. */
    uint8_t *shown;  /* Each page of it is guarded by its block's lock. */
    uint64_t size;
    struct pinned *ranges; /* The latest first. */
};

static inline struct pin *pin_of(const struct mem_page *page)
{
    return unlikely(page->block->attachments) ? page->block->attachments[page->index] : NULL;
}

/* Stores what the host wrote to the visit's lines through its pointer. False if memory ran out. */
bool pin_take_stores(struct visit *visit);

/* Lets the host see what the visit's lines hold now. */
void pin_show_changes(const struct visit *visit);

/* Shows the whole page afresh, over any stores that were not taken in. */
void pin_reload_page(const struct visit *visit);

/* After a restore: shows every page afresh, and forgets stores that were not taken in. */
void pins_reload(struct mktme *mktme);

void pins_destroy(struct mktme *mktme);

#endif
