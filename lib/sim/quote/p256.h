/* ECDSA on P-256 with SHA-256, with nothing left to chance. False means that memory ran out. */
#ifndef SIM_QUOTE_P256_H
#define SIM_QUOTE_P256_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define P256_BYTES 32

/* All numbers are big-endian. */
struct p256_key {
    uint8_t secret[P256_BYTES];
    uint8_t point[2 * P256_BYTES]; /* X, then Y. */
};

/* Works out `point` from `secret`, which may be any bytes. */
bool p256_complete(struct p256_key *key);

/* The signature is R, then S. */
bool p256_sign(const struct p256_key *key, const void *data, size_t size,
               uint8_t signature[2 * P256_BYTES]);

#endif
