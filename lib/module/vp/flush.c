/* TDH.VP.FLUSH: an LP lets go of a VCPU, and of all that it has cached for it. */
#include "abi/leaves.h"
#include "module/td.h"
#include "module/vp/vcpu.h"

tdx_status tdh_vp_flush(struct call *c)
{
    struct td td;
    struct vcpu vcpu;

    TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_SHARED, &td, &vcpu));
    /* A fatal TD passes, or it could never be torn down. */
    if (td.tdr->lifecycle_state != TD_KEYS_CONFIGURED)
        return REFUSE(c, TDX_TD_KEYS_NOT_CONFIGURED, "the TD is already past TDH.MNG.VPFLUSHDONE");
    td_view(c, &td, td.hpa);
    TRY(vcpu_open(c, &td, &vcpu));

    uint32_t owner = vcpu.tdvps->assoc_lpid;
    if (owner == VCPU_NO_LP)
        return REFUSE(c, TDX_VCPU_NOT_ASSOCIATED, "the VCPU is not associated with any LP");
    if (owner != c->local->x2apic_id)
        return REFUSE(c, TDX_VCPU_NOT_ASSOCIATED,
                      "the VCPU is associated with LP {d}, and only that LP can flush it",
                      vcpu.tdvps->assoc_lp_index);

    vcpu_flush_translations(c, &td, &vcpu);
    for (unsigned vm = 0; vm <= td_l2_vms(&td); vm++)
        vcpu_clear_vmcs(c, &vcpu, vm);
    vcpu.tdvps->assoc_lpid = VCPU_NO_LP;
    atomic_fetch_sub(&td.tdcs->num_assoc_vcpus, 1);
    c->local->vp.last_tdvpr = NULL_PA;
    return TDX_SUCCESS;
}
