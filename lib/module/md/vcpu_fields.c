/* The fields of a TDVPS that are more than storage. */
#include "cpu/x86_defs.h"
#include "module/md/storage.h"
#include "module/state.h"
#include "module/virt/config.h"
#include "module/virt/exits.h"

#define LAST_HOST_ROUTING 2 /* None, an asynchronous exit, a TDG.VP.VMCALL */

tdx_status md_read_vcpu_state_details(struct call *c, struct md_element *e)
{
    if (e->actor == TDXSIM_ACTOR_GUEST && !e->writing) {
        vcpu_update_l1_details(c, e->vcpu);
        e->value = e->vcpu->tdvps->vcpu_state_details;
    }
    return TDX_SUCCESS;
}

/* The ABI has one for each VM, but only L1 gets posted interrupts. */
tdx_status md_read_posted_vector(struct call *c, struct md_element *e)
{
    (void)c;
    e->value = e->index == 0 ? e->vcpu->tdvps->shadow_posted_int_notification_vector : 0;
    return TDX_SUCCESS;
}

tdx_status md_read_spec_ctrl(struct call *c, struct md_element *e)
{
    if (!c->global->caps.gnr_a0)
        e->value = virt_spec_ctrl_to_guest(c, e->td, e->value);
    return TDX_SUCCESS;
}

tdx_status md_write_spec_ctrl(struct call *c, struct md_element *e)
{
    if (!c->global->caps.gnr_a0)
        e->value = virt_spec_ctrl_to_real(c, e->td, e->value);
    return TDX_SUCCESS;
}

tdx_status md_write_misc_enable(struct call *c, struct md_element *e)
{
    if (!virt_set_misc_enable(e->td, e->vcpu, e->value))
        return REFUSE_VALUE(c, "the guest could not write {x} to IA32_MISC_ENABLE", e->value);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_write_xcr0(struct call *c, struct md_element *e)
{
    if (!virt_xcr0_allowed(c, e->td, e->value))
        return REFUSE_VALUE(c, "XCR0 {x} is not valid with XFAM {x}", e->value, e->td->tdcs->xfam);
    return TDX_SUCCESS;
}

tdx_status md_write_xss(struct call *c, struct md_element *e)
{
    if (e->value & ~(c->global->caps.xss_supported & e->td->tdcs->xfam))
        return REFUSE_VALUE(c, "IA32_XSS {x} is not valid with XFAM {x}", e->value,
                            e->td->tdcs->xfam);
    return TDX_SUCCESS;
}

/* The XSAVE header could make XRSTORS fault, and IA32_RTIT_CTL could start a trace. */
tdx_status md_write_xbuff(struct call *c, struct md_element *e)
{
    const struct tdcs *tdcs = e->td->tdcs;
    size_t offset = e->index * sizeof(uint64_t);
    bool in_header = offset >= XSAVE_XSTATE_BV && offset < XSAVE_EXTENDED;
    bool is_rtit_ctl = (tdcs->xfam & XCR0_PT) &&
                       e->index == tdcs->xbuff_offsets[__builtin_ctzll(XCR0_PT)] / sizeof(uint64_t);

    if (md_by_host(e) && (in_header || is_rtit_ctl))
        return REFUSE(c, TDX_METADATA_FIELD_NOT_WRITABLE,
                      "a debugger may not write the XSAVE header or the image of IA32_RTIT_CTL");
    if (is_rtit_ctl)
        e->value = 0;
    return TDX_SUCCESS;
}

/* ---- Fields that only an import writes ---- */

/* A disabled VCPU stays so. Any other state is the destination's own business. */
tdx_status md_write_vcpu_state(struct call *c, struct md_element *e)
{
    (void)c;
    e->done = e->value != VCPU_DISABLED;
    return TDX_SUCCESS;
}

static tdx_status check_below(struct call *c, const struct md_element *e, uint64_t limit)
{
    if (e->value >= limit)
        return REFUSE_VALUE(c, "field {x} is {d}, and must be below {d}", e->id, e->value, limit);
    return TDX_SUCCESS;
}

tdx_status md_write_vcpu_index(struct call *c, struct md_element *e)
{
    return check_below(c, e, e->td->tdcs->num_vcpus);
}

tdx_status md_write_last_td_exit(struct call *c, struct md_element *e)
{
    return check_below(c, e, LAST_EXIT_VMCALL + 1);
}

tdx_status md_write_curr_vm(struct call *c, struct md_element *e)
{
    return check_below(c, e, td_l2_vms(e->td) + 1);
}

tdx_status md_write_host_routing(struct call *c, struct md_element *e)
{
    return check_below(c, e, LAST_HOST_ROUTING + 1);
}
