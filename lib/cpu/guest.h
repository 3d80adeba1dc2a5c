/* The guest that runs on an LP. To run it together with the module, see seam_step(). */
#ifndef CPU_GUEST_H
#define CPU_GUEST_H

#include <tdxsim/step.h>

#include "cpu/machine.h"

/* Makes `lp->vmcs` good for this call. TDXSIM_E_STATE if no guest runs; TDXSIM_MC on poison. */
enum tdxsim_result guest_attach(struct lp *lp);

/* TDXSIM_E_ARGUMENT unless `insn` is well formed. */
enum tdxsim_result guest_check_insn(struct lp *lp, const struct tdxsim_insn *insn);

/* `insn->length`, or else the usual length; 0 if there is no such instruction. */
unsigned guest_insn_length(const struct tdxsim_insn *insn);

/*
 * Takes an event that is due, or else runs `insn`, on an attached LP. Returns TDXSIM_OK if the
 * instruction completed, TDXSIM_RETRY if it did not, TDXSIM_HALTED or TDXSIM_E_MEMORY. In any case
 * `lp->progress` may hold an event, and the mode may be LP_EXITING.
 */
enum tdxsim_result guest_step(struct lp *lp, const struct tdxsim_insn *insn);

/* Between steps of a running guest: false if its next step is sure to begin with no event. */
bool guest_may_have_event(struct lp *lp);

/* The fields of the running guest's VMCS, such as VMCS_GUEST_RIP, with no check on the value. */
enum tdxsim_result guest_read_field(struct lp *lp, uint64_t field, uint64_t *value);
enum tdxsim_result guest_write_field(struct lp *lp, uint64_t field, uint64_t value);

/* Forgets every cached translation, as hardware may at any time. In any mode. */
void tlb_drop(struct lp *lp);

#endif
