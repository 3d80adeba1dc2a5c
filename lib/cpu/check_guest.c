/* The VM-entry checks on guest state, which end in a VM exit with reason 33. */
#include "cpu/address.h"
#include "cpu/msr.h"
#include "cpu/vmx.h"

#define FAILED(what) ("VM entry failed on guest state: " what)

#define SELECTOR_RPL           BITS(1, 0)
#define SELECTOR_LOCAL         BIT(2)
#define AR_RESERVED            (BITS(31, 17) | BITS(11, 8))
#define AR_VIRTUAL_8086        0xF3
#define TYPE_ACCESSED          BIT(0)
#define TYPE_READ_WRITE        BIT(1)
#define TYPE_CONFORMING        BIT(2)
#define TYPE_CODE              BIT(3)
#define TYPE_DATA              (TYPE_READ_WRITE | TYPE_ACCESSED)
#define TYPE_LDT               2
#define TYPE_BUSY_TSS_16       3
#define TYPE_BUSY_TSS          11
#define PDPTE_PRESENT          BIT(0)
#define PDPTE_RESERVED         (BITS(8, 5) | BITS(2, 1))
#define PENDING_DEBUG_RESERVED (BITS(63, 17) | BIT(15) | BIT(13) | BITS(10, 4))

/* In the order of their VMCS fields. */
enum segment_name {
    ES,
    CS,
    SS,
    DS,
    FS,
    GS,
    LDTR,
    TR
};

struct segment {
    uint64_t selector, base, limit, rights;
    unsigned type, dpl;
    bool usable;
};

static struct segment segment_of(const struct vmcs *vmcs, enum segment_name name)
{
    uint64_t rights = vmcs_get(vmcs, VMCS_GUEST_ES_AR + 2 * name);

    return (struct segment){
        .selector = vmcs_get(vmcs, VMCS_GUEST_ES_SELECTOR + 2 * name),
        .base = vmcs_get(vmcs, VMCS_GUEST_ES_BASE + 2 * name),
        .limit = vmcs_get(vmcs, VMCS_GUEST_ES_LIMIT + 2 * name),
        .rights = rights,
        .type = field_get(rights, AR_TYPE),
        .dpl = field_get(rights, AR_DPL),
        .usable = !(rights & AR_UNUSABLE),
    };
}

static bool is_unrestricted(const struct vmcs *vmcs)
{
    return vmcs_proc2(vmcs) & PROC2_UNRESTRICTED_GUEST;
}

static bool is_ia32e(const struct vmcs *vmcs)
{
    return vmcs_get(vmcs, VMCS_ENTRY_CONTROLS) & ENTRY_CTL_IA32E_GUEST;
}

static bool is_well_formed(struct segment segment, bool code_or_data)
{
    bool limit_fits = segment.rights & AR_GRANULARITY ? (~segment.limit & BITS(11, 0)) == 0
                                                      : segment.limit >> 20 == 0;

    return limit_fits && (segment.rights & AR_PRESENT) && !(segment.rights & AR_RESERVED) &&
           ((segment.rights & AR_CODE_OR_DATA) != 0) == code_or_data;
}

static bool code_segment_is_valid(const struct vmcs *vmcs)
{
    struct segment cs = segment_of(vmcs, CS);
    unsigned cpl = vmx_guest_cpl(vmcs);

    if (!is_well_formed(cs, true) || cs.base >> 32 ||
        (vmx_guest_is_64bit(vmcs) && (cs.rights & AR_DEFAULT_BIG)))
        return false;
    if (cs.type == TYPE_DATA)
        return is_unrestricted(vmcs) && cs.dpl == 0 && cpl == 0;
    return (cs.type & TYPE_CODE) && (cs.type & TYPE_ACCESSED) &&
           (cs.type & TYPE_CONFORMING ? cs.dpl <= cpl : cs.dpl == cpl);
}

static bool stack_segment_is_valid(const struct vmcs *vmcs)
{
    struct segment ss = segment_of(vmcs, SS);
    unsigned rpl = ss.selector & SELECTOR_RPL;

    if (!is_unrestricted(vmcs) &&
        (ss.dpl != rpl || rpl != (vmcs_get(vmcs, VMCS_GUEST_CS_SELECTOR) & SELECTOR_RPL)))
        return false;
    if (ss.dpl != 0 && !(vmcs_get(vmcs, VMCS_GUEST_CR0) & CR0_PE))
        return false;
    return !ss.usable || (is_well_formed(ss, true) && ss.base >> 32 == 0 &&
                          (ss.type & ~TYPE_CONFORMING) == TYPE_DATA);
}

