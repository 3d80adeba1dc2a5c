/* The interface between SEAM and a TDX module core: the built-in one, or an interpreted image. */
#ifndef SEAM_CORE_H
#define SEAM_CORE_H

#include <tdxsim/base.h>

struct hw_sysinfo;
struct lp;
struct machine;
struct seam_core;

/* What P-SEAMLDR hands to a core that lays out its own memory. */
struct seam_load {
    struct machine *machine;
    const struct hw_sysinfo *sysinfo;
    const uint8_t *image; /* The module's pages, good during the call only. */
    size_t image_size;

    /*
     * The SEAM range below P-SEAMLDR starts with a page for SYSINFO and one for the transfer VMCS
     * of each x2APIC ID. `sysinfo->handoff_pages` + 1 pages follow, and `free` is the rest. All but
     * the handoff data of an update is zero.
     */
    uint64_t sysinfo_hpa;
    uint64_t handoff_hpa;
    struct tdxsim_range free;
};

/*
 * Each entry point runs with the LP in SEAM root operation, and its last act is SEAMRET, a VM entry
 * or a shutdown. One thread per LP may be inside at the same time.
 */
struct seam_core {
    void (*seamcall)(struct lp *lp);
    void (*vm_exit)(struct lp *lp);
    /* An instruction of seam/hw.h faulted. SEAM shuts down when this returns. May be NULL. */
    void (*exception)(struct lp *lp, unsigned vector);

    /* Zeroed room that the loader sets aside in the SEAM range. */
    uint32_t global_pages;
    uint32_t local_pages; /* for each LP */

    /* The rest may be NULL. */
    void *data;
    /* At boot and at each installation. TDXSIM_E_MEMORY or TDXSIM_E_LIMIT if it does not fit. */
    enum tdxsim_result (*load)(const struct seam_core *core, const struct seam_load *load,
                               struct tdxsim_error *error);
    /* Before an LP's first SEAMCALL after a load, to fill in the transfer VMCS, which is current.
     */
    void (*start_lp)(struct lp *lp);
    /* A snapshot was restored, in which this core is the loaded one. */
    void (*restored)(const struct seam_core *core);
};

/* ---- For a core that does not use seam/hw.h. These return; the core must then do the same. ----
 */

const struct seam_core *seam_current_core(const struct lp *lp);

/* TDXSIM_VMFAIL_INVALID or TDXSIM_VMFAIL_VALID unless the transfer VMCS is current. */
enum tdxsim_result seam_seamret(struct lp *lp);

/* A triple fault. */
void seam_core_shutdown(struct lp *lp);

/* Shuts SEAM down, and has the API call return TDXSIM_E_MODULE with this message. */
__attribute__((format(printf, 2, 3))) void seam_core_fail(struct lp *lp, const char *format, ...);

#endif
