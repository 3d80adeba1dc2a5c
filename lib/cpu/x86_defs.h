/* The x86 architecture outside VMX: vectors, control registers, extended state, MSRs, the APIC. */
#ifndef CPU_X86_DEFS_H
#define CPU_X86_DEFS_H

#include "mem/bits.h"

enum x86_vector {
    VECTOR_DE = 0,
    VECTOR_DB = 1,
    VECTOR_NMI = 2,
    VECTOR_BP = 3,
    VECTOR_OF = 4,
    VECTOR_BR = 5,
    VECTOR_UD = 6,
    VECTOR_NM = 7,
    VECTOR_DF = 8,
    VECTOR_TS = 10,
    VECTOR_NP = 11,
    VECTOR_SS = 12,
    VECTOR_GP = 13,
    VECTOR_PF = 14,
    VECTOR_MF = 16,
    VECTOR_AC = 17,
    VECTOR_MC = 18,
    VECTOR_XM = 19,
    VECTOR_VE = 20,
    VECTOR_CP = 21,
};

enum x86_memory_type {
    MEMORY_TYPE_UC = 0,
    MEMORY_TYPE_WC = 1,
    MEMORY_TYPE_WT = 4,
    MEMORY_TYPE_WP = 5,
    MEMORY_TYPE_WB = 6,
    MEMORY_TYPE_UC_MINUS = 7,
};

#define PF_ERROR_PRESENT  BIT(0)
#define PF_ERROR_WRITE    BIT(1)
#define PF_ERROR_USER     BIT(2)
#define PF_ERROR_RESERVED BIT(3)
#define PF_ERROR_FETCH    BIT(4)

/* ---- Registers ---- */

#define RFLAGS_CF         BIT(0)
#define RFLAGS_FIXED      BIT(1)
#define RFLAGS_PF         BIT(2)
#define RFLAGS_AF         BIT(4)
#define RFLAGS_ZF         BIT(6)
#define RFLAGS_SF         BIT(7)
#define RFLAGS_TF         BIT(8)
#define RFLAGS_IF         BIT(9)
#define RFLAGS_DF         BIT(10)
#define RFLAGS_OF         BIT(11)
#define RFLAGS_IOPL       BITS(13, 12)
#define RFLAGS_NT         BIT(14)
#define RFLAGS_RF         BIT(16)
#define RFLAGS_VM         BIT(17)
#define RFLAGS_AC         BIT(18)
#define RFLAGS_ARITHMETIC (RFLAGS_CF | RFLAGS_PF | RFLAGS_AF | RFLAGS_ZF | RFLAGS_SF | RFLAGS_OF)
#define RFLAGS_RESERVED   (BITS(63, 22) | BIT(15) | BIT(5) | BIT(3))

#define CR0_PE      BIT(0)
#define CR0_MP      BIT(1)
#define CR0_EM      BIT(2)
#define CR0_TS      BIT(3)
#define CR0_ET      BIT(4)
#define CR0_NE      BIT(5)
#define CR0_WP      BIT(16)
#define CR0_AM      BIT(18)
#define CR0_NW      BIT(29)
#define CR0_CD      BIT(30)
#define CR0_PG      BIT(31)
#define CR0_IGNORED (BITS(28, 19) | BIT(17) | BITS(15, 6))

#define CR3_LAM_U57  BIT(61)
#define CR3_LAM_U48  BIT(62)
#define CR3_NO_FLUSH BIT(63)

