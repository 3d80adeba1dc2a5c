/*
 * APIC virtualisation for the current guest. Each function returns TDXSIM_OK, TDXSIM_RETRY after an
 * event, or what mca_consume() does. One that ends in a trap-like VM exit returns TDXSIM_OK.
 */
#ifndef CPU_VAPIC_H
#define CPU_VAPIC_H

#include "cpu/machine.h"

/* PPR virtualisation, as VM entry does it. */
enum tdxsim_result vapic_enter(struct lp *lp);

/* The VM-entry check that, without virtual-interrupt delivery, the TPR is up to its threshold. */
bool vapic_meets_threshold(struct lp *lp);

/* Delivers the pending virtual interrupt, if its priority and the guest allow. */
enum tdxsim_result vapic_deliver(struct lp *lp);

/* Moves the requests in the posted-interrupt descriptor to the virtual IRR. */
enum tdxsim_result vapic_take_posted(struct lp *lp);

/* Whether the CPU virtualises that access to an MSR, once the bitmap has let it through. */
bool vapic_claims(const struct vmcs *vmcs, uint32_t msr, bool write);
enum tdxsim_result vapic_read(struct lp *lp, uint32_t msr, uint64_t *value);
enum tdxsim_result vapic_write(struct lp *lp, uint32_t msr, uint64_t value);

#endif
