/* The run loop's way into the GetQuote hypercall. */
#ifndef VMM_GET_QUOTE_H
#define VMM_GET_QUOTE_H

#include "vmm/run.h"

/* Takes on the request in the buffer at `gpa`. One that is malformed gives TDXSIM_REFUSE. */
enum tdxsim_result run_get_quote(struct run *run, uint64_t gpa, uint64_t size,
                                 enum tdxsim_action *action);

#endif
