/* Opening a module ELF. */
#include "seam/image/module_file.h"

#include <stdlib.h>

#define MAX_FILE_BYTES (256 * MIB)

static const uint8_t seamret[] = {0x66, 0x0F, 0x01, 0xCD};

static enum tdxsim_result out_of_memory(struct tdxsim_error *error)
{
    return machine_error(error, TDXSIM_E_MEMORY, "out of memory while opening the module");
}

static enum tdxsim_result prepare(struct image *image, size_t file_size, struct tdxsim_error *error)
{
    struct elf_file *elf = &image->elf;
    enum tdxsim_result result =
        elf_read(image->bytes, file_size, X86_MAX_CODE_PAGES * PAGE_BYTES, elf, error);

    if (result != TDXSIM_OK)
        return result;
    if (!memmem(elf->memory, elf->code_size, seamret, sizeof(seamret)))
        return elf_refuse(error, "the ELF's code has no SEAMRET instruction");
    result = elf_relocate(elf, IMAGE_CODE_BASE, error);
    if (result != TDXSIM_OK)
        return result;
    image->handoff_version = SEAM_DEFAULT_MODULE.module_hv;
    image_complete_idt(image);
    image_find_handoff_version(image);
    image->code = x86_code_create(elf->memory, IMAGE_CODE_BASE, elf->code_size);
    return image->code ? TDXSIM_OK : out_of_memory(error);
}

enum tdxsim_result image_open(const void *bytes, size_t size, struct image **opened,
                              struct tdxsim_error *error)
{
    *opened = NULL;
    if (size == 0)
        return elf_refuse(error, "the file is empty");
    if (size > MAX_FILE_BYTES)
        return elf_refuse(error, "the file is larger than %u MiB",
                          (unsigned)(MAX_FILE_BYTES / MIB));

    struct image *image = calloc(1, sizeof(*image));

    if (!image)
        return out_of_memory(error);
    image->size = align_up(size, PAGE_BYTES);
    image->bytes = calloc(1, image->size);
    if (image->bytes)
        memcpy(image->bytes, bytes, size);

    enum tdxsim_result result = image->bytes ? prepare(image, size, error) : out_of_memory(error);

    if (result == TDXSIM_OK)
        *opened = image;
    else
        image_close(image);
    return result;
}

void image_close(struct image *image)
{
    if (!image)
        return;
    x86_code_destroy(image->code);
    elf_free(&image->elf);
    free(image->bytes);
    free(image);
}

struct seam_module image_module(const struct image *image)
{
    struct seam_module module = SEAM_DEFAULT_MODULE;

    module.image = image->bytes;
    module.image_size = image->size;
    module.module_hv = image->handoff_version;
    return module;
}
