/* The meaning of three TDCS fields: CPUID_FLAGS, TD_CTLS and FEATURE_PARAVIRT_CTLS. */
#ifndef MODULE_VIRT_FLAGS_H
#define MODULE_VIRT_FLAGS_H

#include "mem/bits.h"

/*
 * CPUID_FLAGS has one byte, 0 or 1, for each of these: what the guest sees in CPUID at present.
 * A debugger can read the field, so the numbers are Intel's.
 */
enum cpuid_flag {
    FLAG_MONITOR = 0,
    FLAG_DCA = 1,
    FLAG_TSC_DEADLINE = 2,
    FLAG_TSX = 3,
    FLAG_WAITPKG = 4,
    FLAG_TME = 5,
    FLAG_PCONFIG = 6,
    FLAG_XFD = 7,
    FLAG_DDPD = 8,
    FLAG_LA57 = 9,
    FLAG_PERFMON_EXT_LEAF = 11,
    FLAG_NO_CORE_CAPABILITIES = 18,
    FLAG_EST = 19,
    FLAG_NO_MCE = 20,
    FLAG_NO_MCA = 21,
    FLAG_NO_MTRR = 22,
    FLAG_RDT_A = 23,
    FLAG_RDT_M = 24,
    FLAG_ACPI = 25,
    FLAG_TM2 = 26,
    FLAG_XTPR = 27,
    CPUID_FLAG_BYTES = 32,
};

#define TD_CTLS_PENDING_VE_DISABLE BIT(0)
#define TD_CTLS_ENUM_TOPOLOGY      BIT(1)
#define TD_CTLS_VIRT_CPUID2        BIT(2)
#define TD_CTLS_REDUCE_VE          BIT(3)
#define TD_CTLS_LOCK               BIT(63)

/* Under REDUCE_VE a feature is hidden unless the guest promises, with its bit, to emulate it. */
#define PARAVIRT_CORE_CAPABILITIES BIT(0)
#define PARAVIRT_DCA               BIT(1)
#define PARAVIRT_EST               BIT(2)
#define PARAVIRT_MCA               BIT(3)
#define PARAVIRT_MTRR              BIT(4)
#define PARAVIRT_PCONFIG           BIT(5)
#define PARAVIRT_RDT_A             BIT(6)
#define PARAVIRT_RDT_M             BIT(7)
#define PARAVIRT_ACPI              BIT(8)
#define PARAVIRT_TM2               BIT(9)
#define PARAVIRT_TME               BIT(10)
#define PARAVIRT_TSC_DEADLINE      BIT(11)

/* One byte of TDVPS.CPUID_CONTROL for each CPUID row. */
#define CPUID_CONTROL_SUPERVISOR_VE 0x01U
#define CPUID_CONTROL_USER_VE       0x02U

#endif
