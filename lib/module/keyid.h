/* Private KeyIDs: the key ownership table (KOT), and programming a key. */
#ifndef MODULE_KEYID_H
#define MODULE_KEYID_H

#include "module/state.h"

enum kot_state {
    KOT_FREE = 0,
    KOT_ASSIGNED = 1,
    KOT_FLUSHED = 2, /* No VCPU uses it, but caches may hold its lines. */
    KOT_RESERVED = 3,
};

/* Under module_global.kot_lock. */
struct kot_entry {
    uint8_t state;
    _Atomic uint8_t dirty_packages; /* Those that TDH.PHYMEM.CACHE.WB has yet to write back. */
};

struct kot {
    struct kot_entry entries[MAX_KEYIDS];
};

_Static_assert(sizeof(struct kot) <= PAGE_BYTES && MAX_PACKAGES <= 8, "the KOT fits its page");

static inline struct kot_entry *kot_entry(struct call *c, unsigned keyid)
{
    struct kot *kot = global_page(c, GLOBAL_PAGE_KOT, sizeof(*kot));

    return &kot->entries[keyid % MAX_KEYIDS];
}

static inline tdx_status kot_lock(struct call *c, enum lock_mode mode)
{
    return lock_take(c, &c->global->kot_lock, mode, OPERAND_KOT);
}

/* Fails with TDX_OPERAND_INVALID unless `value` is a private KeyID and nothing more. */
tdx_status keyid_check_private(struct call *c, uint64_t value, uint32_t operand);

/* Gives the KeyID a random key on this LP's package. */
tdx_status keyid_program(struct call *c, uint16_t keyid);

#endif
