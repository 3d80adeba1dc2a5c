/* The leaves of SEAMOPS, on host buffers. Each returns the instruction's RAX. */
#ifndef SEAM_SEAMOPS_H
#define SEAM_SEAMOPS_H

#include "seam/hw.h"

struct seam;
struct tdxsim_reportmac;

enum seamops_leaf {
    SEAMOPS_CAPABILITIES = 0,
    SEAMOPS_SEAMREPORT = 1,
    SEAMOPS_SEAMDB_CLEAR = 2,
    SEAMOPS_SEAMDB_INSERT = 3,
    SEAMOPS_SEAMDB_GETREF = 4,
    SEAMOPS_SEAMDB_REPORT = 5,
    SEAMOPS_SEAMVERIFYREPORT = 6,
};

#define SEAMOPS_SUPPORTED    0x7F /* A bit for each leaf. */
#define SEAMOPS_REPORT_BYTES 495

uint64_t seamops_getref(const struct seam *seam, struct hw_seamdb_ref *ref, uint64_t *db_size);

/* SEAMDB_REPORT, or SEAMREPORT if `ref` is NULL. */
uint64_t seamops_report(const struct seam *seam, uint8_t report[SEAMOPS_REPORT_BYTES],
                        uint64_t type, const uint8_t data[64], const uint8_t tee_info_hash[48],
                        const struct hw_seamdb_ref *ref);

/* Also what a quoting enclave's EVERIFYREPORT2 does. Any thread may call it. */
uint64_t seamops_verify(const struct seam *seam, const uint8_t report_mac[256]);

/* The secret of the platform that has this seed. */
void seamops_burn_fuses(uint64_t seed, uint8_t secret[32]);

/* Whether that platform made the report: what a quote would tell another. */
bool seamops_made_by(uint64_t seed, const struct tdxsim_reportmac *report);

/* A key that depends on the platform's seed, `label` and `data`, and on nothing else. */
void seamops_derive_key(const struct seam *seam, const char *label, const void *data, size_t size,
                        uint8_t key[32]);

#endif
