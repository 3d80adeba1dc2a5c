/* Registers as the operands of a leaf. */
#ifndef SIM_SHOW_OPERANDS_H
#define SIM_SHOW_OPERANDS_H

#include <tdxsim/catalog.h>

#include "sim/prose.h"

/* Each adds words such as "tdr=0x1000", with a space before each unless it is the first. */
void show_number(struct prose *prose, const char *name, uint64_t value);
void show_registers(struct prose *prose, const struct tdxsim_regs *regs, uint64_t mask);

/* `leaf` is NULL for one that is not known. */
void show_inputs(struct prose *prose, const struct tdxsim_leaf_info *leaf,
                 const struct tdxsim_regs *regs);

/* The status, and those outputs that are not zero. */
void show_outputs(struct prose *prose, const struct tdxsim_leaf_info *leaf,
                  const struct tdxsim_regs *regs);

#endif
