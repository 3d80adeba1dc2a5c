/*
 * AES-256-GCM (NIST SP 800-38D) over a state that can wait in a stream context, through snapshots
 * and module updates. libcrypto keeps a message's state on the heap, so only its AES is used.
 */
#define OPENSSL_SUPPRESS_DEPRECATED

#include <openssl/aes.h>
#include <string.h>

#include "seam/hw_gcm.h"

#define GHASH_POLYNOMIAL UINT64_C(0xe100000000000000)
#define COUNTER_OF_MAC   1U /* The text takes those that follow. */

static void load_block(uint64_t number[2], const uint8_t *block)
{
    memcpy(number, block, HW_GCM_BLOCK);
    number[0] = __builtin_bswap64(number[0]);
    number[1] = __builtin_bswap64(number[1]);
}

/* hash = (hash + term) * hash_key, in GF(2^128). */
static void hash_number(struct hw_gcm_message *message, const uint64_t term[2])
{
    uint64_t high = message->hash_key[0];
    uint64_t low = message->hash_key[1];
    uint64_t product[2] = {0, 0};

    for (unsigned half = 0; half < 2; half++) {
        uint64_t factor = message->hash[half] ^ term[half];

        for (unsigned bit = 0; bit < 64; bit++, factor <<= 1) {
            uint64_t chosen = 0 - (factor >> 63);
            uint64_t carry = 0 - (low & 1);

            product[0] ^= high & chosen;
            product[1] ^= low & chosen;
            low = low >> 1 | high << 63;
            high = high >> 1 ^ (GHASH_POLYNOMIAL & carry);
        }
    }
    memcpy(message->hash, product, sizeof(product));
}

static void hash_blocks(struct hw_gcm_message *message, const uint8_t *data, size_t size)
{
    for (size_t at = 0; at < size; at += HW_GCM_BLOCK) {
        uint64_t term[2];

        load_block(term, data + at);
        hash_number(message, term);
    }
}

/* Counter mode, from `counter` on. */
static void apply_pad(const struct hw_gcm_message *message, uint32_t counter, uint8_t *out,
                      const uint8_t *in, size_t size)
{
    AES_KEY schedule;

    AES_set_encrypt_key(message->key, 8 * HW_GCM_KEY_SIZE, &schedule);
    for (size_t at = 0; at < size; at += HW_GCM_BLOCK, counter++) {
        uint32_t big_endian = __builtin_bswap32(counter);
        uint8_t pad[HW_GCM_BLOCK];

        memcpy(pad, message->iv, HW_GCM_IV_SIZE);
        memcpy(pad + HW_GCM_IV_SIZE, &big_endian, sizeof(big_endian));
        AES_encrypt(pad, pad, &schedule);
        for (size_t i = 0; i < HW_GCM_BLOCK; i++)
            out[at + i] = in[at + i] ^ pad[i];
    }
}

void hw_gcm_message_start(struct hw_gcm_message *message, const void *key, const void *iv,
                          const void *aad, size_t aad_size)
{
    uint8_t block[HW_GCM_BLOCK] = {0};
    AES_KEY schedule;

    *message = (struct hw_gcm_message){.aad_blocks = (uint32_t)(aad_size / HW_GCM_BLOCK)};
    memcpy(message->key, key, HW_GCM_KEY_SIZE);
    memcpy(message->iv, iv, HW_GCM_IV_SIZE);
    AES_set_encrypt_key(message->key, 8 * HW_GCM_KEY_SIZE, &schedule);
    AES_encrypt(block, block, &schedule);
    load_block(message->hash_key, block);
    hash_blocks(message, aad, aad_size);
}

void hw_gcm_message_text(struct hw_gcm_message *message, enum hw_gcm_direction direction, void *out,
                         const void *in, size_t size)
{
    /* Through a copy, so that what is hashed is what is used, whatever the host does meanwhile. */
    for (size_t at = 0; at < size;) {
        uint8_t text[64 * HW_GCM_BLOCK];
        size_t part = size - at < sizeof(text) ? size - at : sizeof(text);

        memcpy(text, (const uint8_t *)in + at, part);
        if (direction == HW_GCM_DECRYPT)
            hash_blocks(message, text, part);
        apply_pad(message, COUNTER_OF_MAC + 1 + message->text_blocks, text, text, part);
        if (direction == HW_GCM_ENCRYPT)
            hash_blocks(message, text, part);
        memcpy((uint8_t *)out + at, text, part);
        message->text_blocks += (uint32_t)(part / HW_GCM_BLOCK);
        at += part;
    }
}

void hw_gcm_message_mac(const struct hw_gcm_message *message, uint8_t mac[HW_GCM_MAC_SIZE])
{
    const uint64_t block_bits = UINT64_C(8) * HW_GCM_BLOCK;
    struct hw_gcm_message last = *message;

    hash_number(&last,
                (const uint64_t[]){last.aad_blocks * block_bits, last.text_blocks * block_bits});

    const uint64_t hash[2] = {__builtin_bswap64(last.hash[0]), __builtin_bswap64(last.hash[1])};
    apply_pad(message, COUNTER_OF_MAC, mac, (const uint8_t *)hash, sizeof(hash));
}
