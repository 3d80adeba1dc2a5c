/* The module's own data in the SEAM range: what is global, and what each LP has to itself. */
#ifndef MODULE_STATE_H
#define MODULE_STATE_H

#include <stdalign.h>

#include "module/lock.h"
#include "module/virt/caps.h"
#include "module/vp/local.h"

#define MAX_TDMRS    64
#define MAX_KEYIDS   2048
#define MAX_PACKAGES HW_MAX_PACKAGES

enum sys_state {
    SYS_INIT_PENDING = 0,
    SYS_INIT_DONE = 1,
    SYS_CONFIG_DONE = 2,
    SYS_READY = 3,
    SYS_SHUTDOWN = 4,
};

/* What a PAMT walk needs of a TDMR. Addresses within it are counted in GiB. */
struct tdmr_span {
    uint32_t base;
    _Atomic uint32_t ready_end; /* TDH.SYS.TDMR.INIT has finished everything below. */
    uint64_t end;
    uint64_t origin[3]; /* By level: where the entry of address 0 would lie. */
};

/* Lies above every address. */
#define TDMR_SPAN_END ((struct tdmr_span){.base = UINT32_MAX, .end = UINT64_MAX})

/* The first global page. Hot paths only read it. */
struct module_global {
    _Atomic uint8_t sys_state; /* enum sys_state */

    /* Set by TDH.SYS.INIT. */
    uint8_t hkid_start_bit;
    uint32_t private_hkid_min;
    uint32_t private_hkid_max;
    uint64_t hkid_mask;
    uint64_t seamrr_base;
    uint64_t seamrr_size;
    uint32_t num_lps;
    uint32_t num_pkgs;
    uint64_t cache_sub_blocks; /* Steps that TDH.PHYMEM.CACHE.WB takes. */
    struct hw_seamdb_ref seamdb;
    uint8_t has_seamverifyreport;
    uint8_t fatal_info_enabled; /* These three belong to fatal_configure(). */
    uint64_t fatal_info_hpa;
    uint64_t fatal_icr;

    /* Set by TDH.SYS.CONFIG or TDH.SYS.UPDATE. */
    uint8_t dynamic_pamt;
    uint8_t update_compatibility; /* Work that another version began is checked, not trusted. */
    uint16_t hkid;
    uint32_t tdmr_count;
    uint64_t hkid_bits;                    /* `hkid`, in its place in an HPA. */
    struct tdmr_span tdmrs[MAX_TDMRS + 1]; /* After the last comes TDMR_SPAN_END. */

    struct cpu_caps caps;

    alignas(LINE_BYTES) struct lock global_lock;
    struct lock kot_lock;
    _Atomic uint32_t num_init_lps;
    _Atomic uint32_t num_init_pkgs;
    _Atomic uint32_t pkg_config_bitmap;
    /* Work in hand that an update could break: TDs being measured, and interrupted migrations. */
    _Atomic uint16_t td_build_count;
    _Atomic uint16_t mig_interrupted_count;
};

struct module_local {
    _Atomic uint8_t busy; /* The LP is in a SEAMCALL, or in a TD that one entered. */
    uint8_t initialized;  /* By TDH.SYS.LP.INIT, which also sets the next three. */
    uint8_t fatal_info_armed;
    uint32_t package;
    uint32_t x2apic_id;

    /* Saved for TDH.VP.ENTER, and restored by seamcall_return(). */
    uint64_t host_spec_ctrl;
    uint64_t host_lam_enable;
    /* What the module keeps of the host's IA32_DEBUGCTL and IA32_PERF_GLOBAL_CTRL. */
    uint64_t debugctl;
    uint64_t perf_global_ctrl;

    struct vp_local vp;
};

_Static_assert(sizeof(struct module_global) <= PAGE_BYTES, "global data fits its page");
_Static_assert(sizeof(struct module_local) <= PAGE_BYTES, "local data fits its page");

#define TDMRS_PER_PAGE 8

enum global_page {
    GLOBAL_PAGE_MAIN = 0,
    GLOBAL_PAGE_VIRT = 1, /* Two pages, laid out by module/virt. */
    GLOBAL_PAGE_KOT = 3,  /* From here on, pages are handed over in an update. */
    GLOBAL_PAGE_WRITEBACK = 4,
    GLOBAL_PAGE_MMIO = 5, /* Laid out by module/mem. */
    GLOBAL_PAGE_TDMRS = 6,
    GLOBAL_PAGES = GLOBAL_PAGE_TDMRS + MAX_TDMRS / TDMRS_PER_PAGE,
};

static inline uint64_t global_page_hpa(const struct call *c, unsigned page)
{
    return c->hw->global_hpa + page * PAGE_BYTES;
}

/* The first `size` bytes of a global page. */
static inline void *global_page(struct call *c, unsigned page, size_t size)
{
    return hw_map_own(c->lp, global_page_hpa(c, page), size);
}

/* Takes the global lock exclusively, or fails with TDX_SYS_BUSY. */
static inline tdx_status module_lock(struct call *c)
{
    return lock_take(c, &c->global->global_lock, LOCK_EXCLUSIVE, OPERAND_SYS) ? TDX_SYS_BUSY
                                                                              : TDX_SUCCESS;
}

static inline bool module_has(const struct call *c, enum tdxsim_extension extension)
{
    return c->hw->sysinfo->extensions & extension;
}

#endif
