/* The key table of each package: its state at boot, and PCONFIG. */
#include <stdlib.h>

#include "mktme/controller.h"

#define ALGORITHMS_256       (MKTME_XTS_256 | MKTME_XTS_256_INTEGRITY)
#define ALGORITHMS_INTEGRITY (MKTME_XTS_128_INTEGRITY | MKTME_XTS_256_INTEGRITY)
#define ALGORITHMS_KNOWN     (MKTME_XTS_128 | ALGORITHMS_256 | ALGORITHMS_INTEGRITY)

/* KeyID 0 cannot be programmed, so its streams are free for the keys made at boot. */
#define STREAM_TME_KEY 0
#define STREAM_MAC_KEY 1

/* SplitMix64. Keys must differ and repeat from the seed; they guard nothing. */
static uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

static void mix_in_random(const struct mktme *mktme, uint64_t stream, struct key *key)
{
    uint64_t seed = mktme->config.seed;
    uint64_t state = next_random(&seed) ^ next_random(&stream);

    for (unsigned i = 0; i < key->bytes; i++) {
        uint64_t value = next_random(&state);

        key->data[i] ^= (uint8_t)value;
        key->tweak[i] ^= (uint8_t)(value >> 8);
    }
}

static bool activate_engine(struct mktme *mktme)
{
    const struct mktme_config *config = &mktme->config;
    struct key mac = {.bytes = MAC_KEY_BYTES};
    struct key tme = {.bytes = config->tme_256 ? KEY_MAX_BYTES : KEY_MAX_BYTES / 2};
    uint32_t stamp_zero;

    mix_in_random(mktme, STREAM_MAC_KEY, &mac);
    mix_in_random(mktme, STREAM_TME_KEY, &tme);
    mktme->engine = engine_create(mac.data);
    if (!mktme->engine || !engine_stamp(mktme->engine, config->tme_bypass ? &(struct key){0} : &tme,
                                        false, &stamp_zero))
        return false;
    tme.integrity = !config->logical_integrity;
    return engine_stamp(mktme->engine, &tme, true, &mktme->unprogrammed_private_stamp);
}

/* Until it is programmed, a KeyID encrypts as KeyID 0 does. */
static uint32_t unprogrammed_stamp(const struct mktme *mktme, unsigned keyid)
{
    return mktme_is_private(mktme, keyid) ? mktme->unprogrammed_private_stamp : 0;
}

bool keys_activate(struct mktme *mktme)
{
    mktme->slots = calloc(1, key_tables_size(mktme));
    if (!mktme->slots || !activate_engine(mktme))
        return false;
    for (unsigned package = 0; package < mktme->config.packages; package++) {
        for (unsigned keyid = 0; keyid < BIT(mktme->config.keyid_bits); keyid++)
            atomic_init(&key_slot(mktme, package, keyid)->stamp, unprogrammed_stamp(mktme, keyid));
    }
    return true;
}

static enum mktme_program_status check_program(const struct mktme *mktme,
                                               const struct mktme_key_program *program)
{
    const struct mktme_config *config = &mktme->config;
    unsigned command = field_get(program->control, MKTME_CONTROL_COMMAND);
    unsigned algorithm = field_get(program->control, MKTME_CONTROL_ALGORITHM);
    unsigned last_keyid = config->shared_keyids + (program->in_seam ? config->private_keyids : 0);

    if (program->control & ~(MKTME_CONTROL_COMMAND | MKTME_CONTROL_ALGORITHM))
        return MKTME_PROG_RESERVED_BITS;
    if (command > MKTME_NO_ENCRYPT)
        return MKTME_PROG_INVALID_COMMAND;
    if (!program->keyid || program->keyid > last_keyid)
        return MKTME_PROG_INVALID_KEYID;
    if (__builtin_popcount(algorithm) != 1 || !(algorithm & config->algorithms & ALGORITHMS_KNOWN))
        return MKTME_PROG_INVALID_ALGORITHM;
    if (program->device_busy)
        return MKTME_PROG_DEVICE_BUSY;
    if (command == MKTME_SET_KEY_RANDOM && program->no_entropy)
        return MKTME_PROG_ENTROPY_ERROR;
    return MKTME_PROG_SUCCESS;
}

static struct key supplied_key(const struct mktme *mktme, const struct mktme_key_program *program)
{
    unsigned algorithm = field_get(program->control, MKTME_CONTROL_ALGORITHM);
    struct key key = {0};

    if (field_get(program->control, MKTME_CONTROL_COMMAND) != MKTME_NO_ENCRYPT) {
        key.bytes = algorithm & ALGORITHMS_256 ? KEY_MAX_BYTES : KEY_MAX_BYTES / 2;
        key.integrity = algorithm & ALGORITHMS_INTEGRITY;
    }
    if (program->data_key)
        memcpy(key.data, program->data_key, key.bytes);
    if (program->tweak_key)
        memcpy(key.tweak, program->tweak_key, key.bytes);
    key.integrity = !mktme->config.logical_integrity &&
                    (key.integrity || mktme_is_private(mktme, program->keyid));
    return key;
}

static bool program_slot(struct mktme *mktme, unsigned package,
                         const struct mktme_key_program *program)
{
    struct key_slot *slot = key_slot(mktme, package, program->keyid);
    unsigned command = field_get(program->control, MKTME_CONTROL_COMMAND);
    bool random = command == MKTME_SET_KEY_RANDOM;
    uint32_t stamp = unprogrammed_stamp(mktme, program->keyid);

    if (command != MKTME_CLEAR_KEY) {
        struct key key = supplied_key(mktme, program);

        if (random)
            mix_in_random(mktme, (uint64_t)(slot - mktme->slots) << 32 | slot->draws, &key);
        if (!engine_stamp(mktme->engine, &key, stamp & STAMP_OWNER, &stamp))
            return false;
    }
    slot->draws += random;
    atomic_store_explicit(&slot->stamp, stamp, memory_order_release);
    mem_pool_new_epoch(&mktme->mem.heap.pool);
    mktme->key_version = ++mktme->last_key_version;
    return true;
}

enum mktme_program_status mktme_pconfig(struct mktme *mktme, unsigned package,
                                        const struct mktme_key_program *program)
{
    enum mktme_program_status status = check_program(mktme, program);

    if (status != MKTME_PROG_SUCCESS)
        return status;
    if (package >= mktme->config.packages)
        return MKTME_PROG_DEVICE_BUSY; /* No key table answers. */
    pthread_mutex_lock(&mktme->key_lock);
    if (!program_slot(mktme, package, program))
        status = MKTME_PROG_NO_MEMORY;
    pthread_mutex_unlock(&mktme->key_lock);
    return status;
}
