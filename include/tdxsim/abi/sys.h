/* The structures that the TDH.SYS leaves share with the host. */
#ifndef TDXSIM_ABI_SYS_H
#define TDXSIM_ABI_SYS_H

#include <tdxsim/abi/layout.h>

#define TDXSIM_MAX_CMRS           32
#define TDXSIM_MAX_TDMRS          64
#define TDXSIM_MAX_RESERVED_AREAS 16
#define TDXSIM_MAX_CPUID_CONFIGS  37 /* As many as TDSYSINFO has room for. */

/* The alignments of the buffers of TDH.SYS.INFO, and of each TDMR_INFO and their pointer array. */
#define TDXSIM_TDSYSINFO_ALIGN 1024
#define TDXSIM_CMR_INFO_ALIGN  512
#define TDXSIM_TDMR_INFO_ALIGN 512

/* A CPUID leaf that TD_PARAMS configures, and the bits of it that may be set. */
struct tdxsim_cpuid_config {
    uint32_t leaf;
    uint32_t subleaf; /* All ones if the leaf has none. */
    uint32_t eax, ebx, ecx, edx;
};

/* What TDH.SYS.INFO reports. In a FIXED0 mask a clear bit must be 0; in FIXED1 a set bit must be 1.
 */
struct tdxsim_tdsysinfo {
    uint32_t attributes;
    uint32_t vendor_id;
    uint32_t build_date;
    uint16_t build_num;
    uint16_t minor_version;
    uint16_t major_version;
    uint8_t sys_rd;
    uint8_t reserved_0[13];
    uint16_t max_tdmrs;
    uint16_t max_reserved_per_tdmr;
    uint16_t pamt_entry_size;
    uint8_t reserved_1[10];
    uint16_t tdcs_base_size;
    uint8_t reserved_2[2];
    uint16_t tdvps_base_size;
    uint8_t tdvps_xfam_dependent_size;
    uint8_t reserved_3[9];
    uint64_t attributes_fixed0;
    uint64_t attributes_fixed1;
    uint64_t xfam_fixed0;
    uint64_t xfam_fixed1;
    uint8_t reserved_4[32];
    uint32_t num_cpuid_config;
    struct tdxsim_cpuid_config cpuid_config[TDXSIM_MAX_CPUID_CONFIGS];
    uint8_t reserved_5[4];
};

/* A range of convertible memory. */
struct tdxsim_cmr_info {
    uint64_t base, size;
};

/* A part of a TDMR that TDs never get. A size of zero ends the list. */
struct tdxsim_reserved_area {
    uint64_t offset, size;
};

/* One TDMR, and where its PAMT lies, for TDH.SYS.CONFIG. */
struct tdxsim_tdmr_info {
    uint64_t base, size;
    uint64_t pamt_1g_base, pamt_1g_size;
    uint64_t pamt_2m_base, pamt_2m_size;
    uint64_t pamt_4k_base, pamt_4k_size; /* With dynamic PAMT, a bitmap: one bit for each page. */
    struct tdxsim_reserved_area reserved[TDXSIM_MAX_RESERVED_AREAS];
};

/* In R8 of TDH.SYS.CONFIG, above the module's KeyID. */
#define TDXSIM_SYS_CONFIG_DYNAMIC_PAMT (UINT64_C(1) << 16)

/* In RCX of TDH.SYS.SHUTDOWN, above the handoff version: refuse while a build or migration is open.
 */
#define TDXSIM_SYS_SHUTDOWN_AVOID_COMPAT_SENSITIVE (UINT64_C(1) << 16)

/* R8 of TDH.SYS.INIT version 1 is the address of FATAL_INFO, or NO_INFO, and at most one signal. */
#define TDXSIM_FATAL_NO_INFO           UINT64_C(0x000fffffffffffc0)
#define TDXSIM_FATAL_INTERRUPT(vector) (UINT64_C(1) << 54 | (uint64_t)(vector) << 56)
#define TDXSIM_FATAL_NMI               (UINT64_C(2) << 54)
#define TDXSIM_FATAL_SMI               (UINT64_C(3) << 54)

enum tdxsim_fatal_state {
    TDXSIM_FATAL_STATE_EMPTY = 0x00,
    TDXSIM_FATAL_STATE_WRITING = 0x01,
    TDXSIM_FATAL_STATE_LOADER = 0xfe, /* Valid, and from P-SEAMLDR. */
    TDXSIM_FATAL_STATE_MODULE = 0xff, /* Valid, and from the TDX module. */
};

/* Which member of the union in struct tdxsim_fatal_info is valid. */
enum tdxsim_fatal_format {
    TDXSIM_FATAL_FORMAT_BASIC = 0,     /* none */
    TDXSIM_FATAL_FORMAT_TD = 1,        /* td */
    TDXSIM_FATAL_FORMAT_SEPT_TD = 2,   /* sept, whose root is a TD and VM */
    TDXSIM_FATAL_FORMAT_SEPT_EPTP = 3, /* sept, whose root is an EPTP */
    TDXSIM_FATAL_FORMAT_PAGE = 4,      /* page */
    TDXSIM_FATAL_FORMAT_EXCEPTION = 6, /* vector */
    TDXSIM_FATAL_FORMAT_VM_EXIT = 7,   /* vm_exit */
};

/*
 * What the module leaves behind when it shuts SEAM down. Where a TD is named, bits 51:12 hold the
 * low 40 bits of its TDR's address, not its page number, and bits 53:52 the VM.
 */
struct tdxsim_fatal_info {
    uint8_t state;  /* enum tdxsim_fatal_state */
    uint8_t format; /* enum tdxsim_fatal_format */
    uint16_t reserved;
    uint32_t x2apic_id;
    uint64_t error_id;
    union {
        uint64_t raw[6];
        uint64_t td;
        struct {
            uint64_t root, gpa_and_level, entry;
        } sept;
        struct {
            uint64_t hpa;
            uint8_t level;
        } page;
        uint8_t vector;
        struct {
            uint64_t td_and_vm;
            uint32_t reason, detail;
        } vm_exit;
    } extended;
};

TDXSIM_ASSERT_SIZE(tdxsim_tdsysinfo, 1024);
TDXSIM_ASSERT_OFFSET(tdxsim_tdsysinfo, max_tdmrs, 32);
TDXSIM_ASSERT_OFFSET(tdxsim_tdsysinfo, tdcs_base_size, 48);
TDXSIM_ASSERT_OFFSET(tdxsim_tdsysinfo, attributes_fixed0, 64);
TDXSIM_ASSERT_OFFSET(tdxsim_tdsysinfo, num_cpuid_config, 128);
TDXSIM_ASSERT_SIZE(tdxsim_cmr_info, 16);
TDXSIM_ASSERT_SIZE(tdxsim_tdmr_info, 320);
TDXSIM_ASSERT_OFFSET(tdxsim_tdmr_info, reserved, 64);
TDXSIM_ASSERT_SIZE(tdxsim_fatal_info, 64);
TDXSIM_ASSERT_OFFSET(tdxsim_fatal_info, extended, 16);

#endif
