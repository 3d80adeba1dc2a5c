/* Finds and checks the TDVF metadata of a firmware image. */
#include <tdxsim/firmware.h>

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/file.h"

#define GUID_BYTES       16U
#define TABLE_END        0x20U /* The GUID table stops this far before the end of the image. */
#define ENTRY_TRAILER    (2 + GUID_BYTES) /* An entry ends with its length and its GUID. */
#define DESCRIPTOR_BYTES 16U
#define SECTION_BYTES    32U
#define GPA_LIMIT        BIT(47)

/* 96b582de-1fb2-45f7-baea-a366c55a082d and e47a6535-984a-4798-865e-4685a7bf8ec2 */
static const char table_guid[] = "\xde\x82\xb5\x96\xb2\x1f\xf7\x45\xba\xea\xa3\x66\xc5\x5a\x08\x2d";
static const char metadata_guid[] =
    "\x35\x65\x7a\xe4\x4a\x98\x98\x47\x86\x5e\x46\x85\xa7\xbf\x8e\xc2";

struct tdxsim_firmware {
    uint8_t *image;
    size_t size;
    unsigned section_count;
    struct tdxsim_section sections[TDXSIM_FIRMWARE_MAX_SECTIONS];
};

static uint64_t load(const struct tdxsim_firmware *firmware, size_t at, unsigned bytes)
{
    uint64_t value = 0;

    while (bytes--)
        value = value << 8 | firmware->image[at + bytes];
    return value;
}

static bool holds(const struct tdxsim_firmware *firmware, uint64_t at, const char *text,
                  size_t size)
{
    return at <= firmware->size - size && memcmp(firmware->image + at, text, size) == 0;
}

/* Walks OVMF's GUID table, which grows downward from `end`, to the metadata's offset. */
static enum tdxsim_result search_table(const struct tdxsim_firmware *firmware, size_t end,
                                       uint64_t *offset, struct tdxsim_error *error)
{
    size_t length = load(firmware, end - ENTRY_TRAILER, 2);

    if (length < ENTRY_TRAILER || length > end)
        return error_set(
            error, TDXSIM_E_FORMAT,
            "offset 0x%zx: the GUID table's length, %zu, does not fit the file; is it truncated?",
            end - ENTRY_TRAILER, length);

    size_t start = end - length;
    for (end -= ENTRY_TRAILER; end - start >= ENTRY_TRAILER; end -= length) {
        length = load(firmware, end - ENTRY_TRAILER, 2);
        if (length < ENTRY_TRAILER || length > end - start)
            return error_set(error, TDXSIM_E_FORMAT,
                             "offset 0x%zx: an entry's length, %zu, does not fit the GUID table",
                             end - ENTRY_TRAILER, length);
        if (length < ENTRY_TRAILER + 4 ||
            !holds(firmware, end - GUID_BYTES, metadata_guid, GUID_BYTES))
            continue;

        uint64_t from_end = load(firmware, end - ENTRY_TRAILER - 4, 4);
        if (from_end > firmware->size)
            return error_set(error, TDXSIM_E_FORMAT,
                             "offset 0x%zx: the TDVF metadata would lie before the start of the "
                             "file; is it truncated?",
                             end - ENTRY_TRAILER - 4);
        *offset = firmware->size - from_end;
        return TDXSIM_OK;
    }
    return error_set(error, TDXSIM_E_FORMAT,
                     "offset 0x%zx: the GUID table has no TDVF metadata; this firmware was built "
                     "without TDX support",
                     start);
}

static enum tdxsim_result find_metadata(const struct tdxsim_firmware *firmware, uint64_t *offset,
                                        struct tdxsim_error *error)
{
    if (firmware->size < TABLE_END + ENTRY_TRAILER)
        return error_set(error, TDXSIM_E_FORMAT,
                         "%zu bytes are too few to hold TDVF metadata; is the file truncated?",
                         firmware->size);

    size_t end = firmware->size - TABLE_END;
    if (holds(firmware, end - GUID_BYTES, table_guid, GUID_BYTES))
        return search_table(firmware, end, offset, error);

    /* td-shim and early TDVF keep the offset itself there. */
    *offset = load(firmware, end, 4);
    if (holds(firmware, *offset, "TDVF", 4))
        return TDXSIM_OK;
    return error_set(error, TDXSIM_E_FORMAT,
                     "offset 0x%zx: no GUID table or pointer to TDVF metadata; the file is "
                     "truncated, or is not TDX firmware",
                     end - GUID_BYTES);
}

static bool is_added(const struct tdxsim_section *section)
{
    return section->memory_size && !(section->attributes & TDXSIM_SECTION_PAGE_AUG);
}

static enum tdxsim_result read_section(struct tdxsim_firmware *firmware, size_t at,
                                       struct tdxsim_section *section, struct tdxsim_error *error)
{
    uint64_t offset = load(firmware, at, 4);

    section->data_size = load(firmware, at + 4, 4);
    section->gpa = load(firmware, at + 8, 8);
    section->memory_size = load(firmware, at + 16, 8);
    section->type = load(firmware, at + 24, 4);
    section->attributes = load(firmware, at + 28, 4);

    if (section->data_size && offset + section->data_size > firmware->size)
        return error_set(error, TDXSIM_E_FORMAT,
                         "its data ends at 0x%" PRIx64 ", past the file's 0x%zx bytes; the file is "
                         "truncated, or is one part of a split image",
                         offset + section->data_size, firmware->size);
    section->data = section->data_size ? firmware->image + offset : NULL;