static bool data_segment_is_valid(const struct lp *lp, enum segment_name name)
{
    struct segment segment = segment_of(lp->vmcs, name);
    bool conforming = (segment.type & TYPE_CODE) && (segment.type & TYPE_CONFORMING);

    if (name >= FS ? !address_is_canonical(lp->machine, segment.base)
                   : segment.usable && segment.base >> 32)
        return false;
    return !segment.usable || (is_well_formed(segment, true) && (segment.type & TYPE_ACCESSED) &&
                               (!(segment.type & TYPE_CODE) || (segment.type & TYPE_READ_WRITE)) &&
                               (is_unrestricted(lp->vmcs) || conforming ||
                                segment.dpl >= (segment.selector & SELECTOR_RPL)));
}

static bool system_segment_is_valid(const struct lp *lp, struct segment segment)
{
    return segment.usable && is_well_formed(segment, false) &&
           !(segment.selector & SELECTOR_LOCAL) && address_is_canonical(lp->machine, segment.base);
}

static const char *check_virtual_8086(const struct vmcs *vmcs)
{
    if (is_ia32e(vmcs) || !(vmcs_get(vmcs, VMCS_GUEST_CR0) & CR0_PE))
        return FAILED("RFLAGS.VM is set outside legacy protected mode");
    for (enum segment_name name = ES; name <= GS; name++) {
        struct segment segment = segment_of(vmcs, name);

        if (segment.base != segment.selector << 4 || segment.limit != UINT16_MAX ||
            segment.rights != AR_VIRTUAL_8086)
            return FAILED("a segment does not fit virtual-8086 mode");
    }
    return NULL;
}

static const char *check_segments(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    struct segment tr = segment_of(vmcs, TR);
    struct segment ldtr = segment_of(vmcs, LDTR);

    if (!system_segment_is_valid(lp, tr) ||
        !(tr.type == TYPE_BUSY_TSS || (tr.type == TYPE_BUSY_TSS_16 && !is_ia32e(vmcs))))
        return FAILED("TR is not valid");
    if (ldtr.usable && !(system_segment_is_valid(lp, ldtr) && ldtr.type == TYPE_LDT))
        return FAILED("LDTR is not valid");
    if (!address_is_canonical(lp->machine, vmcs_get(vmcs, VMCS_GUEST_GDTR_BASE)) ||
        !address_is_canonical(lp->machine, vmcs_get(vmcs, VMCS_GUEST_IDTR_BASE)) ||
        (vmcs_get(vmcs, VMCS_GUEST_GDTR_LIMIT) | vmcs_get(vmcs, VMCS_GUEST_IDTR_LIMIT)) >> 16)
        return FAILED("GDTR or IDTR is not valid");
    if (vmcs_get(vmcs, VMCS_GUEST_RFLAGS) & RFLAGS_VM)
        return check_virtual_8086(vmcs);
    if (!code_segment_is_valid(vmcs))
        return FAILED("CS is not valid");
    if (!stack_segment_is_valid(vmcs))
        return FAILED("SS is not valid");
    if (!data_segment_is_valid(lp, DS) || !data_segment_is_valid(lp, ES) ||
        !data_segment_is_valid(lp, FS) || !data_segment_is_valid(lp, GS))
        return FAILED("DS, ES, FS or GS is not valid");
    return NULL;
}

bool vmx_cr0_is_valid(const struct lp *lp, uint64_t cr0)
{
    uint64_t free = CR0_NW | CR0_CD | (is_unrestricted(lp->vmcs) ? CR0_PE | CR0_PG : 0);
    uint64_t wrong =
        (msr_value(lp, MSR_VMX_CR0_FIXED0) & ~cr0) | (~msr_value(lp, MSR_VMX_CR0_FIXED1) & cr0);

    return !(wrong & ~free) && (!(cr0 & CR0_PG) || (cr0 & CR0_PE));
}

bool vmx_cr4_is_valid(const struct lp *lp, uint64_t cr4)
{
    return !(msr_value(lp, MSR_VMX_CR4_FIXED0) & ~cr4) &&
           !(~msr_value(lp, MSR_VMX_CR4_FIXED1) & cr4);
}

static bool pdptes_are_valid(const struct lp *lp)
{
    for (uint32_t field = VMCS_GUEST_PDPTE0; field <= VMCS_GUEST_PDPTE3; field += 2) {
        uint64_t entry = vmcs_get(lp->vmcs, field);

        if ((entry & PDPTE_PRESENT) &&
            ((entry & PDPTE_RESERVED) || entry >> lp->machine->address_bits))
            return false;
    }
    return true;
}

