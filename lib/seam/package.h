/* A module's package: SEAM_SIGSTRUCT and the pages that it measures. */
#ifndef SEAM_PACKAGE_H
#define SEAM_PACKAGE_H

#include "seam/hw_crypto.h"
#include "seam/seam.h"

#define SIGSTRUCT_KEY_BYTES 384
#define SIGSTRUCT_MAX_CPUS  255

struct __attribute__((packed)) sigstruct {
    struct sigstruct_header {
        uint32_t type;
        uint32_t length;
        uint32_t version;
        uint32_t module_type;
        uint32_t vendor;
        uint32_t date;
        uint32_t size;
        uint32_t key_size;
        uint32_t modulus_size;
        uint32_t exponent_size;
        uint8_t reserved[88];
    } header;

    uint8_t modulus[SIGSTRUCT_KEY_BYTES];
    uint32_t exponent;
    uint8_t signature[SIGSTRUCT_KEY_BYTES];

    uint8_t mrseam[HW_SHA384_SIZE];
    uint16_t svn;
    uint64_t attributes;
    uint8_t layout[20]; /* Entry point, page counts and TDMR limits: a core here knows its own. */
    uint8_t reserved_0[6];
    uint16_t module_hv;
    uint16_t min_update_hv;
    uint8_t no_downgrade;
    uint8_t reserved_1;
    uint16_t handoff_pages;
    uint32_t gdt_idt_offset;
    uint32_t fault_wrapper_offset;
    uint8_t reserved_2[24];
    uint32_t cpu_count;
    uint32_t cpus[SIGSTRUCT_MAX_CPUS]; /* CPUID(1).EAX of those that the module may run on. */
};

_Static_assert(sizeof(struct sigstruct) == SEAM_SIGSTRUCT_BYTES, "SEAM_SIGSTRUCT");

/* Its fixed and reserved fields, and its signer. */
bool sigstruct_is_well_formed(const struct sigstruct *sigstruct);

void sigstruct_sign(struct sigstruct *sigstruct);
bool sigstruct_is_signed(const struct sigstruct *sigstruct);

/* Whether a package's pages, of which there is at least one, stand for the built-in core. */
bool package_is_builtin(const uint8_t *pages);

#endif
