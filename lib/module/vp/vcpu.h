/* A virtual CPU: its control structure (TDVPS), and how a call gets hold of one. */
#ifndef MODULE_VP_VCPU_H
#define MODULE_VP_VCPU_H

#include <assert.h>

#include "module/lock.h"

#define VCPU_MAX_VMS        4 /* L1 and up to three L2 VMs */
#define VCPU_GP_COUNTERS    8
#define VCPU_FIXED_COUNTERS 7
#define VCPU_EPF_LIST_SIZE  32
#define VCPU_CPUID_CONTROLS 128

#define VCPU_FIRST_VECTOR 31 /* Lower ones do not count as virtual interrupts. */

#define VCPU_NO_LP      UINT32_MAX /* assoc_lpid */
#define VCPU_NO_ADDRESS UINT64_MAX /* A GPA that was never set, or an HPA to translate again. */

/* The roles of the pages, in the order in which the host adds them. */
enum tdvps_page {
    TDVPS_ROOT = 0, /* The TDVPR page: struct tdvps */
    TDVPS_L1_VMCS = 1,
    TDVPS_VAPIC = 2,
    TDVPS_XBUFF = 3, /* HW_XSAVE_PAGES of them */
    TDVPS_BASE_PAGES = 6,
    TDVPS_MAX_PAGES = 15,
};

/* Each L2 VM has these after the base pages. */
enum tdvps_l2_page {
    TDVPS_L2_VMCS,
    TDVPS_L2_MSR_BITMAPS,        /* What the CPU uses: L1's wishes combined with the TD's. */
    TDVPS_L2_SHADOW_MSR_BITMAPS, /* What L1 wrote. */
    TDVPS_PAGES_PER_L2,
};

enum vcpu_state {
    VCPU_UNINITIALIZED = 0x00,
    VCPU_READY = 0x02,
    VCPU_ACTIVE = 0x04,
    VCPU_DISABLED = 0x08,
    VCPU_IMPORT = 0x10,
};

/* last_td_exit: what the next TD entry has to finish. */
enum vcpu_last_exit {
    LAST_EXIT_FAULT = 0,  /* Nothing: the instruction runs again. */
    LAST_EXIT_TRAP = 1,   /* A TDCALL whose status takes the host's recoverability hint. */
    LAST_EXIT_VMCALL = 2, /* TDG.VP.VMCALL, which takes the host's registers. */
};

enum ve_category {
    VE_ARCH = 0x00,
    VE_PENDING = 0x01,
    VE_RESERVED_GPA_BITS = 0x02,
    VE_CONFIG_PARAVIRT = 0x10,
    VE_NON_CONFIG_PARAVIRT = 0x11,
    VE_UNSUPPORTED_FEATURE = 0x80,
};

#define VE_INFO_VALID UINT32_MAX

#define L2_NO_DEADLINE UINT64_MAX

/* l2_ctls */
#define L2_CTL_SHARED_EPTP BIT(0)
#define L2_CTL_TDVMCALL    BIT(1)
#define L2_CTL_EXTENDED_VE BIT(2)

/* l2_debug_ctls: each turns a transition into a TD exit. */
#define L2_DEBUG_L1_TO_L2 BIT(0)
#define L2_DEBUG_L2_TO_L1 BIT(1)
#define L2_DEBUG_VM_EXIT  BIT(2)

/* l2_exit_host_routing: a TD exit from an L2 VM that the next entry must turn into an exit to L1.
 */
enum l2_routing {
    L2_NOT_ROUTED = 0,
    L2_ROUTED_ASYNC = 1,
    L2_ROUTED_VMCALL = 2,
};

/* vcpu_state_details: one bit for each VM in each field. */
#define VCPU_VINTR_PENDING    BITS(3, 0)
#define VCPU_VINTR_IN_SERVICE BITS(7, 4)
#define VCPU_VNMI_PENDING     BITS(11, 8)

