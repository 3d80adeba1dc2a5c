/* Reading and writing metadata, as any of the actors. */
#ifndef CLI_DIFF_GEN_FIELDS_H
#define CLI_DIFF_GEN_FIELDS_H

#include "diff/gen/world.h"

#define FIRST_FIELD UINT64_MAX

uint64_t any_field_id(struct world *w, enum tdxsim_scope scope);

/* Mostly one that the actor may write, or read. */
uint64_t field_for(struct world *w, enum tdxsim_scope scope, enum tdxsim_actor actor, bool write);

/* Puts a new value for a field that holds `old` in R8, and a mask in R9. */
void choose_write(struct world *w, uint64_t old, struct tdxsim_regs *regs);

/* The host reads, writes or walks the fields of the module, the TD or one of its VCPUs. */
void host_metadata(struct world *w, struct td *td);
void read_global_fields(struct world *w);

#endif
