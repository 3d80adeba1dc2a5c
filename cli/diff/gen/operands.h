/* Operands for any leaf, from the kinds that the catalog gives them. */
#ifndef CLI_DIFF_GEN_OPERANDS_H
#define CLI_DIFF_GEN_OPERANDS_H

#include "diff/gen/world.h"

const struct tdxsim_leaf_info *any_leaf(struct world *w, enum tdxsim_side side);

/* A value of RAX that selects no leaf of 1.5.25. */
uint64_t unknown_leaf(struct world *w, enum tdxsim_side side);

/* `td` may be NULL. */
struct tdxsim_regs plausible_operands(struct world *w, struct td *td,
                                      const struct tdxsim_leaf_info *leaf);

/* Makes one operand wrong, or several, which shows the order of the checks. */
void spoil_operands(struct world *w, enum tdxsim_side side, struct tdxsim_regs *regs);

/* The address of a host's buffer, made wrong. It never leads into a page of the module's. */
uint64_t spoil_buffer(struct world *w, uint64_t hpa);
uint64_t spoil_within_ram(struct world *w, uint64_t hpa); /* Or so that it is refused. */
uint64_t spoil_page(struct world *w, uint64_t hpa);

/* Fills the registers that the leaf does not take. */
void litter_registers(struct world *w, enum tdxsim_side side, struct tdxsim_regs *regs);

#endif
