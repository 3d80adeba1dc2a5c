/* Bundles that no sound source would send. */
#include <openssl/evp.h>
#include <string.h>

#include "diff/gen/bundle.h"

#define PAGE_WORDS (PAGE / 8)

/* In the header of a sequence of metadata fields. */
#define LAST_FIELD(header) ((header) >> 38 & 0x1ff)
#define ONE_MORE_FIELD     BIT(38)
#define HAS_WRITE_MASK     BIT(51)
#define SCOPE(header)      ((header) >> 52 & 7)

/* In the header of a page of sequences. */
#define SEQUENCE_COUNT(header) ((header) >> 16 & 0xffff)
#define ONE_MORE_SEQUENCE      BIT(16)

struct text {
    void *bytes;
    size_t size;
};

/* AES-256-GCM, in place. Done twice, it gives the text back. */
static void encrypt(const uint64_t key[4], uint64_t counter, uint16_t stream,
                    struct text additional, const struct text texts[2], uint8_t *mac)
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    const uint64_t iv[2] = {counter, stream};
    int length;

    if (context && EVP_EncryptInit_ex(context, EVP_aes_256_gcm(), NULL, (const uint8_t *)key,
                                      (const uint8_t *)iv)) {
        EVP_EncryptUpdate(context, NULL, &length, additional.bytes, (int)additional.size);
        for (unsigned i = 0; i < 2; i++) {
            if (texts[i].size)
                EVP_EncryptUpdate(context, texts[i].bytes, &length, texts[i].bytes,
                                  (int)texts[i].size);
        }
        EVP_EncryptFinal_ex(context, mac, &length);
        EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, TDXSIM_MIG_MAC_SIZE, mac);
    }
    EVP_CIPHER_CTX_free(context);
}

static void encrypt_entries(struct bundle *bundle, const uint64_t key[4])
{
    for (unsigned i = 0, page = 0; i < bundle->entry_count; i++) {
        bool has_buffer = page < bundle->page_count && bundle->entry_of[page] == i;
        bool has_content = TDXSIM_GPA_ENTRY_OP(bundle->gpas[i]) % 2 == 1 &&
                           !(bundle->gpas[i] & TDXSIM_GPA_ENTRY_PENDING);
        const struct text texts[2] = {
            {&bundle->attributes[i], bundle->has_attributes ? sizeof(uint64_t) : 0},
            {has_buffer ? bundle->pages[page] : NULL, has_buffer && has_content ? PAGE : 0},
        };

        encrypt(key, bundle->mbmd.iv_counter + 1 + i, bundle->mbmd.migs_index,
                (struct text){&bundle->gpas[i], sizeof(uint64_t)}, texts, bundle->macs[i]);
        page += has_buffer;
    }
}

static void encrypt_bundle(struct bundle *bundle, const uint64_t key[4])
{
    bool is_memory = bundle->leaf == TDXSIM_TDH_IMPORT_MEM;
    const struct text texts[2] = {{bundle->pages, is_memory ? 0 : bundle->page_count * PAGE}};
    struct tdxsim_mbmd header = bundle->mbmd;

    header.migs_index = 0;
    header.iv_counter = 0;
    encrypt(key, bundle->mbmd.iv_counter, bundle->mbmd.migs_index,
            (struct text){&header, offsetof(struct tdxsim_mbmd, mac)}, texts, bundle->mbmd.mac);
    if (is_memory)
        encrypt_entries(bundle, key);
}

static void flip_a_bit(struct world *w, void *bytes, size_t size)
{
    ((uint8_t *)bytes)[below(w->dice, size)] ^= ONE_OF(w->dice, 1, any_bit(w->dice, 8));
}

static void change_page_count(struct world *w, struct bundle *bundle)
{
    if (chance(w->dice, 50) && bundle->page_count > 1)
        bundle->page_count--;
    else if (bundle->page_count < MAX_BUNDLE_PAGES)
        memset(bundle->pages[bundle->page_count++], 0, PAGE);
}

void tamper(struct world *w, struct bundle *bundle)
{
    unsigned page = below(w->dice, bundle->page_count);

    if (!bundle->page_count || chance(w->dice, 40))
        flip_a_bit(w, &bundle->mbmd, sizeof(bundle->mbmd));
    else if (chance(w->dice, 40))
        flip_a_bit(w, bundle->pages[page], ONE_OF(w->dice, 16, PAGE));
    else if (bundle->leaf != TDXSIM_TDH_IMPORT_MEM)
        change_page_count(w, bundle);
    else if (chance(w->dice, 40))
        flip_a_bit(w, bundle->macs[below(w->dice, bundle->entry_count)], TDXSIM_MIG_MAC_SIZE);
    else if (chance(w->dice, 70))
        flip_a_bit(w, &bundle->gpas[below(w->dice, bundle->entry_count)], sizeof(uint64_t));
    else
        flip_a_bit(w, &bundle->attributes[bundle->entry_of[page]], sizeof(uint64_t));
}

struct sequence {
    uint64_t *page;
    size_t at, length; /* In words, with the header. */
    size_t elements;   /* Of each field. */
};