/* The TDVPR page. Arrays of VCPU_MAX_VMS are indexed by VM, even where L1 has no use for one. */
struct tdvps {
    /* #VE information. The CPU writes the first six itself, so their place is architectural. */
    uint32_t exit_reason;
    uint32_t valid;
    uint64_t exit_qualification;
    uint64_t gla;
    uint64_t gpa;
    uint16_t eptp_index;
    uint32_t instruction_length;
    uint32_t instruction_information;
    uint8_t ve_category;
    uint32_t interruptibility_state;

    /* Management */
    _Atomic uint8_t vcpu_state; /* enum vcpu_state */
    uint8_t last_td_exit;       /* enum vcpu_last_exit */
    uint8_t num_tdvps_pages;
    uint8_t pend_nmi;
    uint8_t nmi_unblocking_due_to_iret;
    uint8_t cpuid_supervisor_ve;
    uint8_t cpuid_user_ve;
    uint8_t hp_lock_busy;
    uint8_t last_epf_gpa_list_idx;
    uint8_t possibly_epf_stepping;
    uint8_t l2_exit_host_routing;
    uint16_t curr_vm; /* Read it with vcpu_vm(). */
    uint16_t shadow_posted_int_notification_vector;
    uint32_t vcpu_index;
    _Atomic uint32_t assoc_lpid;     /* The x2APIC ID of an LP, or VCPU_NO_LP */
    _Atomic uint32_t assoc_lp_index; /* The same LP as the API numbers it, for messages. */
    uint32_t export_count;
    uint64_t vcpu_epoch;
    uint64_t last_exit_tsc;
    uint64_t hp_lock_busy_start;
    uint64_t last_seamdb_index;
    uint64_t xfam_deprecated;
    uint64_t vcpu_state_details;
    uint64_t tdvps_page_pa[TDVPS_MAX_PAGES]; /* With the TD's KeyID */
    uint8_t vm_launched[VCPU_MAX_VMS];
    uint8_t lp_dependent_hpa_updated[VCPU_MAX_VMS];
    uint8_t module_dependent_fields_updated[VCPU_MAX_VMS];

    /* Registers that the VMCS does not hold. All of a VCPU's VMs share them. */
    __extension__ union {
        struct tdxsim_regs gprs;
        __extension__ struct {
            uint64_t rax, rcx, rdx, rbx, rsp_placeholder, rbp, rsi, rdi;
            uint64_t r8, r9, r10, r11, r12, r13, r14, r15;
        };
    };
    uint64_t dr0, dr1, dr2, dr3, dr6;
    uint64_t xcr0;
    uint64_t cr2;

    uint64_t ia32_spec_ctrl;
    uint64_t ia32_umwait_control;
    uint64_t ia32_tsx_ctrl;
    uint64_t ia32_xfd;
    uint64_t ia32_xfd_err;
    uint64_t ia32_ds_area;
    uint64_t ia32_xss;
    uint64_t ia32_lbr_depth;
    uint64_t ia32_uarch_misc_ctl;
    uint64_t ia32_star;
    uint64_t ia32_lstar;
    uint64_t ia32_fmask;
    uint64_t ia32_kernel_gs_base;
    uint64_t ia32_tsc_aux;
    uint64_t ia32_misc_enable;
    uint64_t msr_smi_count;

    uint64_t ia32_fixed_ctr_ctrl;
    uint64_t ia32_pmc_fx_ctrx[VCPU_FIXED_COUNTERS];
    uint64_t ia32_pmc_gp_ctrx[VCPU_GP_COUNTERS];
    uint64_t ia32_pmc_gp_cfg_ax[VCPU_GP_COUNTERS];
    uint64_t msr_offcore_rspx[2];
    uint64_t ia32_perf_global_status;
    uint64_t ia32_perf_metrics;
    uint64_t ia32_pebs_enable;
    uint64_t msr_pebs_data_cfg;
    uint64_t msr_pebs_ld_lat;
    uint64_t msr_pebs_frontend;

