/* TDREPORT, which TDG.MR.REPORT writes, and its parts. */
#ifndef TDXSIM_ABI_REPORT_H
#define TDXSIM_ABI_REPORT_H

#include <tdxsim/abi/layout.h>

#define TDXSIM_MEASUREMENT_SIZE 48 /* SHA-384 */
#define TDXSIM_REPORTDATA_SIZE  64
#define TDXSIM_RTMR_COUNT       4
#define TDXSIM_TDREPORT_ALIGN   1024
#define TDXSIM_REPORT_TYPE_TDX  0x81

/* The part that the CPU signs, and that TDG.MR.VERIFYREPORT takes. */
struct tdxsim_reportmac {
    uint8_t type; /* TDXSIM_REPORT_TYPE_TDX */
    uint8_t subtype;
    uint8_t version; /* 0; 1 if the TD has a service TD; 2 if it has a signer. */
    uint8_t reserved_0[13];
    uint8_t cpusvn[16];
    uint8_t tee_tcb_info_hash[TDXSIM_MEASUREMENT_SIZE];
    uint8_t tee_info_hash[TDXSIM_MEASUREMENT_SIZE];
    uint8_t reportdata[TDXSIM_REPORTDATA_SIZE];
    uint8_t reserved_1[32];
    uint8_t mac[32];
};

/* The module that created the TD, and in `tee_tcb_svn2` the one that runs it now. */
struct tdxsim_tee_tcb_info {
    uint8_t valid[8]; /* A bit for each 8 bytes of this structure. */
    uint8_t tee_tcb_svn[16];
    uint8_t mrseam[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrsignerseam[TDXSIM_MEASUREMENT_SIZE];
    uint8_t attributes[8];
    uint8_t tee_tcb_svn2[16];
    uint8_t reserved[95];
};

/* The TD's identity. */
struct tdxsim_tdinfo {
    uint64_t attributes;
    uint64_t xfam;
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrconfigid[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrowner[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrownerconfig[TDXSIM_MEASUREMENT_SIZE];
    uint8_t rtmr[TDXSIM_RTMR_COUNT][TDXSIM_MEASUREMENT_SIZE];
    uint8_t servtd_hash[TDXSIM_MEASUREMENT_SIZE];
    uint8_t reserved[64];
};

/* Versions 0 and 1 of the report. */
struct tdxsim_tdreport {
    struct tdxsim_reportmac reportmac;
    struct tdxsim_tee_tcb_info tee_tcb_info;
    uint8_t reserved[17];
    struct tdxsim_tdinfo tdinfo;
};

TDXSIM_ASSERT_SIZE(tdxsim_reportmac, 256);
TDXSIM_ASSERT_OFFSET(tdxsim_reportmac, reportdata, 128);
TDXSIM_ASSERT_OFFSET(tdxsim_reportmac, mac, 224);
TDXSIM_ASSERT_SIZE(tdxsim_tee_tcb_info, 239);
TDXSIM_ASSERT_OFFSET(tdxsim_tee_tcb_info, tee_tcb_svn2, 128);
TDXSIM_ASSERT_SIZE(tdxsim_tdinfo, 512);
TDXSIM_ASSERT_OFFSET(tdxsim_tdinfo, rtmr, 208);
TDXSIM_ASSERT_SIZE(tdxsim_tdreport, 1024);
TDXSIM_ASSERT_OFFSET(tdxsim_tdreport, tdinfo, 512);

#endif
