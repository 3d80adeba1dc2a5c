/*
 * The CPU state that host and guest share and no VMCS holds: extended state, debug registers and
 * MSRs. The guest's is kept in the TDVPS. Most of the host's is not kept at all: a TD exit leaves
 * it reset. Everything here acts on c->td and c->vcpu.
 */
#ifndef MODULE_VP_SWITCH_H
#define MODULE_VP_SWITCH_H

#include "module/td.h"

#define FMASK_RESET UINT64_C(0x20200)

/* Refuses a host that has moved this LP's TSC since TDH.SYS.INIT. */
tdx_status vp_check_tsc_adjust(struct call *c);

/* TD entry. State that the CPU rejects makes the TD fatal, and diverts to a TD exit. */
tdx_status switch_to_guest(struct call *c);

/* TD exit: first the one, unless the TD's memory is unsafe to touch, and then the other. */
void switch_save_guest(struct call *c);
void switch_to_host(struct call *c);

/* Puts every state component in the TD's XFAM, and XCR0 and IA32_XSS, as a TD exit leaves them. */
void switch_reset_extended_state(struct call *c);

/* ---- Parts of the above ---- */

tdx_status switch_load_msr(struct call *c, uint32_t msr, uint64_t value);

void perfmon_save_host(struct call *c);
tdx_status perfmon_to_guest(struct call *c);
void perfmon_save_guest(struct call *c);
void perfmon_to_host(struct call *c);

/*
 * Unless the TD has the counters to itself, IA32_FIXED_CTR0 counts its instructions for the
 * single-step defence. This adds those that the module emulated.
 */
void perfmon_count_instructions(struct call *c, unsigned count);

static inline bool td_has_perfmon(const struct td *td)
{
    return td->tdcs->attributes & TD_ATTR_PERFMON;
}

static inline unsigned vp_gpa_width(const struct td *td)
{
    return td->tdcs->gpaw ? 52 : 48;
}

#endif