static const char *check_control_registers(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t cr0 = vmcs_get(vmcs, VMCS_GUEST_CR0);
    uint64_t cr4 = vmcs_get(vmcs, VMCS_GUEST_CR4);
    bool pae_paging = (cr0 & CR0_PG) && (cr4 & CR4_PAE);

    if (!vmx_cr0_is_valid(lp, cr0))
        return FAILED("CR0 has a setting that VMX operation does not allow");
    if (!vmx_cr4_is_valid(lp, cr4))
        return FAILED("CR4 has a setting that VMX operation does not allow");
    if ((cr4 & CR4_CET) && !(cr0 & CR0_WP))
        return FAILED("CR4.CET is set without CR0.WP");
    if (is_ia32e(vmcs) ? !pae_paging : (cr4 & CR4_PCIDE) != 0)
        return FAILED("CR0.PG, CR4.PAE or CR4.PCIDE does not fit the IA-32e mode control");
    if (vmcs_get(vmcs, VMCS_GUEST_CR3) >> lp->machine->address_bits)
        return FAILED("CR3 has reserved bits set");
    if (pae_paging && !is_ia32e(vmcs) && !pdptes_are_valid(lp))
        return FAILED("a PDPTE has reserved bits set");
    return NULL;
}

static const char *check_msrs(const struct lp *lp)
{
    static const struct {
        uint64_t control; /* 0 for one that is always loaded */
        uint32_t field, msr;
        const char *fault;
    } loaded[] = {
        {ENTRY_CTL_LOAD_DEBUG, VMCS_GUEST_DEBUGCTL, MSR_DEBUGCTL, FAILED("bad IA32_DEBUGCTL")},
        {0, VMCS_GUEST_SYSENTER_ESP, MSR_SYSENTER_ESP, FAILED("bad IA32_SYSENTER_ESP")},
        {0, VMCS_GUEST_SYSENTER_EIP, MSR_SYSENTER_EIP, FAILED("bad IA32_SYSENTER_EIP")},
        {ENTRY_CTL_LOAD_CET, VMCS_GUEST_S_CET, MSR_S_CET, FAILED("bad IA32_S_CET")},
        {ENTRY_CTL_LOAD_CET, VMCS_GUEST_SSP_TABLE, MSR_INTERRUPT_SSP_TABLE,
         FAILED("bad IA32_INTERRUPT_SSP_TABLE_ADDR")},
        {ENTRY_CTL_LOAD_PERF_GLOBAL_CTRL, VMCS_GUEST_PERF_GLOBAL_CTRL, MSR_PERF_GLOBAL_CTRL,
         FAILED("bad IA32_PERF_GLOBAL_CTRL")},
        {ENTRY_CTL_LOAD_PAT, VMCS_GUEST_PAT, MSR_PAT, FAILED("bad IA32_PAT")},
        {ENTRY_CTL_LOAD_EFER, VMCS_GUEST_EFER, MSR_EFER, FAILED("bad IA32_EFER")},
        {ENTRY_CTL_LOAD_LBR_CTL, VMCS_GUEST_LBR_CTL, MSR_LBR_CTL, FAILED("bad IA32_LBR_CTL")},
        {ENTRY_CTL_LOAD_PKRS, VMCS_GUEST_PKRS, MSR_PKRS, FAILED("bad IA32_PKRS")},
    };
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t controls = vmcs_get(vmcs, VMCS_ENTRY_CONTROLS);
    uint64_t efer = vmcs_get(vmcs, VMCS_GUEST_EFER);
    uint64_t ssp = vmcs_get(vmcs, VMCS_GUEST_SSP);
    bool active = efer & EFER_LMA;

    for (size_t i = 0; i < COUNT_OF(loaded); i++) {
        if ((controls & loaded[i].control) == loaded[i].control &&
            !msr_accepts(lp->machine, loaded[i].msr, vmcs_get(vmcs, loaded[i].field)))
            return loaded[i].fault;
    }
    if ((controls & ENTRY_CTL_LOAD_EFER) &&
        (active != is_ia32e(vmcs) ||
         ((vmcs_get(vmcs, VMCS_GUEST_CR0) & CR0_PG) && active != ((efer & EFER_LME) != 0))))
        return FAILED("IA32_EFER.LMA or LME does not fit the IA-32e mode control");
    if ((controls & ENTRY_CTL_LOAD_DEBUG) && vmcs_get(vmcs, VMCS_GUEST_DR7) >> 32)
        return FAILED("DR7 has reserved bits set");
    if ((controls & ENTRY_CTL_LOAD_CET) &&
        (!is_aligned(ssp, 4) || !address_is_canonical(lp->machine, ssp)))
        return FAILED("SSP is not aligned, or not canonical");
    if ((controls & ENTRY_CTL_LOAD_UINV) && vmcs_get(vmcs, VMCS_GUEST_UINV) > UINT8_MAX)
        return FAILED("UINV has reserved bits set");
    return NULL;
}

