/* Pinned ranges, as the rest of this layer sees them. */
#ifndef MKTME_PIN_H
#define MKTME_PIN_H

#include "mktme/visit.h"

static inline struct pin *pin_of(const struct mem_page *page)
{
    return unlikely(page->block->attachments) ? page->block->attachments[page->index] : NULL;
}

/* Stores what the host wrote to the visit's lines through its pointer. False if memory ran out. */
bool pin_take_stores(struct visit *visit);

/* Lets the host see what the visit's lines hold now. */
void pin_show_changes(const struct visit *visit);

/* After a restore: shows every page afresh, and forgets stores that were not taken in. */
void pins_reload(struct mktme *mktme);

void pins_destroy(struct mktme *mktme);

#endif
