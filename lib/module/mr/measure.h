/* A TD's measurements, for the leaves outside this folder that add to them or quote them. */
#ifndef MODULE_MR_MEASURE_H
#define MODULE_MR_MEASURE_H

#include <tdxsim/abi/report.h>

#include "module/td.h"

/* For TDH.MNG.INIT: starts MRTD, and counts the TD as being built. */
void mrtd_start(struct call *c, struct td *td);

/* For TDH.MEM.PAGE.ADD: whether this module can go on with the hash that another one started. */
tdx_status mrtd_check(struct call *c, const struct td *td);

/* For TDH.MEM.PAGE.ADD: records that a page was added at `gpa`. */
void mrtd_add_page(struct td *td, uint64_t gpa);

/* Stops counting the TD as being built, if it was. A count that is off is fatal error `fatal_id`.
 */
void mrtd_end_build(struct call *c, struct td *td, unsigned fatal_id);

/* Parts of TDINFO that count as zero, as in bits 47:32 of a service TD's attributes. */
enum tdinfo_part {
    TDINFO_ATTRIBUTES = 1 << 0,
    TDINFO_XFAM = 1 << 1,
    TDINFO_MRTD = 1 << 2,
    TDINFO_MRCONFIGID = 1 << 3,
    TDINFO_MROWNER = 1 << 4,
    TDINFO_MROWNERCONFIG = 1 << 5,
    TDINFO_RTMR0 = 1 << 6, /* and the next three bits */
    TDINFO_SERVTD_HASH = 1 << 10,
};

/* Fills in TDINFO. The caller holds the RTMR lock. */
void tdinfo_gather(const struct td *td, unsigned ignored, struct tdxsim_tdinfo *info);

/* Fills in TDINFO and hashes it. It shares the RTMR lock meanwhile: busy names OPERAND_RTMR. */
tdx_status tdinfo_measure(struct call *c, const struct td *td, unsigned ignored,
                          struct tdxsim_tdinfo *info, uint8_t hash[HW_SHA384_SIZE]);

/* Computes SERVTD_HASH from the bindings. */
void servtd_hash_update(struct td *td);

#endif
