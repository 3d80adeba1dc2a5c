/* Reaching a guest's memory by GPA, as the CPU would, for the operands of TDG leaves. */
#ifndef MODULE_MEM_GUEST_ACCESS_H
#define MODULE_MEM_GUEST_ACCESS_H

#include "module/mem/gpa.h"
#include "module/mem/sept_entry.h"

enum gpa_space {
    GPA_PRIVATE_ONLY,
    GPA_PRIVATE_OR_SHARED,
};

/*
 * Each maps `size` bytes, within one page, of the memory of c->td. A GPA outside `space` fails with
 * TDX_OPERAND_INVALID for `operand`. One that does not translate gives CALL_DIVERTED: the TDCALL
 * ends in a #VE or a TD exit, and runs again afterwards. The caller checks alignment.
 */
tdx_status guest_map_ro(struct call *c, uint64_t gpa, size_t size, enum gpa_space space,
                        uint32_t operand, const void **data);
tdx_status guest_map_rw(struct call *c, uint64_t gpa, size_t size, enum gpa_space space,
                        uint32_t operand, void **data);

/* The same, short of mapping: yields the HPA, with its KeyID. */
tdx_status guest_translate(struct call *c, uint64_t gpa, bool write, enum gpa_space space,
                           uint32_t operand, uint64_t *hpa);

enum gpa_outcome {
    GPA_TRANSLATED,
    GPA_VIOLATION,
    GPA_CONVERTIBLE_VIOLATION, /* The entry does not suppress #VE. */
    GPA_MISCONFIGURATION,      /* Only in the shared EPT. */
};

struct gpa_translation {
    uint64_t hpa;    /* With its KeyID, if translated. */
    uint64_t entry;  /* The last that was read. */
    unsigned rights; /* The SEPTE_PRESENT bits that every entry on the way had. */
};

/* Walks the L1 tree for an access that needs the SEPTE_PRESENT bits in `access`. Never diverts. */
enum gpa_outcome gpa_translate_private(struct call *c, const struct td *td, uint64_t gpa,
                                       unsigned access, struct gpa_translation *result);

/* For HPAs that a VCPU caches: true if `gpa` is private and L1 has every right to its page. */
bool gpa_resolve_private(struct call *c, const struct td *td, uint64_t gpa, uint64_t *hpa);

#endif
