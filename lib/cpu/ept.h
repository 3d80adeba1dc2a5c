/* From guest-physical to host-physical addresses: the Secure and the shared EPT, and the TLB. */
#ifndef CPU_EPT_H
#define CPU_EPT_H

#include "cpu/guest.h"

bool ept_pointer_is_valid(const struct lp *lp, uint64_t eptp);

/*
 * Translates for the current guest; `access` is EPT_READ, EPT_WRITE or EPT_EXECUTE. Returns
 * TDXSIM_OK, TDXSIM_RETRY after a VM exit or an exception, or what mca_consume() does.
 */
enum tdxsim_result ept_translate(struct lp *lp, uint64_t gpa, uint64_t access, uint64_t *hpa);

void tlb_drop_context(struct lp *lp, uint64_t eptp);

#endif
