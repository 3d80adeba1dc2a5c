/* Every key that was ever programmed, each once, so that a stamp can name it by a small number. */
#ifndef MKTME_KEYRING_H
#define MKTME_KEYRING_H

#include "mem/frame.h"

#define KEY_MAX_BYTES 32

struct key {
    uint8_t data[KEY_MAX_BYTES]; /* Zero past `bytes`, as is `tweak`. */
    uint8_t tweak[KEY_MAX_BYTES];
    uint8_t bytes; /* 16, 32, or 0 for no encryption. */
    bool integrity;
};

/* Starts as all zeros. The caller locks. */
struct keyring {
    struct key *keys;
    uint32_t *buckets; /* Twice as many as `capacity`. Each is 0, or a key's number plus 1. */
    uint32_t count;
    uint32_t capacity;
};

/* Numbers count from 0. False when memory or numbers run out. */
bool keyring_intern(struct keyring *ring, const struct key *key, uint32_t *number);
void keyring_destroy(struct keyring *ring);

#endif
