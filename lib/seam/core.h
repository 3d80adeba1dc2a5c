/* The interface between SEAM and a TDX module core: the built-in one, or an interpreted image. */
#ifndef SEAM_CORE_H
#define SEAM_CORE_H

#include <stdint.h>

struct lp;

/*
 * Each entry point runs with the LP in SEAM root operation, and its last act is SEAMRET, a VM entry
 * or a shutdown. One thread per LP may be inside at the same time.
 */
struct seam_core {
    void (*seamcall)(struct lp *lp);
    void (*vm_exit)(struct lp *lp);
    /* An instruction of seam/hw.h faulted. SEAM shuts down when this returns. */
    void (*exception)(struct lp *lp, unsigned vector);

    /* Zeroed room that the loader sets aside in the SEAM range. */
    uint32_t global_pages;
    uint32_t local_pages; /* for each LP */
};

#endif
