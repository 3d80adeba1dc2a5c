/* The module's records, read from simulated memory without its help and without a trace. */
#ifndef FUZZ_INVARIANTS_CENSUS_H
#define FUZZ_INVARIANTS_CENSUS_H

#include <inttypes.h>

#include "fuzz/invariants/invariants.h"
#include "module/pamt.h"
#include "module/tdcs.h"

/* A page that the PAMT gives to somebody. */
struct owned_page {
    uint64_t hpa;
    uint64_t owner;
    uint8_t type;
    uint8_t level;
    bool claimed; /* Something in its TD points to it. */
};

struct census {
    const struct rig *rig;
    uint64_t module_key; /* The KeyID, in its place in an HPA. */
    unsigned count;
    struct owned_page pages[(uint64_t)ARENA_PAGES + GIB / PAGE_BYTES]; /* By address. */
};

/* Fails if the memory is poisoned, or is another key's. */
void peek(const struct rig *rig, uint64_t hpa, void *data, size_t size, const char *what);

void peek_global(const struct rig *rig, unsigned page, void *data, size_t size);

/* Whether the module has been initialised, and so has a PAMT. */
bool module_is_ready(const struct rig *rig);

void require_unlocked(const struct lock *lock, const char *name, uint64_t hpa);

/* Reads the PAMT, and checks that it is sound in itself and that none of its locks is held. */
void census_take(struct census *census, const struct rig *rig);

/* A TD's structures point to `hpa`, which has a KeyID: the PAMT must agree, and nothing else may.
 */
void census_claim(struct census *census, uint64_t tdr, unsigned keyid, uint64_t hpa, unsigned type,
                  unsigned level);

/* Checks every TD's structures against the census, and the KeyIDs against the TDs. */
void check_tds(struct census *census);

/* Claims the pages of a TD's Secure EPTs. Returns how many entries map MMIO. */
unsigned check_sept(struct census *census, uint64_t tdr_hpa, const struct tdr *tdr,
                    const struct tdcs *tdcs);

#endif
