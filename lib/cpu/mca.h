/* Machine checks: what happens when an LP consumes poison. */
#ifndef CPU_MCA_H
#define CPU_MCA_H

#include "cpu/machine.h"

/*
 * Acts on the failed access in `lp->port.fault`. For poison it logs the error, signals the other
 * LPs unless LMCE is on, and returns TDXSIM_MC for the caller to deliver. Otherwise the process is
 * out of memory: TDXSIM_E_MEMORY.
 */
enum tdxsim_result mca_consume(struct lp *lp, bool fetch);

static inline enum tdxsim_result mca_check(struct lp *lp, enum mktme_result result)
{
    return likely(result == MKTME_OK) ? TDXSIM_OK : mca_consume(lp, false);
}

#endif
