/*
 * The rules for a TD's CPU features, as TDH.MNG.INIT, the metadata leaves and import apply them.
 *
 * A check that takes a `refusal` returns TDX_SUCCESS or that status, and leaves the reason.
 */
#ifndef MODULE_VIRT_CONFIG_H
#define MODULE_VIRT_CONFIG_H

#include <tdxsim/abi/td_params.h>

#include "module/call.h"
#include "module/virt/flags.h"

#define VIRT_MIN_MAXPA 45 /* The narrowest physical address that a TD may be shown. */

/* SSB_NO, RRSBA, BHI_NO and PBRSB_NO */
#define VIRT_ARCH_CAPABILITIES_CONFIGURABLE (BIT(4) | BIT(19) | BIT(20) | BIT(24))

/* ---- Single fields ---- */

tdx_status virt_check_attributes(struct call *c, uint64_t attributes, bool imported,
                                 tdx_status refusal);
tdx_status virt_check_xfam(struct call *c, uint64_t xfam, tdx_status refusal);
tdx_status virt_check_config_flags(struct call *c, uint64_t flags, tdx_status refusal);
tdx_status virt_check_tsc_frequency(struct call *c, uint64_t frequency, tdx_status refusal);

/* Checks EPTP controls against `gpaw`, then stores GPAW and the EPTP of the TD's own root page. */
tdx_status virt_set_eptp(struct call *c, struct td *td, bool gpaw, uint64_t controls,
                         tdx_status refusal);

/* Whether the TD's XFAM and ATTRIBUTES let a VCPU have this value. */
bool virt_xcr0_allowed(const struct call *c, const struct td *td, uint64_t xcr0);
bool virt_cr4_allowed(const struct td *td, uint64_t cr4);

/* Stores the VCPU's IA32_MISC_ENABLE, if a WRMSR of the value would succeed. */
bool virt_set_misc_enable(const struct td *td, struct vcpu *vcpu, uint64_t value);

/* ---- The TSC ---- */

/* Sets TSC_MULTIPLIER and TSC_OFFSET from TSC_FREQUENCY, so that the TD's TSC is `now` now. */
void virt_set_tsc(struct call *c, struct td *td, uint64_t now);

/* What the TD reads when the LP's TSC is `native`. */
uint64_t virt_tsc(const struct td *td, uint64_t native);

/* ---- CPUID. Rows are those of abi_cpuid_rules[] in the generated abi/cpuid.h. ---- */

/* The row for a leaf and subleaf, or -1. A row without subleaves matches any. */
int virt_cpuid_row(uint32_t leaf, uint32_t subleaf);

/* Whether a value of CPUID_FIXED0_BITMAP says that the leaf is all zero. */
bool virt_cpuid_is_fixed0(uint64_t bitmap, uint32_t leaf);

/* One CPUID_CONFIG entry of TDH.SYS.INFO and TDH.SYS.RD: the bits that a host may set. */
struct cpuid_config_entry {
    uint32_t leaf, subleaf;
    struct tdxsim_cpuid settable;
};

/* `index` is below ABI_CPUID_CONFIGS. */
struct cpuid_config_entry virt_cpuid_config_entry(struct call *c, unsigned index);

/* ALLOWED_FMS: the CPUs that a migratable TD may be shown, this one first; 0 past the last. */
unsigned virt_allowed_fms_count(struct call *c);
uint32_t virt_allowed_fms(struct call *c, unsigned index);

/* Brings CPUID_FLAGS up to date after a write to TD_CTLS or FEATURE_PARAVIRT_CTLS. */
void virt_update_cpuid_flags(struct td *td);

/* ---- Import ---- */

/* Before the first field of the immutable state: resets CPUID_VALID. */
void virt_import_begin(struct td *td);

/* Checks one leaf and records what follows from it. The caller stores the value. */
tdx_status virt_import_cpuid(struct call *c, struct td *td, uint32_t leaf, uint32_t subleaf,
                             struct tdxsim_cpuid value, tdx_status refusal);

tdx_status virt_import_arch_capabilities(struct call *c, const struct td *td, uint64_t value,
                                         tdx_status refusal);

/*
 * After the last field, in this order, with the check of NUM_VCPUS between them. The first checks
 * the virtual VMX MSRs. The second checks CPUID_FIXED0_BITMAP and the topology, then derives
 * CONFIG_FLAGS.GPAW, TD_CTLS.PENDING_VE_DISABLE, the XSAVE layout, VE_REDUCTION_VALID and the MSR
 * bitmaps; the caller adds the fatal bit to a status from it.
 */
tdx_status virt_import_check_vmx_msrs(struct call *c, const struct td *td);
tdx_status virt_import_finish(struct call *c, struct td *td);

#endif
