/* The current VMCS: short ways to reach its fields, and the guest state that they describe. */
#ifndef MODULE_VP_VMCS_H
#define MODULE_VP_VMCS_H

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/fatal.h"

static inline uint64_t vmcs_get(struct call *c, enum vmcs_field field)
{
    return hw_vmread(c->lp, field);
}

static inline void vmcs_put(struct call *c, enum vmcs_field field, uint64_t value)
{
    hw_vmwrite(c->lp, field, value);
}

static inline uint64_t with_bits(uint64_t value, uint64_t bits, bool set)
{
    return set ? value | bits : value & ~bits;
}

static inline void vmcs_put_bits(struct call *c, enum vmcs_field field, uint64_t bits, bool set)
{
    uint64_t old = vmcs_get(c, field);
    uint64_t value = with_bits(old, bits, set);

    if (value != old)
        vmcs_put(c, field, value);
}

static inline unsigned vmcs_cpl(struct call *c)
{
    return (unsigned)field_get(vmcs_get(c, VMCS_GUEST_SS_AR), AR_DPL);
}

static inline void vmcs_block_nmi(struct call *c, bool blocked)
{
    vmcs_put_bits(c, VMCS_GUEST_INTERRUPTIBILITY, BLOCKING_BY_NMI, blocked);
}

/* Ends the one instruction for which STI or MOV SS holds interrupts off. */
static inline void vmcs_end_interrupt_shadow(struct call *c)
{
    vmcs_put_bits(c, VMCS_GUEST_INTERRUPTIBILITY, BLOCKING_BY_STI | BLOCKING_BY_MOV_SS, false);
}

/* Makes a single-step trap pending if the guest is stepping through instructions. */
static inline void vmcs_update_single_step(struct call *c)
{
    bool stepping = (vmcs_get(c, VMCS_GUEST_RFLAGS) & RFLAGS_TF) &&
                    !(vmcs_get(c, VMCS_GUEST_DEBUGCTL) & DEBUGCTL_BTF);

    vmcs_put_bits(c, VMCS_GUEST_PENDING_DEBUG, PENDING_DEBUG_BS, stepping);
}

/* Completes the instruction that caused the last VM exit. */
static inline void vmcs_skip_instruction(struct call *c)
{
    uint64_t length = vmcs_get(c, VMCS_EXIT_INSN_LENGTH);

    module_require(c, length != 0, 186, "the instruction that caused the VM exit has no length");
    vmcs_put(c, VMCS_GUEST_RIP, vmcs_get(c, VMCS_GUEST_RIP) + length);
    vmcs_end_interrupt_shadow(c);
    vmcs_update_single_step(c);
}

/* Whether a requested virtual interrupt outranks what the VM is doing. */
static inline bool interrupt_outranks(uint64_t vector, uint64_t ppr)
{
    return field_get(vector, BITS(7, 4)) > field_get(ppr, BITS(7, 4));
}

#endif
