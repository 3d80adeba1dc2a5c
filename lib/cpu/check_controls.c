/* The VM-entry checks on control fields, which end in VMfailValid. */
#include "cpu/address.h"
#include "cpu/ept.h"
#include "cpu/msr.h"
#include "cpu/vmx.h"

#define FAILED(what) ("VM entry failed on its controls: " what)

#define POSTED_DESCRIPTOR_ALIGNMENT 64
#define MAX_INSN_LENGTH             15
#define LAST_EXCEPTION              31
#define PROC2_NEED_TPR_SHADOW                                                                      \
    (PROC2_VIRTUAL_X2APIC | PROC2_APIC_REGISTER_VIRT | PROC2_VIRTUAL_INTR_DELIVERY)

/* The lower half of a capability MSR has the bits that must be 1, the upper those that may be. */
static bool is_allowed(const struct lp *lp, uint64_t controls, uint32_t msr)
{
    uint64_t capability = msr_value(lp, msr);

    return (uint32_t)(capability & ~controls) == 0 && (controls & ~(capability >> 32)) == 0;
}

static bool all_are_allowed(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;

    return is_allowed(lp, vmcs_get(vmcs, VMCS_PIN_CONTROLS), MSR_VMX_TRUE_PINBASED_CTLS) &&
           is_allowed(lp, vmcs_get(vmcs, VMCS_PROC_CONTROLS), MSR_VMX_TRUE_PROCBASED_CTLS) &&
           is_allowed(lp, vmcs_get(vmcs, VMCS_EXIT_CONTROLS), MSR_VMX_TRUE_EXIT_CTLS) &&
           is_allowed(lp, vmcs_get(vmcs, VMCS_ENTRY_CONTROLS), MSR_VMX_TRUE_ENTRY_CTLS) &&
           is_allowed(lp, vmcs_proc2(vmcs), MSR_VMX_PROCBASED_CTLS2) &&
           !(vmcs_proc3(vmcs) & ~msr_value(lp, MSR_VMX_PROCBASED_CTLS3));
}

static bool names_page(const struct lp *lp, uint32_t field)
{
    return address_is_physical(lp->machine, vmcs_get(lp->vmcs, field), PAGE_BYTES);
}

static const char *check_addresses(const struct lp *lp)
{
    uint64_t proc = vmcs_get(lp->vmcs, VMCS_PROC_CONTROLS);
    uint64_t proc2 = vmcs_proc2(lp->vmcs);

    if ((proc & PROC_IO_BITMAPS) &&
        !(names_page(lp, VMCS_IO_BITMAP_A) && names_page(lp, VMCS_IO_BITMAP_B)))
        return FAILED("the address of an I/O bitmap is bad");
    if ((proc & PROC_MSR_BITMAPS) && !names_page(lp, VMCS_MSR_BITMAP))
        return FAILED("the address of the MSR bitmap is bad");
    if ((proc & PROC_TPR_SHADOW) && !names_page(lp, VMCS_VIRTUAL_APIC_ADDR))
        return FAILED("the address of the virtual-APIC page is bad");
    if ((proc2 & PROC2_EPT_VIOLATION_VE) && !names_page(lp, VMCS_VE_INFO_ADDR))
        return FAILED("the address of the #VE information area is bad");
    if ((proc2 & PROC2_PML) && !names_page(lp, VMCS_PML_ADDR))
        return FAILED("the address of the page-modification log is bad");
    if (!(proc2 & PROC2_EPT) || !ept_pointer_is_valid(lp, vmcs_get(lp->vmcs, VMCS_EPTP)))
        return FAILED("SEAM guests need EPT and a valid EPTP");
    return NULL;
}

static const char *check_interrupt_controls(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t pin = vmcs_get(vmcs, VMCS_PIN_CONTROLS);
    uint64_t proc = vmcs_get(vmcs, VMCS_PROC_CONTROLS);
    uint64_t proc2 = vmcs_proc2(vmcs);
    bool delivery = proc2 & PROC2_VIRTUAL_INTR_DELIVERY;

    if ((pin & PIN_VIRTUAL_NMIS) && !(pin & PIN_NMI_EXITING))
        return FAILED("virtual NMIs need NMI exiting");
    if ((proc & PROC_NMI_WINDOW_EXITING) && !(pin & PIN_VIRTUAL_NMIS))
        return FAILED("NMI-window exiting needs virtual NMIs");
    if ((proc2 & PROC2_NEED_TPR_SHADOW) && !(proc & PROC_TPR_SHADOW))
        return FAILED("APIC virtualisation needs the TPR shadow");
    if ((proc & PROC_TPR_SHADOW) && !delivery && vmcs_get(vmcs, VMCS_TPR_THRESHOLD) >> 4)
        return FAILED("the TPR threshold is above 15");
    if ((proc2 & PROC2_VIRTUAL_X2APIC) && (proc2 & PROC2_VIRTUAL_APIC_ACCESSES))
        return FAILED("x2APIC mode and APIC accesses cannot both be virtualised");
    if (delivery && !(pin & PIN_EXTERNAL_INTR_EXITING))
        return FAILED("virtual-interrupt delivery needs external-interrupt exiting");
    if (!(pin & PIN_POSTED_INTERRUPTS))
        return NULL;
    if (!delivery || !(vmcs_get(vmcs, VMCS_EXIT_CONTROLS) & EXIT_CTL_ACK_INTERRUPT))
        return FAILED("posted interrupts need virtual-interrupt delivery and acknowledgement");
    if (vmcs_get(vmcs, VMCS_POSTED_INTR_VECTOR) > UINT8_MAX ||
        !address_is_physical(lp->machine, vmcs_get(vmcs, VMCS_POSTED_INTR_DESC_ADDR),
                             POSTED_DESCRIPTOR_ALIGNMENT))
        return FAILED("the posted-interrupt vector or descriptor address is bad");
    return NULL;
}

