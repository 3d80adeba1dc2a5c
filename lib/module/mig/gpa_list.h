/* The GPA list in RCX, and the steps from one of its entries to a locked Secure EPT entry. */
#ifndef MODULE_MIG_GPA_LIST_H
#define MODULE_MIG_GPA_LIST_H

#include <tdxsim/abi/migration.h>

#include "module/mem/sept.h"

#define GPA_LIST_FORMAT   BITS(2, 0)
#define GPA_LIST_FIRST    BITS(11, 3)
#define GPA_LIST_RESERVED BITS(54, 52)
#define GPA_LIST_LAST     BITS(63, 55)

#define ENTRY_ALIASES   BITS(9, 7)
#define ENTRY_OPERATION BITS(53, 52)
#define ENTRY_STATUS    BITS(60, 56)
#define ENTRY_MUST_BE_0 (BITS(63, 61) | BITS(55, 54) | BITS(6, 3) | BITS(1, 0)) /* Level too */

/* An enum tdxsim_gpa_status, in the type that TRY() and REFUSE() work with. */
typedef tdx_status gpa_status;

#define GPA_STATUS(name) ((gpa_status)TDXSIM_GPA_STATUS_##name)

/* Where a leaf stands in its list. */
struct gpa_list {
    const struct td *td;
    unsigned index;
    unsigned last;
    unsigned failures;
};

/* Locks the Secure EPT tree and checks RCX. */
tdx_status gpa_list_open(struct call *c, const struct td *td, bool attrs_allowed,
                         struct gpa_list *list);

/* The current entry of the GPA list, or of another list beside it at `hpa`. */
static inline uint64_t gpa_list_load(struct call *c, const struct gpa_list *list, uint64_t hpa)
{
    const uint64_t at = (hpa & HPA_PAGE_MASK) + list->index * sizeof(uint64_t);

    return *(const volatile uint64_t *)hw_map_ro(c->lp, at, sizeof(uint64_t));
}

static inline void gpa_list_store(struct call *c, const struct gpa_list *list, uint64_t hpa,
                                  uint64_t value)
{
    const uint64_t at = (hpa & HPA_PAGE_MASK) + list->index * sizeof(uint64_t);

    *(uint64_t *)hw_map_rw(c->lp, at, sizeof(value)) = value;
}

/* Turns an entry into a NOP with this status, and counts it unless it was only skipped. */
uint64_t gpa_list_reject(struct gpa_list *list, uint64_t entry, gpa_status status);

/*
 * Moves on, and updates RCX. Returns whether there is an entry to process now. If not, `*status`
 * is what the leaf returns: success with the count of failures, or an interruption.
 */
bool gpa_list_advance(struct call *c, struct gpa_list *list, tdx_status *status);

static inline bool gpa_list_is_done(const struct gpa_list *list)
{
    return list->index > list->last;
}

/* Checks the form of an entry; and unless it is `idle`, that its GPA is private. */
gpa_status gpa_entry_check(struct call *c, const struct gpa_list *list, uint64_t entry, bool idle);

/* Finds and locks the 4 KiB Secure EPT entry, and checks that the leaf may act on its state. */
gpa_status gpa_entry_lock(struct call *c, const struct gpa_list *list, uint64_t entry,
                          struct sept_entry *sept);

/* SEPT_ENTRY_STATE_INCORRECT, with the reason. */
gpa_status gpa_entry_refuse_state(struct call *c, const struct sept_entry *sept);

#endif
