/* X.509 certificates and CRLs, in the profile that DCAP verifiers expect of Intel's. */
#include "sim/quote/pki.h"

#include <stdio.h>
#include <string.h>

#include <openssl/evp.h>

#include "seam/seamops.h"
#include "sim/platform.h"

#define OID_ECDSA_SHA256      "1.2.840.10045.4.3.2"
#define OID_EC_KEY            "1.2.840.10045.2.1"
#define OID_P256              "1.2.840.10045.3.1.7"
#define OID_COMMON_NAME       "2.5.4.3"
#define OID_ORGANIZATION      "2.5.4.10"
#define OID_SUBJECT_KEY_ID    "2.5.29.14"
#define OID_KEY_USAGE         "2.5.29.15"
#define OID_BASIC_CONSTRAINTS "2.5.29.19"
#define OID_CRL_NUMBER        "2.5.29.20"
#define OID_CRL_POINTS        "2.5.29.31"
#define OID_AUTHORITY_KEY_ID  "2.5.29.35"
#define OID_SGX               "1.2.840.113741.1.13.1"

#define ID_BYTES       20 /* Of a key's identifier, and at most of a serial number. */
#define PEM_LINE_BYTES 48

/* Verifiers tell the parties apart by words in their names. */
static const struct {
    const char *name;
    enum party issuer;
    uint8_t authorities_below; /* For an authority, with itself; or else 0. */
} parties[PARTY_COUNT] = {
    [PARTY_ROOT] = {"Simulated SGX Root CA", PARTY_ROOT, 2},
    [PARTY_PLATFORM_CA] = {"Simulated SGX PCK Platform CA", PARTY_ROOT, 1},
    [PARTY_PCK] = {"Simulated SGX PCK Certificate", PARTY_PLATFORM_CA},
    [PARTY_TCB_SIGNER] = {"Simulated SGX TCB Signing", PARTY_ROOT},
    [PARTY_QE] = {"Simulated attestation key"},
};

enum tdxsim_result pki_open(struct tdxsim *sim, const uint8_t cpusvn[16], struct pki *pki)
{
    pki->seam = sim->seam;
    memcpy(pki->cpusvn, cpusvn, sizeof(pki->cpusvn));
    for (unsigned i = 0; i < PARTY_COUNT; i++) {
        seamops_derive_key(sim->seam, parties[i].name, "", 0, pki->keys[i].secret);
        if (!p256_complete(&pki->keys[i]))
            return sim_out_of_memory(sim);
    }
    return TDXSIM_OK;
}

void pki_add_derived(struct bytes *out, const struct pki *pki, const char *label, size_t size)
{
    uint8_t derived[32];

    seamops_derive_key(pki->seam, label, "", 0, derived);
    bytes_add(out, derived, size);
}

void pki_sign(struct bytes *out, const struct pki *pki, enum party signer, size_t start,
              size_t size, uint8_t signature[2 * P256_BYTES])
{
    memset(signature, 0, 2 * P256_BYTES);
    out->failed = out->failed || !p256_sign(&pki->keys[signer], out->data + start, size, signature);
}

static void add_small(struct bytes *out, uint8_t number)
{
    der_add_integer(out, &number, 1);
}

static void add_true(struct bytes *out)
{
    der_add(out, DER_BOOLEAN, "\xff", 1);
}

/* A piece of the public key is as unique as a hash of it. One byte is left for the sign. */
static void add_serial(struct bytes *out, const struct pki *pki, enum party subject)
{
    der_add_integer(out, pki->keys[subject].point + P256_BYTES, ID_BYTES - 1);
}

static void add_algorithm(struct bytes *out)
{
    DER (out, DER_SEQUENCE)
        der_add_oid(out, OID_ECDSA_SHA256);
}

static void add_name(struct bytes *out, enum party party)
{
    const char *const parts[][2] = {{OID_COMMON_NAME, parties[party].name},
                                    {OID_ORGANIZATION, "libtdxsim (simulated, for tests only)"}};

    DER (out, DER_SEQUENCE) {
        for (size_t i = 0; i < COUNT_OF(parts); i++) {
            DER (out, DER_SET)
                DER (out, DER_SEQUENCE) {
                    der_add_oid(out, parts[i][0]);
                    der_add_text(out, DER_UTF8_STRING, parts[i][1]);
                }
        }
    }
}

