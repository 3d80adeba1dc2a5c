/* What the parts of the image core know of a module ELF. */
#ifndef SEAM_IMAGE_MODULE_FILE_H
#define SEAM_IMAGE_MODULE_FILE_H

#include "cpu/x86/code.h"
#include "seam/image/elf_file.h"
#include "seam/image/image.h"

/*
 * DEPARTURE: linear addresses are not randomised, so that one decode cache serves every load. This
 * one is clear of the first LP's keyholes in the interpreter's TLB.
 */
#define IMAGE_CODE_BASE UINT64_C(0xFFFF800000080000)

#define IMAGE_GDT_OFFSET 2048 /* In the page that starts with the IDT. */

/* Constant once open, but for the decode cache. */
struct image {
    uint8_t *bytes; /* The file, and zeros up to the end of a page. */
    size_t size;
    struct elf_file elf;
    struct x86_code *code;
    uint64_t idt; /* Its linear address, or 0 if the module has none. */
    uint16_t handoff_version;
};

/*
 * Intel's build passes the place of the IDT and of the exception stubs, and the handoff version,
 * in a signature structure, and strips the symbols. These find them in the code.
 */

/* Points the gates at the stubs, and sets `image->idt`. */
void image_complete_idt(struct image *image);

/* Sets `image->handoff_version`, if TDH.SYS.INIT can be seen to compare it. */
void image_find_handoff_version(struct image *image);

#endif
