/* P-SEAMLDR, the loader that lives in the SEAM range and installs modules. */
#ifndef SEAM_SEAMLDR_H
#define SEAM_SEAMLDR_H

#include "seam/state.h"

#define SEAMLDR_LEAF BIT(63)

/* A SEAMCALL with that bit in RAX. TDXSIM_MC means that the loader consumed poison. */
enum tdxsim_result seamldr_call(struct lp *lp, struct tdxsim_regs *regs);

/* ---- For its leaves, which return a status ---- */

struct seamldr_call {
    struct lp *lp;
    struct seam *seam;
    struct seamldr_state *loader;
    enum tdxsim_result failure; /* Unless TDXSIM_OK, the status does not count. */
    bool unrecoverable;         /* The old module is gone. */
};

static inline uint64_t seamldr_refuse(struct seamldr_call *call, uint64_t status,
                                      const char *reason, uint64_t first, uint64_t second)
{
    lp_explain(call->lp, TDXSIM_OK, reason, first, second);
    return status;
}

/* Checks the address of a buffer in the host's memory that is aligned to its size. */
uint64_t seamldr_check_buffer(struct seamldr_call *call, uint64_t hpa, uint64_t size);

/* What SEAMLDR.INSTALL does on the last LP to call it. */
uint64_t seamldr_install_package(struct seamldr_call *call, uint64_t params_hpa);

static inline unsigned seamldr_updates_left(const struct seam *seam)
{
    return SEAMDB_ENTRIES - 1 - seam->state.seamdb_last;
}

#endif
