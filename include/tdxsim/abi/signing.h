/*
 * TD signing: TDSIGSTRUCT, which TDG.MR.ASSIGNSVNS takes, and the version 2 report that follows.
 * Needs TDXSIM_EXT_TD_SIGNING.
 *
 * PROVISIONAL: the sizes of the report and of its TDINFO are Intel's. Every other size and offset
 * here is libtdxsim's own, and code for real hardware must not rely on it.
 */
#ifndef TDXSIM_ABI_SIGNING_H
#define TDXSIM_ABI_SIGNING_H

#include <tdxsim/abi/report.h>
#include <tdxsim/abi/sealing.h>

#define TDXSIM_TDSIGSTRUCT_ALIGN 4096
#define TDXSIM_TDREPORT_V2_ALIGN 2048
#define TDXSIM_RSA_BYTES         384
#define TDXSIM_RSA_EXPONENT      65537

/* In RDX of TDG.MR.ASSIGNSVNS: there is no endorsement, and the signer is its own root. */
#define TDXSIM_NO_ENDORSEMENT UINT64_MAX

enum tdxsim_tdsig_type {
    TDXSIM_TDSIG_IDENTITY = 1,    /* Gives a product and a version to the TDs that match. */
    TDXSIM_TDSIG_ENDORSEMENT = 2, /* Lets the key `delegate` do so under this root. */
};

/* What is signed. */
struct tdxsim_tdsig_body {
    uint16_t type; /* enum tdxsim_tdsig_type */
    uint16_t isvsvn;
    uint8_t reserved[4];
    uint8_t prodid[16];
    uint8_t delegate[TDXSIM_MEASUREMENT_SIZE]; /* The SHA-384 of a modulus. */

    /* The TD must match each reference that `policy` or a mask selects. */
    uint64_t policy; /* TDXSIM_POLICY_ MRTD, MROWNER, MRCONFIGID, MROWNERCONFIG and RTMR(0 to 3). */
    uint64_t attributes, attributes_mask;
    uint64_t xfam, xfam_mask;
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrconfigid[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrowner[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrownerconfig[TDXSIM_MEASUREMENT_SIZE];
    uint8_t rtmr[TDXSIM_RTMR_COUNT][TDXSIM_MEASUREMENT_SIZE];
};

/* The signature is RSASSA-PKCS1-v1_5 with SHA-384, over `body`. Both numbers are big-endian. */
struct tdxsim_tdsigstruct {
    uint8_t modulus[TDXSIM_RSA_BYTES];
    uint8_t signature[TDXSIM_RSA_BYTES];
    struct tdxsim_tdsig_body body;
};

/* Who vouches for a TD. A key is named by the SHA-384 of its modulus. */
struct tdxsim_td_signer {
    uint8_t mrsigroot[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrsigner[TDXSIM_MEASUREMENT_SIZE];
    uint8_t prodid[16];
    uint16_t isvsvn;
    uint16_t mrconfigsvn; /* These two come from TD_PARAMS. */
    uint16_t mrownerconfigsvn;
};

/* A report of version 2. Its TDINFO, which TEE_INFO_HASH covers, runs from `tdinfo` to the end. */
struct tdxsim_tdreport_v2 {
    struct tdxsim_reportmac reportmac;
    struct tdxsim_tee_tcb_info tee_tcb_info;
    uint8_t reserved_0[17];
    struct tdxsim_tdinfo tdinfo;
    struct tdxsim_td_signer signer;
    uint8_t reserved_1[138];
};

TDXSIM_ASSERT_SIZE(tdxsim_tdsig_body, 496);
TDXSIM_ASSERT_OFFSET(tdxsim_tdsigstruct, body, 768);
TDXSIM_ASSERT_SIZE(tdxsim_tdreport_v2, 1280);
TDXSIM_ASSERT_OFFSET(tdxsim_tdreport_v2, tdinfo, 512);
TDXSIM_ASSERT_OFFSET(tdxsim_tdreport_v2, signer, 1024);

#endif
