/* Rules that the VMCS fields of L1 and of L2 VMs have in common. */
#ifndef MODULE_MD_VMCS_FIELDS_H
#define MODULE_MD_VMCS_FIELDS_H

#include "module/md/element.h"

/* Who owns the bits of CR0 or CR4: those in `mask` read as in `shadow`, and cannot be changed. */
struct cr_control {
    uint64_t mask, shadow;
};

static inline uint64_t cr_as_seen(uint64_t real, struct cr_control control)
{
    return (real & ~control.mask) | (control.shadow & control.mask);
}

/* Turns `e->value` from what the guest is to see in CR0 or CR4 into what the VMCS is to hold. */
tdx_status md_write_cr(struct call *c, struct md_element *e, struct cr_control control);

/* Refuses bits of `e->mask` that a VMX capability MSR, in its usual two halves, does not allow. */
tdx_status md_check_controls(struct call *c, const struct md_element *e, uint64_t capability);

#endif
