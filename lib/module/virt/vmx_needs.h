/* The VMX controls and control-register bits that the module uses, for L1 and for L2 VMs. */
#ifndef MODULE_VIRT_VMX_NEEDS_H
#define MODULE_VIRT_VMX_NEEDS_H

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"

/* Set in every VMCS. */
#define PIN_ALWAYS (PIN_EXTERNAL_INTR_EXITING | PIN_NMI_EXITING | PIN_VIRTUAL_NMIS)
#define PROC_ALWAYS                                                                                \
    (PROC_TSC_OFFSETTING | PROC_HLT_EXITING | PROC_TERTIARY_CONTROLS | PROC_TPR_SHADOW |           \
     PROC_IO_EXITING | PROC_MSR_BITMAPS | PROC_SECONDARY_CONTROLS)
#define PROC2_ALWAYS                                                                               \
    (PROC2_EPT | PROC2_RDTSCP | PROC2_VIRTUAL_X2APIC | PROC2_VPID | PROC2_WBINVD_EXITING |         \
     PROC2_UNRESTRICTED_GUEST | PROC2_APIC_REGISTER_VIRT | PROC2_VIRTUAL_INTR_DELIVERY |           \
     PROC2_INVPCID | PROC2_VMFUNC | PROC2_ENCLS_EXITING | PROC2_CONCEAL_FROM_PT | PROC2_XSAVES |   \
     PROC2_PASID_TRANSLATION | PROC2_PT_USES_GPA | PROC2_TSC_SCALING)
#define EXIT_ALWAYS                                                                                \
    (EXIT_CTL_SAVE_DEBUG | EXIT_CTL_HOST_64BIT | EXIT_CTL_LOAD_PERF_GLOBAL_CTRL |                  \
     EXIT_CTL_ACK_INTERRUPT | EXIT_CTL_SAVE_PAT | EXIT_CTL_LOAD_PAT | EXIT_CTL_SAVE_EFER |         \
     EXIT_CTL_LOAD_EFER | EXIT_CTL_CONCEAL_FROM_PT | EXIT_CTL_CLEAR_RTIT_CTL |                     \
     EXIT_CTL_CLEAR_LBR_CTL | EXIT_CTL_CLEAR_UINV | EXIT_CTL_LOAD_CET)
#define ENTRY_ALWAYS                                                                               \
    (ENTRY_CTL_LOAD_DEBUG | ENTRY_CTL_LOAD_PERF_GLOBAL_CTRL | ENTRY_CTL_LOAD_PAT |                 \
     ENTRY_CTL_LOAD_EFER | ENTRY_CTL_CONCEAL_FROM_PT | ENTRY_CTL_LOAD_RTIT_CTL |                   \
     ENTRY_CTL_LOAD_UINV | ENTRY_CTL_LOAD_CET | ENTRY_CTL_LOAD_LBR_CTL)

/* What an L1 VMM may choose for its L2 VMs, if the TD has the features. */
#define PROC_L1_CHOOSES                                                                            \
    (PROC_INTR_WINDOW_EXITING | PROC_INVLPG_EXITING | PROC_RDPMC_EXITING | PROC_RDTSC_EXITING |    \
     PROC_CR3_LOAD_EXITING | PROC_CR3_STORE_EXITING | PROC_CR8_LOAD_EXITING |                      \
     PROC_CR8_STORE_EXITING | PROC_NMI_WINDOW_EXITING | PROC_MOV_DR_EXITING |                      \
     PROC_MONITOR_TRAP_FLAG | PROC_PAUSE_EXITING)
#define PROC2_L1_CHOOSES                                                                           \
    (PROC2_DESCRIPTOR_EXITING | PROC2_RDTSCP | PROC2_VIRTUAL_INTR_DELIVERY |                       \
     PROC2_PAUSE_LOOP_EXITING | PROC2_RDRAND_EXITING | PROC2_INVPCID | PROC2_VMFUNC |              \
     PROC2_RDSEED_EXITING | PROC2_XSAVES | PROC2_MODE_BASED_EXECUTE | PROC2_USER_WAIT_PAUSE |      \
     PROC2_PCONFIG)
#define PROC3_L1_CHOOSES (PROC3_HLAT | PROC3_EPT_PAGING_WRITE | PROC3_GUEST_PAGING_VERIFY)
#define ENTRY_L1_CHOOSES ENTRY_CTL_IA32E_GUEST

#define CR0_AT_RESET (CR0_PE | CR0_NE)
#define CR4_AT_RESET (CR4_MCE | CR4_VMXE)

#define CR0_L1_CHOOSES (CR0_PE | CR0_MP | CR0_EM | CR0_TS | CR0_ET | CR0_WP | CR0_AM | CR0_PG)
#define CR4_L1_CHOOSES ((BITS(12, 0) & ~CR4_MCE) | BITS(25, 16) | CR4_LASS | CR4_LAM_SUP)

/* An unrestricted guest may clear these, whatever IA32_VMX_CR0_FIXED0 says. */
#define CR0_UNRESTRICTED (CR0_PE | CR0_PG)

/* The part of IA32_VMX_MISC that the CPU must have, and that L1 is shown. */
#define VMX_MISC_NEEDED                                                                            \
    (VMX_MISC_STORES_LMA | VMX_MISC_ACTIVITY_HLT | VMX_MISC_ACTIVITY_SHUTDOWN |                    \
     VMX_MISC_PT_IN_VMX | VMX_MISC_VMWRITE_ANY_FIELD)
#define VMX_CR3_TARGETS_NEEDED 4

#define VMX_EPT_CAP_INVEPT         BIT(20)
#define VMX_EPT_CAP_INVEPT_TYPES   BITS(26, 25)
#define VMX_EPT_CAP_INVVPID        BIT(32)
#define VMX_EPT_CAP_INVVPID_SINGLE BIT(40) /* One address. */
#define VMX_EPT_CAP_INVVPID_TYPES  BITS(43, 40)
#define VMX_EPT_CAP_HLAT_PREFIX    BITS(53, 48)

#endif
