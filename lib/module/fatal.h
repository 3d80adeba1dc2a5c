/*
 * Errors that the module cannot survive. Each function fills in FATAL_INFO if the host asked for
 * it, signals the host if it asked for that, and shuts SEAM down.
 *
 * `id` is the number that Intel's module reports for the same check. `reason` is a string literal
 * for tdxsim_why(). An `hpa` or `tdr_hpa` is an address, not a page number.
 */
#ifndef MODULE_FATAL_H
#define MODULE_FATAL_H

#include "module/call.h"

_Noreturn void module_fatal(struct call *c, unsigned id, const char *reason);
_Noreturn void module_fatal_td(struct call *c, unsigned id, const char *reason, uint64_t tdr_hpa);
_Noreturn void module_fatal_sept(struct call *c, unsigned id, const char *reason, uint64_t tdr_hpa,
                                 unsigned vm, unsigned level, uint64_t gpa, uint64_t entry);
_Noreturn void module_fatal_eptp(struct call *c, unsigned id, const char *reason, uint64_t eptp,
                                 unsigned level, uint64_t gpa, uint64_t entry);
_Noreturn void module_fatal_page(struct call *c, unsigned id, const char *reason, uint64_t hpa,
                                 unsigned level);
_Noreturn void module_fatal_vm_exit(struct call *c, unsigned id, const char *reason,
                                    uint64_t tdr_hpa, unsigned vm, uint32_t exit_reason,
                                    uint32_t detail);

/* A sanity check: module_fatal() unless `holds`. */
static inline void module_require(struct call *c, bool holds, unsigned id, const char *reason)
{
    if (unlikely(!holds))
        module_fatal(c, id, reason);
}

/* The core's exception handler. */
void fatal_exception(struct lp *lp, unsigned vector);

/* For TDH.SYS.INIT, once the KeyID split and SEAMRR are known: takes R8 if the version is not 0. */
tdx_status fatal_configure(struct call *c);

/* For TDH.SYS.LP.INIT: clears FATAL_INFO, and lets this LP write it from now on. */
void fatal_arm(struct call *c);

#endif