    if (!is_aligned(section->gpa | section->memory_size, PAGE_BYTES))
        return error_set(error, TDXSIM_E_FORMAT, "its address or size is not a multiple of 4 KiB");
    if (section->gpa > GPA_LIMIT || section->memory_size > GPA_LIMIT - section->gpa)
        return error_set(error, TDXSIM_E_FORMAT, "it lies outside private memory");
    if (section->memory_size && section->data_size > section->memory_size)
        return error_set(error, TDXSIM_E_FORMAT, "it has more data than memory");
    if (section->attributes > TDXSIM_SECTION_PAGE_AUG)
        return error_set(error, TDXSIM_E_FORMAT, "its attributes, 0x%x, are not valid",
                         section->attributes);

    for (const struct tdxsim_section *other = firmware->sections; other < section; other++) {
        if (is_added(section) && is_added(other) &&
            section->gpa < other->gpa + other->memory_size &&
            other->gpa < section->gpa + section->memory_size)
            return error_set(error, TDXSIM_E_FORMAT, "it overlaps section %td",
                             other - firmware->sections);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result read_descriptor(struct tdxsim_firmware *firmware, size_t at,
                                          struct tdxsim_error *error)
{
    if (firmware->size - at < DESCRIPTOR_BYTES || !holds(firmware, at, "TDVF", 4))
        return error_set(error, TDXSIM_E_FORMAT,
                         "the TDVF signature is missing; is the file truncated?");

    uint32_t length = load(firmware, at + 4, 4);
    uint32_t version = load(firmware, at + 8, 4);
    uint32_t count = load(firmware, at + 12, 4);
    if (version != 1)
        return error_set(error, TDXSIM_E_FORMAT, "TDVF metadata of version %u, not 1", version);
    if (count > TDXSIM_FIRMWARE_MAX_SECTIONS)
        return error_set(error, TDXSIM_E_LIMIT, "%u sections, over the limit of %u", count,
                         TDXSIM_FIRMWARE_MAX_SECTIONS);
    if (count == 0 || length != DESCRIPTOR_BYTES + count * SECTION_BYTES)
        return error_set(error, TDXSIM_E_FORMAT,
                         "TDVF metadata of %u bytes cannot have %u sections", length, count);
    if (length > firmware->size - at)
        return error_set(error, TDXSIM_E_FORMAT,
                         "the TDVF metadata ends past the file; is it truncated?");
    firmware->section_count = count;
    return TDXSIM_OK;
}

static enum tdxsim_result read_metadata(struct tdxsim_firmware *firmware,
                                        struct tdxsim_error *error)
{
    uint64_t at = 0;
    uint64_t memory = 0;

    PASS(find_metadata(firmware, &at, error));
    if (read_descriptor(firmware, at, error) != TDXSIM_OK)
        return error_prefix(error, "offset 0x%" PRIx64, at);

    at += DESCRIPTOR_BYTES;
    for (unsigned i = 0; i < firmware->section_count; i++, at += SECTION_BYTES) {
        struct tdxsim_section *section = &firmware->sections[i];
        enum tdxsim_result result = read_section(firmware, at, section, error);

        memory += is_added(section) ? section->memory_size : 0;
        if (result == TDXSIM_OK && memory > TDXSIM_FIRMWARE_MAX_MEMORY)
            result = error_set(error, TDXSIM_E_LIMIT, "it takes the TD past the limit of %u MiB",
                               TDXSIM_FIRMWARE_MAX_MEMORY >> 20);
        if (result != TDXSIM_OK)
            return error_prefix(error, "offset 0x%" PRIx64 ": section %u", at, i);
    }
    return TDXSIM_OK;
}

/* Takes `image` over, whatever the result. */
static enum tdxsim_result adopt(uint8_t *image, size_t size, const char *name,
                                struct tdxsim_firmware **out, struct tdxsim_error *error)
{
    struct tdxsim_firmware *firmware = image ? calloc(1, sizeof(*firmware)) : NULL;
    struct tdxsim_error cause;

    if (!firmware) {
        free(image);
        return error_set(error, TDXSIM_E_MEMORY, "%s: out of memory", name);
    }
    firmware->image = image;
    firmware->size = size;
    if (read_metadata(firmware, &cause) != TDXSIM_OK) {
        tdxsim_firmware_close(firmware);
        return error_set(error, cause.code, "%s: %s", name, cause.message);
    }
    *out = firmware;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_firmware_open(const char *path, struct tdxsim_firmware **firmware,
                                        struct tdxsim_error *error)
{
    uint8_t *image;
    size_t size;

    if (!path || !firmware)
        return error_null_argument(error, __func__);
    *firmware = NULL;
    PASS(file_read(path, "firmware image", TDXSIM_FIRMWARE_MAX_BYTES, &image, &size, error));
    return adopt(image, size, path, firmware, error);
}

enum tdxsim_result tdxsim_firmware_parse(const void *image, size_t size, const char *name,
                                         struct tdxsim_firmware **firmware,
                                         struct tdxsim_error *error)
{
    if (!image || !name || !firmware)
        return error_null_argument(error, __func__);
    *firmware = NULL;
    if (size > TDXSIM_FIRMWARE_MAX_BYTES)
        return error_set(error, TDXSIM_E_LIMIT, "%s: larger than the limit of %u MiB", name,
                         TDXSIM_FIRMWARE_MAX_BYTES >> 20);

    uint8_t *copy = malloc(size + 1);
    return adopt(copy ? memcpy(copy, image, size) : NULL, size, name, firmware, error);
}

void tdxsim_firmware_close(struct tdxsim_firmware *firmware)
{
    if (firmware)
        free(firmware->image);
    free(firmware);
}

const struct tdxsim_section *tdxsim_firmware_section(const struct tdxsim_firmware *firmware,
                                                     unsigned index)
{
    return firmware && index < firmware->section_count ? &firmware->sections[index] : NULL;
}