const char *vmx_check_guest_registers(const struct lp *lp)
{
    const char *fault = check_control_registers(lp);

    if (!fault)
        fault = check_msrs(lp);
    if (!fault)
        fault = check_segments(lp);
    if (!fault && vmcs_get(lp->vmcs, VMCS_LINK_POINTER) != VMCS_NONE)
        fault = FAILED("the VMCS link pointer is not all ones");
    return fault;
}

static const char *check_blocking(const struct vmcs *vmcs)
{
    uint64_t blocking = vmcs_get(vmcs, VMCS_GUEST_INTERRUPTIBILITY);
    uint64_t shadow = blocking & (BLOCKING_BY_STI | BLOCKING_BY_MOV_SS);
    uint64_t rflags = vmcs_get(vmcs, VMCS_GUEST_RFLAGS);
    uint64_t pending = vmcs_get(vmcs, VMCS_GUEST_PENDING_DEBUG);
    uint64_t activity = vmcs_get(vmcs, VMCS_GUEST_ACTIVITY);
    bool stepping = (rflags & RFLAGS_TF) && !(vmcs_get(vmcs, VMCS_GUEST_DEBUGCTL) & DEBUGCTL_BTF);

    if (activity > ACTIVITY_WAIT_SIPI || (activity != ACTIVITY_ACTIVE && shadow) ||
        (activity == ACTIVITY_HLT && vmx_guest_cpl(vmcs) != 0))
        return FAILED("the activity state is not valid");
    if (blocking >> 5 || (blocking & BLOCKING_BY_SMI) ||
        shadow == (BLOCKING_BY_STI | BLOCKING_BY_MOV_SS) ||
        ((blocking & BLOCKING_BY_STI) && !(rflags & RFLAGS_IF)))
        return FAILED("the interruptibility state is not valid");
    if ((pending & PENDING_DEBUG_RESERVED) ||
        ((shadow || activity == ACTIVITY_HLT) && stepping != ((pending & PENDING_DEBUG_BS) != 0)))
        return FAILED("the pending debug exceptions are not valid");
    return NULL;
}

static const char *check_injection_is_unblocked(const struct vmcs *vmcs)
{
    uint64_t type = field_get(vmcs_get(vmcs, VMCS_ENTRY_INTR_INFO), INTR_TYPE);
    uint64_t blocking = vmcs_get(vmcs, VMCS_GUEST_INTERRUPTIBILITY);

    if (type == INTR_TYPE_EXTERNAL && !vmx_interrupts_open(vmcs))
        return FAILED("an interrupt is injected while interrupts are blocked");
    if (type == INTR_TYPE_NMI && (blocking & (BLOCKING_BY_MOV_SS | BLOCKING_BY_NMI)))
        return FAILED("an NMI is injected while NMIs are blocked");
    if (vmcs_get(vmcs, VMCS_GUEST_ACTIVITY) == ACTIVITY_WAIT_SIPI)
        return FAILED("an event is injected while the guest waits for a SIPI");
    return NULL;
}

const char *vmx_check_guest_position(const struct lp *lp)
{
    const struct vmcs *vmcs = lp->vmcs;
    uint64_t rip = vmcs_get(vmcs, VMCS_GUEST_RIP);
    uint64_t rflags = vmcs_get(vmcs, VMCS_GUEST_RFLAGS);
    const char *fault = NULL;

    /* The bits above the linear-address width must be alike, which is one fewer than canonical. */
    if (rip >> 32 &&
        !(vmx_guest_is_64bit(vmcs) && address_is_canonical(lp->machine, (int64_t)rip >> 1)))
        return FAILED("RIP is out of range for the guest's mode");
    if ((rflags & (RFLAGS_RESERVED | RFLAGS_FIXED)) != RFLAGS_FIXED)
        return FAILED("RFLAGS has a reserved bit set wrongly");
    if (unlikely(rflags & RFLAGS_VM))
        fault = check_virtual_8086(vmcs);
    if (!fault && (vmcs_get(vmcs, VMCS_GUEST_INTERRUPTIBILITY) |
                   vmcs_get(vmcs, VMCS_GUEST_ACTIVITY) | vmcs_get(vmcs, VMCS_GUEST_PENDING_DEBUG)))
        fault = check_blocking(vmcs);
    if (!fault && (vmcs_get(vmcs, VMCS_ENTRY_INTR_INFO) & INTR_VALID))
        fault = check_injection_is_unblocked(vmcs);
    return fault;
}