#define CR4_VME        BIT(0)
#define CR4_PVI        BIT(1)
#define CR4_TSD        BIT(2)
#define CR4_DE         BIT(3)
#define CR4_PSE        BIT(4)
#define CR4_PAE        BIT(5)
#define CR4_MCE        BIT(6)
#define CR4_PGE        BIT(7)
#define CR4_PCE        BIT(8)
#define CR4_OSFXSR     BIT(9)
#define CR4_OSXMMEXCPT BIT(10)
#define CR4_UMIP       BIT(11)
#define CR4_LA57       BIT(12)
#define CR4_VMXE       BIT(13)
#define CR4_SMXE       BIT(14)
#define CR4_FSGSBASE   BIT(16)
#define CR4_PCIDE      BIT(17)
#define CR4_OSXSAVE    BIT(18)
#define CR4_KL         BIT(19)
#define CR4_SMEP       BIT(20)
#define CR4_SMAP       BIT(21)
#define CR4_PKE        BIT(22)
#define CR4_CET        BIT(23)
#define CR4_PKS        BIT(24)
#define CR4_UINTR      BIT(25)
#define CR4_LASS       BIT(27)
#define CR4_LAM_SUP    BIT(28)
#define CR4_FRED       BIT(32)

#define DR6_RESET   UINT64_C(0xFFFF0FF0)
#define DR7_RESET   UINT64_C(0x400)
#define PAT_RESET   UINT64_C(0x0007040600070406)
#define MXCSR_RESET 0x1F80U

/* ---- State components, as bits of XCR0, IA32_XSS and XFAM ---- */

#define XCR0_X87       BIT(0)
#define XCR0_SSE       BIT(1)
#define XCR0_AVX       BIT(2)
#define XCR0_BNDREGS   BIT(3)
#define XCR0_BNDCSR    BIT(4)
#define XCR0_OPMASK    BIT(5)
#define XCR0_ZMM_HI256 BIT(6)
#define XCR0_HI16_ZMM  BIT(7)
#define XCR0_PT        BIT(8)
#define XCR0_PKRU      BIT(9)
#define XCR0_PASID     BIT(10)
#define XCR0_CET_U     BIT(11)
#define XCR0_CET_S     BIT(12)
#define XCR0_HDC       BIT(13)
#define XCR0_UINTR     BIT(14)
#define XCR0_LBR       BIT(15)
#define XCR0_HWP       BIT(16)
#define XCR0_TILECFG   BIT(17)
#define XCR0_TILEDATA  BIT(18)
#define XCR0_APX       BIT(19)

#define XCR0_MPX             (XCR0_BNDREGS | XCR0_BNDCSR)
#define XCR0_AVX512          (XCR0_OPMASK | XCR0_ZMM_HI256 | XCR0_HI16_ZMM)
#define XCR0_CET             (XCR0_CET_U | XCR0_CET_S)
#define XCR0_AMX             (XCR0_TILECFG | XCR0_TILEDATA)
#define XCR0_USER_MASK       (BITS(7, 0) | XCR0_PKRU | XCR0_AMX)
#define XCR0_SUPERVISOR_MASK (XCR0_PT | BITS(16, 10))

/* Byte offsets in an XSAVE area. */
#define XSAVE_MXCSR        24
#define XSAVE_XMM          160
#define XSAVE_XSTATE_BV    512
#define XSAVE_XCOMP_BV     520
#define XSAVE_EXTENDED     576
#define XCOMP_BV_COMPACTED BIT(63)

/* ---- MSRs, without the SDM's IA32_ prefix ---- */

