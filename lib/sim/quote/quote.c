/* What the quoting enclave does: verify a TDREPORT, and sign what it says. */
#include <tdxsim/quote.h>

#include <string.h>

#include <openssl/sha.h>

#include <tdxsim/abi/signing.h>

#include "seam/seamops.h"
#include "sim/platform.h"
#include "sim/quote/pki.h"

#define QUOTE_VERSION   4
#define KEY_TYPE_P256   2
#define DATA_PCK_CHAIN  5 /* Types of certification data. */
#define DATA_QE_REPORT  6
#define AUTH_DATA_BYTES 32
#define USER_DATA_BYTES 20

/* Verifiers take the format from this, and know no other. */
static const uint8_t qe_vendor_id[16] = {0x93, 0x9a, 0x72, 0x33, 0xf7, 0x9c, 0x4c, 0xa9,
                                         0x94, 0x0a, 0x0d, 0xb3, 0x95, 0x7f, 0x06, 0x07};

/* The body of an SGX report. */
struct enclave_report {
    uint8_t cpusvn[16];
    uint8_t miscselect_and_reserved[32];
    uint64_t attributes, xfrm;
    char mrenclave[32];
    uint8_t reserved_0[32];
    char mrsigner[32];
    uint8_t reserved_1[96];
    uint16_t product, svn;
    uint8_t reserved_2[60];
    uint8_t data[64];
};

TDXSIM_ASSERT_SIZE(enclave_report, 384);

static bool hashes_to(const void *data, size_t size, const uint8_t *expected)
{
    uint8_t hash[TDXSIM_MEASUREMENT_SIZE];

    hw_sha384(data, size, hash);
    return memcmp(hash, expected, sizeof(hash)) == 0;
}

static enum tdxsim_result verify(struct tdxsim *sim, const struct tdxsim_tdreport_v2 *report,
                                 size_t size)
{
    const struct tdxsim_reportmac *head = &report->reportmac;
    const size_t tdinfo = offsetof(struct tdxsim_tdreport_v2, tdinfo);
    size_t own_size = head->version < 2 ? sizeof(struct tdxsim_tdreport) : sizeof(*report);

    if (head->type != TDXSIM_REPORT_TYPE_TDX)
        return sim_fail(sim, TDXSIM_E_FORMAT, "this is no TDREPORT: its type is 0x%x", head->type);
    if (seamops_verify(sim->seam, (const uint8_t *)head) != HW_SEAMOPS_SUCCESS)
        return sim_fail(sim, TDXSIM_E_FORMAT,
                        "the TDREPORT's MAC is wrong: it was changed, or another platform made it");
    if (size < own_size)
        return sim_fail(sim, TDXSIM_E_FORMAT, "a TDREPORT of version %u has %zu bytes, not %zu",
                        head->version, own_size, size);
    if (!hashes_to(&report->tee_tcb_info, sizeof(report->tee_tcb_info), head->tee_tcb_info_hash))
        return sim_fail(sim, TDXSIM_E_FORMAT,
                        "the TDREPORT's TEE_TCB_INFO does not match its hash");
    if (!hashes_to((const uint8_t *)report + tdinfo, own_size - tdinfo, head->tee_info_hash))
        return sim_fail(sim, TDXSIM_E_FORMAT, "the TDREPORT's TDINFO does not match its hash");
    return TDXSIM_OK;
}

static void add_header(struct bytes *out, const struct pki *pki)
{
    bytes_add_number(out, QUOTE_VERSION, 2);
    bytes_add_number(out, KEY_TYPE_P256, 2);
    bytes_add_number(out, TDXSIM_REPORT_TYPE_TDX, 4);
    bytes_add_number(out, 0, 4);
    bytes_add(out, qe_vendor_id, sizeof(qe_vendor_id));
    pki_add_derived(out, pki, "QE ID", USER_DATA_BYTES);
}

