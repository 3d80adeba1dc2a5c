/* The host's own copy of an EPT: what it has mapped, and which tables it has added. */
#ifndef VMM_MIRROR_H
#define VMM_MIRROR_H

#include <tdxsim/base.h>

#define MIRROR_SLOTS 512U

/* Free if `hpa` is zero. Otherwise a table if it has `child` slots, and a page if not. */
struct slot {
    uint64_t hpa;
    struct slot *child;
    uint8_t marks; /* A migration's. */
};

/* It maps something, or will once a migration has brought its page. */
static inline bool slot_in_use(const struct slot *slot)
{
    return slot->hpa || slot->marks;
}

struct mirror {
    struct slot root; /* The top table. */
    unsigned levels;
};

/* Makes `slot` a table at `hpa`, with all its own slots free. False if out of memory. */
bool slot_make_table(struct slot *slot, uint64_t hpa);

/* The slot of `table` that covers `gpa`, if the entries of that table are of `level`. */
struct slot *slot_in(const struct slot *table, uint64_t gpa, unsigned level);

/* Goes down towards the slot of `gpa` at `*level`, and sets that to the level that it reached. */
struct slot *mirror_find(struct mirror *mirror, uint64_t gpa, unsigned *level);

void mirror_clear(struct mirror *mirror);

#endif
