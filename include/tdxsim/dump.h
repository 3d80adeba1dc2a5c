/* A TD's Secure EPT and pages, written out for people to read. */
#ifndef TDXSIM_DUMP_H
#define TDXSIM_DUMP_H

#include <stdio.h>

#include <tdxsim/base.h>

enum tdxsim_dump_format {
    TDXSIM_DUMP_TEXT = 0,
    TDXSIM_DUMP_GRAPHVIZ = 1,
};

/* In place of a TDR: every TD that has a VCPU, or that the checker knows. */
#define TDXSIM_ALL_TDS UINT64_MAX

/*
 * Asks the module, so it works with either core, and then undoes the asking: the platform, its
 * faults and its recording are as before. One LP must be outside any guest, and no other call may
 * be under way. The module does not tell where its tables and TDCX pages are, so those addresses
 * appear only if the checker (tdxsim/check.h) saw them given.
 */
TDXSIM_API enum tdxsim_result tdxsim_dump_td(struct tdxsim *sim, uint64_t tdr,
                                             enum tdxsim_dump_format format, FILE *out);

#endif
