/*
 * A quoting service: TDREPORT in, version 4 DCAP quote out, with the collateral that a verifier
 * needs. Every key derives from the platform's seed, so the same seed gives the same bytes, and
 * anybody can forge them. Never let a production verifier trust this root.
 */
#ifndef TDXSIM_QUOTE_H
#define TDXSIM_QUOTE_H

#include <tdxsim/abi/report.h>
#include <tdxsim/vmm.h>

/* The 584 bytes that follow a quote's 48-byte header. */
struct tdxsim_quote_body {
    uint8_t tee_tcb_svn[16];
    uint8_t mrseam[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrsignerseam[TDXSIM_MEASUREMENT_SIZE];
    uint8_t seam_attributes[8];
    uint64_t attributes;
    uint64_t xfam;
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrconfigid[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrowner[TDXSIM_MEASUREMENT_SIZE];
    uint8_t mrownerconfig[TDXSIM_MEASUREMENT_SIZE];
    uint8_t rtmr[TDXSIM_RTMR_COUNT][TDXSIM_MEASUREMENT_SIZE];
    uint8_t reportdata[TDXSIM_REPORTDATA_SIZE];
};

TDXSIM_ASSERT_SIZE(tdxsim_quote_body, 584);

#define TDXSIM_QUOTE_BODY_OFFSET 48U

/* Room for any quote, and for any item of collateral. */
#define TDXSIM_QUOTE_MAX_SIZE      8168U
#define TDXSIM_COLLATERAL_MAX_SIZE 32768U

/*
 * Verifies a TDREPORT, of 1,024 bytes or if it is of version 2 of 1,280, and quotes it. One that
 * this platform did not make, or that was changed, is TDXSIM_E_FORMAT. `*size` gets the quote's
 * size; if that is above `room`, the result is TDXSIM_E_LIMIT.
 */
TDXSIM_API enum tdxsim_result tdxsim_quote(struct tdxsim *sim, const void *report,
                                           size_t report_size, void *quote, size_t room,
                                           size_t *size);

/* Later releases may add values. */
enum tdxsim_collateral_item {
    TDXSIM_COLLATERAL_ROOT = 0,             /* The test root's certificate, in DER. */
    TDXSIM_COLLATERAL_ROOT_PEM = 1,         /* The same in PEM. */
    TDXSIM_COLLATERAL_ROOT_CRL = 2,         /* DER */
    TDXSIM_COLLATERAL_PCK_CHAIN = 3,        /* PEM, leaf first, as in a quote. */
    TDXSIM_COLLATERAL_PCK_CRL = 4,          /* DER */
    TDXSIM_COLLATERAL_PCK_CRL_CHAIN = 5,    /* PEM: who signed that. */
    TDXSIM_COLLATERAL_TCB_INFO = 6,         /* Signed JSON, as a caching service sends it. */
    TDXSIM_COLLATERAL_QE_IDENTITY = 7,      /* Likewise. */
    TDXSIM_COLLATERAL_TCB_SIGNER_CHAIN = 8, /* PEM: who signed those two. */
    TDXSIM_COLLATERAL_BUNDLE = 9,           /* All but the root in one JSON object, for dcap-qvl. */
};

/* Zero is the default of every member. None of them changes a quote. */
struct tdxsim_collateral_config {
    uint32_t size;       /* sizeof(struct tdxsim_collateral_config) */
    uint32_t revoke_pck; /* If not 0, the PCK CRL lists the platform's certificate. */
    /* Of the platform, in Intel's words, such as "OutOfDate". The default is "UpToDate". */
    const char *tcb_status;
    /* In seconds since 1970. The defaults are those of the certificates: 2020 to the end of 2049.
     */
    int64_t issued;
    int64_t next_update;
};

#define TDXSIM_COLLATERAL_CONFIG(...)                                                              \
    ((struct tdxsim_collateral_config){.size = sizeof(struct tdxsim_collateral_config),            \
                                       __VA_ARGS__})

/*
 * Writes one item, with `room` and `size` as above. A NUL follows it if there is room, and is not
 * counted. The TCB info has an older module than the one now loaded as out of date. `config` may be
 * NULL.
 */
TDXSIM_API enum tdxsim_result tdxsim_collateral(struct tdxsim *sim,
                                                const struct tdxsim_collateral_config *config,
                                                enum tdxsim_collateral_item item, void *data,
                                                size_t room, size_t *size);

/* ---- The GetQuote hypercall. R12 has the shared GPA of a buffer, and R13 its size. ---- */

/* The start of that buffer. The TDREPORT follows it, and the quote replaces that. */
struct tdxsim_quote_request {
    uint64_t version; /* 1 */
    uint64_t status;  /* TDXSIM_QUOTE_, from the host. */
    uint32_t in_size;
    uint32_t out_size;
};

#define TDXSIM_QUOTE_SUCCESS     UINT64_C(0)
#define TDXSIM_QUOTE_IN_FLIGHT   UINT64_MAX
#define TDXSIM_QUOTE_ERROR       UINT64_C(0x8000000000000000)
#define TDXSIM_QUOTE_UNAVAILABLE UINT64_C(0x8000000000000001)

/*
 * The host's side, which the run loop calls unless it has a `quote` callback. Answers the request
 * in a buffer, and interrupts each VCPU that asked for event notifications. A bad report or a short
 * buffer is the guest's mistake: it gets TDXSIM_QUOTE_ERROR, and the result is TDXSIM_OK.
 */
TDXSIM_API enum tdxsim_result tdxsim_td_answer_quote(struct tdxsim_td *td, uint64_t gpa,
                                                     uint64_t size);

/* The shared memory that the guest's side needs, as much as Linux uses. */
#define TDXSIM_QUOTE_BUFFER_SIZE 8192U

/*
 * The guest's side: sends a report through the shared buffer at `gpa`, and waits for the answer.
 * Returns R10 if the hypercall fails, or else the request's status. `*size` is 0 on failure.
 */
TDXSIM_API uint64_t tdxsim_ghci_get_quote(struct tdxsim_guest *guest, uint64_t gpa,
                                          const void *report, size_t report_size,
                                          uint8_t quote[TDXSIM_QUOTE_MAX_SIZE], size_t *size);

#endif
