/* The way into the module from the host, and the way back. */
#ifndef MODULE_SEAMCALL_H
#define MODULE_SEAMCALL_H

#include "module/call.h"

void seamcall_dispatch(struct lp *lp);

/*
 * Ends TDH.VP.ENTER, whether or not the TD ran: steps over the instruction, restores what the
 * dispatcher saved, and executes SEAMRET. The SEAM VMCS must be current, and RAX set.
 */
void seamcall_return(struct call *c);

/* IA32_SPEC_CTRL while the module runs. */
uint64_t module_spec_ctrl(const struct call *c);

/* Whether a long host-side leaf should stop for an event that the host would take. */
bool host_interrupt_pending(struct call *c);

#endif
