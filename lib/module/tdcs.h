/* The layout of a TD's control structures: the TDR page and the pages of the TDCS. */
#ifndef MODULE_TDCS_H
#define MODULE_TDCS_H

#include <stdalign.h>
#include <tdxsim/abi/signing.h>

#include "module/lock.h"

#define TD_MAX_VMS           4 /* The L1 VMM or plain guest, and three L2 VMs. */
#define TD_MAX_VCPUS         576
#define TD_MAX_SERVTDS       1
#define TD_MAX_MIGS          512
#define TD_MAX_EVENT_FILTERS 512
#define TD_RTMRS             4
#define TD_DIGEST_WORDS      (HW_SHA384_SIZE / 8)
#define TD_CPUID_VALUES      80
#define TD_CPUID4_SUBLEAVES  4
#define TD_XSAVE_COMPONENTS  19

/* The roles of the pages that TDH.MNG.ADDCX adds, in order. */
enum tdcs_page {
    TDCS_PAGE_MAIN = 0,   /* struct tdcs */
    TDCS_PAGE_TABLES = 1, /* struct tdcs_tables */
    TDCS_PAGE_MSR_BITMAPS = 2,
    TDCS_PAGE_SEPT_ROOT = 3,
    TDCS_PAGE_ZERO = 4,
    TDCS_PAGE_MIGSC_LINKS = 5,
    TDCS_PAGE_L2_SEPT_ROOT = 6, /* One for each L2 VM. */
    TDCS_MIN_PAGES = 6,
    TDCS_MAX_PAGES = 9,
};

enum td_lifecycle {
    TD_HKID_ASSIGNED = 0,
    TD_KEYS_CONFIGURED = 1,
    TD_BLOCKED = 2,
    TD_TEARDOWN = 3,
};

/* Under the module's own KeyID. Changed only with the page locked exclusively, unless atomic. */
struct tdr {
    _Atomic uint8_t fatal;
    uint16_t hkid;
    uint16_t handoff_version;
    uint32_t num_tdcx;
    uint32_t lifecycle_state;
    uint64_t tdcx_pa[TDCS_MAX_PAGES]; /* With the TD's KeyID. */
    uint64_t td_uuid[4];
    uint64_t pkg_config_bitmap;
    uint64_t seamdb_index; /* This and the nonce name the module that created the TD. */
    uint64_t seamdb_nonce[4];
    alignas(LINE_BYTES) _Atomic uint64_t chldcnt; /* In 4 KiB pages. */
};

#define TD_ATTR_DEBUG           BIT(0)
#define TD_ATTR_PMT_PROF        BIT(6)
#define TD_ATTR_ICSSD           BIT(16)
#define TD_ATTR_LASS            BIT(27)
#define TD_ATTR_SEPT_VE_DISABLE BIT(28)
#define TD_ATTR_MIGRATABLE      BIT(29)
#define TD_ATTR_PKS             BIT(30)
#define TD_ATTR_KL              BIT(31)
#define TD_ATTR_TPA             BIT(62)
#define TD_ATTR_PERFMON         BIT(63)

#define TD_CONFIG_GPAW                BIT(0)
#define TD_CONFIG_FLEXIBLE_PENDING_VE BIT(1)
#define TD_CONFIG_NO_RBP_MOD          BIT(2)
#define TD_CONFIG_MAXPA_VIRT          BIT(3)
#define TD_CONFIG_MAXGPA_VIRT         BIT(4)
#define TD_CONFIG_TDX_CONNECT         BIT(5)
#define TD_CONFIG_PAGE_RELEASE        BIT(6)
#define TD_CONFIG_SEALING             BIT(7)

#define TD_CTLS_PENDING_VE_DISABLE BIT(0)
#define TD_CTLS_ENUM_TOPOLOGY      BIT(1)
#define TD_CTLS_VIRT_CPUID2        BIT(2)
#define TD_CTLS_REDUCE_VE          BIT(3)
#define TD_CTLS_ENABLE_HW_KEYS     BIT(4)
#define TD_CTLS_LOCK               BIT(63)

