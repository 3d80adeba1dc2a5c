/* The table of TDMRs: the memory that TDs may be given. */
#ifndef MODULE_SYS_TDMR_H
#define MODULE_SYS_TDMR_H

#include <tdxsim/abi/sys.h>

#include "module/pamt.h"

struct tdmr {
    struct tdxsim_tdmr_info info; /* As the host gave it. */
    uint64_t initialized;         /* Bytes of the TDMR whose PAMT is ready; under `lock`. */
    struct lock lock;
};

_Static_assert(sizeof(struct tdmr) * TDMRS_PER_PAGE <= PAGE_BYTES, "TDMRs fit their pages");

static inline struct tdmr *tdmr_at(struct call *c, unsigned index)
{
    struct tdmr *page =
        global_page(c, GLOBAL_PAGE_TDMRS + index / TDMRS_PER_PAGE, TDMRS_PER_PAGE * sizeof(*page));

    return &page[index % TDMRS_PER_PAGE];
}

static inline struct tdxsim_range tdmr_pamt(const struct tdxsim_tdmr_info *info, unsigned level)
{
    if (level == PAGE_4K)
        return (struct tdxsim_range){info->pamt_4k_base, info->pamt_4k_size};
    if (level == PAGE_2M)
        return (struct tdxsim_range){info->pamt_2m_base, info->pamt_2m_size};
    return (struct tdxsim_range){info->pamt_1g_base, info->pamt_1g_size};
}

/* Checks an entry of the table, given that those before it are good. */
tdx_status tdmr_check(struct call *c, unsigned index);

/* Lets PAMT walks see the first `count` entries. */
void tdmr_publish(struct call *c, unsigned count);

#endif
