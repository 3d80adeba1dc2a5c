/* The VMCSes of a new VCPU, and the TDVPS members that shadow them. */
#include <string.h>

#include "module/mem/sept.h"
#include "module/td.h"
#include "module/virt/config.h"
#include "module/virt/exits.h"
#include "module/vp/vcpu.h"
#include "module/vp/vmcs.h"

#define AR_FLAT     (AR_GRANULARITY | AR_DEFAULT_BIG | AR_PRESENT | AR_CODE_OR_DATA)
#define AR_CODE     (AR_FLAT | 0xb)
#define AR_DATA     (AR_FLAT | 0x3)
#define AR_BUSY_TSS (AR_PRESENT | 0xb)
#define AR_NO_LDT   (AR_UNUSABLE | AR_PRESENT | 0x2)

#define RESET_VECTOR 0xfffffff0U
#define RESET_EFER   (EFER_SCE | EFER_LME | EFER_NXE)
#define NO_VECTOR    UINT16_MAX

#define CR0_RESERVED (BITS(63, 32) | CR0_IGNORED)
#define CR4_RESERVED (BITS(63, 33) | BITS(31, 29) | BIT(26) | BIT(15))

struct field_value {
    enum vmcs_field field;
    uint64_t value;
};

/* Flat 32-bit protected mode. An import brings its own values for these. */
static const struct field_value reset_state[] = {
    {VMCS_GUEST_RIP, RESET_VECTOR},      {VMCS_GUEST_RFLAGS, RFLAGS_FIXED},
    {VMCS_GUEST_DR7, DR7_RESET},         {VMCS_GUEST_PAT, PAT_RESET},
    {VMCS_GUEST_EFER, RESET_EFER},       {VMCS_GUEST_GDTR_LIMIT, UINT16_MAX},
    {VMCS_GUEST_CS_LIMIT, UINT32_MAX},   {VMCS_GUEST_CS_AR, AR_CODE},
    {VMCS_GUEST_SS_LIMIT, UINT32_MAX},   {VMCS_GUEST_SS_AR, AR_DATA},
    {VMCS_GUEST_DS_LIMIT, UINT32_MAX},   {VMCS_GUEST_DS_AR, AR_DATA},
    {VMCS_GUEST_ES_LIMIT, UINT32_MAX},   {VMCS_GUEST_ES_AR, AR_DATA},
    {VMCS_GUEST_FS_LIMIT, UINT32_MAX},   {VMCS_GUEST_FS_AR, AR_DATA},
    {VMCS_GUEST_GS_LIMIT, UINT32_MAX},   {VMCS_GUEST_GS_AR, AR_DATA},
    {VMCS_GUEST_TR_LIMIT, UINT16_MAX},   {VMCS_GUEST_TR_AR, AR_BUSY_TSS},
    {VMCS_GUEST_LDTR_LIMIT, UINT16_MAX}, {VMCS_GUEST_LDTR_AR, AR_NO_LDT},
};

/* Addresses that are not in use, and bitmaps that make everything exit. */
static const enum vmcs_field all_ones[] = {
    VMCS_IO_BITMAP_A,        VMCS_IO_BITMAP_B,         VMCS_EXIT_MSR_STORE_ADDR,
    VMCS_EXIT_MSR_LOAD_ADDR, VMCS_ENTRY_MSR_LOAD_ADDR, VMCS_EXECUTIVE_VMCS,
    VMCS_PML_ADDR,           VMCS_APIC_ACCESS_ADDR,    VMCS_POSTED_INTR_DESC_ADDR,
    VMCS_EPTP_LIST_ADDR,     VMCS_VMREAD_BITMAP,       VMCS_VMWRITE_BITMAP,
    VMCS_LINK_POINTER,       VMCS_ENCLS_EXIT_BITMAP,   VMCS_PCONFIG_EXIT_BITMAP,
};

static void init_guest_state(struct call *c, const struct td *td, unsigned vm, bool import)
{
    vmcs_put(c, VMCS_GUEST_CR0, CR0_PE | CR0_NE);
    vmcs_put(c, VMCS_GUEST_CR4, CR4_MCE | CR4_VMXE);
    if (import && vm > 0) {
        vmcs_put(c, VMCS_GUEST_EFER, RESET_EFER);
        return;
    }
    for (unsigned field = VMCS_GUEST_PDPTE0; field <= VMCS_GUEST_PDPTE3; field += 2)
        vmcs_put(c, field, UINT64_MAX);
    if (import)
        return;

    for (size_t i = 0; i < COUNT_OF(reset_state); i++)
        vmcs_put(c, reset_state[i].field, reset_state[i].value);
    vmcs_put(c, VMCS_GUEST_PERF_GLOBAL_CTRL,
             td->tdcs->attributes & TD_ATTR_PERFMON ? BIT(VCPU_GP_COUNTERS) - 1
                                                    : PERF_GLOBAL_FIXED_CTR0);
}

static const struct vmx_controls *base_controls(const struct call *c, unsigned vm)
{
    return vm == 0 ? &c->global->caps.l1_controls : &c->global->caps.l2_controls;
}