    /* L2 VMs */
    uint64_t l2_ctls[VCPU_MAX_VMS];
    uint64_t l2_debug_ctls[VCPU_MAX_VMS];
    uint64_t tsc_deadline[VCPU_MAX_VMS];        /* In the TD's time, or L2_NO_DEADLINE */
    uint64_t shadow_tsc_deadline[VCPU_MAX_VMS]; /* In the platform's time. */
    uint64_t base_l2_cr0_guest_host_mask;
    uint64_t base_l2_cr0_read_shadow;
    uint64_t base_l2_cr4_guest_host_mask;
    uint64_t base_l2_cr4_read_shadow;

    /* Soft-translated GPAs. Their HPAs carry the KeyID, and lapse with the TLB. */
    uint64_t l2_enter_guest_state_gpa[VCPU_MAX_VMS];
    uint64_t l2_enter_guest_state_hpa[VCPU_MAX_VMS];
    uint64_t l2_vapic_gpa[VCPU_MAX_VMS];
    uint64_t l2_vapic_hpa[VCPU_MAX_VMS];
    uint64_t ve_info_gpa[VCPU_MAX_VMS];
    uint64_t ve_info_hpa[VCPU_MAX_VMS];

    /* VMCS fields as the host or L1 wrote them. */
    uint64_t shadow_cr0_guest_host_mask[VCPU_MAX_VMS];
    uint64_t shadow_cr0_read_shadow[VCPU_MAX_VMS];
    uint64_t shadow_cr4_guest_host_mask[VCPU_MAX_VMS];
    uint64_t shadow_cr4_read_shadow[VCPU_MAX_VMS];
    uint64_t shadow_pid_hpa[VCPU_MAX_VMS];
    uint64_t shadow_shared_eptp[VCPU_MAX_VMS];
    uint32_t shadow_instruction_timeout_control[VCPU_MAX_VMS];
    uint32_t shadow_pinbased_exec_ctls[VCPU_MAX_VMS];
    uint32_t shadow_procbased_exec_ctls2[VCPU_MAX_VMS];
    uint32_t shadow_ple_gap[VCPU_MAX_VMS];
    uint32_t shadow_ple_window[VCPU_MAX_VMS];

    uint64_t last_epf_gpa_list[VCPU_EPF_LIST_SIZE]; /* Private GPAs that one instruction missed. */
    uint8_t cpuid_control[VCPU_CPUID_CONTROLS];
};
static_assert(sizeof(struct tdvps) <= PAGE_BYTES, "the TDVPS root is one page");

/* A TD exit that has been decided on, and happens once the call's locks are released. */
struct td_exit {
    tdx_status status; /* Its low half takes the exit reason. */
    uint32_t reason;
    uint32_t intr_info;
    uint64_t qualification;
    uint64_t extended;
    uint64_t gpa;
};

#define VCPU_NO_VM VCPU_MAX_VMS

/* One call's view of a VCPU. */
struct vcpu {
    uint64_t tdvpr; /* Without a KeyID */
    struct tdvps *tdvps;
    unsigned loaded_vm;    /* Whose VMCS is current, or VCPU_NO_VM. */
    bool newly_associated; /* This call tied the VCPU to the LP. */
    bool interrupted;      /* See vp_interrupted(). */
    struct td_exit exit;
};

static inline void vcpu_begin(struct vcpu *vcpu, uint64_t tdvpr, struct tdvps *tdvps,
                              unsigned loaded_vm)
{
    vcpu->tdvpr = tdvpr;
    vcpu->tdvps = tdvps;
    vcpu->loaded_vm = loaded_vm;
    vcpu->newly_associated = false;
    vcpu->interrupted = false;
}

/* The VM that runs, or will at the next TD entry. */
static inline unsigned vcpu_vm(const struct vcpu *vcpu)
{
    return vcpu->tdvps->curr_vm % VCPU_MAX_VMS;
}

