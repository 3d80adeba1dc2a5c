/* The measurements that a policy selects, for seal keys and for signatures alike. */
#ifndef MODULE_MR_POLICY_H
#define MODULE_MR_POLICY_H

#include "module/mr/measure.h"

#define POLICY_MEASUREMENTS                                                                        \
    (TDXSIM_POLICY_MRTD | TDXSIM_POLICY_MROWNER | TDXSIM_POLICY_MRCONFIGID |                       \
     TDXSIM_POLICY_MROWNERCONFIG)

/* The measurements that `policy` leaves out, as enum tdinfo_part. */
static inline unsigned policy_ignores(uint64_t policy)
{
    unsigned ignored = 0;

    ignored |= policy & TDXSIM_POLICY_MRTD ? 0 : TDINFO_MRTD;
    ignored |= policy & TDXSIM_POLICY_MROWNER ? 0 : TDINFO_MROWNER;
    ignored |= policy & TDXSIM_POLICY_MRCONFIGID ? 0 : TDINFO_MRCONFIGID;
    ignored |= policy & TDXSIM_POLICY_MROWNERCONFIG ? 0 : TDINFO_MROWNERCONFIG;
    for (unsigned i = 0; i < TD_RTMRS; i++)
        ignored |= policy & TDXSIM_POLICY_RTMR(i) ? 0 : TDINFO_RTMR0 << i;
    return ignored;
}

static inline bool is_all_zero(const uint8_t *bytes, size_t size)
{
    while (size > 0 && bytes[size - 1] == 0)
        size--;
    return size == 0;
}

#endif
