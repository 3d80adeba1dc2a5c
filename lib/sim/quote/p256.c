/*
 * libcrypto 3.0 signs only with a random nonce, so the equation is spelt out here, with an HMAC of
 * the message as the nonce. The keys are for tests, and no care is taken over side channels.
 */
#include "sim/quote/p256.h"

#include <string.h>

#include <openssl/ec.h>
#include <openssl/hmac.h>
#include <openssl/obj_mac.h>
#include <openssl/sha.h>

struct curve {
    EC_GROUP *group;
    EC_POINT *point;
    BN_CTX *pool;
    const BIGNUM *order;
};

static bool curve_open(struct curve *curve)
{
    curve->group = EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1);
    curve->point = curve->group ? EC_POINT_new(curve->group) : NULL;
    curve->pool = BN_CTX_new();
    if (curve->pool)
        BN_CTX_start(curve->pool);
    if (!curve->point || !curve->pool)
        return false;
    curve->order = EC_GROUP_get0_order(curve->group);
    return true;
}

static void curve_close(struct curve *curve)
{
    if (curve->pool)
        BN_CTX_end(curve->pool);
    BN_CTX_free(curve->pool);
    EC_POINT_free(curve->point);
    EC_GROUP_free(curve->group);
}

/* The bytes, modulo the order; or NULL. A hash is 0 there too seldom to think about. */
static BIGNUM *scalar(struct curve *curve, const uint8_t bytes[P256_BYTES])
{
    BIGNUM *number = BN_CTX_get(curve->pool);

    return number && BN_bin2bn(bytes, P256_BYTES, number) &&
                   BN_nnmod(number, number, curve->order, curve->pool)
               ? number
               : NULL;
}

static bool times_generator(struct curve *curve, const BIGNUM *factor,
                            uint8_t point[2 * P256_BYTES])
{
    uint8_t encoded[1 + 2 * P256_BYTES];

    if (!factor || !EC_POINT_mul(curve->group, curve->point, factor, NULL, NULL, curve->pool) ||
        EC_POINT_point2oct(curve->group, curve->point, POINT_CONVERSION_UNCOMPRESSED, encoded,
                           sizeof(encoded), curve->pool) != sizeof(encoded))
        return false;
    memcpy(point, encoded + 1, sizeof(encoded) - 1);
    return true;
}

bool p256_complete(struct p256_key *key)
{
    struct curve curve;
    bool done =
        curve_open(&curve) && times_generator(&curve, scalar(&curve, key->secret), key->point);

    curve_close(&curve);
    return done;
}

/* r = (k G).x and s = (z + r d) / k. */
static bool sign(struct curve *curve, const uint8_t *secret, const uint8_t *digest,
                 const uint8_t *nonce, uint8_t *signature)
{
    uint8_t point[2 * P256_BYTES];
    BIGNUM *k = scalar(curve, nonce);

    if (!times_generator(curve, k, point))
        return false;

    BIGNUM *r = scalar(curve, point);
    BIGNUM *z = scalar(curve, digest);
    BIGNUM *d = scalar(curve, secret);
    BIGNUM *s = BN_CTX_get(curve->pool);
    return r && z && d && s && BN_mod_mul(s, r, d, curve->order, curve->pool) &&
           BN_mod_add(s, s, z, curve->order, curve->pool) &&
           BN_mod_inverse(k, k, curve->order, curve->pool) &&
           BN_mod_mul(s, s, k, curve->order, curve->pool) &&
           BN_bn2binpad(r, signature, P256_BYTES) > 0 &&
           BN_bn2binpad(s, signature + P256_BYTES, P256_BYTES) > 0;
}

bool p256_sign(const struct p256_key *key, const void *data, size_t size,
               uint8_t signature[2 * P256_BYTES])
{
    uint8_t digest[P256_BYTES];
    uint8_t nonce[P256_BYTES];
    struct curve curve;
    bool done = curve_open(&curve) && SHA256(data, size, digest) &&
                HMAC(EVP_sha256(), key->secret, P256_BYTES, digest, P256_BYTES, nonce, NULL) &&
                sign(&curve, key->secret, digest, nonce, signature);

    curve_close(&curve);
    return done;
}
