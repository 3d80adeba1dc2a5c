/* What TDH.SYS.INIT learns of the platform. Nothing here changes after that call. */
#ifndef MODULE_VIRT_CAPS_H
#define MODULE_VIRT_CAPS_H

#include <tdxsim/base.h>

#define XSAVE_COMPONENTS 19
#define CPUID_SLOTS      80 /* Room for the rows of abi-tables/cpuid.json. */

/* The VMX controls that a new VMCS starts from, before the TD's own configuration is applied. */
struct vmx_controls {
    uint32_t pinbased;
    uint32_t procbased;
    uint32_t procbased2;
    uint32_t exit;
    uint32_t entry;
    uint64_t procbased3;
};

/* MSRs as TDH.SYS.INIT read them. */
struct native_msrs {
    uint64_t tsc_adjust;
    uint64_t misc_enable;
    uint64_t core_capabilities;
    uint64_t arch_capabilities;
    uint64_t perf_capabilities;
    uint64_t misc_package_ctls;
    uint64_t xapic_disable_status;
    uint64_t mtrrcap;
    uint64_t smrr_base, smrr_mask;
    uint64_t smrr2_base, smrr2_mask;
    uint64_t tme_capability;
    uint64_t tme_activate;
    uint64_t keyid_partitioning;
    uint64_t wbinvdp;

    uint64_t vmx_basic;
    uint64_t vmx_misc;
    uint64_t vmx_true_pinbased_ctls;
    uint64_t vmx_true_procbased_ctls;
    uint64_t vmx_procbased_ctls2;
    uint64_t vmx_procbased_ctls3;
    uint64_t vmx_true_exit_ctls;
    uint64_t vmx_true_entry_ctls;
    uint64_t vmx_ept_vpid_cap;
    uint64_t vmx_cr0_fixed0, vmx_cr0_fixed1;
    uint64_t vmx_cr4_fixed0, vmx_cr4_fixed1;
};

struct cpu_caps {
    uint32_t max_pa; /* The physical address width, KeyID included. */

    /* In a FIXED0 mask a 0 forbids the bit; in a FIXED1 mask a 1 requires it. */
    uint64_t attributes_fixed0, attributes_fixed1;
    uint64_t xfam_fixed0, xfam_fixed1;
    uint64_t config_flags_fixed0, config_flags_fixed1;

    uint64_t tsc_hz;
    uint64_t seamops;       /* SEAMOPS[CAPABILITIES]: one bit for each leaf. */
    uint32_t fms;           /* CPUID(1).EAX, with the lowest stepping of any package. */
    uint32_t package_shift; /* From an x2APIC ID to its package. */

    /* Extended state */
    uint32_t xcr0_supported;
    uint32_t xss_supported;
    uint32_t xfd_components; /* Those that XFD can make fault. */
    uint32_t xsave_aligned;  /* Those that start on a 64-byte boundary in a compacted area. */
    uint32_t xsave_size[XSAVE_COMPONENTS];

    /* Perfmon and tracing */
    uint32_t fixed_counters; /* One bit for each. */
    uint32_t max_lbr_depth;

    bool hle, rtm, waitpkg, la57, lam, lass, xfd, ddpd, perfmon_ext_leaf;
    bool big_core; /* CPUID(0x1A) says Core rather than Atom. */
    bool gnr_a0;   /* A first-stepping Granite Rapids, for which the module skips some checks. */

    struct vmx_controls l1_controls;
    struct vmx_controls l2_controls;
    struct native_msrs msr;
};

/* Too big to share a page with the module's other globals. Indexed as abi_cpuid_rules[]. */
struct native_cpuid {
    struct tdxsim_cpuid values[CPUID_SLOTS];
};

#endif
