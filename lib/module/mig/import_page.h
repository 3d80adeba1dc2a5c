/* The import of one entry of a memory bundle. */
#ifndef MODULE_MIG_IMPORT_PAGE_H
#define MODULE_MIG_IMPORT_PAGE_H

#include "module/mig/transfer.h"

/* What a failed entry does to the import. */
enum import_harm {
    HARM_NONE,     /* Nothing has changed, and the call can be resumed at this entry. */
    HARM_IN_ORDER, /* No page may be lost in order. Out of order it can be sent again. */
    HARM_ALWAYS,
};

struct incoming {
    /* The current entry of each list. `new_page` is invalid if there is no such list. */
    uint64_t entry;
    uint64_t buffer;
    uint64_t new_page;
    uint64_t attrs; /* Decrypted */

    struct sept_entry sept;

    bool mapped_pamt_node; /* A cancel has reached its page through a dynamic PAMT. */

    /* After a failure */
    gpa_status outcome;
    enum import_harm harm;
};

/* Carries out the entry's operation, and may leave locks. A cancel may change `new_page`. */
tdx_status import_page(struct call *c, struct transfer *t, struct incoming *in);

#endif
