/* What TDH.EXPORT.MEM and TDH.IMPORT.MEM share: their operands, and the message of each entry. */
#ifndef MODULE_MIG_TRANSFER_H
#define MODULE_MIG_TRANSFER_H

#include "module/mig/gpa_list.h"
#include "module/mig/mbmd.h"

/* One call's work on a memory bundle. */
struct transfer {
    struct td td;
    struct stream stream;
    struct gpa_list list;
    enum hw_gcm_direction direction;
    uint64_t attr_list;     /* R14, or NULL_PA */
    uint64_t new_page_list; /* R13 of an import, or NULL_PA */
};

/* Takes the locks and checks the operands. For a resumption, also that it is a proper one. */
tdx_status transfer_open(struct call *c, struct transfer *t, enum hw_gcm_direction direction);

/* Records the call, to be resumed at the current entry. */
void transfer_suspend(struct call *c, const struct transfer *t);

/* gpa_list_advance(), which also counts a bundle that is whole and suspends one that is not. */
bool transfer_advance(struct call *c, struct transfer *t, tdx_status *status);

/* Starts the message of the current entry, under the stream's next IV. */
static inline void transfer_start_message(struct call *c, const struct transfer *t, uint64_t entry)
{
    struct migsc *context = t->stream.context;
    const struct mig_iv iv = {++context->iv_counter, t->stream.index, 0};

    hw_gcm_start(c->lp, t->direction, context->key, &iv, &entry, sizeof(entry));
}

/* Where the MAC of the current entry lies. */
static inline uint64_t transfer_mac_hpa(const struct call *c, const struct transfer *t)
{
    const uint64_t index = t->list.index;

    return (index < TDXSIM_MIG_MAC_LIST_ENTRIES ? c->in.r11 : c->in.r12) +
           index % TDXSIM_MIG_MAC_LIST_ENTRIES * HW_GCM_MAC_SIZE;
}

/* Checks an entry of the buffer list. `if_not_shared` is the status for a bad address. */
gpa_status transfer_check_buffer(struct call *c, const struct transfer *t, uint64_t buffer,
                                 gpa_status if_not_shared);

#endif
