/* The SYSINFO table: the first page of the SEAM range, where MCHECK and P-SEAMLDR leave word. */
#ifndef SEAM_IMAGE_SYSINFO_H
#define SEAM_IMAGE_SYSINFO_H

#include <assert.h>

#include "seam/hw.h"

#define SEAM_STATUS_LOADED 2

struct sysinfo_table {
    uint64_t version;
    uint32_t lp_count;
    uint32_t package_count;
    uint32_t package_fms[HW_MAX_PACKAGES];
    uint8_t reserved_30[16];
    bool smrr2_not_supported;
    bool tdx_without_integrity;
    uint8_t reserved_42[62];
    struct tdxsim_range cmrs[HW_MAX_CMRS];
    uint8_t reserved_280[1408];

    uint64_t seam_status;
    /* Linear addresses. */
    struct tdxsim_range code;
    struct tdxsim_range data;
    struct tdxsim_range stacks;
    struct tdxsim_range keyholes;
    struct tdxsim_range keyhole_entries;
    /* Each count of pages is one less than there are. */
    uint64_t stack_pages;
    uint64_t local_pages;
    uint16_t module_hv;
    uint16_t min_update_hv;
    bool no_downgrade;
    uint16_t handoff_pages;
};

static_assert(offsetof(struct sysinfo_table, cmrs) == 0x80, "SYSINFO layout");
static_assert(offsetof(struct sysinfo_table, seam_status) == 0x800, "SYSINFO layout");
static_assert(offsetof(struct sysinfo_table, handoff_pages) == 0x86E, "SYSINFO layout");

#endif
