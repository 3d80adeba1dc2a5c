/* The host's VMX instructions. They act on its own current VMCS, never on SEAM's. */
#include "cpu/address.h"
#include "cpu/host.h"
#include "cpu/mca.h"
#include "cpu/vmx.h"

/* On TDXSIM_OK, `lp->vmcs` is the host's current VMCS or NULL, and lp_finish() is due. */
static enum tdxsim_result begin(struct lp *lp)
{
    enum tdxsim_result result = host_check_kernel(lp);

    if (result >= TDXSIM_OK && !lp->state.vmx_on)
        return lp_explain(lp, TDXSIM_UD, "the LP is not in VMX operation", 0, 0);
    if (result != TDXSIM_OK || lp->state.host_vmcs_hpa == VMCS_NONE)
        return result;
    lp->vmcs = mktme_map_rw(&lp->port, lp->state.host_vmcs_hpa, sizeof(*lp->vmcs));
    return lp->vmcs ? TDXSIM_OK : mca_consume(lp, false);
}

static enum tdxsim_result finish_access(struct lp *lp, enum tdxsim_result result)
{
    if (result == TDXSIM_VMFAIL_INVALID)
        lp_explain(lp, result,
                   "there is no current VMCS: VMPTRLD is due after VMXON, VMCLEAR and any call to "
                   "P-SEAMLDR",
                   0, 0);
    return lp_finish(lp, result);
}

enum tdxsim_result host_vmxon(struct lp *lp, uint64_t hpa)
{
    enum tdxsim_result result = lp->state.vmx_on ? begin(lp) : host_check_kernel(lp);
    uint32_t revision;

    if (result != TDXSIM_OK)
        return result;
    if (lp->state.vmx_on)
        return lp_finish(lp, vmx_fail(lp, VMX_ERROR_VMXON_IN_ROOT));
    if (!is_aligned(hpa, PAGE_BYTES) || !address_is_shared(lp->machine, hpa))
        return lp_explain(lp, TDXSIM_VMFAIL_INVALID, "{x} is not the address of a page", hpa, 0);
    result = host_load(lp, hpa, &revision, sizeof(revision));
    if (result != TDXSIM_OK)
        return result;
    if (revision != vmx_revision(lp))
        return lp_explain(lp, TDXSIM_VMFAIL_INVALID,
                          "the VMXON region starts with {x}, not the VMCS revision {x}", revision,
                          vmx_revision(lp));
    lp->state.vmx_on = true;
    lp->state.vmxon_hpa = hpa;
    return TDXSIM_OK;
}

enum tdxsim_result host_vmxoff(struct lp *lp)
{
    enum tdxsim_result result = begin(lp);

    if (result != TDXSIM_OK)
        return result;
    lp->state.vmx_on = false;
    lp->state.host_vmcs_hpa = VMCS_NONE;
    return lp_finish(lp, TDXSIM_OK);
}

enum tdxsim_result host_vmptrld(struct lp *lp, uint64_t hpa)
{
    enum tdxsim_result result = begin(lp);

    return result == TDXSIM_OK ? lp_finish(lp, cpu_vmptrld(lp, hpa)) : result;
}

enum tdxsim_result host_vmptrst(struct lp *lp, uint64_t *hpa)
{
    enum tdxsim_result result = begin(lp);

    if (result != TDXSIM_OK)
        return result;
    *hpa = lp->state.host_vmcs_hpa;
    return lp_finish(lp, TDXSIM_OK);
}

enum tdxsim_result host_vmclear(struct lp *lp, uint64_t hpa)
{
    enum tdxsim_result result = begin(lp);

    return result == TDXSIM_OK ? lp_finish(lp, cpu_vmclear(lp, hpa)) : result;
}

enum tdxsim_result host_vmread(struct lp *lp, uint64_t field, uint64_t *value)
{
    enum tdxsim_result result = begin(lp);

    return result == TDXSIM_OK ? finish_access(lp, cpu_vmread(lp, field, value)) : result;
}

enum tdxsim_result host_vmwrite(struct lp *lp, uint64_t field, uint64_t value)
{
    enum tdxsim_result result = begin(lp);

    return result == TDXSIM_OK ? finish_access(lp, cpu_vmwrite(lp, field, value)) : result;
}

enum tdxsim_result host_invept(struct lp *lp, uint64_t type, uint64_t eptp)
{
    enum tdxsim_result result = begin(lp);

    return result == TDXSIM_OK ? lp_finish(lp, cpu_invept(lp, type, eptp)) : result;
}
