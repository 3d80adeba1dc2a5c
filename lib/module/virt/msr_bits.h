/* Bits of MSRs that matter to this folder alone. */
#ifndef MODULE_VIRT_MSR_BITS_H
#define MODULE_VIRT_MSR_BITS_H

#include "cpu/x86_defs.h"

#define ARCH_CAP_RDCL_NO           BIT(0)
#define ARCH_CAP_IBRS_ALL          BIT(1)
#define ARCH_CAP_RSBA              BIT(2)
#define ARCH_CAP_SKIP_L1DFL        BIT(3)
#define ARCH_CAP_SSB_NO            BIT(4)
#define ARCH_CAP_MDS_NO            BIT(5)
#define ARCH_CAP_PSCHANGE_MC_NO    BIT(6)
#define ARCH_CAP_TAA_NO            BIT(8)
#define ARCH_CAP_MISC_PACKAGE_CTLS BIT(10)
#define ARCH_CAP_ENERGY_FILTERING  BIT(11)
#define ARCH_CAP_DOITM             BIT(12)
#define ARCH_CAP_SBDR_SSDP_NO      BIT(13)
#define ARCH_CAP_FBSDP_NO          BIT(14)
#define ARCH_CAP_PSDP_NO           BIT(15)
#define ARCH_CAP_FB_CLEAR_CTRL     BIT(18)
#define ARCH_CAP_RRSBA             BIT(19)
#define ARCH_CAP_BHI_NO            BIT(20)
#define ARCH_CAP_XAPIC_DISABLE     BIT(21)
#define ARCH_CAP_PBRSB_NO          BIT(24)

/* What the module needs of every CPU, and shows to every TD. */
#define ARCH_CAP_BASELINE                                                                          \
    (ARCH_CAP_RDCL_NO | ARCH_CAP_IBRS_ALL | ARCH_CAP_SKIP_L1DFL | ARCH_CAP_MDS_NO |                \
     ARCH_CAP_PSCHANGE_MC_NO | ARCH_CAP_TAA_NO | ARCH_CAP_DOITM | ARCH_CAP_SBDR_SSDP_NO |          \
     ARCH_CAP_FBSDP_NO | ARCH_CAP_PSDP_NO | ARCH_CAP_XAPIC_DISABLE)

#define MISC_ENABLE_FAST_STRINGS     BIT(0)
#define MISC_ENABLE_THERMAL_CONTROL  BIT(3)
#define MISC_ENABLE_PERFMON          BIT(7)
#define MISC_ENABLE_BTS_UNAVAILABLE  BIT(11)
#define MISC_ENABLE_PEBS_UNAVAILABLE BIT(12)
#define MISC_ENABLE_EST              BIT(16)
#define MISC_ENABLE_MONITOR          BIT(18)
#define MISC_ENABLE_XTPR_DISABLE     BIT(23)

#define PERF_CAPABILITIES_FREEZE_IN_SMM BIT(12)
#define PERF_CAPABILITIES_FULL_WRITE    BIT(13)
#define PERF_CAPABILITIES_METRICS       BIT(15)
#define PERF_CAPABILITIES_PEBS_TO_PT    BIT(16)

#define PACKAGE_CTLS_ENERGY_FILTERING BIT(0)
#define XAPIC_LEGACY_DISABLED         BIT(0)

/* In IA32_TME_CAPABILITY, and in the ALGORITHMS field of IA32_TME_ACTIVATE. */
#define TME_XTS_ALONE          (BIT(0) | BIT(2))
#define TME_XTS_WITH_INTEGRITY (BIT(1) | BIT(3))

/* The two halves of a VMX control MSR. */
#define VMX_MUST_BE_1 BITS(31, 0)
#define VMX_MAY_BE_1  BITS(63, 32)

#endif