#define MSR_TSC                      0x10U
#define MSR_PLATFORM_ID              0x17U
#define MSR_APIC_BASE                0x1BU
#define MSR_SMI_COUNT                0x34U
#define MSR_FEATURE_CONTROL          0x3AU
#define MSR_TSC_ADJUST               0x3BU
#define MSR_SPEC_CTRL                0x48U
#define MSR_PRED_CMD                 0x49U
#define MSR_PPIN_CTL                 0x4EU
#define MSR_BIOS_UPDT_TRIG           0x79U
#define MSR_MKTME_KEYID_PARTITIONING 0x87U
#define MSR_BIOS_SIGN_ID             0x8BU
#define MSR_WBINVDP                  0x98U
#define MSR_WBNOINVDP                0x99U
#define MSR_INTR_PENDING             0x9AU
#define MSR_MISC_PACKAGE_CTLS        0xBCU
#define MSR_XAPIC_DISABLE_STATUS     0xBDU
#define MSR_PMC0                     0xC1U
#define MSR_PLATFORM_INFO            0xCEU
#define MSR_CORE_CAPABILITIES        0xCFU
#define MSR_UMWAIT_CONTROL           0xE1U
#define MSR_MTRRCAP                  0xFEU
#define MSR_ARCH_CAPABILITIES        0x10AU
#define MSR_FLUSH_CMD                0x10BU
#define MSR_TSX_CTRL                 0x122U
#define MSR_FEATURE_ENABLES          0x140U
#define MSR_SYSENTER_CS              0x174U
#define MSR_SYSENTER_ESP             0x175U
#define MSR_SYSENTER_EIP             0x176U
#define MSR_MCG_CAP                  0x179U
#define MSR_MCG_STATUS               0x17AU
#define MSR_MCG_CTL                  0x17BU
#define MSR_PERFEVTSEL0              0x186U
#define MSR_MISC_ENABLE              0x1A0U
#define MSR_OFFCORE_RSP0             0x1A6U
#define MSR_OFFCORE_RSP1             0x1A7U
#define MSR_XFD                      0x1C4U
#define MSR_XFD_ERR                  0x1C5U
#define MSR_DEBUGCTL                 0x1D9U
#define MSR_SMRR_BASE                0x1F2U
#define MSR_SMRR_MASK                0x1F3U
#define MSR_SMRR2_BASE               0x1F6U
#define MSR_SMRR2_MASK               0x1F7U
#define MSR_PLATFORM_DCA_CAP         0x1F8U
#define MSR_CPU_DCA_CAP              0x1F9U
#define MSR_DCA_0_CAP                0x1FAU
#define MSR_LAM_ENABLE               0x276U
#define MSR_PAT                      0x277U
#define MSR_MC0_CTL2                 0x280U
#define MSR_MTRR_DEF_TYPE            0x2FFU
#define MSR_FIXED_CTR0               0x309U
#define MSR_PERF_METRICS             0x329U
#define MSR_PERF_CAPABILITIES        0x345U
#define MSR_FIXED_CTR_CTRL           0x38DU
#define MSR_PERF_GLOBAL_STATUS       0x38EU
#define MSR_PERF_GLOBAL_CTRL         0x38FU
#define MSR_PERF_GLOBAL_STATUS_RESET 0x390U
#define MSR_PERF_GLOBAL_STATUS_SET   0x391U
#define MSR_PERF_GLOBAL_INUSE        0x392U
#define MSR_PEBS_ENABLE              0x3F1U
#define MSR_PEBS_DATA_CFG            0x3F2U
#define MSR_PEBS_LD_LAT              0x3F6U
#define MSR_PEBS_FRONTEND            0x3F7U
#define MSR_MC0_CTL                  0x400U /* Then STATUS, ADDR and MISC, and so on for each bank. */
#define MSR_VMX_BASIC                0x480U
#define MSR_VMX_PINBASED_CTLS        0x481U
#define MSR_VMX_PROCBASED_CTLS       0x482U
#define MSR_VMX_EXIT_CTLS            0x483U
#define MSR_VMX_ENTRY_CTLS           0x484U
#define MSR_VMX_MISC                 0x485U
#define MSR_VMX_CR0_FIXED0           0x486U
#define MSR_VMX_CR0_FIXED1           0x487U
#define MSR_VMX_CR4_FIXED0           0x488U
#define MSR_VMX_CR4_FIXED1           0x489U
#define MSR_VMX_VMCS_ENUM            0x48AU
#define MSR_VMX_PROCBASED_CTLS2      0x48BU
#define MSR_VMX_EPT_VPID_CAP         0x48CU
#define MSR_VMX_TRUE_PINBASED_CTLS   0x48DU
#define MSR_VMX_TRUE_PROCBASED_CTLS  0x48EU
#define MSR_VMX_TRUE_EXIT_CTLS       0x48FU
#define MSR_VMX_TRUE_ENTRY_CTLS      0x490U
#define MSR_VMX_VMFUNC               0x491U
#define MSR_VMX_PROCBASED_CTLS3      0x492U
#define MSR_VMX_EXIT_CTLS2           0x493U
#define MSR_A_PMC0                   0x4C1U
#define MSR_MCG_EXT_CTL              0x4D0U
#define MSR_SEAM_SAI                 0x550U
#define MSR_RTIT_CTL                 0x570U
#define MSR_DS_AREA                  0x600U
#define MSR_U_CET                    0x6A0U
#define MSR_S_CET                    0x6A2U
#define MSR_PL0_SSP                  0x6A4U
#define MSR_PL3_SSP                  0x6A7U
#define MSR_INTERRUPT_SSP_TABLE      0x6A8U
#define MSR_TSC_DEADLINE             0x6E0U
#define MSR_PKRS                     0x6E1U
#define MSR_X2APIC_FIRST             0x800U
#define MSR_X2APIC_LAST              0x8FFU
#define MSR_TME_CAPABILITY           0x981U
#define MSR_TME_ACTIVATE             0x982U
#define MSR_TME_EXCLUDE_MASK         0x983U
#define MSR_TME_EXCLUDE_BASE         0x984U
#define MSR_XSS                      0xDA0U
#define MSR_SEAMRR_BASE              0x1400U
#define MSR_SEAMRR_MASK              0x1401U
#define MSR_LBR_CTL                  0x14CEU
#define MSR_LBR_DEPTH                0x14CFU
#define MSR_PMC_GP0_CTR              0x1900U /* Four MSRs for each counter: CTR, CFG_A, CFG_B and CFG_C. */
#define MSR_PMC_FX0_CTR              0x1980U
#define MSR_UARCH_MISC_CTL           0x1B01U
#define MSR_EFER                     0xC0000080U
#define MSR_STAR                     0xC0000081U
#define MSR_LSTAR                    0xC0000082U
#define MSR_CSTAR                    0xC0000083U
#define MSR_FMASK                    0xC0000084U
#define MSR_FS_BASE                  0xC0000100U
#define MSR_GS_BASE                  0xC0000101U
#define MSR_KERNEL_GS_BASE           0xC0000102U
#define MSR_TSC_AUX                  0xC0000103U

