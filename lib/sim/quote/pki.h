/* The test root, what it certifies, and the facts that certificates and collateral agree on. */
#ifndef SIM_QUOTE_PKI_H
#define SIM_QUOTE_PKI_H

#include <tdxsim/abi/report.h>

#include "sim/quote/bytes.h"
#include "sim/quote/p256.h"

#define PKI_NOT_BEFORE INT64_C(1577836800) /* The start of 2020. */
#define PKI_NOT_AFTER  INT64_C(2524607999) /* The end of 2049. */

/*
 * DEPARTURE: there are no enclaves. The versions are made up, and so is the FMSPC, which is
 * "TDXSIM" so that it names no real platform.
 */
#define PCE_SVN       13
#define QE_SVN        4
#define QE_PRODUCT    2
#define QE_ATTRIBUTES 0x15 /* Initialised, 64-bit, and with the provisioning key. */
#define QE_MRSIGNER   "libtdxsim simulated QE's signer."
#define QE_MRENCLAVE  "libtdxsim simulated QE's enclave"
#define FMSPC         "TDXSIM"

enum party {
    PARTY_ROOT,
    PARTY_PLATFORM_CA,
    PARTY_PCK,
    PARTY_TCB_SIGNER,
    PARTY_QE, /* The attestation key. It has no certificate: the PCK signs a report that names it.
               */
    PARTY_COUNT,
};

struct pki {
    const struct seam *seam;
    struct p256_key keys[PARTY_COUNT];
    uint8_t cpusvn[16];
};

enum tdxsim_result pki_open(struct tdxsim *sim, const uint8_t cpusvn[16], struct pki *pki);

/* Up to 32 bytes that depend on the seed and the label alone. */
void pki_add_derived(struct bytes *out, const struct pki *pki, const char *label, size_t size);

/* Gives R and S, or marks `out` as failed. */
void pki_sign(struct bytes *out, const struct pki *pki, enum party signer, size_t start,
              size_t size, uint8_t signature[2 * P256_BYTES]);

void pki_add_certificate(struct bytes *out, const struct pki *pki, enum party subject);

/* In PEM, from `subject` up to the root. */
void pki_add_chain(struct bytes *out, const struct pki *pki, enum party subject);

/* `revoked` is PARTY_COUNT if there is none. */
void pki_add_crl(struct bytes *out, const struct pki *pki, enum party issuer, enum party revoked,
                 int64_t issued, int64_t next_update);

#endif
