#include "signer.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/rsa.h>
#include <openssl/sha.h>

static EVP_PKEY *keys[SIGNER_COUNT];

int free_signers(void **state)
{
    (void)state;
    for (unsigned i = 0; i < SIGNER_COUNT; i++)
        EVP_PKEY_free(keys[i]);
    return 0;
}

/* Three primes are found much sooner than two, and a verifier cannot tell. */
static EVP_PKEY *key_of(enum signer signer)
{
    if (keys[signer])
        return keys[signer];

    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, "RSA", NULL);
    assert_true(EVP_PKEY_keygen_init(context) > 0 &&
                EVP_PKEY_CTX_set_rsa_keygen_bits(context, TDXSIM_RSA_BYTES * 8) > 0 &&
                EVP_PKEY_CTX_set_rsa_keygen_primes(context, 3) > 0 &&
                EVP_PKEY_generate(context, &keys[signer]) > 0);
    EVP_PKEY_CTX_free(context);
    return keys[signer];
}

static void get_modulus(enum signer signer, uint8_t modulus[TDXSIM_RSA_BYTES])
{
    BIGNUM *number = NULL;

    assert_true(EVP_PKEY_get_bn_param(key_of(signer), OSSL_PKEY_PARAM_RSA_N, &number));
    assert_int_equal(BN_bn2binpad(number, modulus, TDXSIM_RSA_BYTES), TDXSIM_RSA_BYTES);
    BN_free(number);
}

struct tdxsim_tdsigstruct sign_body(enum signer signer, const struct tdxsim_tdsig_body *body)
{
    struct tdxsim_tdsigstruct made = {.body = *body};
    size_t size = sizeof(made.signature);
    EVP_MD_CTX *context = EVP_MD_CTX_new();

    get_modulus(signer, made.modulus);
    assert_true(
        EVP_DigestSignInit(context, NULL, EVP_sha384(), NULL, key_of(signer)) > 0 &&
        EVP_DigestSign(context, made.signature, &size, (const uint8_t *)body, sizeof(*body)) > 0);
    EVP_MD_CTX_free(context);
    return made;
}

void signer_name(enum signer signer, uint8_t name[TDXSIM_MEASUREMENT_SIZE])
{
    uint8_t modulus[TDXSIM_RSA_BYTES];

    get_modulus(signer, modulus);
    SHA384(modulus, sizeof(modulus), name);
}

struct tdxsim_regs present(struct world *w, const struct tdxsim_tdsigstruct *identity,
                           const struct tdxsim_tdsigstruct *endorsement)
{
    guest_store(w, IDENTITY_GPA, identity, sizeof(*identity));
    if (endorsement)
        guest_store(w, ENDORSEMENT_GPA, endorsement, sizeof(*endorsement));
    return GUEST(w, MR_ASSIGNSVNS, .rcx = IDENTITY_GPA,
                 .rdx = endorsement ? ENDORSEMENT_GPA : TDXSIM_NO_ENDORSEMENT);
}