static void add_public_key(struct bytes *out, const struct p256_key *key)
{
    DER (out, DER_SEQUENCE) {
        DER (out, DER_SEQUENCE) {
            der_add_oid(out, OID_EC_KEY);
            der_add_oid(out, OID_P256);
        }
        DER (out, DER_BIT_STRING) {
            bytes_add(out, "\0\4", 2); /* No unused bits, and not compressed. */
            bytes_add(out, key->point, sizeof(key->point));
        }
    }
}

/* Turns the data from `start` on into a signed structure. */
static void sign_from(struct bytes *out, const struct pki *pki, enum party signer, size_t start)
{
    uint8_t signature[2 * P256_BYTES];

    der_wrap(out, DER_SEQUENCE, start);
    pki_sign(out, pki, signer, start, out->size - start, signature);
    add_algorithm(out);
    DER (out, DER_BIT_STRING) {
        bytes_add_number(out, 0, 1);
        DER (out, DER_SEQUENCE) {
            der_add_integer(out, signature, P256_BYTES);
            der_add_integer(out, signature + P256_BYTES, P256_BYTES);
        }
    }
    der_wrap(out, DER_SEQUENCE, start);
}

/* These two make an extension, and a field of the SGX one, of what the statement after them adds.
 */
#define EXTENSION(out, oid, critical)                                                              \
    DER_FROM(out, DER_SEQUENCE, extension)                                                         \
    if (name_extension(out, oid, critical))                                                        \
    DER_FROM(out, DER_OCTET_STRING, value)

#define SGX_FIELD(out, oid)                                                                        \
    DER (out, DER_SEQUENCE)                                                                        \
        if (name_extension(out, oid, false))

static bool name_extension(struct bytes *out, const char *oid, bool critical)
{
    der_add_oid(out, oid);
    if (critical)
        add_true(out);
    return true;
}

static void add_authority_key_id(struct bytes *out, const struct pki *pki, enum party issuer)
{
    EXTENSION (out, OID_AUTHORITY_KEY_ID, false)
        DER (out, DER_SEQUENCE)
            der_add(out, DER_IMPLICIT + 0, pki->keys[issuer].point, ID_BYTES);
}

static void add_sgx_tcb(struct bytes *out, const struct pki *pki)
{
    for (unsigned i = 0; i < sizeof(pki->cpusvn); i++) {
        char oid[sizeof(OID_SGX ".2.16")];

        snprintf(oid, sizeof(oid), OID_SGX ".2.%u", i + 1);
        SGX_FIELD (out, oid)
            add_small(out, pki->cpusvn[i]);
    }
    SGX_FIELD (out, OID_SGX ".2.17")
        add_small(out, PCE_SVN);
    SGX_FIELD (out, OID_SGX ".2.18")
        der_add(out, DER_OCTET_STRING, pki->cpusvn, sizeof(pki->cpusvn));
}

static void add_sgx_fields(struct bytes *out, const struct pki *pki)
{
    /* A dynamic platform, with cached keys and SMT. */
    static const char *const flags[] = {OID_SGX ".7.1", OID_SGX ".7.2", OID_SGX ".7.3"};

    SGX_FIELD (out, OID_SGX ".1")
        DER (out, DER_OCTET_STRING)
            pki_add_derived(out, pki, "PPID", 16);
    SGX_FIELD (out, OID_SGX ".2")
        DER (out, DER_SEQUENCE)
            add_sgx_tcb(out, pki);
    SGX_FIELD (out, OID_SGX ".3")
        der_add(out, DER_OCTET_STRING, "\0\0", 2); /* The PCE's ID. */
    SGX_FIELD (out, OID_SGX ".4")
        der_add_text(out, DER_OCTET_STRING, FMSPC);
    SGX_FIELD (out, OID_SGX ".5")
        der_add(out, DER_ENUMERATED, "\1", 1); /* Scalable SGX. */
    SGX_FIELD (out, OID_SGX ".6")
        DER (out, DER_OCTET_STRING)
            pki_add_derived(out, pki, "platform instance", 16);
    SGX_FIELD (out, OID_SGX ".7")
        DER (out, DER_SEQUENCE)
            for (size_t i = 0; i < COUNT_OF(flags); i++) {
                SGX_FIELD (out, flags[i])
                    add_true(out);
            }
}

