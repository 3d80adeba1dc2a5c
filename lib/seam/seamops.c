/* SEAMOPS: reports, and the database of modules that they name. */
#include "seam/seamops.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <tdxsim/abi/report.h>

#include "seam/state.h"

#define KEY_BYTES            32
#define REPORT_TYPE_OF_SEAM  BIT(7)
#define REPORT_TYPE_RESERVED BITS(63, 24)
#define TCB_INFO_VALID       UINT64_C(0x1FF)
#define TCB_INFO_VALID_SVN2  UINT64_C(0x30000)

/* DEPARTURE: the security version of the CPU is made up, and never changes. */
static const uint8_t cpusvn[16] = {1, 1, 1, 1, 1, 1, 1, 1};

static void hmac(const uint8_t key[KEY_BYTES], const void *data, size_t size,
                 uint8_t mac[KEY_BYTES])
{
    if (!HMAC(EVP_sha256(), key, KEY_BYTES, data, size, mac, NULL))
        memset(mac, 0, KEY_BYTES);
}

void seamops_burn_fuses(uint64_t seed, uint8_t secret[32])
{
    uint64_t material[] = {UINT64_C(0x5345414D46555345), seed};
    uint8_t digest[HW_SHA384_SIZE];

    hw_sha384(material, sizeof(material), digest);
    memcpy(secret, digest, KEY_BYTES);
}

static void derive_key(const uint8_t secret[KEY_BYTES], const char *label, const void *data,
                       size_t size, uint8_t key[KEY_BYTES])
{
    uint8_t labelled[KEY_BYTES];

    hmac(secret, label, strlen(label), labelled);
    hmac(labelled, data, size, key);
}

void seamops_derive_key(const struct seam *seam, const char *label, const void *data, size_t size,
                        uint8_t key[32])
{
    derive_key(seam->secret, label, data, size, key);
}

static void mac_of(const uint8_t secret[KEY_BYTES], const struct tdxsim_reportmac *report,
                   uint8_t mac[KEY_BYTES])
{
    derive_key(secret, "report", report, offsetof(struct tdxsim_reportmac, mac), mac);
}

bool seamops_made_by(uint64_t seed, const struct tdxsim_reportmac *report)
{
    uint8_t secret[KEY_BYTES];
    uint8_t mac[KEY_BYTES];

    seamops_burn_fuses(seed, secret);
    mac_of(secret, report, mac);
    return memcmp(mac, report->mac, sizeof(mac)) == 0;
}

uint64_t seamops_getref(const struct seam *seam, struct hw_seamdb_ref *ref, uint64_t *db_size)
{
    const struct seam_state *state = &seam->state;

    *db_size = SEAMDB_ENTRIES;
    ref->index = state->seamdb_last;
    memcpy(ref->nonce, state->seamdb[state->seamdb_last].nonce, sizeof(ref->nonce));
    return state->seamdb_last ? HW_SEAMOPS_SUCCESS : HW_SEAMOPS_DATABASE_ERROR;
}

void seamops_describe(const struct seamdb_entry *entry, struct tdxsim_tee_tcb_info *info)
{
    const uint64_t valid = TCB_INFO_VALID;

    memset(info, 0, sizeof(*info));
    memcpy(info->valid, &valid, sizeof(valid));
    memcpy(info->tee_tcb_svn, &entry->svn, sizeof(entry->svn));
    memcpy(info->mrseam, entry->mrseam, sizeof(info->mrseam));
}

uint64_t seamops_report(const struct seam *seam, uint8_t report[SEAMOPS_REPORT_BYTES],
                        uint64_t type, const uint8_t data[64], const uint8_t tee_info_hash[48],
                        const struct hw_seamdb_ref *ref)
{
    const struct seam_state *state = &seam->state;
    const struct seamdb_entry *current = &state->seamdb[state->seamdb_last];
    const uint64_t valid = TCB_INFO_VALID | TCB_INFO_VALID_SVN2;
    struct tdxsim_reportmac head = {.type = type, .subtype = type >> 8, .version = type >> 16};
    struct tdxsim_tee_tcb_info tcb;

    if (!(type & REPORT_TYPE_OF_SEAM) || (type & REPORT_TYPE_RESERVED))
        return HW_SEAMOPS_INPUT_ERROR;
    if (ref && (ref->index == 0 || ref->index > state->seamdb_last ||
                memcmp(ref->nonce, state->seamdb[ref->index].nonce, sizeof(ref->nonce)) != 0))
        return HW_SEAMOPS_DATABASE_ERROR;
    seamops_describe(ref ? &state->seamdb[ref->index] : current, &tcb);
    if (ref) {
        memcpy(tcb.valid, &valid, sizeof(valid));
        memcpy(tcb.tee_tcb_svn2, &current->svn, sizeof(current->svn));
    }
    memcpy(head.cpusvn, cpusvn, sizeof(cpusvn));
    hw_sha384(&tcb, sizeof(tcb), head.tee_tcb_info_hash);
    memcpy(head.tee_info_hash, tee_info_hash, sizeof(head.tee_info_hash));
    memcpy(head.reportdata, data, sizeof(head.reportdata));
    mac_of(seam->secret, &head, head.mac);
    memcpy(report, &head, sizeof(head));
    memcpy(report + sizeof(head), &tcb, sizeof(tcb));
    return HW_SEAMOPS_SUCCESS;
}

uint64_t seamops_verify(const struct seam *seam, const uint8_t report_mac[256])
{
    struct tdxsim_reportmac report;
    uint8_t mac[KEY_BYTES];

    memcpy(&report, report_mac, sizeof(report));
    if (!(report.type & REPORT_TYPE_OF_SEAM))
        return HW_SEAMOPS_INVALID_REPORTMAC;
    for (size_t i = 0; i < sizeof(cpusvn); i++) {
        if (report.cpusvn[i] > cpusvn[i])
            return HW_SEAMOPS_INVALID_CPUSVN;
    }
    mac_of(seam->secret, &report, mac);
    return CRYPTO_memcmp(mac, report.mac, sizeof(mac)) ? HW_SEAMOPS_INVALID_REPORTMAC
                                                       : HW_SEAMOPS_SUCCESS;
}
