/* The hash and cipher primitives of seam/hw.h. Their state is plain data, fit for simulated memory.
 */
#ifndef SEAM_HW_CRYPTO_H
#define SEAM_HW_CRYPTO_H

#include <stddef.h>
#include <stdint.h>

#define HW_SHA384_SIZE  48
#define HW_SHA384_BLOCK 128

/* A SHA-384 computation that has taken whole blocks so far. */
struct hw_sha384 {
    uint64_t state[8];
    uint64_t blocks;
};

void hw_sha384_start(struct hw_sha384 *hash);
void hw_sha384_blocks(struct hw_sha384 *hash, const void *data, size_t blocks);
void hw_sha384_finish(const struct hw_sha384 *hash, uint8_t digest[HW_SHA384_SIZE]);
void hw_sha384(const void *data, size_t size, uint8_t digest[HW_SHA384_SIZE]);

#endif
