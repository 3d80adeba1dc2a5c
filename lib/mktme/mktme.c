/* Creating the memory system, and the layout of its addresses. */
#include <stdlib.h>

#include "mktme/controller.h"
#include "mktme/pin.h"

#define MAX_ADDRESS_BITS 52
#define MIN_PA_BITS      21
#define MAX_KEYID_BITS   15

static const char *check_ram(const struct mktme_config *config)
{
    uint64_t limit = BIT(config->address_bits - config->keyid_bits);

    if (!config->ram || !config->ram_count || config->ram_count > MKTME_MAX_RANGES)
        return "there must be 1 to 1024 RAM ranges";
    for (size_t i = 0; i < config->ram_count; i++) {
        const struct tdxsim_range *range = &config->ram[i];

        if (!range->size || !is_aligned(range->base | range->size, PAGE_BYTES))
            return "a RAM range is empty or not made of whole 4 KiB pages";
        if (range->base >= limit || range->size > limit - range->base)
            return "a RAM range reaches into the KeyID bits of the address";
        for (const struct tdxsim_range *other = config->ram; other < range; other++) {
            if (range->base < other->base + other->size && other->base < range->base + range->size)
                return "two RAM ranges overlap";
        }
    }
    return NULL;
}

const char *mktme_check_config(const struct mktme_config *config)
{
    if (!config->packages || config->packages > MKTME_MAX_PACKAGES)
        return "there must be 1 to 64 packages";
    if (config->keyid_bits > MAX_KEYID_BITS)
        return "a KeyID has at most 15 bits";
    if (config->address_bits > MAX_ADDRESS_BITS ||
        config->address_bits < config->keyid_bits + MIN_PA_BITS)
        return "a physical address has at most 52 bits, and at least 21 below the KeyID";
    if ((uint64_t)config->shared_keyids + config->private_keyids >= BIT(config->keyid_bits))
        return "there are more KeyIDs than the KeyID bits can number";
    return check_ram(config);
}

/* The address that has `offset` bytes of RAM below it. */
static uint64_t ram_address(const struct mem *mem, uint64_t offset)
{
    const struct tdxsim_range *range = mem->ram;

    for (; offset >= range->size; range++)
        offset -= range->size;
    return range->base + offset;
}

/* Equal shares in ascending order, cut between blocks so that a block has one key per KeyID. */
static void share_out_memory(struct mktme *mktme)
{
    unsigned packages = mktme->config.packages;
    uint64_t total = 0;

    for (size_t i = 0; i < mktme->mem.ram_count; i++)
        total += mktme->mem.ram[i].size;
    for (unsigned i = 1; i < packages; i++)
        mktme->home_end[i - 1] =
            align_down(ram_address(&mktme->mem, total / packages * i), BLOCK_BYTES);
    mktme->home_end[packages - 1] = UINT64_MAX;
}

struct mktme *mktme_create(const struct mktme_config *config)
{
    if (mktme_check_config(config))
        return NULL;

    struct mktme *mktme = aligned_alloc(_Alignof(struct mktme), sizeof(*mktme));

    if (!mktme)
        return NULL;
    *mktme = (struct mktme){
        .config = *config,
        .keyid_shift = config->address_bits - config->keyid_bits,
        .key_lock = PTHREAD_MUTEX_INITIALIZER,
        .pin_lock = PTHREAD_MUTEX_INITIALIZER,
    };
    mktme->config.ram = NULL;
    if (!mem_init(&mktme->mem, config->ram, config->ram_count) || !keys_activate(mktme)) {
        mktme_destroy(mktme);
        return NULL;
    }
    share_out_memory(mktme);
    return mktme;
}

void mktme_destroy(struct mktme *mktme)
{
    if (!mktme)
        return;
    while (mktme->snapshots)
        mktme_snapshot_free(mktme, mktme->snapshots);
    pins_destroy(mktme);
    mem_destroy(&mktme->mem);
    engine_destroy(mktme->engine);
    pthread_mutex_destroy(&mktme->key_lock);
    pthread_mutex_destroy(&mktme->pin_lock);
    free(mktme->slots);
    free(mktme);
}

unsigned mktme_keyid_of(const struct mktme *mktme, uint64_t hpa)
{
    return keyid_of(mktme, hpa);
}

uint64_t mktme_pa_of(const struct mktme *mktme, uint64_t hpa)
{
    return pa_of(mktme, hpa);
}

uint64_t mktme_hpa(const struct mktme *mktme, uint64_t pa, unsigned keyid)
{
    return pa_of(mktme, pa) | (uint64_t)keyid << mktme->keyid_shift;
}

bool mktme_is_private(const struct mktme *mktme, unsigned keyid)
{
    const struct mktme_config *config = &mktme->config;

    return keyid > config->shared_keyids && keyid - config->shared_keyids <= config->private_keyids;
}

bool mktme_is_ram(const struct mktme *mktme, uint64_t pa)
{
    return is_addressable(mktme, pa) && mem_is_ram(&mktme->mem, pa_of(mktme, pa), 1);
}

unsigned mktme_home_package(const struct mktme *mktme, uint64_t pa)
{
    return home_of(mktme, pa_of(mktme, pa));
}

size_t mktme_footprint(struct mktme *mktme)
{
    return mem_footprint(&mktme->mem);
}
