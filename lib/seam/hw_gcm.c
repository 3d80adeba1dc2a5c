/*
 * AES-256-GCM on libcrypto's fastest path. Each LP keeps the schedule of the key that it used last.
 *
 * A message is one page, and for each EVP would look several parameters up by name, which costs a
 * tenth of the time. So the calls go straight to the provider that EVP chose.
 */
#include "seam/hw_gcm.h"

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <stdlib.h>

#include "seam/state.h"

#define CIPHER_NAME "AES-256-GCM"

struct gcm_unit {
    EVP_CIPHER *cipher; /* Keeps its provider loaded. */
    void *context;
    uint8_t key[HW_GCM_KEY_SIZE];

    OSSL_FUNC_cipher_newctx_fn *create;
    OSSL_FUNC_cipher_freectx_fn *destroy;
    OSSL_FUNC_cipher_encrypt_init_fn *start[2]; /* By enum hw_gcm_direction */
    OSSL_FUNC_cipher_update_fn *update;
    OSSL_FUNC_cipher_final_fn *finish;
    OSSL_FUNC_cipher_get_ctx_params_fn *get;
    OSSL_FUNC_cipher_set_ctx_params_fn *set;
};

void gcm_unit_destroy(struct gcm_unit *unit)
{
    if (!unit)
        return;
    if (unit->context)
        unit->destroy(unit->context);
    EVP_CIPHER_free(unit->cipher);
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

static const OSSL_DISPATCH *find(const OSSL_DISPATCH *function, int id)
{
    while (function->function_id && function->function_id != id)
        function++;
    return function;
}

static void take_functions(struct gcm_unit *unit, const OSSL_DISPATCH *all)
{
    unit->create = OSSL_FUNC_cipher_newctx(find(all, OSSL_FUNC_CIPHER_NEWCTX));
    unit->destroy = OSSL_FUNC_cipher_freectx(find(all, OSSL_FUNC_CIPHER_FREECTX));
    unit->start[HW_GCM_DECRYPT] =
        OSSL_FUNC_cipher_decrypt_init(find(all, OSSL_FUNC_CIPHER_DECRYPT_INIT));
    unit->start[HW_GCM_ENCRYPT] =
        OSSL_FUNC_cipher_encrypt_init(find(all, OSSL_FUNC_CIPHER_ENCRYPT_INIT));
    unit->update = OSSL_FUNC_cipher_update(find(all, OSSL_FUNC_CIPHER_UPDATE));
    unit->finish = OSSL_FUNC_cipher_final(find(all, OSSL_FUNC_CIPHER_FINAL));
    unit->get = OSSL_FUNC_cipher_get_ctx_params(find(all, OSSL_FUNC_CIPHER_GET_CTX_PARAMS));
    unit->set = OSSL_FUNC_cipher_set_ctx_params(find(all, OSSL_FUNC_CIPHER_SET_CTX_PARAMS));
}

static bool connect_provider(struct gcm_unit *unit)
{
    unit->cipher = EVP_CIPHER_fetch(NULL, CIPHER_NAME, NULL);
    if (!unit->cipher)
        return false;

    const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(unit->cipher);
    int no_cache;
    const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &no_cache);

    /* Names are separated by colons, and the first is the usual one. */
    for (const OSSL_ALGORITHM *one = all; one && one->algorithm_names; one++) {
        if (strcspn(one->algorithm_names, ":") == strlen(CIPHER_NAME) &&
            strncmp(one->algorithm_names, CIPHER_NAME, strlen(CIPHER_NAME)) == 0)
            take_functions(unit, one->implementation);
    }
    OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);

    if (unit->create && unit->destroy && unit->start[HW_GCM_DECRYPT] &&
        unit->start[HW_GCM_ENCRYPT] && unit->update && unit->finish && unit->get && unit->set)
        unit->context = unit->create(OSSL_PROVIDER_get0_provider_ctx(provider));
    return unit->context;
}

static void load_key(struct lp *lp, const void *key)
{
    if (!lp->seam->gcm) {
        lp->seam->gcm = calloc(1, sizeof(*lp->seam->gcm));
        require(lp, lp->seam->gcm && connect_provider(lp->seam->gcm));
    }

    struct gcm_unit *unit = lp->seam->gcm;
    require(lp, unit->start[HW_GCM_ENCRYPT](unit->context, key, HW_GCM_KEY_SIZE, NULL, 0, NULL));
    memcpy(unit->key, key, HW_GCM_KEY_SIZE);
}

void hw_gcm_start(struct lp *lp, enum hw_gcm_direction direction, const void *key, const void *iv,
                  const void *aad, size_t aad_size)
{
    if (unlikely(!lp->seam->gcm || memcmp(lp->seam->gcm->key, key, HW_GCM_KEY_SIZE) != 0))
        load_key(lp, key);

    const struct gcm_unit *unit = lp->seam->gcm;
    require(lp, unit->start[direction](unit->context, NULL, 0, iv, HW_GCM_IV_SIZE, NULL));
    hw_gcm_text(lp, NULL, aad, aad_size);
}

void hw_gcm_text(struct lp *lp, void *out, const void *in, size_t size)
{
    const struct gcm_unit *unit = lp->seam->gcm;
    size_t written;

    require(lp, unit->update(unit->context, out, &written, size, in, size));
}

void hw_gcm_seal(struct lp *lp, uint8_t mac[HW_GCM_MAC_SIZE])
{
    const struct gcm_unit *unit = lp->seam->gcm;
    OSSL_PARAM tag[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, mac, HW_GCM_MAC_SIZE),
                        OSSL_PARAM_END};
    size_t written;

    require(lp, unit->finish(unit->context, mac, &written, 0) && unit->get(unit->context, tag));
}

bool hw_gcm_verify(struct lp *lp, const uint8_t mac[HW_GCM_MAC_SIZE])
{
    const struct gcm_unit *unit = lp->seam->gcm;
    uint8_t copy[HW_GCM_MAC_SIZE];
    const OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, copy, sizeof(copy)), OSSL_PARAM_END};
    size_t written;

    memcpy(copy, mac, sizeof(copy));
    require(lp, unit->set(unit->context, tag));
    return unit->finish(unit->context, copy, &written, 0);
}

void hw_gcm_clear_registers(struct lp *lp)
{
    memset(lp->state.ymm, 0, sizeof(lp->state.ymm));
}