#define TD_NOTIFY_EPT_FAULTS               BIT(0)
#define TD_VM_CTLS_EXIT_ON_L2_WALK_FAILURE BIT(0)
#define TD_SUPPORTS_MIG_INTERRUPTED_COUNT  BIT(4) /* of field_support_at_init */

/* A running MRTD is counted in module_global.td_build_count if it carries this version. */
#define TD_MRTD_QUEUE           6U
#define TD_MRTD_CONTEXT_VERSION 1

enum servtd_state {
    SERVTD_NOT_BOUND = 0,
    SERVTD_PRE_BOUND = 1,
    SERVTD_BOUND = 2,
};

/* This layout is the ABI's: the table can be read as metadata. */
struct servtd_binding {
    uint8_t state;
    uint8_t reserved_0;
    uint16_t type;
    uint32_t reserved_1;
    uint64_t attributes;
    uint64_t uuid[4];
    uint8_t info_hash[HW_SHA384_SIZE];
    uint8_t reserved_2[32];
};

/* Under the TD's KeyID. What is not atomic, and names no lock, is fixed before a VCPU can run. */
struct tdcs {
    _Atomic uint32_t op_state;
    uint16_t num_l2_vms;
    uint8_t gpaw;
    uint8_t virt_maxpa;
    uint64_t attributes;
    uint64_t xfam;
    uint64_t eptp;
    uint64_t config_flags;
    _Atomic uint64_t td_ctls;
    _Atomic uint64_t notify_enables;
    _Atomic uint64_t feature_paravirt_ctls;
    _Atomic uint64_t vm_ctls[TD_MAX_VMS];
    _Atomic uint64_t hp_lock_timeout;
    _Atomic uint64_t cpuid_flags; /* Features that the TD sees; module/virt names the bits. */
    uint64_t ia32_spec_ctrl_mask;
    uint64_t tsc_offset;
    uint64_t tsc_multiplier;
    uint64_t virtual_tsc; /* In transit, during a migration. */
    uint16_t tsc_frequency;
    uint16_t event_filters_num;
    uint32_t max_vcpus;
    _Atomic uint32_t num_vcpus;
    uint32_t field_support_at_init;
    _Atomic uint8_t topology_enum_configured;
    _Atomic uint8_t ve_reduction_valid;
    uint32_t xbuff_size;
    uint32_t xbuff_offsets[TD_XSAVE_COMPONENTS];

    /* What calls write all the time has cache lines to itself. */
    alignas(LINE_BYTES) struct priority_lock op_state_lock;
    struct priority_lock secure_ept_lock;
    _Atomic uint32_t num_assoc_vcpus;
    _Atomic uint64_t filtered_events_count[TD_MAX_VMS];

    alignas(LINE_BYTES) _Atomic uint64_t td_epoch;
    _Atomic uint16_t refcount[2];
    struct lock epoch_lock;

    /* Measurement */
    alignas(LINE_BYTES) struct hw_sha384 mrtd_context;  /* With the TDR locked exclusively. */
    uint8_t mrtd_queue[TD_MRTD_QUEUE][HW_SHA384_BLOCK]; /* Blocks that it has yet to take. */
    uint8_t mrtd_queued;
    uint16_t mrtd_context_version;
    struct priority_lock rtmr_lock;
    alignas(8) uint8_t mrtd[HW_SHA384_SIZE];
    uint8_t mrconfigid[HW_SHA384_SIZE];
    uint8_t mrowner[HW_SHA384_SIZE];
    uint8_t mrownerconfig[HW_SHA384_SIZE];
    _Atomic uint64_t rtmr[TD_RTMRS][TD_DIGEST_WORDS]; /* rtmr_lock; TDG.VM.RD does without. */
    _Atomic uint8_t last_teeinfo_hash_valid;
    _Atomic uint64_t last_teeinfo_hash[TD_DIGEST_WORDS];

