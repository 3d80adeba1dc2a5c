/* The VMX instructions that manage VMCSs and translations, for the module and for the host. */
#include "cpu/vmx.h"

#include "cpu/address.h"
#include "cpu/clock.h"
#include "cpu/ept.h"
#include "cpu/insn.h"
#include "cpu/mca.h"
#include "cpu/msr.h"

enum tdxsim_result vmx_fail(struct lp *lp, enum vmx_insn_error error)
{
    if (!lp->vmcs)
        return TDXSIM_VMFAIL_INVALID;
    vmcs_set(lp->vmcs, VMCS_INSN_ERROR, error);
    return TDXSIM_VMFAIL_VALID;
}

uint32_t vmx_revision(const struct lp *lp)
{
    return field_get(msr_value(lp, MSR_VMX_BASIC), VMX_BASIC_REVISION);
}

enum tdxsim_result cpu_vmread(struct lp *lp, uint64_t field, uint64_t *value)
{
    if (lp->vmcs && vmcs_read(lp->vmcs, field, value))
        return TDXSIM_OK;
    return vmx_fail(lp, VMX_ERROR_NO_SUCH_FIELD);
}

enum tdxsim_result cpu_vmwrite(struct lp *lp, uint64_t field, uint64_t value)
{
    if (vmcs_is_exit_information(field) &&
        !(msr_value(lp, MSR_VMX_MISC) & VMX_MISC_VMWRITE_ANY_FIELD))
        return vmx_fail(lp, VMX_ERROR_READ_ONLY_FIELD);
    if (lp->vmcs && vmcs_write(lp->vmcs, field, value))
        return TDXSIM_OK;
    return vmx_fail(lp, VMX_ERROR_NO_SUCH_FIELD);
}

static bool may_hold_vmcs(const struct lp *lp, uint64_t hpa)
{
    const struct machine *machine = lp->machine;

    return address_is_physical(machine, hpa, PAGE_BYTES) &&
           (lp->state.mode != LP_HOST ||
            (address_is_shared(machine, hpa) && !address_in_seam_range(machine, hpa)));
}

static uint64_t *current_pointer(struct lp *lp)
{
    return lp->state.mode == LP_HOST ? &lp->state.host_vmcs_hpa : &lp->state.vmcs_hpa;
}

/* DEPARTURE: there is no VMCS cache. The fields are in memory at all times. */
enum tdxsim_result cpu_vmptrld(struct lp *lp, uint64_t hpa)
{
    struct vmcs *vmcs;

    if (hpa == lp->transfer_vmcs_hpa && lp->state.mode != LP_HOST) {
        vmx_load_transfer_vmcs(lp);
        return TDXSIM_OK;
    }
    if (unlikely(!may_hold_vmcs(lp, hpa)))
        return vmx_fail(lp, VMX_ERROR_VMPTRLD_ADDRESS);
    if (unlikely(hpa == lp->state.vmxon_hpa && lp->state.mode == LP_HOST))
        return vmx_fail(lp, VMX_ERROR_VMPTRLD_VMXON);
    vmcs = mktme_map_rw(&lp->port, hpa, sizeof(*vmcs));
    if (unlikely(!vmcs))
        return mca_consume(lp, false);
    if (unlikely(vmcs->revision != vmx_revision(lp)))
        return vmx_fail(lp, VMX_ERROR_VMPTRLD_REVISION);
    lp->vmcs = vmcs;
    *current_pointer(lp) = hpa;
    return TDXSIM_OK;
}

enum tdxsim_result cpu_vmclear(struct lp *lp, uint64_t hpa)
{
    struct vmcs *vmcs;

    if (!may_hold_vmcs(lp, hpa))
        return vmx_fail(lp, VMX_ERROR_VMCLEAR_ADDRESS);
    if (hpa == lp->state.vmxon_hpa && lp->state.mode == LP_HOST)
        return vmx_fail(lp, VMX_ERROR_VMCLEAR_VMXON);
    /*
     * VMCLEAR only writes back, so it does not consume poison: a TD whose VMCS was overwritten can
     * still be flushed and torn down.
     */
    vmcs = mktme_map_rw(&lp->port, hpa, offsetof(struct vmcs, slots));
    if (vmcs)
        vmcs->launched = false;
    else if (lp->port.fault.result != MKTME_POISON)
        return mca_consume(lp, false);
    if (hpa == *current_pointer(lp)) {
        lp->vmcs = NULL;
        *current_pointer(lp) = VMCS_NONE;
    }
    clock_publish(lp);
    return TDXSIM_OK;
}

enum tdxsim_result cpu_invept(struct lp *lp, uint64_t type, uint64_t eptp)
{
    if (type == INVEPT_ALL_CONTEXTS)
        tlb_drop(lp);
    else if (type == INVEPT_SINGLE_CONTEXT && ept_pointer_is_valid(lp, eptp))
        tlb_drop_context(lp, eptp);
    else
        return vmx_fail(lp, VMX_ERROR_INVALIDATION_OPERAND);
    return TDXSIM_OK;
}

/* The TLB holds only guest-physical mappings, which INVVPID leaves alone. */
enum tdxsim_result cpu_invvpid(struct lp *lp, uint64_t type, uint64_t vpid, uint64_t linear)
{
    if (type > INVVPID_KEEP_GLOBALS || vpid > UINT16_MAX ||
        (vpid == 0 && type != INVVPID_ALL_CONTEXTS) ||
        (type == INVVPID_ADDRESS && !address_is_canonical(lp->machine, linear)))
        return vmx_fail(lp, VMX_ERROR_INVALIDATION_OPERAND);
    return TDXSIM_OK;
}
