/* What the built-in module's extensions need beyond seam/hw.h. */
#ifndef SEAM_HW_EXTENSIONS_H
#define SEAM_HW_EXTENSIONS_H

#include "seam/hw.h"

#define HW_SVN_BYTES      16
#define HW_SEAL_KEY_BYTES 16
#define HW_RSA3072_BYTES  384

struct hw_key_request {
    uint8_t cpusvn[HW_SVN_BYTES];
    uint8_t tee_tcb_svn[HW_SVN_BYTES];
    uint8_t label[HW_SHA384_SIZE];
};

/*
 * SEAMOPS[SEAMGETKEY]: a key that depends on the platform and the request alone. Fails if any part
 * of an SVN is above the CPU's, or above that of the module that `creator` names.
 */
bool hw_seamgetkey(struct lp *lp, const struct hw_key_request *request,
                   const struct hw_seamdb_ref *creator, uint8_t key[HW_SEAL_KEY_BYTES]);

/* RSASSA-PKCS1-v1_5 with SHA-384 and the exponent 65537. Numbers are big-endian. */
bool hw_rsa3072_verify(const uint8_t modulus[HW_RSA3072_BYTES],
                       const uint8_t signature[HW_RSA3072_BYTES],
                       const uint8_t digest[HW_SHA384_SIZE]);

#endif
