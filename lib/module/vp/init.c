/* TDH.VP.INIT: a VCPU gets its index and its reset state. */
#include "abi/leaves.h"
#include "module/td.h"
#include "module/virt/exits.h"
#include "module/vp/switch.h"
#include "module/vp/vcpu.h"
#include "module/vp/vmcs.h"

static tdx_status record_x2apic_id(struct call *c, const struct td *td, uint32_t index)
{
    struct tdcs_tables *tables = td_tables(c, td);
    uint64_t id = c->in.r8;

    if (id > UINT32_MAX)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8, "x2APIC ID {x} has more than 32 bits",
                      id);
    for (uint32_t other = 0; other < index; other++)
        if (tables->x2apic_ids[other] == id)
            return REFUSE(c, TDX_X2APIC_ID_NOT_UNIQUE | id, "VCPU {d} already has x2APIC ID {x}",
                          other, id);
    tables->x2apic_ids[index] = (uint32_t)id;
    return TDX_SUCCESS;
}

static tdx_status take_index(struct call *c, struct td *td, struct vcpu *vcpu, uint32_t index)
{
    if (index >= min_u64(td->tdcs->max_vcpus, TD_MAX_VCPUS))
        return REFUSE(c, TDX_MAX_VCPUS_EXCEEDED, "TD_PARAMS.MAX_VCPUS allows only {d}",
                      td->tdcs->max_vcpus);
    vcpu->tdvps->vcpu_index = index;
    if (c->version > 0)
        return record_x2apic_id(c, td, index);

    /* One VCPU without an x2APIC ID leaves the whole TD without a topology. */
    td->tdcs->topology_enum_configured = false;
    td->tdcs->ve_reduction_valid = false;
    return TDX_SUCCESS;
}

static void reset_registers(struct call *c, const struct td *td, struct vcpu *vcpu)
{
    struct tdvps *tdvps = vcpu->tdvps;
    uint64_t *xcomp_bv = vcpu_map(c, vcpu, TDVPS_XBUFF, XSAVE_XCOMP_BV, sizeof(*xcomp_bv));

    tdvps->rbx = vp_gpa_width(td);
    tdvps->rcx = c->in.rdx;
    tdvps->r8 = c->in.rdx;
    tdvps->rdx = virt_reset_rdx(c);
    tdvps->rsi = tdvps->vcpu_index;
    tdvps->xcr0 = XCR0_X87;
    tdvps->dr6 = DR6_RESET;
    tdvps->ia32_fmask = FMASK_RESET;
    if (td->tdcs->xfam & XCR0_LBR)
        tdvps->ia32_lbr_depth = c->global->caps.max_lbr_depth;
    *xcomp_bv = XCOMP_BV_COMPACTED;
}

tdx_status tdh_vp_init(struct call *c)
{
    struct td td;
    struct vcpu vcpu;

    TRY(vp_check_tsc_adjust(c));
    if (c->version > 1)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "TDH.VP.INIT has no version {d}",
                      c->version);
    /* Version 1 compares x2APIC IDs, so it must be alone with the TD. */
    TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE,
                  c->version > 0 ? LOCK_EXCLUSIVE : LOCK_SHARED, &td, &vcpu));
    TRY(td_check_state(c, &td, LOCK_SHARED));
    TRY(vcpu_open(c, &td, &vcpu));
    if (vcpu.tdvps->vcpu_state != VCPU_UNINITIALIZED)
        return REFUSE(c, TDX_VCPU_STATE_INCORRECT | vcpu.tdvps->vcpu_state,
                      "the VCPU is already initialised");

    tdx_status status = take_index(c, &td, &vcpu, atomic_fetch_add(&td.tdcs->num_vcpus, 1));
    if (status != TDX_SUCCESS) {
        atomic_fetch_sub(&td.tdcs->num_vcpus, 1);
        return status;
    }

    reset_registers(c, &td, &vcpu);
    vcpu.tdvps->last_exit_tsc = hw_rdtsc(c->lp);
    vcpu.tdvps->last_td_exit = LAST_EXIT_FAULT;
    vcpu.tdvps->vcpu_state = VCPU_READY;
    vcpu_init_state(c, &td, &vcpu, false);
    return TDX_SUCCESS;
}