/* The body is struct tdxsim_quote_body, whose members lie in runs in the report. */
static void add_body(struct bytes *out, const struct tdxsim_tdreport_v2 *report)
{
    const size_t from = offsetof(struct tdxsim_tee_tcb_info, tee_tcb_svn);

    bytes_add(out, (const uint8_t *)&report->tee_tcb_info + from,
              offsetof(struct tdxsim_tee_tcb_info, tee_tcb_svn2) - from);
    bytes_add(out, &report->tdinfo, offsetof(struct tdxsim_tdinfo, servtd_hash));
    bytes_add(out, report->reportmac.reportdata, TDXSIM_REPORTDATA_SIZE);
}

static void add_signature(struct bytes *out, const struct pki *pki, enum party signer, size_t start)
{
    uint8_t signature[2 * P256_BYTES];

    pki_sign(out, pki, signer, start, out->size - start, signature);
    bytes_add(out, signature, sizeof(signature));
}

/* The PCK vouches for the enclave, whose report vouches for the attestation key. */
static void add_qe_report(struct bytes *out, const struct pki *pki)
{
    struct enclave_report report = {
        .attributes = QE_ATTRIBUTES, .xfrm = 0xe7, .product = QE_PRODUCT, .svn = QE_SVN};
    uint8_t named[2 * P256_BYTES + AUTH_DATA_BYTES];
    uint8_t *auth_data = named + 2 * P256_BYTES;
    size_t start = out->size;

    memcpy(named, pki->keys[PARTY_QE].point, 2 * P256_BYTES);
    for (unsigned i = 0; i < AUTH_DATA_BYTES; i++)
        auth_data[i] = i;
    memcpy(report.cpusvn, pki->cpusvn, sizeof(report.cpusvn));
    memcpy(report.mrenclave, QE_MRENCLAVE, sizeof(report.mrenclave));
    memcpy(report.mrsigner, QE_MRSIGNER, sizeof(report.mrsigner));
    out->failed |= !SHA256(named, sizeof(named), report.data);

    bytes_add(out, &report, sizeof(report));
    add_signature(out, pki, PARTY_PCK, start);
    bytes_add_number(out, AUTH_DATA_BYTES, 2);
    bytes_add(out, auth_data, AUTH_DATA_BYTES);
}

static void add_quote(struct bytes *out, const struct pki *pki,
                      const struct tdxsim_tdreport_v2 *report)
{
    add_header(out, pki);
    add_body(out, report);

    size_t signature_data = out->size;
    add_signature(out, pki, PARTY_QE, 0);
    bytes_add(out, pki->keys[PARTY_QE].point, 2 * P256_BYTES);
    bytes_add_number(out, DATA_QE_REPORT, 2);

    size_t qe_data = out->size;
    add_qe_report(out, pki);
    bytes_add_number(out, DATA_PCK_CHAIN, 2);

    size_t chain = out->size;
    pki_add_chain(out, pki, PARTY_PCK);
    bytes_add_number(out, '\0', 1);
    bytes_prefix_size(out, chain);
    bytes_prefix_size(out, qe_data);
    bytes_prefix_size(out, signature_data);
}

enum tdxsim_result tdxsim_quote(struct tdxsim *sim, const void *report, size_t report_size,
                                void *quote, size_t room, size_t *size)
{
    struct tdxsim_tdreport_v2 own;
    struct bytes out = {0};
    struct pki pki;

    NEED(sim, sim && report && (quote || !room) && size);
    *size = 0;
    if (report_size != sizeof(struct tdxsim_tdreport) && report_size != sizeof(own))
        return sim_fail(sim, TDXSIM_E_FORMAT, "a TDREPORT has %zu or %zu bytes, not %zu",
                        sizeof(struct tdxsim_tdreport), sizeof(own), report_size);
    memcpy(&own, report, report_size);
    PASS(verify(sim, &own, report_size));
    PASS(pki_open(sim, own.reportmac.cpusvn, &pki));
    add_quote(&out, &pki, &own);
    return bytes_deliver(sim, &out, "the quote", quote, room, size);
}