#define EFER_SCE BIT(0)
#define EFER_LME BIT(8)
#define EFER_LMA BIT(10)
#define EFER_NXE BIT(11)

#define DEBUGCTL_LBR                   BIT(0)
#define DEBUGCTL_BTF                   BIT(1)
#define DEBUGCTL_BUS_LOCK_DETECT       BIT(2)
#define DEBUGCTL_TR                    BIT(6)
#define DEBUGCTL_BTS                   BIT(7)
#define DEBUGCTL_FREEZE_LBRS_ON_PMI    BIT(11)
#define DEBUGCTL_FREEZE_PERFMON_ON_PMI BIT(12)
#define DEBUGCTL_UNCORE_PMI            BIT(13)
#define DEBUGCTL_FREEZE_IN_SMM         BIT(14)
#define DEBUGCTL_RTM_DEBUG             BIT(15)

#define SPEC_CTRL_IBRS   BIT(0)
#define SPEC_CTRL_STIBP  BIT(1)
#define SPEC_CTRL_SSBD   BIT(2)
#define SPEC_CTRL_DDPD_U BIT(8)
#define PRED_CMD_IBPB    BIT(0)

#define TSX_CTRL_RTM_DISABLE       BIT(0)
#define TSX_CTRL_CPUID_CLEAR       BIT(1)
#define ARCH_CAPABILITIES_TSX_CTRL BIT(7)
#define MISC_ENABLE_LIMIT_CPUID    BIT(22)

#define APIC_BASE_BSP    BIT(8)
#define APIC_BASE_X2APIC BIT(10)
#define APIC_BASE_ENABLE BIT(11)

#define MTRRCAP_SMRR      BIT(11)
#define MTRRCAP_SMRR2     BIT(13)
#define MTRRCAP_SMRR_LOCK BIT(14)
#define MTRRCAP_SEAMRR    BIT(15)

#define SMRR_ADDRESS    BITS(31, 12)
#define SMRR_MASK_LOCK  BIT(10)
#define SMRR_MASK_VALID BIT(11)

