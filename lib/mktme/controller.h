/* The state behind `struct mktme`, for this layer alone. */
#ifndef MKTME_CONTROLLER_H
#define MKTME_CONTROLLER_H

#include <pthread.h>

#include "mem/dram.h"
#include "mktme/engine.h"
#include "mktme/mktme.h"

/* One entry of a package's key table. */
struct key_slot {
    _Atomic uint32_t stamp;
    uint32_t draws; /* Random keys so far. Counted by slot, so the order of threads is no matter. */
};

/* Lock order: `pin_lock` or `key_lock`, then one block of `mem`, then the engine. */
struct mktme {
    struct mem mem;
    struct mktme_config config; /* Without `ram`. */
    unsigned keyid_shift;
    uint64_t home_end[MKTME_MAX_PACKAGES]; /* Where each package's share of memory ends. */
    struct engine *engine;
    struct key_slot *slots; /* By package, then KeyID. */
    uint32_t unprogrammed_private_stamp;

    pthread_mutex_t key_lock;
    uint64_t key_version; /* Names the contents of `slots`, to spare a restore the copy. */
    uint64_t last_key_version;

    pthread_mutex_t pin_lock;
    struct pin *pins;
    struct mktme_pin_watcher watcher;

    struct mktme_snapshot *snapshots;
};

static inline uint64_t pa_of(const struct mktme *mktme, uint64_t hpa)
{
    return hpa & (BIT(mktme->keyid_shift) - 1);
}

static inline unsigned keyid_of(const struct mktme *mktme, uint64_t hpa)
{
    return (hpa >> mktme->keyid_shift) & (BIT(mktme->config.keyid_bits) - 1);
}

static inline bool is_addressable(const struct mktme *mktme, uint64_t hpa)
{
    return hpa >> mktme->config.address_bits == 0;
}

static inline unsigned home_of(const struct mktme *mktme, uint64_t pa)
{
    unsigned package = 0;

    while (pa >= mktme->home_end[package])
        package++;
    return package;
}

static inline struct key_slot *key_slot(const struct mktme *mktme, unsigned package, unsigned keyid)
{
    return &mktme->slots[(package << mktme->config.keyid_bits) + keyid];
}

static inline size_t key_tables_size(const struct mktme *mktme)
{
    return (mktme->config.packages << mktme->config.keyid_bits) * sizeof(struct key_slot);
}

/* Makes the engine and the key tables, as firmware's write to IA32_TME_ACTIVATE does. */
bool keys_activate(struct mktme *mktme);

#endif
