/* The parts of MSR emulation that live outside msr_exit.c. */
#ifndef MODULE_VIRT_MSR_H
#define MODULE_VIRT_MSR_H

#include "module/virt/exits.h"
#include "module/virt/flags.h"
#include "module/virt/msr_bits.h"

/* Whether an MSR bitmap has bits for this MSR. */
bool msr_is_in_bitmaps(uint32_t msr);

/* Whether the L1 VMM asked for an exit on this access by the running L2 VM. */
bool msr_is_trapped_by_l1(struct call *c, uint32_t msr, bool write);

/* False for a VMX capability MSR that a TD does not have. */
bool msr_read_vmx(const struct td *td, uint32_t msr, uint64_t *value);

/* IA32_PERFEVTSELx of a TD that has event filters. */
uint64_t msr_read_event_select(const struct call *c, unsigned counter);
enum virt_verdict msr_write_event_select(struct call *c, unsigned counter, uint64_t value);

/* WRMSR of an MSR that abi-tables/msrs.json calls emulated, other than those. */
enum virt_verdict msr_write_emulated(struct call *c, uint32_t msr, uint64_t value);

#endif
