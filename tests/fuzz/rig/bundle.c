#include "fuzz/rig/bundle.h"

#include <string.h>

#include <openssl/evp.h>

#define MBMD_BUFFER_SIZE 128U
#define ENTRY_STATUS     BITS(60, 56)

static bool is_memory(const struct bundle *bundle)
{
    return bundle->leaf == TDXSIM_TDH_IMPORT_MEM;
}

static bool is_free(struct rig *rig, uint64_t hpa)
{
    struct tdxsim_regs regs =
        TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = hpa);

    return regs.rax == TDXSIM_TDX_SUCCESS && regs.rcx == TDXSIM_PT_NDA;
}

void bundle_fetch(struct rig *rig, struct bundle *bundle)
{
    rig_read(rig, buffer_hpa(BUFFER_MBMD), &bundle->mbmd, sizeof(bundle->mbmd));
    rig_read(rig, buffer_hpa(BUFFER_DATA), bundle->pages, bundle->count * PAGE_BYTES);
    if (!is_memory(bundle))
        return;
    rig_read(rig, buffer_hpa(BUFFER_GPA_LIST), bundle->entries, sizeof(bundle->entries));
    rig_read(rig, buffer_hpa(BUFFER_ATTRIBUTES), bundle->attributes, sizeof(bundle->attributes));
    rig_read(rig, buffer_hpa(BUFFER_MACS), bundle->macs, sizeof(bundle->macs));
}

static void stage_lists(struct rig *rig, const struct bundle *bundle)
{
    rig_write(rig, buffer_hpa(BUFFER_GPA_LIST), bundle->entries, sizeof(bundle->entries));
    rig_write(rig, buffer_hpa(BUFFER_ATTRIBUTES), bundle->attributes, sizeof(bundle->attributes));
    rig_write(rig, buffer_hpa(BUFFER_MACS), bundle->macs, sizeof(bundle->macs));
    for (unsigned i = 0; i < bundle->count; i++)
        rig_store(rig, buffer_hpa(BUFFER_NEW_PAGES) + i * sizeof(uint64_t), rig_new_page(rig));
}

struct tdxsim_regs bundle_stage(struct rig *rig, const struct bundle *bundle, uint64_t target,
                                bool in_place)
{
    struct tdxsim_regs regs = {
        .rax = bundle->leaf,
        .rcx = target,
        .r8 = TDXSIM_MBMD_BUFFER(buffer_hpa(BUFFER_MBMD), MBMD_BUFFER_SIZE),
        .r9 = TDXSIM_PAGE_LIST(buffer_hpa(BUFFER_PAGE_LIST), max_u64(bundle->count, 1)),
    };

    in_place &= is_memory(bundle);
    rig_write(rig, buffer_hpa(BUFFER_MBMD), &bundle->mbmd, sizeof(bundle->mbmd));
    for (unsigned i = 0; i < bundle->count; i++) {
        uint64_t hpa = in_place ? rig_new_page(rig) : buffer_hpa(BUFFER_DATA + i);

        if (in_place && !is_free(rig, hpa))
            hpa = buffer_hpa(BUFFER_DATA + i);
        rig_write(rig, hpa, bundle->pages[i], PAGE_BYTES);
        rig_store(rig, buffer_hpa(BUFFER_PAGE_LIST) + i * sizeof(hpa), hpa);
    }
    if (!is_memory(bundle))
        return regs;

    stage_lists(rig, bundle);
    regs.rcx = TDXSIM_GPA_LIST(buffer_hpa(BUFFER_GPA_LIST), bundle->count) | bundle->has_attributes;
    regs.rdx = target;
    regs.r9 = buffer_hpa(BUFFER_PAGE_LIST);
    regs.r11 = buffer_hpa(BUFFER_MACS);
    regs.r13 = in_place ? TDXSIM_MIG_IN_PLACE : buffer_hpa(BUFFER_NEW_PAGES);
    regs.r14 = buffer_hpa(BUFFER_ATTRIBUTES);
    return regs;
}

struct message {
    uint64_t iv_counter;
    const void *header;
    size_t header_size;
    struct {
        void *data;
        size_t size;
    } text[2];
    uint8_t *mac;
};

/* GCM's cipher is its own inverse, so only the MAC tells sealing from opening. */
static void run_gcm(const struct bundle *bundle, const uint64_t key[4], struct message message,
                    bool seal)
{
    static EVP_CIPHER_CTX *context;
    const uint64_t iv[2] = {message.iv_counter, bundle->mbmd.migs_index};
    uint8_t end[EVP_MAX_BLOCK_LENGTH];
    int size;

    if (!context) {
        context = EVP_CIPHER_CTX_new();
        REQUIRE(context && EVP_EncryptInit(context, EVP_aes_256_gcm(), NULL, NULL), "no AES-GCM");
    }

    bool done =
        EVP_EncryptInit_ex(context, NULL, NULL, (const uint8_t *)key, (const uint8_t *)iv) &&
        EVP_EncryptUpdate(context, NULL, &size, message.header, message.header_size);
    for (unsigned i = 0; i < COUNT_OF(message.text); i++)
        done = done && (!message.text[i].size ||
                        EVP_EncryptUpdate(context, message.text[i].data, &size,
                                          message.text[i].data, message.text[i].size));
    if (done && seal)
        done = EVP_EncryptFinal_ex(context, end, &size) &&
               EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, TDXSIM_MIG_MAC_SIZE, message.mac);
    REQUIRE(done, "AES-GCM failed");
}

static void transform(struct bundle *bundle, const uint64_t key[4], bool seal)
{
    struct tdxsim_mbmd header = bundle->mbmd;

    header.iv_counter = 0;
    header.migs_index = 0;
    run_gcm(bundle, key,
            (struct message){bundle->mbmd.iv_counter,
                             &header,
                             offsetof(struct tdxsim_mbmd, mac),
                             {{bundle->pages, is_memory(bundle) ? 0 : bundle->count * PAGE_BYTES}},
                             bundle->mbmd.mac},
            seal);

    for (unsigned i = 0; is_memory(bundle) && i < bundle->count; i++) {
        uint64_t entry = bundle->entries[i] & ~ENTRY_STATUS;
        unsigned op = TDXSIM_GPA_ENTRY_OP(entry);
        bool migrates = op == TDXSIM_GPA_OP_MIGRATE || op == TDXSIM_GPA_OP_REMIGRATE;
        bool has_page = migrates && !(entry & TDXSIM_GPA_ENTRY_PENDING);

        run_gcm(bundle, key,
                (struct message){bundle->mbmd.iv_counter + 1 + i,
                                 &entry,
                                 sizeof(entry),
                                 {{&bundle->attributes[i], bundle->has_attributes ? 8 : 0},
                                  {bundle->pages[i], has_page ? PAGE_BYTES : 0}},
                                 bundle->macs[i]},
                seal);
    }
}

void bundle_open(struct bundle *bundle, const uint64_t key[4])
{
    transform(bundle, key, false);
}

void bundle_seal(struct bundle *bundle, const uint64_t key[4])
{
    transform(bundle, key, true);
}
