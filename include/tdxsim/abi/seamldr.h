/* The structures of P-SEAMLDR, which a SEAMCALL with bit 63 of RAX reaches. */
#ifndef TDXSIM_ABI_SEAMLDR_H
#define TDXSIM_ABI_SEAMLDR_H

#include <tdxsim/abi/layout.h>

#define TDXSIM_SEAMLDR_LOAD      0 /* Start afresh: every TD is lost. */
#define TDXSIM_SEAMLDR_UPDATE    1 /* Keep what TDH.SYS.SHUTDOWN handed off. */
#define TDXSIM_SEAMLDR_MAX_PAGES 496

/* What SEAMLDR.INSTALL reads, aligned to 4 KiB like the pages that it names. */
struct tdxsim_seamldr_params {
    uint32_t version;  /* 0 */
    uint32_t scenario; /* TDXSIM_SEAMLDR_LOAD or TDXSIM_SEAMLDR_UPDATE */
    uint64_t sigstruct_pa;
    uint8_t reserved[104];
    uint64_t num_module_pages;
    uint64_t module_pages[TDXSIM_SEAMLDR_MAX_PAGES];
};

#define TDXSIM_SEAMLDR_FEATURE_CLEANUP 2

/* What SEAMLDR.INFO writes, aligned to its size. */
struct tdxsim_seamldr_info {
    uint32_t version;
    uint32_t attributes;
    uint32_t vendor_id;
    uint32_t build_date;
    uint16_t build_num;
    uint16_t minor_version;
    uint16_t major_version;
    uint16_t update_version;
    uint32_t acm_x2apic_id; /* The LP on which SEAMLDR.SHUTDOWN must end. */
    uint32_t num_remaining_updates;
    uint8_t seam_info[128]; /* The start of the module's tdxsim_tee_tcb_info. */
    uint8_t seam_ready;
    uint8_t seam_debug;
    uint8_t p_seamldr_ready;
    uint8_t reserved_0[5];
    uint64_t features0;
    uint8_t reserved_1[80];
};

/* What SEAMLDR.SEAMINFO writes, aligned to its size. */
struct tdxsim_seamldr_seaminfo {
    uint64_t version;
    uint32_t num_lps;
    uint32_t num_packages;
    uint32_t package_fms[8]; /* CPUID(1).EAX */
    uint64_t p_seamldr_base;
    uint64_t p_seamldr_size;
    uint8_t skip_smrr2_check;
    uint8_t without_integrity;
    uint8_t reserved_0[62];
    struct {
        uint64_t base, size;
    } cmrs[32];
    uint8_t reserved_1[1408];
};

TDXSIM_ASSERT_SIZE(tdxsim_seamldr_params, 4096);
TDXSIM_ASSERT_SIZE(tdxsim_seamldr_info, 256);
TDXSIM_ASSERT_OFFSET(tdxsim_seamldr_info, seam_ready, 160);
TDXSIM_ASSERT_SIZE(tdxsim_seamldr_seaminfo, 2048);
TDXSIM_ASSERT_OFFSET(tdxsim_seamldr_seaminfo, cmrs, 128);

#endif