static void add_extensions(struct bytes *out, const struct pki *pki, enum party subject)
{
    enum party issuer = parties[subject].issuer;
    unsigned authorities = parties[subject].authorities_below;

    add_authority_key_id(out, pki, issuer);
    /* Verifiers want one. A URN leaves them nothing to fetch. */
    EXTENSION (out, OID_CRL_POINTS, false)
        DER (out, DER_SEQUENCE)
            DER (out, DER_SEQUENCE)
                DER (out, DER_EXPLICIT + 0)
                    DER (out, DER_EXPLICIT + 0)
                        der_add_text(out, DER_IMPLICIT + 6,
                                     issuer == PARTY_ROOT ? "urn:tdxsim:root-crl"
                                                          : "urn:tdxsim:pck-crl");
    EXTENSION (out, OID_SUBJECT_KEY_ID, false)
        der_add(out, DER_OCTET_STRING, pki->keys[subject].point, ID_BYTES);
    /* Signing certificates and CRLs; or signing data, with non-repudiation. */
    EXTENSION (out, OID_KEY_USAGE, true)
        der_add(out, DER_BIT_STRING, authorities ? "\x01\x06" : "\x06\xc0", 2);
    EXTENSION (out, OID_BASIC_CONSTRAINTS, true)
        DER (out, DER_SEQUENCE)
            if (authorities) {
                add_true(out);
                add_small(out, authorities - 1);
            }
    if (subject != PARTY_PCK)
        return;
    EXTENSION (out, OID_SGX, false)
        DER (out, DER_SEQUENCE)
            add_sgx_fields(out, pki);
}

void pki_add_certificate(struct bytes *out, const struct pki *pki, enum party subject)
{
    size_t start = out->size;

    DER (out, DER_EXPLICIT + 0)
        add_small(out, 2); /* Version 3. */
    add_serial(out, pki, subject);
    add_algorithm(out);
    add_name(out, parties[subject].issuer);
    DER (out, DER_SEQUENCE) {
        der_add_time(out, PKI_NOT_BEFORE);
        der_add_time(out, PKI_NOT_AFTER);
    }
    add_name(out, subject);
    add_public_key(out, &pki->keys[subject]);
    DER (out, DER_EXPLICIT + 3)
        DER (out, DER_SEQUENCE)
            add_extensions(out, pki, subject);
    sign_from(out, pki, parties[subject].issuer, start);
}

void pki_add_chain(struct bytes *out, const struct pki *pki, enum party subject)
{
    struct bytes der = {0};

    pki_add_certificate(&der, pki, subject);
    bytes_print(out, "-----BEGIN CERTIFICATE-----\n");
    for (size_t at = 0; at < der.size; at += PEM_LINE_BYTES) {
        unsigned char line[PEM_LINE_BYTES / 3 * 4 + 1];

        EVP_EncodeBlock(line, der.data + at, min_u64(der.size - at, PEM_LINE_BYTES));
        bytes_print(out, "%s\n", line);
    }
    bytes_print(out, "-----END CERTIFICATE-----\n");
    out->failed |= der.failed;
    bytes_free(&der);
    if (subject != PARTY_ROOT)
        pki_add_chain(out, pki, parties[subject].issuer);
}

void pki_add_crl(struct bytes *out, const struct pki *pki, enum party issuer, enum party revoked,
                 int64_t issued, int64_t next_update)
{
    size_t start = out->size;

    add_small(out, 1); /* Version 2. */
    add_algorithm(out);
    add_name(out, issuer);
    der_add_time(out, issued);
    der_add_time(out, next_update);
    if (revoked != PARTY_COUNT) {
        DER (out, DER_SEQUENCE)
            DER (out, DER_SEQUENCE) {
                add_serial(out, pki, revoked);
                der_add_time(out, issued);
            }
    }
    DER (out, DER_EXPLICIT + 0)
        DER (out, DER_SEQUENCE) {
            EXTENSION (out, OID_CRL_NUMBER, false)
                add_small(out, revoked == PARTY_COUNT ? 1 : 2);
            add_authority_key_id(out, pki, issuer);
        }
    sign_from(out, pki, issuer, start);
}
