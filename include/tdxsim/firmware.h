/* TDVF images: firmware whose metadata tells a host which pages to add to a TD, and to measure. */
#ifndef TDXSIM_FIRMWARE_H
#define TDXSIM_FIRMWARE_H

#include <tdxsim/base.h>

#define TDXSIM_FIRMWARE_MAX_BYTES    (256U << 20) /* Of the file. */
#define TDXSIM_FIRMWARE_MAX_SECTIONS 256U
#define TDXSIM_FIRMWARE_MAX_MEMORY   (1U << 30) /* Of all the sections that are added. */

enum tdxsim_section_type {
    TDXSIM_SECTION_BFV = 0,
    TDXSIM_SECTION_CFV = 1,
    TDXSIM_SECTION_TD_HOB = 2,
    TDXSIM_SECTION_TEMP_MEM = 3,
    TDXSIM_SECTION_PERM_MEM = 4,
    TDXSIM_SECTION_PAYLOAD = 5,
    TDXSIM_SECTION_PAYLOAD_PARAM = 6,
    TDXSIM_SECTION_TD_INFO = 7,
};

#define TDXSIM_SECTION_MR_EXTEND 1U /* Its contents are measured. */
#define TDXSIM_SECTION_PAGE_AUG  2U /* It is not added; the guest accepts it later. */

struct tdxsim_section {
    uint32_t type; /* enum tdxsim_section_type */
    uint32_t attributes;
    uint64_t gpa;
    uint64_t memory_size;
    uint64_t data_size; /* Zeros follow, up to `memory_size`. */
    const void *data;
};

struct tdxsim_firmware;

/* `error` may be NULL. The second form copies the image, and uses `name` in messages. */
TDXSIM_API enum tdxsim_result tdxsim_firmware_open(const char *path,
                                                   struct tdxsim_firmware **firmware,
                                                   struct tdxsim_error *error);
TDXSIM_API enum tdxsim_result tdxsim_firmware_parse(const void *image, size_t size,
                                                    const char *name,
                                                    struct tdxsim_firmware **firmware,
                                                    struct tdxsim_error *error);
TDXSIM_API void tdxsim_firmware_close(struct tdxsim_firmware *firmware);

/* The sections in the order of the metadata, then NULL. */
TDXSIM_API const struct tdxsim_section *
tdxsim_firmware_section(const struct tdxsim_firmware *firmware, unsigned index);

#endif
