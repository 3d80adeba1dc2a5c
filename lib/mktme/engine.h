/* The encryption engine: AES-XTS over a line, and its MAC. It locks for itself, innermost. */
#ifndef MKTME_ENGINE_H
#define MKTME_ENGINE_H

#include "mktme/keyring.h"

#define MAC_KEY_BYTES 16
#define MAC_MASK      BITS(27, 0)

struct engine;

struct engine *engine_create(const uint8_t mac_key[MAC_KEY_BYTES]);
void engine_destroy(struct engine *engine);

/* The stamp of lines written with `key`. The first key's, without the owner bit, is 0. */
bool engine_stamp(struct engine *engine, const struct key *key, bool owner, uint32_t *stamp);

/* Encrypts, in place, a line that is not sealed, with the key that its stamp names. */
void engine_seal(struct engine *engine, uint64_t pa, struct mem_line *line,
                 uint8_t bytes[LINE_BYTES]);

enum unseal_result {
    UNSEAL_BAD_MAC,
    UNSEAL_EXACT,   /* Sealing the result under the same stamp would give the line back. */
    UNSEAL_INEXACT, /* The line has a MAC, which this key ignores. */
};

/* Decrypts, in place, a sealed line whose owner bit is that of `stamp`. */
enum unseal_result engine_unseal(struct engine *engine, uint64_t pa, uint32_t stamp, uint32_t mac,
                                 uint8_t bytes[LINE_BYTES]);

#endif
