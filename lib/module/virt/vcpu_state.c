/* The state of a VCPU that follows from its TD's CPU features. */
#include "module/virt/config.h"
#include "module/virt/exits.h"
#include "module/virt/msr_bits.h"
#include "module/virt/vmx_needs.h"
#include "module/vp/vcpu.h"

bool virt_hides_ddpd(const struct call *c, const struct td *td)
{
    return c->global->caps.ddpd && !td_has_flag(td, FLAG_DDPD);
}

uint64_t virt_spec_ctrl_to_guest(const struct call *c, const struct td *td, uint64_t real)
{
    return virt_hides_ddpd(c, td) ? real & ~SPEC_CTRL_DDPD_U : real;
}

uint64_t virt_spec_ctrl_to_real(const struct call *c, const struct td *td, uint64_t seen)
{
    if (!c->global->caps.ddpd)
        return seen & ~SPEC_CTRL_DDPD_U;
    return virt_hides_ddpd(c, td) ? seen | SPEC_CTRL_DDPD_U : seen;
}

static uint64_t initial_misc_enable(const struct call *c, const struct td *td)
{
    uint64_t native = c->global->caps.msr.misc_enable;
    bool perfmon = td->tdcs->attributes & TDXSIM_ATTR_PERFMON;

    return (native & (MISC_ENABLE_FAST_STRINGS | MISC_ENABLE_BTS_UNAVAILABLE)) |
           (perfmon ? MISC_ENABLE_PERFMON : native & MISC_ENABLE_PEBS_UNAVAILABLE) |
           (td_has_flag(td, FLAG_EST) ? MISC_ENABLE_EST : 0) |
           (td_has_flag(td, FLAG_MONITOR) ? MISC_ENABLE_MONITOR : 0);
}

void virt_init_vcpu(struct call *c, const struct td *td, struct vcpu *vcpu)
{
    struct tdvps *tdvps = vcpu->tdvps;

    /* TDH.SYS.INIT has made sure that the CPU fixes no bit but these. */
    tdvps->base_l2_cr0_guest_host_mask = ~CR0_L1_CHOOSES;
    tdvps->base_l2_cr0_read_shadow = CR0_NE;
    tdvps->base_l2_cr4_guest_host_mask = ~virt_l2_cr4_writable(c, td);
    tdvps->base_l2_cr4_read_shadow = CR4_AT_RESET;

    if (!c->global->caps.gnr_a0) {
        tdvps->ia32_spec_ctrl = virt_spec_ctrl_to_real(c, td, 0);
        tdvps->ia32_misc_enable = initial_misc_enable(c, td);
    }
}
