/* Extended state, beyond the instructions in cpu/insn.h. */
#ifndef CPU_XSTATE_H
#define CPU_XSTATE_H

#include "cpu/insn.h"
#include "cpu/msr.h"

/* These are always up to date in `lp->state`; the rest are in `lp->xstate` while in use. */
#define XSTATE_IN_LP_STATE (XCR0_X87 | XCR0_SSE | XCR0_AVX)

static inline uint64_t xstate_enabled(const struct lp *lp)
{
    return lp->state.xcr0 | msr_value(lp, MSR_XSS);
}

/* Where a component from AVX up starts, in a compacted area that has room for `format`. */
size_t xstate_compacted_offset(const struct machine *machine, uint64_t format, unsigned component);

static inline size_t xstate_compacted_size(const struct machine *machine, uint64_t format)
{
    return xstate_compacted_offset(machine, format, MACHINE_XSTATE_COMPONENTS);
}

/* False unless the MSR is part of a state component. */
bool xstate_read_msr(struct lp *lp, uint32_t msr, uint64_t *value);
bool xstate_write_msr(struct lp *lp, uint32_t msr, uint64_t value);

#endif
