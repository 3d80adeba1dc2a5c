/* Finding a VCPU, tying it to an LP, and choosing among its VMCSes. */
#include "module/vp/vcpu.h"

#include <string.h>

#include "module/mem/track.h"
#include "module/td.h"
#include "module/vp/vmcs.h"

tdx_status vcpu_lock(struct call *c, uint64_t tdvpr, uint32_t operand, enum lock_mode tdvpr_mode,
                     enum lock_mode tdr_mode, struct td *td, struct vcpu *vcpu)
{
    struct page page;

    TRY(page_lock(c, &page, tdvpr, PT_TDVPR, tdvpr_mode, operand));
    vcpu_begin(vcpu, tdvpr, NULL, VCPU_NO_VM);
    return td_lock_owner(c, td, &page, tdr_mode);
}

tdx_status vcpu_open(struct call *c, const struct td *td, struct vcpu *vcpu)
{
    unsigned needed = TDVPS_BASE_PAGES + td_l2_vms(td) * TDVPS_PAGES_PER_L2;

    vcpu->tdvps = hw_map_rw(c->lp, td_hpa(c, td, vcpu->tdvpr), sizeof(struct tdvps));
    if (vcpu->tdvps->num_tdvps_pages < needed)
        return REFUSE(c, TDX_TDCX_NUM_INCORRECT,
                      "the VCPU has {d} of the {d} pages that it needs; add them with TDH.VP.ADDCX",
                      vcpu->tdvps->num_tdvps_pages, needed);
    return TDX_SUCCESS;
}

static tdx_status refuse_state(struct call *c, unsigned state)
{
    tdx_status status = TDX_VCPU_STATE_INCORRECT | state;

    switch (state) {
    case VCPU_UNINITIALIZED:
        return REFUSE(c, status, "the VCPU has not been through TDH.VP.INIT");
    case VCPU_ACTIVE:
        return REFUSE(c, status, "the VCPU is running on another LP");
    case VCPU_DISABLED:
        return REFUSE(c, status, "the VCPU was disabled by a triple fault");
    default:
        return REFUSE(c, status, "the import of the VCPU's state is not complete");
    }
}

tdx_status vcpu_check_and_associate(struct call *c, struct td *td, struct vcpu *vcpu,
                                    bool allow_disabled)
{
    unsigned state = vcpu->tdvps->vcpu_state;

    if (unlikely(state != VCPU_READY && !(allow_disabled && state == VCPU_DISABLED)))
        return refuse_state(c, state);
    return vcpu_associate(c, td, vcpu);
}

tdx_status vcpu_associate(struct call *c, struct td *td, struct vcpu *vcpu)
{
    struct tdvps *tdvps = vcpu->tdvps;
    uint32_t owner = VCPU_NO_LP;

    vcpu->newly_associated =
        atomic_compare_exchange_strong(&tdvps->assoc_lpid, &owner, c->local->x2apic_id);
    if (unlikely(!vcpu->newly_associated && owner != c->local->x2apic_id))
        return REFUSE(c, TDX_VCPU_ASSOCIATED,
                      "the VCPU is associated with LP {d}; call TDH.VP.FLUSH there first",
                      tdvps->assoc_lp_index);

    bool module_updated = tdvps->last_seamdb_index != c->global->seamdb.index;
    if (unlikely(module_updated)) {
        memset(tdvps->module_dependent_fields_updated, 0, VCPU_MAX_VMS);
        tdvps->last_seamdb_index = c->global->seamdb.index;
    }
    if (unlikely(module_updated || vcpu->newly_associated))
        memset(tdvps->lp_dependent_hpa_updated, 0, VCPU_MAX_VMS);
    if (vcpu->newly_associated) {
        tdvps->assoc_lp_index = c->hw->lp_index;
        atomic_fetch_add(&td->tdcs->num_assoc_vcpus, 1);
    }
    return TDX_SUCCESS;
}

static void load_seam_vmcs(struct call *c, void *word)
{
    (void)word;
    hw_vmptrld_seam(c->lp);
}

void vcpu_load_vmcs(struct call *c, struct vcpu *vcpu, unsigned vm)
{
    if (vcpu->loaded_vm == vm)
        return;
    if (vcpu->loaded_vm == VCPU_NO_VM)
        call_hold(c, &c->local->vp, load_seam_vmcs);
    hw_vmptrld(c->lp, vcpu_vmcs_hpa(vcpu, vm));
    vcpu->loaded_vm = vm;
}

void vcpu_unload_vmcs(struct call *c, struct vcpu *vcpu)
{
    if (vcpu->loaded_vm != VCPU_NO_VM)
        call_release(c, &c->local->vp);
    vcpu->loaded_vm = VCPU_NO_VM;
}

void vcpu_keep_vmcs(struct call *c)
{
    call_forget(c, &c->local->vp);
}

void vcpu_clear_vmcs(struct call *c, struct vcpu *vcpu, unsigned vm)
{
    hw_vmclear(c->lp, vcpu_vmcs_hpa(vcpu, vm));
    vcpu->tdvps->vm_launched[vm] = false;
}

void vcpu_flush_translations(struct call *c, const struct td *td, struct vcpu *vcpu)
{
    track_flush_all(c, td);
    for (unsigned vm = 0; vm <= td_l2_vms(td); vm++) {
        vcpu->tdvps->l2_enter_guest_state_hpa[vm] = VCPU_NO_ADDRESS;
        vcpu->tdvps->l2_vapic_hpa[vm] = VCPU_NO_ADDRESS;
    }
}

uint8_t vcpu_ppr(struct call *c, const struct vcpu *vcpu, unsigned vm)
{
    const struct tdvps *tdvps = vcpu->tdvps;
    uint64_t page = vm == 0 ? tdvps->tdvps_page_pa[TDVPS_VAPIC] : tdvps->l2_vapic_hpa[vm];

    return *(const uint8_t *)hw_map_ro(c->lp, align_down(page, PAGE_BYTES) + APIC_PPR, 1);
}

static void set_detail(struct tdvps *tdvps, uint64_t field, unsigned vm, bool value)
{
    tdvps->vcpu_state_details =
        with_bits(tdvps->vcpu_state_details, field_set(0, field, BIT(vm)), value);
}

void vcpu_record_interrupts(struct call *c, struct vcpu *vcpu, unsigned vm)
{
    uint64_t status = vmcs_get(c, VMCS_GUEST_INTR_STATUS);

    set_detail(vcpu->tdvps, VCPU_VINTR_PENDING, vm,
               interrupt_outranks(field_get(status, INTR_STATUS_RVI), vcpu_ppr(c, vcpu, vm)));
    set_detail(vcpu->tdvps, VCPU_VINTR_IN_SERVICE, vm,
               field_get(status, INTR_STATUS_SVI) >= VCPU_FIRST_VECTOR);
}

void vcpu_update_l1_details(struct call *c, struct vcpu *vcpu)
{
    vcpu_record_interrupts(c, vcpu, 0);
    set_detail(vcpu->tdvps, VCPU_VNMI_PENDING, 0, vcpu->tdvps->pend_nmi);
}
