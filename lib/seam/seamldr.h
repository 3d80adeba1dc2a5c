/* P-SEAMLDR, the loader that lives in the SEAM range and installs modules. */
#ifndef SEAM_SEAMLDR_H
#define SEAM_SEAMLDR_H

#include "seam/state.h"

#define SEAMLDR_LEAF BIT(63)

/* A SEAMCALL with that bit in RAX. TDXSIM_MC means that the loader consumed poison. */
enum tdxsim_result seamldr_call(struct lp *lp, struct tdxsim_regs *regs);

#endif
