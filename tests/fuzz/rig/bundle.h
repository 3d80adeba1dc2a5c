/* Migration bundles as a host carries them, and as one who knows their key can rewrite them. */
#ifndef FUZZ_RIG_BUNDLE_H
#define FUZZ_RIG_BUNDLE_H

#include <tdxsim/abi/migration.h>

#include "fuzz/rig/rig.h"

#define BUNDLE_ENTRIES 5U
#define PAGE_WORDS     (PAGE_BYTES / sizeof(uint64_t))

struct bundle {
    uint64_t leaf;  /* The one that imports it. */
    unsigned count; /* Of pages, and in a memory bundle of entries. */
    bool has_attributes;
    struct tdxsim_mbmd mbmd;
    uint64_t entries[BUNDLE_ENTRIES];
    uint64_t attributes[BUNDLE_ENTRIES];
    uint8_t macs[BUNDLE_ENTRIES][TDXSIM_MIG_MAC_SIZE];
    uint64_t pages[DATA_BUFFERS][PAGE_WORDS];
};

/* Copies what an export has left in the buffers. `leaf`, `count` and `has_attributes` are set. */
void bundle_fetch(struct rig *rig, struct bundle *bundle);

/*
 * Puts a bundle in the buffers, and gives the registers that import it into a TD or VCPU. With
 * `in_place`, the buffers of a memory bundle are pages of the arena, which the TD keeps.
 */
struct tdxsim_regs bundle_stage(struct rig *rig, const struct bundle *bundle, uint64_t target,
                                bool in_place);

/* Decrypts a bundle; or encrypts it and makes its MACs. Written from the ABI, not the module. */
void bundle_open(struct bundle *bundle, const uint64_t key[4]);
void bundle_seal(struct bundle *bundle, const uint64_t key[4]);

#endif
