/* Migration bundles: getting one from the source, changing it, and giving it to the destination. */
#ifndef CLI_DIFF_GEN_BUNDLE_H
#define CLI_DIFF_GEN_BUNDLE_H

#include <tdxsim/abi/migration.h>

#include "diff/gen/world.h"

#define MAX_LISTED_PAGES 8U

struct bundle {
    uint64_t leaf; /* The one that imports it. */
    struct tdxsim_mbmd mbmd;
    unsigned page_count;
    uint64_t pages[MAX_BUNDLE_PAGES][PAGE / 8];

    /* Of memory. Most entries of a long list are NOPs, and the others have a page each. */
    bool has_attributes;
    unsigned entry_count;
    uint16_t entry_of[MAX_BUNDLE_PAGES];
    uint64_t gpas[TDXSIM_MIG_LIST_ENTRIES];
    uint64_t attributes[TDXSIM_MIG_LIST_ENTRIES];
    uint8_t macs[TDXSIM_MIG_LIST_ENTRIES][TDXSIM_MIG_MAC_SIZE];
};

/* Lists these entries, at times among many NOPs. */
void bundle_list(struct world *w, struct bundle *bundle, const uint64_t *entries, unsigned count);

/* TDH.EXPORT.BLOCKW or RESTORE on that list. */
void call_on_list(struct world *w, const struct td *td, uint64_t leaf, const struct bundle *bundle);

/* Each says whether the leaf succeeded. `owner` is a TDR or TDVPR, and `stream` is R10. */
bool export_state(struct world *w, struct bundle *bundle, uint64_t leaf, uint64_t owner,
                  uint64_t stream);
bool export_memory(struct world *w, struct bundle *bundle, const struct td *td, uint64_t stream);
bool import_bundle(struct world *w, const struct bundle *bundle, struct td *td, struct vcpu *vcpu);

/* Changes what is on the wire; or what is inside, with new MACs, as a source with the key could. */
void tamper(struct world *w, struct bundle *bundle);
void forge(struct world *w, struct bundle *bundle, const uint64_t key[4]);

#endif