static inline unsigned tdvps_l2_page(unsigned vm, enum tdvps_l2_page role)
{
    return TDVPS_BASE_PAGES + (vm - 1) * TDVPS_PAGES_PER_L2 + role;
}

static inline uint16_t vcpu_vpid(uint16_t hkid, unsigned vm)
{
    return (uint16_t)(hkid * VCPU_MAX_VMS + vm);
}

static inline uint64_t vcpu_vmcs_hpa(const struct vcpu *vcpu, unsigned vm)
{
    return vcpu->tdvps->tdvps_page_pa[vm == 0 ? TDVPS_L1_VMCS : tdvps_l2_page(vm, TDVPS_L2_VMCS)];
}

/* Maps `size` bytes at `offset` in the page whose enum tdvps_page or tdvps_l2_page() is given. */
static inline void *vcpu_map(struct call *c, const struct vcpu *vcpu, unsigned page, size_t offset,
                             size_t size)
{
    return hw_map_rw(c->lp, align_down(vcpu->tdvps->tdvps_page_pa[page], PAGE_BYTES) + offset,
                     size);
}

/*
 * Opening a TDVPR operand takes three steps, so that a leaf can put its own between them:
 *
 *     TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED, &td, &vcpu));
 *     (check the TD's state and map its TDCS: see module/td.h)
 *     TRY(vcpu_open(c, &td, &vcpu));
 *
 * vcpu_lock() checks and locks the TDVPR page, then locks and maps the TDR of its owner.
 * vcpu_open() maps the TDVPS, and refuses one that lacks pages.
 */
tdx_status vcpu_lock(struct call *c, uint64_t tdvpr, uint32_t operand, enum lock_mode tdvpr_mode,
                     enum lock_mode tdr_mode, struct td *td, struct vcpu *vcpu);
tdx_status vcpu_open(struct call *c, const struct td *td, struct vcpu *vcpu);

/* Refuses a VCPU that is not ready (or disabled, if that is allowed), then associates it. */
tdx_status vcpu_check_and_associate(struct call *c, struct td *td, struct vcpu *vcpu,
                                    bool allow_disabled);

/* Ties the VCPU to this LP, unless another has it. */
tdx_status vcpu_associate(struct call *c, struct td *td, struct vcpu *vcpu);

/* Makes a VM's VMCS current. A SEAMCALL gets the SEAM transfer VMCS back when it ends. */
void vcpu_load_vmcs(struct call *c, struct vcpu *vcpu, unsigned vm);

/* Gives a SEAMCALL the SEAM transfer VMCS back before then. */
void vcpu_unload_vmcs(struct call *c, struct vcpu *vcpu);

/* For TD entry: the VCPU's VMCS stays current after the call. */
void vcpu_keep_vmcs(struct call *c);

/* VMCLEAR: the VM's next entry is a launch. */
void vcpu_clear_vmcs(struct call *c, struct vcpu *vcpu, unsigned vm);

/*
 * What TDH.VP.INIT and the first TDH.IMPORT.STATE.VP share: sets the TDVPS members that follow from
 * the TD's configuration, associates the VCPU with this LP, and initialises the VMCS of every VM.
 * For an import, the guest state that migrates is left out.
 */
void vcpu_init_state(struct call *c, struct td *td, struct vcpu *vcpu, bool import);

/* The processor priority in a VM's virtual APIC. An L2 VM's page must have been translated. */
uint8_t vcpu_ppr(struct call *c, const struct vcpu *vcpu, unsigned vm);

/* Records in vcpu_state_details a VM's virtual interrupts, as the current VMCS shows them. */
void vcpu_record_interrupts(struct call *c, struct vcpu *vcpu, unsigned vm);

/* The same for L1, and its pending NMI as well. */
void vcpu_update_l1_details(struct call *c, struct vcpu *vcpu);

/* Drops this LP's translations for every VM of the TD, and those that the VCPU keeps itself. */
void vcpu_flush_translations(struct call *c, const struct td *td, struct vcpu *vcpu);

#endif