    /* TD signing. TDH.MNG.INIT sets the two SVNs of TD_PARAMS, and the rest is set once. */
    _Atomic uint8_t signer_assigned;
    struct tdxsim_td_signer signer;

    /* Service TDs, under servtd_bindings_lock */
    struct priority_lock servtd_bindings_lock;
    uint16_t servtd_num;
    alignas(8) uint8_t servtd_hash[HW_SHA384_SIZE];
    struct servtd_binding servtd_bindings_table[TD_MAX_SERVTDS];

    /* Migration */
    struct lock mig_lock;
    _Atomic uint8_t mig_dec_key_set;
    uint16_t mig_version;
    uint16_t mig_working_version;
    _Atomic uint16_t num_migs;
    _Atomic uint16_t mig_interrupted_count;
    uint32_t export_count;
    uint32_t import_count;
    _Atomic uint32_t mig_epoch;
    _Atomic uint32_t num_migrated_vcpus;
    _Atomic uint64_t bw_epoch;
    _Atomic uint64_t total_mb_count;
    _Atomic uint64_t dirty_count;
    _Atomic uint64_t mig_count;
    uint64_t mig_dec_key[4];
    uint64_t mig_dec_working_key[4];
    uint64_t mig_enc_key[4];
    uint64_t mig_enc_working_key[4];
    uint64_t pre_import_uuid[4];

    /* Virtual MSRs */
    alignas(LINE_BYTES) uint64_t virtual_ia32_vmx_basic;
    uint64_t virtual_ia32_vmx_misc;
    uint64_t virtual_ia32_vmx_cr0_fixed0;
    uint64_t virtual_ia32_vmx_cr0_fixed1;
    uint64_t virtual_ia32_vmx_cr4_fixed0;
    uint64_t virtual_ia32_vmx_cr4_fixed1;
    uint64_t virtual_ia32_vmx_procbased_ctls2;
    uint64_t virtual_ia32_vmx_ept_vpid_cap;
    uint64_t virtual_ia32_vmx_true_pinbased_ctls;
    uint64_t virtual_ia32_vmx_true_procbased_ctls;
    uint64_t virtual_ia32_vmx_true_exit_ctls;
    uint64_t virtual_ia32_vmx_true_entry_ctls;
    uint64_t virtual_ia32_vmx_vmfunc;
    uint64_t virtual_ia32_vmx_procbased_ctls3;
    uint64_t virtual_ia32_vmx_exit_ctls2;
    uint64_t virtual_ia32_arch_capabilities;

    /* Virtual CPUID */
    uint32_t cpuid_last_base_leaf;
    uint32_t cpuid_last_ext_leaf;
    uint32_t perfmon_ext_subleaves_bitmap;
    uint64_t cpuid_fixed0_bitmap;
    uint8_t cpuid_valid[TD_CPUID_VALUES];
    alignas(8) struct tdxsim_cpuid cpuid_values[TD_CPUID_VALUES];
    uint8_t cpuid4_native_valid[TD_CPUID4_SUBLEAVES];
    struct tdxsim_cpuid cpuid4_native_values[TD_CPUID4_SUBLEAVES];
};

struct tdcs_tables {
    _Atomic uint32_t x2apic_ids[TD_MAX_VCPUS];
    uint16_t event_filters[TD_MAX_EVENT_FILTERS]; /* Sorted; UMASK above the event select. */
};

/* An entry of TDCS_PAGE_MIGSC_LINKS. The first is the backward stream's. */
#define MIGSC_LINK_LOCK        BIT(0)
#define MIGSC_LINK_INITIALIZED BIT(1)
#define MIGSC_LINK_HPA         BITS(51, 12)

_Static_assert(sizeof(struct servtd_binding) == 128, "the ABI's binding entry");
_Static_assert(sizeof(struct tdr) <= PAGE_BYTES, "the TDR fits its page");
_Static_assert(sizeof(struct tdcs) <= PAGE_BYTES, "the TDCS fits its first page");
_Static_assert(sizeof(struct tdcs_tables) <= PAGE_BYTES, "the tables fit the second");

#endif
