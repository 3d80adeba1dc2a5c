/*
 * AES-XTS with a line as the data unit and its address as the tweak. It is built on libcrypto's
 * AES, because libcrypto's XTS refuses the equal keys that PCONFIG accepts and hides the encrypted
 * tweak that the MAC covers.
 */
#include "mktme/engine.h"

#include <openssl/evp.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define AES_BYTES      16
#define LINE_BLOCKS    (LINE_BYTES / AES_BYTES)
#define XTS_POLYNOMIAL 0x87
#define NO_KEY         UINT32_MAX

struct aes_block {
    uint64_t low, high;
};

/* The contexts for one key size, kept from one line to the next. */
struct xts {
    EVP_CIPHER_CTX *encrypt;
    EVP_CIPHER_CTX *decrypt;
    EVP_CIPHER_CTX *tweak;
    uint32_t key_number;
};

struct engine {
    pthread_mutex_t lock;
    struct keyring ring;
    struct xts xts_128;
    struct xts xts_256;
    EVP_CIPHER_CTX *mac;
};

static EVP_CIPHER_CTX *new_context(const EVP_CIPHER *cipher, const uint8_t *key, bool encrypt)
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();

    if (context && EVP_CipherInit_ex(context, cipher, NULL, key, NULL, encrypt) &&
        EVP_CIPHER_CTX_set_padding(context, 0))
        return context;
    EVP_CIPHER_CTX_free(context);
    return NULL;
}

static bool xts_init(struct xts *xts, const EVP_CIPHER *cipher)
{
    xts->encrypt = new_context(cipher, NULL, true);
    xts->decrypt = new_context(cipher, NULL, false);
    xts->tweak = new_context(cipher, NULL, true);
    xts->key_number = NO_KEY;
    return xts->encrypt && xts->decrypt && xts->tweak;
}

static void xts_destroy(struct xts *xts)
{
    EVP_CIPHER_CTX_free(xts->encrypt);
    EVP_CIPHER_CTX_free(xts->decrypt);
    EVP_CIPHER_CTX_free(xts->tweak);
}

/* All that can fail happens here: setting a key and ciphering whole blocks allocate nothing. */
struct engine *engine_create(const uint8_t mac_key[MAC_KEY_BYTES])
{
    struct engine *engine = calloc(1, sizeof(*engine));

    if (!engine)
        return NULL;
    pthread_mutex_init(&engine->lock, NULL);
    engine->mac = new_context(EVP_aes_128_ecb(), mac_key, true);
    if (!engine->mac || !xts_init(&engine->xts_128, EVP_aes_128_ecb()) ||
        !xts_init(&engine->xts_256, EVP_aes_256_ecb())) {
        engine_destroy(engine);
        return NULL;
    }
    return engine;
}

void engine_destroy(struct engine *engine)
{
    if (!engine)
        return;
    xts_destroy(&engine->xts_128);
    xts_destroy(&engine->xts_256);
    EVP_CIPHER_CTX_free(engine->mac);
    keyring_destroy(&engine->ring);
    pthread_mutex_destroy(&engine->lock);
    free(engine);
}

bool engine_stamp(struct engine *engine, const struct key *key, bool owner, uint32_t *stamp)
{
    uint32_t number = 0;

    pthread_mutex_lock(&engine->lock);

    bool known = keyring_intern(&engine->ring, key, &number);

    pthread_mutex_unlock(&engine->lock);
    *stamp = number << 1 | owner;
    return known;
}

static uint32_t key_number(uint32_t stamp)
{
    return stamp >> 1;
}

/* NULL for a key that does not encrypt. */
static struct xts *load_key(struct engine *engine, uint32_t number)
{
    const struct key *key = &engine->ring.keys[number];
    struct xts *xts = key->bytes == KEY_MAX_BYTES ? &engine->xts_256 : &engine->xts_128;

