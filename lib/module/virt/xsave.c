/* A TD's extended state: its layout in the TDVPS, and XSETBV. */
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "module/virt/exits.h"
#include "module/virt/setup.h"

#define FIRST_EXTENDED_COMPONENT 2

void virt_set_xsave_layout(const struct call *c, struct td *td)
{
    const struct cpu_caps *caps = &c->global->caps;
    uint32_t offset = XSAVE_EXTENDED;

    for (unsigned i = FIRST_EXTENDED_COMPONENT; i < XSAVE_COMPONENTS; i++) {
        if (!(td->tdcs->xfam & BIT(i)))
            continue;
        if (caps->xsave_aligned & BIT(i))
            offset = (uint32_t)align_up(offset, LINE_BYTES);
        td->tdcs->xbuff_offsets[i] = offset;
        offset += caps->xsave_size[i];
    }
    td->tdcs->xbuff_size = offset;
}

uint32_t virt_xsave_size(struct call *c, uint64_t xfam)
{
    uint64_t host_xcr0 = hw_get(c->lp, HW_XCR0);

    hw_set(c->lp, HW_XCR0, xfam & XCR0_USER_MASK);
    uint32_t size = hw_cpuid(c->lp, LEAF_XSAVE, 0).ebx;
    hw_set(c->lp, HW_XCR0, host_xcr0);
    return size;
}

enum virt_verdict virt_xsetbv(struct call *c)
{
    uint64_t value = c->in.rdx << 32 | (uint32_t)c->in.rax;

    if ((uint32_t)c->in.rcx != 0 || !virt_xcr0_allowed(c, c->td, value))
        return VIRT_GP;
    hw_set(c->lp, HW_XCR0, value);
    return VIRT_DONE;
}
