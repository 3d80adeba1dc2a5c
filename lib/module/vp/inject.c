/* Exceptions, #VE and NMI for the guest. */
#include "module/vp/inject.h"

#include "module/vp/exit.h"
#include "module/vp/vmcs.h"

#define INTR_EVENT (INTR_VALID | INTR_TYPE | INTR_VECTOR)

static uint32_t exception(enum x86_vector vector)
{
    return INTR_INFO(INTR_TYPE_EXCEPTION, vector);
}

/* As for any fault, RFLAGS.RF keeps an instruction breakpoint from firing again on return. */
static void raise_fault(struct call *c, uint64_t info)
{
    vmcs_put(c, VMCS_ENTRY_INTR_INFO, info);
    vmcs_put_bits(c, VMCS_GUEST_RFLAGS, RFLAGS_RF, true);
}

static void raise_fault_with_code(struct call *c, enum x86_vector vector, uint32_t error_code)
{
    bool protected_mode = vmcs_get(c, VMCS_GUEST_CR0) & CR0_PE;

    raise_fault(c, with_bits(exception(vector), INTR_HAS_ERROR_CODE, protected_mode));
    vmcs_put(c, VMCS_ENTRY_ERROR_CODE, error_code);
}

void inject_ud(struct call *c)
{
    raise_fault(c, exception(VECTOR_UD));
}

void inject_gp(struct call *c)
{
    if (vcpu_vm(c->vcpu) == 0 || !inject_again_in_l2(c))
        raise_fault_with_code(c, VECTOR_GP, 0);
}

tdx_status inject_pf(struct call *c, uint64_t linear, uint32_t error_code)
{
    uint64_t earlier = vmcs_get(c, VMCS_ENTRY_INTR_INFO) & INTR_EVENT;

    hw_set(c->lp, HW_CR2, linear);
    if (earlier == exception(VECTOR_DF))
        return REFUSE(c,
                      vp_exit(c, &(struct td_exit){.status = TDX_NON_RECOVERABLE_VCPU,
                                                   .reason = EXIT_TRIPLE_FAULT}),
                      "the guest took a #PF at {x} while a #DF was being delivered", linear);
    if (earlier == exception(VECTOR_PF) || earlier == exception(VECTOR_VE))
        raise_fault_with_code(c, VECTOR_DF, 0);
    else
        raise_fault_with_code(c, VECTOR_PF, error_code);
    return TDX_SUCCESS;
}

void inject_ve(struct call *c, const struct ve_cause *cause)
{
    struct tdvps *tdvps = c->vcpu->tdvps;

    if (tdvps->valid) {
        raise_fault_with_code(c, VECTOR_DF, 0);
        return;
    }
    tdvps->exit_reason = cause->reason;
    tdvps->ve_category = (uint8_t)cause->category;
    tdvps->exit_qualification = cause->qualification;
    tdvps->gpa = cause->gpa;
    tdvps->gla = cause->gla;
    tdvps->eptp_index = (uint16_t)vmcs_get(c, VMCS_EPTP_INDEX);
    tdvps->instruction_length = (uint32_t)vmcs_get(c, VMCS_EXIT_INSN_LENGTH);
    tdvps->instruction_information = (uint32_t)vmcs_get(c, VMCS_EXIT_INSN_INFO);
    tdvps->interruptibility_state = (uint32_t)vmcs_get(c, VMCS_GUEST_INTERRUPTIBILITY);
    tdvps->valid = VE_INFO_VALID;
    raise_fault(c, exception(VECTOR_VE));
}

/* An NMI waits for an uncollected #VE, because one in its handler would be a double fault. */
static bool nmi_is_due(const struct tdvps *tdvps)
{
    return tdvps->pend_nmi && !tdvps->valid;
}

void inject_await_nmi_window(struct call *c)
{
    if (nmi_is_due(c->vcpu->tdvps))
        vmcs_put_bits(c, VMCS_PROC_CONTROLS, PROC_NMI_WINDOW_EXITING, true);
}

void inject_pending_nmi(struct call *c)
{
    if (nmi_is_due(c->vcpu->tdvps)) {
        vmcs_put(c, VMCS_ENTRY_INTR_INFO, INTR_INFO(INTR_TYPE_NMI, VECTOR_NMI));
        c->vcpu->tdvps->pend_nmi = false;
    }
    vmcs_put_bits(c, VMCS_PROC_CONTROLS, PROC_NMI_WINDOW_EXITING, false);
}

void inject_again(struct call *c, uint32_t vectoring)
{
    vmcs_put(c, VMCS_ENTRY_INTR_INFO, vectoring & (INTR_EVENT | INTR_HAS_ERROR_CODE));
    if (vectoring & INTR_HAS_ERROR_CODE)
        vmcs_put(c, VMCS_ENTRY_ERROR_CODE, vmcs_get(c, VMCS_IDT_VECTORING_ERROR_CODE));
    vmcs_put(c, VMCS_ENTRY_INSN_LENGTH, vmcs_get(c, VMCS_EXIT_INSN_LENGTH));
}

bool inject_again_in_l2(struct call *c)
{
    uint32_t vectoring = (uint32_t)vmcs_get(c, VMCS_IDT_VECTORING_INFO);

    if (!(vectoring & INTR_VALID))
        return false;
    inject_again(c, vectoring);
    vmcs_put(c, VMCS_IDT_VECTORING_INFO, vectoring & ~INTR_VALID);
    return true;
}

bool inject_is_intercepted(struct call *c)
{
    uint64_t info = vmcs_get(c, VMCS_ENTRY_INTR_INFO);
    uint64_t vector = field_get(info, INTR_VECTOR);

    if (!(info & INTR_VALID) || field_get(info, INTR_TYPE) != INTR_TYPE_EXCEPTION ||
        !(vmcs_get(c, VMCS_EXCEPTION_BITMAP) & BIT(vector % 64)))
        return false;
    /* Intel's module filters on the error code of the last exit, not on that of the #PF. */
    return vector != VECTOR_PF ||
           (vmcs_get(c, VMCS_EXIT_ERROR_CODE) & vmcs_get(c, VMCS_PF_ERROR_MASK)) ==
               vmcs_get(c, VMCS_PF_ERROR_MATCH);
}