static void init_controls(struct call *c, const struct td *td, unsigned vm)
{
    const struct vmx_controls *base = base_controls(c, vm);
    uint64_t attributes = td->tdcs->attributes;
    uint64_t proc = base->procbased, proc2 = base->procbased2, proc3 = base->procbased3;

    proc =
        with_bits(proc, PROC_MONITOR_EXITING | PROC_MWAIT_EXITING, !td_has_flag(td, FLAG_MONITOR));
    proc = with_bits(proc, PROC_RDPMC_EXITING, !(attributes & TD_ATTR_PERFMON));
    proc2 = with_bits(proc2, PROC2_USER_WAIT_PAUSE, td_has_flag(td, FLAG_WAITPKG));
    proc2 = with_bits(proc2, PROC2_PCONFIG, td_has_flag(td, FLAG_PCONFIG));
    proc3 = with_bits(proc3, PROC3_GPAW, td->tdcs->gpaw);
    if (c->global->caps.ddpd != td_has_flag(td, FLAG_DDPD))
        proc3 |= PROC3_VIRTUAL_SPEC_CTRL;

    vmcs_put(c, VMCS_PIN_CONTROLS, base->pinbased);
    vmcs_put(c, VMCS_PROC_CONTROLS, proc);
    vmcs_put(c, VMCS_PROC2_CONTROLS, proc2);
    vmcs_put(c, VMCS_PROC3_CONTROLS, proc3);
    vmcs_put(c, VMCS_EXIT_CONTROLS,
             with_bits(base->exit, EXIT_CTL_SAVE_PERF_GLOBAL_CTRL,
                       attributes & (TD_ATTR_PERFMON | TD_ATTR_DEBUG)));
    vmcs_put(
        c, VMCS_ENTRY_CONTROLS,
        with_bits(base->entry, ENTRY_CTL_LOAD_PKRS, attributes & (TD_ATTR_PKS | TD_ATTR_DEBUG)));

    for (size_t i = 0; i < COUNT_OF(all_ones); i++)
        vmcs_put(c, all_ones[i], UINT64_MAX);
    if (base_controls(c, 0)->procbased2 & PROC2_ENCLV_EXITING)
        vmcs_put(c, VMCS_ENCLV_EXIT_BITMAP, UINT64_MAX);
    if (c->global->caps.msr.vmx_procbased_ctls3 & PROC3_VIRTUAL_SPEC_CTRL)
        vmcs_put(c, VMCS_SPEC_CTRL_MASK, td->tdcs->ia32_spec_ctrl_mask);
    vmcs_put(c, VMCS_POSTED_INTR_VECTOR, NO_VECTOR);
    vmcs_put(c, VMCS_EXCEPTION_BITMAP, BIT(VECTOR_MC));
    vmcs_put(c, VMCS_TSC_MULTIPLIER, td->tdcs->tsc_multiplier);
    vmcs_put(c, VMCS_TSC_OFFSET, td->tdcs->tsc_offset);
}

static void init_addresses(struct call *c, const struct td *td, const struct vcpu *vcpu,
                           unsigned vm)
{
    const uint64_t *pages = vcpu->tdvps->tdvps_page_pa;
    uint64_t zero_page = td_page_hpa(td, TDCS_PAGE_ZERO);

    if (vm == 0) {
        vmcs_put(c, VMCS_MSR_BITMAP, td_page_hpa(td, TDCS_PAGE_MSR_BITMAPS));
        vmcs_put(c, VMCS_VIRTUAL_APIC_ADDR, pages[TDVPS_VAPIC]);
        vmcs_put(c, VMCS_VE_INFO_ADDR, pages[TDVPS_ROOT]);
    } else {
        vmcs_put(c, VMCS_MSR_BITMAP, pages[tdvps_l2_page(vm, TDVPS_L2_MSR_BITMAPS)]);
        vmcs_put(c, VMCS_VIRTUAL_APIC_ADDR, NULL_PA);
        vmcs_put(c, VMCS_VE_INFO_ADDR, NULL_PA);
    }
    /* The page of zeros serves as an empty table of any kind. */
    vmcs_put(c, VMCS_PASID_DIR_LOW, zero_page);
    vmcs_put(c, VMCS_PASID_DIR_HIGH, zero_page);
    vmcs_put(c, VMCS_SHARED_EPTP, zero_page);
    vmcs_put(c, VMCS_EPTP, sept_eptp(c, td, vm));
    vmcs_put(c, VMCS_HKID, td->hkid);
    vmcs_put(c, VMCS_VPID, vcpu_vpid(td->hkid, vm));
}

/* The CR4 bits of features that the TD was not given. */
static uint64_t cr4_withheld(const struct tdcs *tdcs)
{
    return (tdcs->xfam & XCR0_PKRU ? 0 : CR4_PKE) |
           ((tdcs->xfam & XCR0_CET) == XCR0_CET ? 0 : CR4_CET) |
           (tdcs->xfam & XCR0_UINTR ? 0 : CR4_UINTR) |
           (tdcs->attributes & TD_ATTR_KL ? 0 : CR4_KL) |
           (tdcs->attributes & TD_ATTR_PKS ? 0 : CR4_PKS) |
           (tdcs->attributes & TD_ATTR_LASS ? 0 : CR4_LASS);
}

