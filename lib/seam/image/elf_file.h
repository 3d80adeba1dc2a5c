/* A reader of position-independent x86-64 ELF files that trusts nothing in them. */
#ifndef SEAM_IMAGE_ELF_FILE_H
#define SEAM_IMAGE_ELF_FILE_H

#include <tdxsim/base.h>

struct elf_symbol {
    uint64_t offset;
    uint64_t size;
    const char *name; /* In the file's bytes. */
};

/* Offsets count from the start of `memory`. */
struct elf_file {
    uint8_t *memory; /* The segments, laid out in whole pages. */
    uint64_t size;
    uint64_t code_size; /* Whole pages, up to the end of the last executable segment. */
    uint64_t entry;
    struct tdxsim_range text; /* .text, or else the segment that holds the entry point. */
    struct tdxsim_range dynamic;

    struct elf_symbol *symbols; /* Those of `text`, by offset, and apart from each other. */
    size_t symbol_count;
};

/* `bytes` must outlast `elf`. Call elf_free() whatever the result. */
enum tdxsim_result elf_read(const uint8_t *bytes, size_t size, uint64_t max_memory,
                            struct elf_file *elf, struct tdxsim_error *error);
void elf_free(struct elf_file *elf);

/* Makes `elf->memory` fit to run at linear address `base`. */
enum tdxsim_result elf_relocate(struct elf_file *elf, uint64_t base, struct tdxsim_error *error);

/* The symbol that holds `offset`, or NULL. */
const struct elf_symbol *elf_symbol_at(const struct elf_file *elf, uint64_t offset);

/* Fills in `error` with why the file is refused, and yields TDXSIM_E_FORMAT. */
#define elf_refuse(error, ...)                                                                     \
    machine_error(error, TDXSIM_E_FORMAT, "not a TDX module: " __VA_ARGS__)

#endif
