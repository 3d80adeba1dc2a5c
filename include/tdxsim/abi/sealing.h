/* TDKEYREQUEST, which TDG.MR.KEY.GET takes. Needs TDXSIM_EXT_SEALING. */
#ifndef TDXSIM_ABI_SEALING_H
#define TDXSIM_ABI_SEALING_H

#include <tdxsim/abi/layout.h>

#define TDXSIM_TDKEYREQUEST_ALIGN 128
#define TDXSIM_SEAL_KEY_BUFFER    32 /* The size and alignment of the output. */
#define TDXSIM_KEYSIZE_128        0x01U
#define TDXSIM_KEYSIZE_256        0x02U /* Defined, but not offered. */

/* What a key is bound to. */
#define TDXSIM_POLICY_MRTD          (UINT64_C(1) << 0)
#define TDXSIM_POLICY_MROWNER       (UINT64_C(1) << 1)
#define TDXSIM_POLICY_MRCONFIGID    (UINT64_C(1) << 2) /* and `mrconfigsvn` */
#define TDXSIM_POLICY_MROWNERCONFIG (UINT64_C(1) << 3) /* and `mrownerconfigsvn` */
#define TDXSIM_POLICY_MRSIGROOT     (UINT64_C(1) << 8)
#define TDXSIM_POLICY_MRSIGNER      (UINT64_C(1) << 9)
#define TDXSIM_POLICY_PRODID        (UINT64_C(1) << 10) /* and `isvsvn` */
#define TDXSIM_POLICY_RTMR(index)   (UINT64_C(1) << (32 + (index)))

/* No security version may be above the current one, so new code can open what old code sealed. */
struct tdxsim_tdkeyrequest {
    uint16_t keyname;       /* 0, the seal key. */
    uint8_t sw_keyname;     /* Any value; each gives another key. */
    uint8_t keysize_bitmap; /* The TDXSIM_KEYSIZE_ values that would do. */
    uint8_t reserved_0[4];
    uint64_t policy;
    uint64_t attributes_mask; /* The bits of ATTRIBUTES to bind the key to. */
    uint64_t xfam_mask;
    uint8_t cpusvn[16];      /* As in a report. */
    uint8_t tee_tcb_svn[16]; /* As in a report; all but the first three bytes are reserved. */
    uint16_t isvsvn;
    uint16_t mrconfigsvn;
    uint16_t mrownerconfigsvn;
    uint8_t salt[32];
    uint8_t reserved_1[26];
};

TDXSIM_ASSERT_SIZE(tdxsim_tdkeyrequest, 128);
TDXSIM_ASSERT_OFFSET(tdxsim_tdkeyrequest, cpusvn, 32);
TDXSIM_ASSERT_OFFSET(tdxsim_tdkeyrequest, salt, 70);

#endif
