/* A hash set of keys that only grows: a page or a snapshot may name any of them. */
#include "mktme/keyring.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_CAPACITY 16U
/* A stamp also has the owner bit, and must never be all ones, like FRAME_NO_TICKET. */
#define MAX_KEYS BIT(STAMP_BITS - 2)

#define FNV_OFFSET 2166136261U
#define FNV_PRIME  16777619U

static uint32_t *find_bucket(const struct keyring *ring, const struct key *key)
{
    const uint8_t *bytes = (const uint8_t *)key;
    uint32_t hash = FNV_OFFSET;

    for (size_t i = 0; i < sizeof(*key); i++)
        hash = (hash ^ bytes[i]) * FNV_PRIME;
    for (;; hash++) {
        uint32_t *bucket = &ring->buckets[hash % (2 * ring->capacity)];

        if (!*bucket || !memcmp(&ring->keys[*bucket - 1], key, sizeof(*key)))
            return bucket;
    }
}

static bool grow(struct keyring *ring)
{
    uint32_t capacity = ring->capacity ? 2 * ring->capacity : FIRST_CAPACITY;

    if (capacity > MAX_KEYS)
        return false;

    struct key *keys = realloc(ring->keys, capacity * sizeof(*keys));

    if (!keys)
        return false;
    ring->keys = keys;

    uint32_t *buckets = calloc(capacity, 2 * sizeof(*buckets));

    if (!buckets)
        return false;
    free(ring->buckets);
    ring->buckets = buckets;
    ring->capacity = capacity;
    for (uint32_t i = 0; i < ring->count; i++)
        *find_bucket(ring, &keys[i]) = i + 1;
    return true;
}

bool keyring_intern(struct keyring *ring, const struct key *key, uint32_t *number)
{
    if (ring->count == ring->capacity && !grow(ring))
        return false;

    uint32_t *bucket = find_bucket(ring, key);

    if (!*bucket) {
        ring->keys[ring->count] = *key;
        *bucket = ++ring->count;
    }
    *number = *bucket - 1;
    return true;
}

void keyring_destroy(struct keyring *ring)
{
    free(ring->keys);
    free(ring->buckets);
}
