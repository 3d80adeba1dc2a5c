/* The metadata interface, for the leaves that reach fields: RD and WR, service TDs and migration.
 */
#ifndef MODULE_MD_MD_H
#define MODULE_MD_MD_H

#include <tdxsim/catalog.h>

#include "module/call.h"

/* As an input, "start with the first field"; as an output, "no more". */
#define MD_NO_FIELD UINT64_MAX

#define MD_LIST_WORDS (PAGE_BYTES / sizeof(uint64_t))

/* Whose fields are reached, and by whom. The caller holds the TD's op-state lock, or runs in it. */
struct md_view {
    enum tdxsim_scope scope;
    enum tdxsim_actor actor;
    struct td *td;     /* Not for the global scope. */
    struct vcpu *vcpu; /* For the VCPU scope, which leaves any of its VMCSs current. */
};

/*
 * What every RD and WR leaf does once it has found its TD or VCPU. The field's ID is in RDX, and a
 * write has its value in R8 and its mask in R9. Success puts the value, or the old value, in R8.
 * With `enumerate`, RDX gets the next readable element, and MD_NO_FIELD asks for the first.
 * Otherwise the registers are left alone: the leaf sets their defaults.
 */
tdx_status md_serve_read(struct call *c, const struct md_view *view, bool enumerate);
tdx_status md_serve_write(struct call *c, const struct md_view *view);

/*
 * Writes the readable fields from `*id` on as a metadata list, and no byte past its end. Returns
 * TDX_METADATA_LIST_OVERFLOW with the first field that did not fit in `*id`; otherwise leaves
 * MD_NO_FIELD there.
 */
tdx_status md_dump_list(struct call *c, const struct md_view *view, uint64_t *id,
                        uint64_t list[MD_LIST_WORDS]);

/* Where the import of a run of lists stands. */
struct md_import {
    uint64_t next;    /* The field to go on from. MD_NO_FIELD at the start, and after a failure. */
    uint64_t culprit; /* After a failure, the field ID or sequence header for RCX, or 0. */
};

/*
 * Imports a list, which must be the module's own copy, as TDXSIM_ACTOR_IMMUTABLE or _MUTABLE.
 * Fields come in order and no required one is left out; `last` says that no list follows. The
 * caller adds the fatal bit to the status. Intel's second word of error information is always 0.
 */
tdx_status md_import_list(struct call *c, const struct md_view *view,
                          const uint64_t list[MD_LIST_WORDS], bool last, struct md_import *import);

/* After a VCPU's last list: writes the CR0 and CR4 masks and shadows of its L2 VMCSs. */
void md_finish_vcpu_import(struct call *c, struct td *td, struct vcpu *vcpu);

#endif
