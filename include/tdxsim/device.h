/* Reaching memory from outside the CPUs: by DMA, at the DIMM, and through ordinary pointers. */
#ifndef TDXSIM_DEVICE_H
#define TDXSIM_DEVICE_H

#include <tdxsim/base.h>

/* TDXSIM_ABORTED for a private KeyID, the SEAM range or a poisoned line. */
TDXSIM_API enum tdxsim_result tdxsim_dma_read(struct tdxsim *sim, uint64_t hpa, void *data,
                                              size_t size);
TDXSIM_API enum tdxsim_result tdxsim_dma_write(struct tdxsim *sim, uint64_t hpa, const void *data,
                                               size_t size);

/* A line as it lies in the DIMM. */
struct tdxsim_line {
    uint8_t ciphertext[TDXSIM_LINE_SIZE];
    uint32_t mac;   /* 28 bits; 0 if the key has no integrity. */
    uint8_t owner;  /* 1 if a private KeyID wrote it. */
    uint8_t poison; /* 1 or 0. */
    uint8_t reserved[2];
};

/* A physical probe on the line that holds `pa`. The next three are TDXSIM_E_ARGUMENT outside RAM.
 */
TDXSIM_API enum tdxsim_result tdxsim_probe(struct tdxsim *sim, uint64_t pa,
                                           struct tdxsim_line *line);

/* Replaces that line. One in the SEAM range becomes poison. */
TDXSIM_API enum tdxsim_result tdxsim_tamper(struct tdxsim *sim, uint64_t pa,
                                            const struct tdxsim_line *line);

/* An uncorrectable memory error in that line. */
TDXSIM_API enum tdxsim_result tdxsim_poison(struct tdxsim *sim, uint64_t pa);

/*
 * Cache pressure: writes back the dirty lines of a range, under whatever KeyIDs they have.
 * `overwritten`, which may be NULL, counts those that landed on newer data.
 */
TDXSIM_API enum tdxsim_result tdxsim_evict(struct tdxsim *sim, uint64_t pa, uint64_t size,
                                           uint64_t *overwritten);

/*
 * The direct map is for host code that writes its tables through pointers. It has physical address
 * `pa` at `*base + pa` for the life of the platform, so __va() is a sum and __pa() a difference.
 * Only pinned pages are present in it. docs/memory.md has the limits.
 */
TDXSIM_API enum tdxsim_result tdxsim_direct_map(struct tdxsim *sim, void **base);

/*
 * Shows the pages of a range of RAM, as KeyID 0 sees them, and points at `pa` in the direct map.
 * Pins may overlap. Each is undone once, by the same `pa`, or else by tdxsim_destroy().
 */
TDXSIM_API enum tdxsim_result tdxsim_pin(struct tdxsim *sim, uint64_t pa, uint64_t size,
                                         void **pointer);
TDXSIM_API enum tdxsim_result tdxsim_unpin(struct tdxsim *sim, uint64_t pa);

#endif
