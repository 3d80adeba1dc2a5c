/* Seal keys and RSA signatures. */
#include "seam/hw_extensions.h"

#include <openssl/bn.h>
#include <string.h>
#include <tdxsim/abi/signing.h>

#include "cpu/machine.h"
#include "seam/seamops.h"

static bool is_within(const uint8_t asked[HW_SVN_BYTES], const uint8_t current[HW_SVN_BYTES])
{
    for (unsigned i = 0; i < HW_SVN_BYTES; i++)
        if (asked[i] > current[i])
            return false;
    return true;
}

/* DEPARTURE: the CPU's derivation is secret, and this one starts from the platform's seed. */
bool hw_seamgetkey(struct lp *lp, const struct hw_key_request *request,
                   const struct hw_seamdb_ref *creator, uint8_t key[HW_SEAL_KEY_BYTES])
{
    const struct seam *seam = lp->machine->seam;
    const uint8_t nothing[TDXSIM_REPORTDATA_SIZE] = {0};
    struct tdxsim_tdreport current;
    uint8_t derived[32];

    if (seamops_report(seam, (uint8_t *)&current, TDXSIM_REPORT_TYPE_TDX, nothing, nothing,
                       creator) != 0)
        return false;
    if (!is_within(request->cpusvn, current.reportmac.cpusvn) ||
        !is_within(request->tee_tcb_svn, current.tee_tcb_info.tee_tcb_svn))
        return false;
    seamops_derive_key(seam, "seal key", request, sizeof(*request), derived);
    memcpy(key, derived, HW_SEAL_KEY_BYTES);
    return true;
}

/* EMSA-PKCS1-v1_5 of RFC 8017. */
static void encode(const uint8_t digest[HW_SHA384_SIZE], uint8_t message[HW_RSA3072_BYTES])
{
    static const uint8_t digest_info[] = {0x00, 0x30, 0x41, 0x30, 0x0d, 0x06, 0x09,
                                          0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04,
                                          0x02, 0x02, 0x05, 0x00, 0x04, 0x30};
    uint8_t *tail = message + HW_RSA3072_BYTES - HW_SHA384_SIZE;

    memset(message, 0xff, HW_RSA3072_BYTES);
    message[0] = 0;
    message[1] = 1;
    memcpy(tail - sizeof(digest_info), digest_info, sizeof(digest_info));
    memcpy(tail, digest, HW_SHA384_SIZE);
}

static bool recover(BN_CTX *context, const uint8_t *modulus, const uint8_t *signature,
                    uint8_t *message)
{
    BIGNUM *n = BN_CTX_get(context);
    BIGNUM *e = BN_CTX_get(context);
    BIGNUM *s = BN_CTX_get(context);
    BIGNUM *m = BN_CTX_get(context); /* If any of these fails, so does the last. */

    return m && BN_bin2bn(modulus, HW_RSA3072_BYTES, n) &&
           BN_bin2bn(signature, HW_RSA3072_BYTES, s) && BN_num_bits(n) == 8 * HW_RSA3072_BYTES &&
           BN_is_odd(n) && BN_cmp(s, n) < 0 && BN_set_word(e, TDXSIM_RSA_EXPONENT) &&
           BN_mod_exp(m, s, e, n, context) &&
           BN_bn2binpad(m, message, HW_RSA3072_BYTES) == HW_RSA3072_BYTES;
}

bool hw_rsa3072_verify(const uint8_t modulus[HW_RSA3072_BYTES],
                       const uint8_t signature[HW_RSA3072_BYTES],
                       const uint8_t digest[HW_SHA384_SIZE])
{
    uint8_t expected[HW_RSA3072_BYTES];
    uint8_t message[HW_RSA3072_BYTES];
    BN_CTX *context = BN_CTX_new();

    if (!context)
        return false;
    BN_CTX_start(context);
    bool recovered = recover(context, modulus, signature, message);
    BN_CTX_end(context);
    BN_CTX_free(context);

    encode(digest, expected);
    return recovered && memcmp(message, expected, sizeof(message)) == 0;
}
