/* A TD with two VCPUs and an empty Secure EPT page, for calls to compete over. */
#ifndef RACE_STAGE_H
#define RACE_STAGE_H

#include <tdxsim/fault.h>
#include <tdxsim/race.h>

#include "support/support.h"

#define STAGE_GPA UINT64_C(0x40000000)

/* It has the built-in core whatever TDXSIM_MODULE says, unless `config` is given. */
struct world stage_create(const struct tdxsim_config *config);

/* The registers of a TDH.MEM.PAGE.AUG, with a fresh page. */
struct tdxsim_regs stage_aug(struct world *world, uint64_t gpa);

/* Makes a SEAMCALL that must complete, and gives its status. */
uint64_t status_of(struct world *world, unsigned lp, struct tdxsim_regs regs);

#define BUSY(operand) (TDXSIM_TDX_OPERAND_BUSY | TDXSIM_OPERAND_##operand)

#endif