#define SEAMRR_ADDRESS         BITS(51, 25)
#define SEAMRR_BASE_CONFIGURED BIT(3)
#define SEAMRR_MASK_LOCK       BIT(10)
#define SEAMRR_MASK_VALID      BIT(11)

#define TME_CAPABILITY_KEYID_BITS   BITS(35, 32)
#define TME_CAPABILITY_MAX_KEYS     BITS(50, 36)
#define TME_ACTIVATE_LOCK           BIT(0)
#define TME_ACTIVATE_ENABLE         BIT(1)
#define TME_ACTIVATE_POLICY         BITS(7, 4)
#define TME_ACTIVATE_BYPASS         BIT(31)
#define TME_ACTIVATE_KEYID_BITS     BITS(35, 32)
#define TME_ACTIVATE_TDX_KEYID_BITS BITS(39, 36)
#define TME_ACTIVATE_ALGORITHMS     BITS(63, 48)
#define KEYID_PARTITIONING_SHARED   BITS(31, 0)
#define KEYID_PARTITIONING_PRIVATE  BITS(63, 32)

#define INTR_PENDING_INTR BIT(0)
#define INTR_PENDING_NMI  BIT(1)
#define INTR_PENDING_SMI  BIT(2)

#define PERF_GLOBAL_FIXED_CTR0 BIT(32)

#define MCG_CAP_BANKS      BITS(7, 0)
#define MCG_CAP_SEAM_NR    BIT(12)
#define MCG_CAP_SER        BIT(24)
#define MCG_CAP_EMCA       BIT(25)
#define MCG_CAP_LMCE       BIT(27)
#define MCG_STATUS_RIPV    BIT(0)
#define MCG_STATUS_EIPV    BIT(1)
#define MCG_STATUS_MCIP    BIT(2)
#define MCG_STATUS_LMCE    BIT(3)
#define MCG_STATUS_SEAM_NR BIT(12)
#define MCG_EXT_CTL_LMCE   BIT(0)

#define MC_STATUS_AR    BIT(55)
#define MC_STATUS_S     BIT(56)
#define MC_STATUS_PCC   BIT(57)
#define MC_STATUS_ADDRV BIT(58)
#define MC_STATUS_MISCV BIT(59)
#define MC_STATUS_EN    BIT(60)
#define MC_STATUS_UC    BIT(61)
#define MC_STATUS_OVER  BIT(62)
#define MC_STATUS_VAL   BIT(63)

/* ---- The local APIC: offsets in its page, and in a virtual-APIC page ---- */

#define APIC_ID          0x020
#define APIC_VERSION     0x030
#define APIC_TPR         0x080
#define APIC_PPR         0x0A0
#define APIC_EOI         0x0B0
#define APIC_LDR         0x0D0
#define APIC_SVR         0x0F0
#define APIC_ISR         0x100 /* Like TMR and IRR, eight 32-bit words that lie 16 bytes apart. */
#define APIC_TMR         0x180
#define APIC_IRR         0x200
#define APIC_ICR         0x300
#define APIC_ICR_HIGH    0x310
#define APIC_LVT_PERFMON 0x340
#define APIC_SELF_IPI    0x3F0

#define MSR_X2APIC(offset) (MSR_X2APIC_FIRST + ((offset) >> 4))

#define ICR_VECTOR      BITS(7, 0)
#define ICR_DELIVERY    BITS(10, 8)
#define ICR_LOGICAL     BIT(11)
#define ICR_ASSERT      BIT(14)
#define ICR_SHORTHAND   BITS(19, 18)
#define ICR_DESTINATION BITS(63, 32)

enum icr_delivery {
    ICR_FIXED = 0,
    ICR_SMI = 2,
    ICR_NMI = 4,
    ICR_INIT = 5,
};

enum icr_shorthand {
    ICR_TO_DESTINATION = 0,
    ICR_TO_SELF = 1,
    ICR_TO_ALL = 2,
    ICR_TO_OTHERS = 3,
};

#endif
