/* Lays a module out in the SEAM range, as P-SEAMLDR does. */
#ifndef SEAM_IMAGE_LOADER_H
#define SEAM_IMAGE_LOADER_H

#include "seam/image/module_file.h"

/* What the core must know of a load. */
struct image_layout {
    struct tdxsim_range code; /* Physical. */
    uint64_t root_hpa;        /* The top page table. */
    uint64_t local_base;      /* The linear address of the data of x2APIC ID 0. */
};

/* TDXSIM_E_LIMIT if the SEAM range is too small. */
enum tdxsim_result image_lay_out(const struct image *image, const struct seam_load *load,
                                 struct image_layout *layout, struct tdxsim_error *error);

/* Fills in the host state of the LP's transfer VMCS, which is current. */
void image_set_host_state(const struct image *image, const struct image_layout *layout,
                          struct lp *lp);

#endif
