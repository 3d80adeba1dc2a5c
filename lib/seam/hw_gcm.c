/* AES-256-GCM on libcrypto's fastest path. Each LP keeps the schedule of the key that it used last.
 */
#include "seam/hw_gcm.h"

#include <openssl/evp.h>
#include <stdlib.h>

#include "seam/state.h"

struct gcm_unit {
    EVP_CIPHER_CTX *context;
    uint8_t key[HW_GCM_KEY_SIZE];
};

void gcm_unit_destroy(struct gcm_unit *unit)
{
    if (unit)
        EVP_CIPHER_CTX_free(unit->context);
    free(unit);
}

/* With sound arguments, libcrypto fails only for want of memory. */
static void require(struct lp *lp, bool succeeded)
{
    if (likely(succeeded))
        return;
    gcm_unit_destroy(lp->seam->gcm);
    lp->seam->gcm = NULL;
    lp->seam->failure = lp_explain(lp, TDXSIM_E_MEMORY, "libcrypto could not run AES-GCM", 0, 0);
    hw_shutdown(lp);
}

static void load_key(struct lp *lp, const void *key)
{
    struct seam_lp *own = lp->seam;
    const EVP_CIPHER *cipher = NULL;

    if (!own->gcm) {
        own->gcm = calloc(1, sizeof(*own->gcm));
        require(lp, own->gcm);
        own->gcm->context = EVP_CIPHER_CTX_new();
        require(lp, own->gcm->context);
        cipher = EVP_aes_256_gcm();
    }
    require(lp, EVP_EncryptInit_ex(own->gcm->context, cipher, NULL, key, NULL));
    memcpy(own->gcm->key, key, HW_GCM_KEY_SIZE);
}

void hw_gcm_start(struct lp *lp, enum hw_gcm_direction direction, const void *key, const void *iv,
                  const void *aad, size_t aad_size)
{
    if (unlikely(!lp->seam->gcm || memcmp(lp->seam->gcm->key, key, HW_GCM_KEY_SIZE) != 0))
        load_key(lp, key);
    require(lp, EVP_CipherInit_ex(lp->seam->gcm->context, NULL, NULL, NULL, iv,
                                  direction == HW_GCM_ENCRYPT));
    hw_gcm_text(lp, NULL, aad, aad_size);
}

void hw_gcm_text(struct lp *lp, void *out, const void *in, size_t size)
{
    int written;

    require(lp, EVP_CipherUpdate(lp->seam->gcm->context, out, &written, in, (int)size));
}

void hw_gcm_seal(struct lp *lp, uint8_t mac[HW_GCM_MAC_SIZE])
{
    EVP_CIPHER_CTX *context = lp->seam->gcm->context;
    int written;

    require(lp, EVP_EncryptFinal_ex(context, mac, &written));
    require(lp, EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, HW_GCM_MAC_SIZE, mac) > 0);
}

bool hw_gcm_verify(struct lp *lp, const uint8_t mac[HW_GCM_MAC_SIZE])
{
    EVP_CIPHER_CTX *context = lp->seam->gcm->context;
    uint8_t copy[HW_GCM_MAC_SIZE];
    int written;

    memcpy(copy, mac, sizeof(copy));
    require(lp, EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, sizeof(copy), copy) > 0);
    return EVP_DecryptFinal_ex(context, copy, &written) > 0;
}

void hw_gcm_clear_registers(struct lp *lp)
{
    memset(lp->state.ymm, 0, sizeof(lp->state.ymm));
}
