/* From a move's picks to the values of operands, by the kinds in the ABI tables. */
#ifndef FUZZ_RIG_OPERANDS_H
#define FUZZ_RIG_OPERANDS_H

#include "fuzz/rig/move.h"
#include "fuzz/rig/rig.h"

/* A small number, a bit, a mask, an address, or the move's own value. */
uint64_t pick_number(struct rig *rig, const struct move *move, uint8_t pick);

/* The address of a guest page, now and then with an offset. */
uint64_t pick_gpa(const struct rig *rig, uint8_t pick);

/* One of the list's items, or seldom any page of the arena. */
uint64_t pick_page(const struct list *list, uint8_t pick);

/* The leaf with the move's number, or if there is none, one that the number stands for. */
const struct tdxsim_leaf_info *pick_leaf(enum tdxsim_side side, const struct move *move);

/* Sets RAX and the leaf's inputs, and leaves the other registers alone. */
void pick_operands(struct rig *rig, const struct tdxsim_leaf_info *leaf, const struct move *move,
                   struct tdxsim_regs *regs);

/* The LP that the move names, or else `usual`. */
unsigned pick_lp(const struct move *move, unsigned usual);

/* Sets the deed's conditions, and whether it is held. */
void pick_conditions(const struct rig *rig, const struct move *move, struct deed *deed);

#endif
