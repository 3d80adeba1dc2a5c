/* Steps that the TDG.MEM leaves share. */
#ifndef MODULE_MEM_GUEST_STEPS_H
#define MODULE_MEM_GUEST_STEPS_H

#include "abi/leaves.h"
#include "module/mem/sept.h"
#include "module/vp/exit.h"

/* Checks the mapping in RCX, and walks the L1 tree for it. `reached` is as sept_walk() returns. */
tdx_status guest_walk_mapping(struct call *c, unsigned max_level, struct sept_entry *entry,
                              bool *reached);

/* Locks the entry, and fails with `if_smaller` if the host maps the range in smaller pages. */
tdx_status guest_lock_page(struct call *c, struct sept_entry *entry, tdx_status if_smaller);

/* That failure. */
tdx_status guest_refuse_table(struct call *c, const struct sept_entry *entry, tdx_status status);

/* For an entry that cannot be accepted: a warning if it is in use already, or else a TD exit. */
tdx_status guest_cannot_accept(struct call *c, const struct sept_entry *entry);

/* An EPT violation that tells the host which entry, of either tree, is in the guest's way. */
tdx_status guest_exit_on_entry(struct call *c, enum tdxsim_eeq_type type,
                               const struct sept_entry *entry);

#endif