    if (!key->bytes)
        return NULL;
    if (xts->key_number != number) {
        EVP_CipherInit_ex(xts->encrypt, NULL, NULL, key->data, NULL, true);
        EVP_CipherInit_ex(xts->decrypt, NULL, NULL, key->data, NULL, false);
        EVP_CipherInit_ex(xts->tweak, NULL, NULL, key->tweak, NULL, true);
        xts->key_number = number;
    }
    return xts;
}

static void run_aes(EVP_CIPHER_CTX *context, struct aes_block *blocks, size_t count)
{
    int written;

    EVP_CipherUpdate(context, (uint8_t *)blocks, &written, (uint8_t *)blocks,
                     (int)(count * AES_BYTES));
}

static void xor_block(struct aes_block *block, struct aes_block with)
{
    block->low ^= with.low;
    block->high ^= with.high;
}

static struct aes_block make_tweak(const struct xts *xts, uint64_t pa)
{
    struct aes_block tweak = {pa, 0};

    if (xts)
        run_aes(xts->tweak, &tweak, 1);
    return tweak;
}

static void whiten(struct aes_block blocks[LINE_BLOCKS], struct aes_block tweak)
{
    for (unsigned i = 0; i < LINE_BLOCKS; i++) {
        xor_block(&blocks[i], tweak);
        tweak = (struct aes_block){
            .low = tweak.low << 1 ^ (tweak.high >> 63) * XTS_POLYNOMIAL,
            .high = tweak.high << 1 | tweak.low >> 63,
        };
    }
}

static void run_xts(EVP_CIPHER_CTX *context, struct aes_block tweak, uint8_t bytes[LINE_BYTES])
{
    struct aes_block blocks[LINE_BLOCKS];

    memcpy(blocks, bytes, LINE_BYTES);
    whiten(blocks, tweak);
    run_aes(context, blocks, LINE_BLOCKS);
    whiten(blocks, tweak);
    memcpy(bytes, blocks, LINE_BYTES);
}

/* DEPARTURE: a CBC-MAC, with the inputs and the width of the hardware's MAC but not its function.
 */
static uint32_t make_mac(struct engine *engine, struct aes_block tweak, uint32_t stamp,
                         const uint8_t ciphertext[LINE_BYTES])
{
    struct aes_block message[2 + LINE_BLOCKS] = {tweak, {stamp & STAMP_OWNER, 0}};
    struct aes_block chain = {0, 0};

    memcpy(&message[2], ciphertext, LINE_BYTES);
    for (size_t i = 0; i < COUNT_OF(message); i++) {
        xor_block(&chain, message[i]);
        run_aes(engine->mac, &chain, 1);
    }
    return chain.low & MAC_MASK;
}

void engine_seal(struct engine *engine, uint64_t pa, struct mem_line *line,
                 uint8_t bytes[LINE_BYTES])
{
    uint32_t stamp = line->stamp;

    *line = (struct mem_line){.stamp = stamp & STAMP_OWNER, .sealed = 1, .poison = line->poison};
    pthread_mutex_lock(&engine->lock);

    struct xts *xts = load_key(engine, key_number(stamp));
    struct aes_block tweak = make_tweak(xts, pa);

    if (xts)
        run_xts(xts->encrypt, tweak, bytes);
    if (engine->ring.keys[key_number(stamp)].integrity)
        line->mac = make_mac(engine, tweak, stamp, bytes);
    pthread_mutex_unlock(&engine->lock);
}

enum unseal_result engine_unseal(struct engine *engine, uint64_t pa, uint32_t stamp, uint32_t mac,
                                 uint8_t bytes[LINE_BYTES])
{
    enum unseal_result result = mac ? UNSEAL_INEXACT : UNSEAL_EXACT;

    pthread_mutex_lock(&engine->lock);

    struct xts *xts = load_key(engine, key_number(stamp));
    struct aes_block tweak = make_tweak(xts, pa);

    if (engine->ring.keys[key_number(stamp)].integrity)
        result = make_mac(engine, tweak, stamp, bytes) == mac ? UNSEAL_EXACT : UNSEAL_BAD_MAC;
    if (xts)
        run_xts(xts->decrypt, tweak, bytes);
    pthread_mutex_unlock(&engine->lock);
    return result;
}
