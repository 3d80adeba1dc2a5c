/* The defence against a host that makes one instruction fault again and again. */
#include "module/mem/guest_access.h"
#include "module/mem/sept.h"
#include "module/vp/inject.h"
#include "module/vp/stepping.h"

#define FAULTS_TOLERATED 6

static unsigned missed_count(const struct tdvps *tdvps)
{
    return (unsigned)min_u64(tdvps->last_epf_gpa_list_idx, VCPU_EPF_LIST_SIZE);
}

void zero_step_record(struct call *c, uint64_t gpa)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    unsigned count = missed_count(tdvps);

    if (tdvps->possibly_epf_stepping < FAULTS_TOLERATED) {
        tdvps->possibly_epf_stepping++;
        return;
    }
    for (unsigned i = 0; i < count; i++)
        if (tdvps->last_epf_gpa_list[i] == gpa)
            return;
    if (count < VCPU_EPF_LIST_SIZE)
        tdvps->last_epf_gpa_list[tdvps->last_epf_gpa_list_idx++] = gpa;
}

/* Whether an access would come back to the host, rather than succeed or raise a #VE. */
static bool would_exit(struct call *c, uint64_t gpa)
{
    struct gpa_translation walk;

    if (gpa_translate_private(c, c->td, gpa, SEPTE_PRESENT, &walk) != GPA_VIOLATION)
        return false;
    return !septe_is_acceptable(walk.entry) || (c->td->tdcs->td_ctls & TD_CTLS_PENDING_VE_DISABLE);
}

tdx_status zero_step_check(struct call *c, enum zero_step_verdict *verdict, uint64_t *gpa)
{
    const struct tdvps *tdvps = c->vcpu->tdvps;
    unsigned count = missed_count(tdvps);

    *verdict = ZERO_STEP_ENTER;
    if (likely(count == 0))
        return TDX_SUCCESS;
    if (sept_lock_tree(c, c->td, LOCK_SHARED) != TDX_SUCCESS)
        return REFUSE(c, TDX_OPERAND_BUSY | OPERAND_SEPT_TREE,
                      "after {d} faults at one instruction TDH.VP.ENTER takes the Secure EPT lock, "
                      "and another call has it",
                      FAULTS_TOLERATED);

    for (unsigned i = 0; i < count; i++) {
        if (would_exit(c, tdvps->last_epf_gpa_list[i])) {
            *gpa = tdvps->last_epf_gpa_list[i];
            *verdict = ZERO_STEP_REFUSE;
            return TDX_SUCCESS;
        }
    }
    if (c->td->tdcs->notify_enables & TD_NOTIFY_EPT_FAULTS)
        *verdict = ZERO_STEP_NOTIFY;
    return TDX_SUCCESS;
}

void zero_step_notify(struct call *c, const struct vm_exit *exit, uint64_t gpa)
{
    bool in_nmi_handler = (vmcs_get(c, VMCS_GUEST_INTERRUPTIBILITY) & BLOCKING_BY_NMI) ||
                          (exit->qualification & EPT_QUAL_NMI_UNBLOCKED);

    if (in_nmi_handler || (vmcs_get(c, VMCS_IDT_VECTORING_INFO) & INTR_VALID) ||
        c->vcpu->tdvps->valid)
        return;
    inject_ve(c, &(struct ve_cause){.reason = exit->reason,
                                    .category = VE_ARCH,
                                    .qualification = exit->qualification,
                                    .gpa = gpa});
}
