/* Snapshots of the memory system: one of DRAM, and a copy of the key tables. */
#include <stdlib.h>

#include "mktme/pin.h"

struct mktme_snapshot {
    struct mktme_snapshot *next;
    struct mktme_snapshot **link; /* What points at this one. */
    struct mem_snapshot *memory;
    uint64_t key_version;
    struct key_slot slots[];
};

struct mktme_snapshot *mktme_snapshot_take(struct mktme *mktme)
{
    if (mktme_sync_pins(mktme) != MKTME_OK)
        return NULL;

    struct mktme_snapshot *snapshot = malloc(sizeof(*snapshot) + key_tables_size(mktme));

    if (!snapshot)
        return NULL;
    snapshot->memory = mem_snapshot_take(&mktme->mem);
    if (!snapshot->memory) {
        free(snapshot);
        return NULL;
    }
    snapshot->key_version = mktme->key_version;
    memcpy(snapshot->slots, mktme->slots, key_tables_size(mktme));

    snapshot->next = mktme->snapshots;
    snapshot->link = &mktme->snapshots;
    if (snapshot->next)
        snapshot->next->link = &snapshot->next;
    mktme->snapshots = snapshot;
    return snapshot;
}

void mktme_snapshot_restore(struct mktme *mktme, struct mktme_snapshot *snapshot)
{
    mem_snapshot_restore(&mktme->mem, snapshot->memory);
    if (mktme->key_version != snapshot->key_version)
        memcpy(mktme->slots, snapshot->slots, key_tables_size(mktme));
    mktme->key_version = snapshot->key_version;
    pins_reload(mktme);
}

void mktme_snapshot_free(struct mktme *mktme, struct mktme_snapshot *snapshot)
{
    if (!snapshot)
        return;
    *snapshot->link = snapshot->next;
    if (snapshot->next)
        snapshot->next->link = snapshot->link;
    mem_snapshot_free(&mktme->mem, snapshot->memory);
    free(snapshot);
}
