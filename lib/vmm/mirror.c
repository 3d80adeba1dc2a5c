#include "vmm/mirror.h"

#include <stdlib.h>

#include "mem/bits.h"

bool slot_make_table(struct slot *slot, uint64_t hpa)
{
    slot->child = calloc(MIRROR_SLOTS, sizeof(*slot->child));
    if (slot->child)
        slot->hpa = hpa;
    return slot->child;
}

struct slot *slot_in(const struct slot *table, uint64_t gpa, unsigned level)
{
    return &table->child[(gpa >> (PAGE_SHIFT + 9 * level)) % MIRROR_SLOTS];
}

struct slot *mirror_find(struct mirror *mirror, uint64_t gpa, unsigned *level)
{
    struct slot *slot = &mirror->root;
    unsigned at = mirror->levels;

    while (at > *level && slot->child)
        slot = slot_in(slot, gpa, --at);
    *level = at;
    return slot;
}

static void free_tables(struct slot *slot)
{
    for (unsigned i = 0; i < MIRROR_SLOTS; i++) {
        if (slot->child[i].child)
            free_tables(&slot->child[i]);
    }
    free(slot->child);
}

void mirror_clear(struct mirror *mirror)
{
    if (mirror->root.child)
        free_tables(&mirror->root);
    *mirror = (struct mirror){0};
}
