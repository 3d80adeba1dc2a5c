/* EPT violations of L1: whether the guest or the host has to deal with one. */
#include "module/mem/sept.h"
#include "module/vp/inject.h"
#include "module/vp/stepping.h"

#define EPT_QUAL_SHADOW_STACK BIT(13)
#define PF_ERROR_SHADOW_STACK BIT(6)

static tdx_status raise_ve(struct call *c, const struct vm_exit *exit, uint64_t gpa,
                           enum ve_category category)
{
    inject_ve(c, &(struct ve_cause){.reason = exit->reason,
                                    .category = category,
                                    .qualification = exit->qualification,
                                    .gpa = gpa,
                                    .gla = vmcs_get(c, VMCS_GUEST_LINEAR_ADDR)});
    return TDX_SUCCESS;
}

/* What a CPU with the TD's narrower physical addresses would have raised. */
static tdx_status raise_reserved_bit_pf(struct call *c, uint64_t qualification)
{
    uint64_t error = PF_ERROR_PRESENT | PF_ERROR_RESERVED;

    error = with_bits(error, PF_ERROR_WRITE, qualification & EPT_QUAL_WRITE);
    error = with_bits(error, PF_ERROR_FETCH, qualification & EPT_QUAL_FETCH);
    error = with_bits(error, PF_ERROR_SHADOW_STACK, qualification & EPT_QUAL_SHADOW_STACK);
    error = with_bits(error, PF_ERROR_USER, vmcs_cpl(c) == 3);
    return inject_pf(c, vmcs_get(c, VMCS_GUEST_LINEAR_ADDR), (uint32_t)error);
}

tdx_status l1_ept_violation(struct call *c, const struct vm_exit *exit)
{
    const struct td *td = c->td;
    uint64_t gpa = vmcs_get(c, VMCS_GUEST_PHYSICAL_ADDR);
    struct sept_entry entry;

    /* The IRET that unblocked NMIs will run again. */
    if (exit->qualification & EPT_QUAL_NMI_UNBLOCKED)
        vmcs_block_nmi(c, true);
    if (gpa_has_reserved_bits(td, gpa) && (exit->qualification & EPT_QUAL_LINEAR_VALID))
        return td->tdcs->config_flags & TD_CONFIG_MAXGPA_VIRT
                   ? raise_ve(c, exit, gpa, VE_RESERVED_GPA_BITS)
                   : raise_reserved_bit_pf(c, exit->qualification);
    if (gpa_is_shared(td, gpa))
        return vp_exit_for_gpa(c, exit, gpa, TDXSIM_EEQ_NONE);

    sept_walk(c, td, 0, gpa, SEPT_LEVEL_4K, &entry);
    bool pending = septe_is_acceptable(entry.value);
    if (pending && !(td->tdcs->td_ctls & TD_CTLS_PENDING_VE_DISABLE))
        return raise_ve(c, exit, gpa, VE_PENDING);

    zero_step_record(c, gpa);
    if (pending)
        return REFUSE(c, vp_exit_for_gpa(c, exit, gpa, TDXSIM_EEQ_PENDING),
                      "the guest touched GPA {x} without accepting it, and #VE is disabled", gpa);
    return vp_exit_for_gpa(c, exit, gpa, TDXSIM_EEQ_NONE);
}

static void resume_with_ve(struct call *c)
{
    if (vp_report_bus_lock(c) == TDX_SUCCESS)
        l1_resume(c);
}

tdx_status vp_raise_ept_ve(struct call *c, uint64_t gpa, uint64_t qualification,
                           enum ve_category category)
{
    inject_ve(c, &(struct ve_cause){.reason = EXIT_EPT_VIOLATION,
                                    .category = category,
                                    .qualification = qualification,
                                    .gpa = gpa});
    c->then = resume_with_ve;
    return CALL_DIVERTED;
}