/* One of the sequences in the bundle's pages, each as likely as any other. */
static struct sequence any_sequence(struct world *w, struct bundle *bundle)
{
    struct sequence chosen = {bundle->pages[0], 1, 2, 1};
    unsigned seen = 0;

    for (unsigned i = 0; i < bundle->page_count; i++) {
        uint64_t *page = bundle->pages[i];
        size_t at = 1;

        for (uint64_t left = SEQUENCE_COUNT(page[0]); left > 0 && at < PAGE_WORDS; left--) {
            const struct tdxsim_field_info *field = tdxsim_field_find(SCOPE(page[at]), page[at]);
            size_t elements = field ? field->elements : 1;
            size_t length = 1 + (LAST_FIELD(page[at]) + 1) * elements;

            if (at + length <= PAGE_WORDS && below(w->dice, ++seen) == 0)
                chosen = (struct sequence){page, at, length, elements};
            at += length;
        }
    }
    return chosen;
}

/* Takes `count` words out at `at`; or if it is negative, repeats so many. */
static void splice(uint64_t *page, size_t at, ptrdiff_t count)
{
    size_t from = count > 0 ? at + count : at;
    size_t to = count > 0 ? at : at - count;
    size_t later = from > to ? from : to;

    if (later > PAGE_WORDS)
        return;
    memmove(page + to, page + from, (PAGE_WORDS - later) * sizeof(*page));
    page[0] = (page[0] & ~UINT64_C(0xffff)) | (uint16_t)(page[0] - count * sizeof(*page));
}

static void forge_structure(struct world *w, const struct sequence *sequence)
{
    uint64_t *page = sequence->page;
    uint64_t *header = page + sequence->at;

    switch (below(w->dice, 7)) {
    case 0:
    case 1:
        splice(page, sequence->at, (ptrdiff_t)sequence->length);
        page[0] -= ONE_MORE_SEQUENCE;
        break;
    case 2:
        splice(page, sequence->at, -(ptrdiff_t)sequence->length);
        page[0] += ONE_MORE_SEQUENCE;
        break;
    case 3:
        splice(page, sequence->at + 1, -1);
        header[0] |= HAS_WRITE_MASK;
        header[1] = edgy_value(w->dice);
        break;
    case 4:
        splice(page, sequence->at + 1, (ptrdiff_t)sequence->elements);
        *header -= ONE_MORE_FIELD;
        break;
    case 5:
        *header ^= ONE_OF(w->dice, any_bit(w->dice, 8), any_bit(w->dice, 64),
                          BIT(32 + below(w->dice, 32)));
        break;
    default:
        page[0] ^= any_bit(w->dice, ONE_OF(w->dice, 24, 64));
    }
}

static void forge_state(struct world *w, struct bundle *bundle)
{
    const struct sequence sequence = any_sequence(w, bundle);
    size_t span = sequence.length > 3 && chance(w->dice, 40) ? 3 : sequence.length - 1;
    uint64_t *value = sequence.page + sequence.at + 1 + below(w->dice, span);

    if (chance(w->dice, 3))
        change_page_count(w, bundle);
    else if (chance(w->dice, 25))
        forge_structure(w, &sequence);
    else
        *value = ONE_OF(w->dice, *value ^ any_bit(w->dice, 4), *value ^ any_bit(w->dice, 32),
                        *value ^ any_bit(w->dice, 64), *value + 1, 0, edgy_value(w->dice));
}

static void forge_entry(struct world *w, struct bundle *bundle)
{
    unsigned index = bundle->entry_of[below(w->dice, bundle->page_count)];
    uint64_t *entry = &bundle->gpas[index];

    if (bundle->has_attributes && chance(w->dice, 40))
        bundle->attributes[index] ^=
            ONE_OF(w->dice, any_bit(w->dice, 64), any_bit(w->dice, 8) << 16, BIT(31),
                   UINT64_C(0x8003) << 16 * below(w->dice, 4));
    else
        *entry =
            ONE_OF(w->dice, *entry ^ any_bit(w->dice, 64), *entry ^ any_bit(w->dice, 12),
                   *entry ^ below(w->dice, 4) << 52, *entry ^ below(w->dice, 4) << 52,
                   *entry ^ TDXSIM_GPA_ENTRY_PENDING, *entry ^ TDXSIM_GPA_ENTRY_ALIAS(1),
                   (*entry & ~ADDRESS_BITS) | any_gpa(w, 0), bundle->gpas[bundle->entry_of[0]]);
}

void forge(struct world *w, struct bundle *bundle, const uint64_t key[4])
{
    encrypt_bundle(bundle, key);
    do {
        if (!bundle->page_count || chance(w->dice, 8))
            flip_a_bit(w, &bundle->mbmd, offsetof(struct tdxsim_mbmd, mac));
        else if (bundle->leaf == TDXSIM_TDH_IMPORT_MEM)
            forge_entry(w, bundle);
        else
            forge_state(w, bundle);
    } while (chance(w->dice, 25));
    encrypt_bundle(bundle, key);
}