/* DEPARTURE: the host-state area is not checked, since the built-in module has none. */
const char *vmx_check_controls(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t proc2 = vmcs_proc2(vmcs);
    const char *fault;

    if (!all_are_allowed(lp))
        return FAILED("a control has a setting that the capability MSRs do not allow");
    if (vmcs_get(vmcs, VMCS_CR3_TARGET_COUNT) >
        field_get(msr_value(lp, MSR_VMX_MISC), VMX_MISC_CR3_TARGETS))
        return FAILED("there are too many CR3 targets");
    if ((proc2 & PROC2_VPID) && vmcs_get(vmcs, VMCS_VPID) == 0)
        return FAILED("the VPID is 0");
    if ((proc2 & PROC2_TSC_SCALING) && vmcs_get(vmcs, VMCS_TSC_MULTIPLIER) == 0)
        return FAILED("the TSC multiplier is 0");
    if ((vmcs_get(vmcs, VMCS_EXIT_CONTROLS) & EXIT_CTL_SAVE_PREEMPTION_TIMER) &&
        !(vmcs_get(vmcs, VMCS_PIN_CONTROLS) & PIN_PREEMPTION_TIMER))
        return FAILED("the preemption timer is to be saved, but is not active");
    if (vmcs_get(vmcs, VMCS_ENTRY_CONTROLS) & (ENTRY_CTL_TO_SMM | ENTRY_CTL_END_DUAL_MONITOR))
        return FAILED("an entry to SMM is asked for");
    fault = check_addresses(lp);
    return fault ? fault : check_interrupt_controls(lp);
}

static const char *check_injected_error_code(const struct lp *lp, uint64_t event)
{
    bool may_have = field_get(event, INTR_TYPE) == INTR_TYPE_EXCEPTION &&
                    (vmcs_get(lp->vmcs, VMCS_GUEST_CR0) & CR0_PE);
    bool should_have = may_have && vmx_vector_has_error_code(field_get(event, INTR_VECTOR));
    bool free_choice = may_have && (msr_value(lp, MSR_VMX_BASIC) & VMX_BASIC_ANY_ERROR_CODE);
    bool has = event & INTR_HAS_ERROR_CODE;

    if (has != should_have && !free_choice)
        return FAILED("the injected event has an error code that it should not, or lacks one");
    if (has && vmcs_get(lp->vmcs, VMCS_ENTRY_ERROR_CODE) > UINT16_MAX)
        return FAILED("the injected error code has more than 16 bits");
    return NULL;
}

const char *vmx_check_injection(const struct lp *lp)
{
    uint64_t event = vmcs_get(lp->vmcs, VMCS_ENTRY_INTR_INFO);
    uint64_t length = vmcs_get(lp->vmcs, VMCS_ENTRY_INSN_LENGTH);
    unsigned vector = field_get(event, INTR_VECTOR);
    bool fits;

    switch (field_get(event, INTR_TYPE)) {
    case INTR_TYPE_EXTERNAL:
        fits = true;
        break;
    case INTR_TYPE_NMI:
        fits = vector == VECTOR_NMI;
        break;
    case INTR_TYPE_EXCEPTION:
        fits = vector <= LAST_EXCEPTION;
        break;
    case INTR_TYPE_SOFTWARE:
    case INTR_TYPE_INT1:
    case INTR_TYPE_SOFTWARE_EXCEPTION:
        fits = length <= MAX_INSN_LENGTH &&
               (length || (msr_value(lp, MSR_VMX_MISC) & VMX_MISC_ZERO_LENGTH_INJECTION));
        break;
    case INTR_TYPE_OTHER:
        fits = vector == 0;
        break;
    default:
        fits = false;
    }
    if (!fits || (event & BITS(30, 12)))
        return FAILED("the injected event has a bad type, vector, length or reserved bit");
    return check_injected_error_code(lp, event);
}