static void init_l1_cr_ownership(struct call *c, const struct td *td, struct tdvps *tdvps)
{
    const struct native_msrs *msr = &c->global->caps.msr;
    uint64_t cr0_fixed = msr->vmx_cr0_fixed0 | ~msr->vmx_cr0_fixed1;
    uint64_t cr4_fixed = msr->vmx_cr4_fixed0 | ~msr->vmx_cr4_fixed1;

    tdvps->shadow_cr0_guest_host_mask[0] =
        (cr0_fixed & ~CR0_PG) | CR0_PE | CR0_NE | CR0_NW | CR0_CD | CR0_RESERVED;
    tdvps->shadow_cr0_read_shadow[0] = msr->vmx_cr0_fixed0 | CR0_PE | CR0_NE;
    tdvps->shadow_cr4_guest_host_mask[0] =
        cr4_fixed | CR4_MCE | CR4_VMXE | CR4_SMXE | CR4_RESERVED | cr4_withheld(td->tdcs);
    tdvps->shadow_cr4_read_shadow[0] = (msr->vmx_cr4_fixed0 & ~CR4_VMXE) | CR4_MCE;

    vmcs_put(c, VMCS_CR0_MASK, tdvps->shadow_cr0_guest_host_mask[0]);
    vmcs_put(c, VMCS_CR0_SHADOW, tdvps->shadow_cr0_read_shadow[0]);
    vmcs_put(c, VMCS_CR4_MASK, tdvps->shadow_cr4_guest_host_mask[0]);
    vmcs_put(c, VMCS_CR4_SHADOW, tdvps->shadow_cr4_read_shadow[0]);
}

/* L1 starts out owning every bit. */
static void init_l2_cr_ownership(struct call *c, struct tdvps *tdvps, unsigned vm)
{
    tdvps->shadow_cr0_guest_host_mask[vm] = tdvps->shadow_cr4_guest_host_mask[vm] = UINT64_MAX;
    tdvps->shadow_cr0_read_shadow[vm] = tdvps->shadow_cr4_read_shadow[vm] = 0;

    vmcs_put(c, VMCS_CR0_MASK, UINT64_MAX);
    vmcs_put(c, VMCS_CR0_SHADOW, CR0_PE | CR0_NE);
    vmcs_put(c, VMCS_CR4_MASK, UINT64_MAX);
    vmcs_put(c, VMCS_CR4_SHADOW, CR4_MCE | CR4_VMXE);
}

/* The host-state area is left to the first entry: see vp_prepare_vmcs(). */
static void init_vm(struct call *c, const struct td *td, struct vcpu *vcpu, unsigned vm,
                    bool import)
{
    struct tdvps *tdvps = vcpu->tdvps;
    uint64_t *header =
        hw_map_rw(c->lp, align_down(vcpu_vmcs_hpa(vcpu, vm), PAGE_BYTES), sizeof(*header));

    *header = field_get(c->global->caps.msr.vmx_basic, VMX_BASIC_REVISION);
    vcpu_clear_vmcs(c, vcpu, vm);
    vcpu_load_vmcs(c, vcpu, vm);

    init_guest_state(c, td, vm, import);
    init_controls(c, td, vm);
    init_addresses(c, td, vcpu, vm);
    if (vm == 0)
        init_l1_cr_ownership(c, td, tdvps);
    else
        init_l2_cr_ownership(c, tdvps, vm);

    tdvps->shadow_procbased_exec_ctls2[vm] = base_controls(c, vm)->procbased2;
    tdvps->shadow_shared_eptp[vm] = NULL_PA;
    tdvps->l2_enter_guest_state_gpa[vm] = tdvps->l2_enter_guest_state_hpa[vm] = VCPU_NO_ADDRESS;
    tdvps->l2_vapic_gpa[vm] = tdvps->l2_vapic_hpa[vm] = VCPU_NO_ADDRESS;
    tdvps->tsc_deadline[vm] = L2_NO_DEADLINE;
}

void vcpu_init_state(struct call *c, struct td *td, struct vcpu *vcpu, bool import)
{
    struct tdvps *tdvps = vcpu->tdvps;

    tdvps->shadow_pid_hpa[0] = NULL_PA;
    tdvps->shadow_pinbased_exec_ctls[0] = base_controls(c, 0)->pinbased;
    tdvps->shadow_posted_int_notification_vector = NO_VECTOR;
    virt_init_vcpu(c, td, vcpu);

    tdvps->assoc_lpid = c->local->x2apic_id;
    tdvps->assoc_lp_index = c->hw->lp_index;
    tdvps->last_seamdb_index = c->global->seamdb.index;
    memset(tdvps->module_dependent_fields_updated, 0, VCPU_MAX_VMS);
    memset(tdvps->lp_dependent_hpa_updated, 0, VCPU_MAX_VMS);
    atomic_fetch_add(&td->tdcs->num_assoc_vcpus, 1);

    for (unsigned vm = 0; vm <= td_l2_vms(td); vm++)
        init_vm(c, td, vcpu, vm, import);
}
