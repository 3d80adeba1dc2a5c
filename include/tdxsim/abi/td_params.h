/* TD_PARAMS, the input of TDH.MNG.INIT, and the bits of its fields. */
#ifndef TDXSIM_ABI_TD_PARAMS_H
#define TDXSIM_ABI_TD_PARAMS_H

#include <tdxsim/abi/layout.h>
#include <tdxsim/base.h>

/* ATTRIBUTES. TDH.SYS.INFO and TDH.SYS.RD report which of them a module allows. */
#define TDXSIM_ATTR_DEBUG           (UINT64_C(1) << 0)
#define TDXSIM_ATTR_ICSSD           (UINT64_C(1) << 16) /* Excludes PERFMON. */
#define TDXSIM_ATTR_LASS            (UINT64_C(1) << 27)
#define TDXSIM_ATTR_SEPT_VE_DISABLE (UINT64_C(1) << 28)
#define TDXSIM_ATTR_MIGRATABLE      (UINT64_C(1) << 29) /* Excludes DEBUG and PERFMON. */
#define TDXSIM_ATTR_PKS             (UINT64_C(1) << 30)
#define TDXSIM_ATTR_KL              (UINT64_C(1) << 31)
#define TDXSIM_ATTR_TPA             (UINT64_C(1) << 62)
#define TDXSIM_ATTR_PERFMON         (UINT64_C(1) << 63)

/* XFAM, laid out as XCR0 and IA32_XSS. A name of several bits takes all of them or none. */
#define TDXSIM_XFAM_X87    UINT64_C(0x00001) /* Required. */
#define TDXSIM_XFAM_SSE    UINT64_C(0x00002) /* Required. */
#define TDXSIM_XFAM_AVX    UINT64_C(0x00004)
#define TDXSIM_XFAM_AVX512 UINT64_C(0x000e0) /* Needs AVX. */
#define TDXSIM_XFAM_PT     UINT64_C(0x00100)
#define TDXSIM_XFAM_PK     UINT64_C(0x00200)
#define TDXSIM_XFAM_CET    UINT64_C(0x01800)
#define TDXSIM_XFAM_ULI    UINT64_C(0x04000)
#define TDXSIM_XFAM_LBR    UINT64_C(0x08000)
#define TDXSIM_XFAM_AMX    UINT64_C(0x60000)

/* EPTP_CONTROLS: the memory type, which must be write-back, and one of the two depths. */
#define TDXSIM_EPTP_WB      UINT64_C(0x06)
#define TDXSIM_EPTP_4_LEVEL UINT64_C(0x18)
#define TDXSIM_EPTP_5_LEVEL UINT64_C(0x20)

/* CONFIG_FLAGS */
#define TDXSIM_CONFIG_GPAW                (UINT64_C(1) << 0) /* The shared bit is 51, not 47. */
#define TDXSIM_CONFIG_FLEXIBLE_PENDING_VE (UINT64_C(1) << 1)
#define TDXSIM_CONFIG_NO_RBP_MOD          (UINT64_C(1) << 2)
#define TDXSIM_CONFIG_MAXPA_VIRT          (UINT64_C(1) << 3)
#define TDXSIM_CONFIG_MAXGPA_VIRT         (UINT64_C(1) << 4) /* Excludes MAXPA_VIRT. */
#define TDXSIM_CONFIG_TDX_CONNECT         (UINT64_C(1) << 5) /* With TDXSIM_EXT_PRIVATE_MMIO. */
#define TDXSIM_CONFIG_PAGE_RELEASE        (UINT64_C(1) << 6) /* With TDXSIM_EXT_PAGE_RELEASE. */
#define TDXSIM_CONFIG_SEALING             (UINT64_C(1) << 7) /* With TDXSIM_EXT_SEALING. */

/* MSR_CONFIG_CTLS: `ia32_arch_capabilities_config` is in use. */
#define TDXSIM_MSR_CONFIG_ARCH_CAPABILITIES 0x01U

/* TSC_FREQUENCY counts units of 25 MHz, from 100 MHz to 10 GHz. */
#define TDXSIM_TSC_UNIT_HZ       25000000U
#define TDXSIM_TSC_FREQUENCY_MIN 4U
#define TDXSIM_TSC_FREQUENCY_MAX 400U

/* The size and the alignment of the structure, and its room for CPUID settings. */
#define TDXSIM_TD_PARAMS_SIZE        1024U
#define TDXSIM_TD_PARAMS_CPUID_SLOTS 48U

/* Reserved fields must be zero. */
struct tdxsim_td_params {
    uint64_t attributes;
    uint64_t xfam;
    uint16_t max_vcpus;
    uint8_t num_l2_vms;
    uint8_t msr_config_ctls;
    uint8_t reserved0[4];
    uint64_t eptp_controls;
    uint64_t config_flags;
    uint16_t tsc_frequency;
    uint8_t reserved1[38];
    uint8_t mrconfigid[48];
    uint8_t mrowner[48];
    uint8_t mrownerconfig[48];
    uint64_t ia32_arch_capabilities_config;
    uint16_t mrconfigsvn; /* Both are reserved without TDXSIM_EXT_TD_SIGNING. */
    uint16_t mrownerconfigsvn;
    uint8_t reserved2[20];
    /* In the order in which TDH.SYS.INFO lists the leaves. Slots past its count are reserved. */
    struct tdxsim_cpuid cpuid_config[TDXSIM_TD_PARAMS_CPUID_SLOTS];
};

/*
 * Perfmon event filters. With TDXSIM_MNG_INIT_EVENT_FILTERS in RCX, R8 is a shared page's address
 * plus the number of filters in it, which ascend by unit mask and then by event.
 */
#define TDXSIM_MNG_INIT_EVENT_FILTERS UINT64_C(1)
#define TDXSIM_MAX_EVENT_FILTERS      512U
#define TDXSIM_EVENT_FILTER(event, umask)                                                          \
    (UINT64_C(0xffff) << 48 | (uint64_t)(umask) << 32 | (uint64_t)(event))

TDXSIM_ASSERT_SIZE(tdxsim_td_params, TDXSIM_TD_PARAMS_SIZE);
TDXSIM_ASSERT_OFFSET(tdxsim_td_params, mrconfigid, 80);
TDXSIM_ASSERT_OFFSET(tdxsim_td_params, cpuid_config, 256);

#endif
