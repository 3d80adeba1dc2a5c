/* The header, segments, relocations and symbols of an ELF file. */
#include "seam/image/elf_file.h"

#include <elf.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cpu/machine.h"

#define DT_PACKED_RELOCATIONS 36 /* DT_RELR, which older headers lack. */

struct reader {
    const uint8_t *bytes;
    size_t size;
    Elf64_Ehdr header;
    struct elf_file *elf;
    struct tdxsim_error *error;
};

static bool fits(uint64_t offset, uint64_t size, uint64_t room)
{
    return offset <= room && size <= room - offset;
}

static enum tdxsim_result out_of_memory(struct tdxsim_error *error)
{
    return machine_error(error, TDXSIM_E_MEMORY, "out of memory while reading the module");
}

static enum tdxsim_result read_header(struct reader *r)
{
    const Elf64_Ehdr *header = &r->header;

    if (r->size < SELFMAG || memcmp(r->bytes, ELFMAG, SELFMAG) != 0)
        return elf_refuse(r->error, "the file is not an ELF");
    if (r->size < sizeof(*header))
        return elf_refuse(r->error, "the file ends inside its ELF header");
    memcpy(&r->header, r->bytes, sizeof(*header));
    if (header->e_ident[EI_CLASS] != ELFCLASS64 || header->e_ident[EI_DATA] != ELFDATA2LSB ||
        header->e_machine != EM_X86_64)
        return elf_refuse(r->error, "the ELF is not for x86-64");
    if (header->e_type != ET_DYN)
        return elf_refuse(r->error,
                          "the ELF has type %u, and a module is position-independent (%u)",
                          header->e_type, ET_DYN);
    if (header->e_phentsize != sizeof(Elf64_Phdr) ||
        !fits(header->e_phoff, header->e_phnum * sizeof(Elf64_Phdr), r->size))
        return elf_refuse(r->error, "the program headers are malformed or cut off");
    if (header->e_shnum && (header->e_shentsize != sizeof(Elf64_Shdr) ||
                            !fits(header->e_shoff, header->e_shnum * sizeof(Elf64_Shdr), r->size)))
        return elf_refuse(r->error, "the section headers are malformed or cut off");
    return TDXSIM_OK;
}

static Elf64_Phdr segment_at(const struct reader *r, unsigned index)
{
    Elf64_Phdr segment;

    memcpy(&segment, r->bytes + r->header.e_phoff + index * sizeof(segment), sizeof(segment));
    return segment;
}

static enum tdxsim_result measure_segments(struct reader *r, uint64_t max_memory)
{
    struct elf_file *elf = r->elf;
    uint64_t end = 0;

    elf->entry = r->header.e_entry;
    for (unsigned i = 0; i < r->header.e_phnum; i++) {
        Elf64_Phdr segment = segment_at(r, i);

        if (segment.p_type == PT_DYNAMIC)
            elf->dynamic = (struct tdxsim_range){segment.p_vaddr, segment.p_memsz};
        if (segment.p_type != PT_LOAD)
            continue;
        if (!fits(segment.p_offset, segment.p_filesz, r->size) ||
            segment.p_filesz > segment.p_memsz)
            return elf_refuse(r->error, "segment %u is malformed or cut off", i);
        if (!fits(segment.p_vaddr, segment.p_memsz, max_memory))
            return elf_refuse(r->error, "segment %u ends beyond %" PRIu64 " MiB", i,
                              max_memory / MIB);
        if (segment.p_vaddr < end)
            return elf_refuse(r->error, "segment %u starts before the last one ends", i);
        end = segment.p_vaddr + segment.p_memsz;
        if (!(segment.p_flags & PF_X))
            continue;
        elf->code_size = align_up(end, PAGE_BYTES);
        if (elf->entry - segment.p_vaddr < segment.p_filesz)
            elf->text = (struct tdxsim_range){segment.p_vaddr, segment.p_filesz};
    }
    elf->size = align_up(end, PAGE_BYTES);
    if (elf->text.size == 0)
        return elf_refuse(r->error, "the entry point %#" PRIx64 " is in no executable segment",
                          elf->entry);
    return TDXSIM_OK;
}

static enum tdxsim_result load_segments(struct reader *r)
{
    r->elf->memory = calloc(1, r->elf->size);
    if (!r->elf->memory)
        return out_of_memory(r->error);
    for (unsigned i = 0; i < r->header.e_phnum; i++) {
        Elf64_Phdr segment = segment_at(r, i);

        if (segment.p_type == PT_LOAD)
            memcpy(r->elf->memory + segment.p_vaddr, r->bytes + segment.p_offset, segment.p_filesz);
    }
    return TDXSIM_OK;
}

/* ---- Sections, which serve diagnostics and coverage only ---- */

/* False if there is no such section, or its bytes are not all in the file. */
static bool read_section(const struct reader *r, uint64_t index, Elf64_Shdr *section)
{
    if (index >= r->header.e_shnum)
        return false;
    memcpy(section, r->bytes + r->header.e_shoff + index * sizeof(*section), sizeof(*section));
    return fits(section->sh_offset, section->sh_size, r->size);
}

/* NULL if the table or the offset is bad. */
static const char *string_at(const struct reader *r, uint64_t table_index, uint64_t offset)
{
    Elf64_Shdr table;

    if (!read_section(r, table_index, &table) || offset >= table.sh_size ||
        r->bytes[table.sh_offset + table.sh_size - 1] != '\0')
        return NULL;
    return (const char *)r->bytes + table.sh_offset + offset;
}

/* By offset, and the larger first. */
static int compare_symbols(const void *left, const void *right)
{
    const struct elf_symbol *a = left, *b = right;

    if (a->offset != b->offset)
        return a->offset < b->offset ? -1 : 1;
    if (a->size != b->size)
        return a->size > b->size ? -1 : 1;
    return (a->name > b->name) - (a->name < b->name);
}

/* Drops the labels inside functions, and lets each other label reach to the next symbol. */
static void separate_symbols(struct elf_file *elf)
{
    uint64_t text_end = elf->text.base + elf->text.size, covered = 0;
    size_t kept = 0;

    qsort(elf->symbols, elf->symbol_count, sizeof(elf->symbols[0]), compare_symbols);
    for (size_t i = 0; i < elf->symbol_count; i++) {
        struct elf_symbol symbol = elf->symbols[i];

        if (symbol.offset < covered)
            continue;
        symbol.size = min_u64(symbol.size, text_end - symbol.offset);
        covered = symbol.offset + max_u64(symbol.size, 1);
        elf->symbols[kept++] = symbol;
    }
    elf->symbol_count = kept;
    for (struct elf_symbol *symbol = elf->symbols, *end = symbol + kept; symbol < end; symbol++) {
        if (symbol->size == 0)
            symbol->size = (symbol + 1 < end ? symbol[1].offset : text_end) - symbol->offset;
    }
}

static enum tdxsim_result read_symbols(struct reader *r, const Elf64_Shdr *table)
{
    struct elf_file *elf = r->elf;
    size_t count = table->sh_size / sizeof(Elf64_Sym);

    if (count == 0)
        return TDXSIM_OK;
    elf->symbols = calloc(count, sizeof(elf->symbols[0]));
    if (!elf->symbols)
        return out_of_memory(r->error);
    for (size_t i = 0; i < count; i++) {
        Elf64_Sym symbol;

        memcpy(&symbol, r->bytes + table->sh_offset + i * sizeof(symbol), sizeof(symbol));

        const char *name = string_at(r, table->sh_link, symbol.st_name);
        unsigned type = ELF64_ST_TYPE(symbol.st_info);

        if (!name)
            return elf_refuse(r->error, "the name of symbol %zu is in no string table", i);
        if ((type == STT_FUNC || type == STT_NOTYPE) && *name && symbol.st_shndx != SHN_ABS &&
            symbol.st_value - elf->text.base < elf->text.size)
            elf->symbols[elf->symbol_count++] =
                (struct elf_symbol){symbol.st_value, symbol.st_size, name};
    }
    separate_symbols(elf);
    return TDXSIM_OK;
}

static enum tdxsim_result read_sections(struct reader *r)
{
    Elf64_Shdr section, symbols = {0};

    for (unsigned i = 0; i < r->header.e_shnum; i++) {
        if (!read_section(r, i, &section) && section.sh_type != SHT_NOBITS)
            return elf_refuse(r->error, "section %u is cut off", i);

        const char *name = string_at(r, r->header.e_shstrndx, section.sh_name);

        if (section.sh_type == SHT_SYMTAB)
            symbols = section;
        if (name && strcmp(name, ".text") == 0 &&
            fits(section.sh_addr, section.sh_size, r->elf->code_size))
            r->elf->text = (struct tdxsim_range){section.sh_addr, section.sh_size};
    }
    return read_symbols(r, &symbols);
}

enum tdxsim_result elf_read(const uint8_t *bytes, size_t size, uint64_t max_memory,
                            struct elf_file *elf, struct tdxsim_error *error)
{
    struct reader reader = {.bytes = bytes, .size = size, .elf = elf, .error = error};
    enum tdxsim_result result;

    *elf = (struct elf_file){0};
    result = read_header(&reader);
    if (result == TDXSIM_OK)
        result = measure_segments(&reader, max_memory);
    if (result == TDXSIM_OK)
        result = load_segments(&reader);
    return result == TDXSIM_OK ? read_sections(&reader) : result;
}

void elf_free(struct elf_file *elf)
{
    free(elf->memory);
    free(elf->symbols);
}

const struct elf_symbol *elf_symbol_at(const struct elf_file *elf, uint64_t offset)
{
    for (size_t i = 0; i < elf->symbol_count; i++) {
        if (offset - elf->symbols[i].offset < elf->symbols[i].size)
            return &elf->symbols[i];
    }
    return NULL;
}

/* ---- Relocation ---- */

static enum tdxsim_result apply(struct elf_file *elf, uint64_t offset, uint64_t size, uint64_t base,
                                struct tdxsim_error *error)
{
    Elf64_Rela relocation;

    if (!fits(offset, size, elf->size) || size % sizeof(relocation))
        return elf_refuse(error, "a relocation table is malformed or cut off");
    for (uint64_t at = offset; at < offset + size; at += sizeof(relocation)) {
        memcpy(&relocation, elf->memory + at, sizeof(relocation));

        unsigned type = ELF64_R_TYPE(relocation.r_info);
        uint64_t address = base + (uint64_t)relocation.r_addend;

        if (type == R_X86_64_NONE)
            continue;
        if (type != R_X86_64_RELATIVE)
            return elf_refuse(error,
                              "the relocation at %#" PRIx64 " has type %u, not R_X86_64_RELATIVE; "
                              "a symbol may be undefined",
                              at, type);
        if (!fits(relocation.r_offset, sizeof(address), elf->size))
            return elf_refuse(error, "the relocation at %#" PRIx64 " points outside the segments",
                              at);
        memcpy(elf->memory + relocation.r_offset, &address, sizeof(address));
    }
    return TDXSIM_OK;
}

enum tdxsim_result elf_relocate(struct elf_file *elf, uint64_t base, struct tdxsim_error *error)
{
    uint64_t values[DT_JMPREL + 1] = {0};
    Elf64_Dyn entry;

    if (!fits(elf->dynamic.base, elf->dynamic.size, elf->size))
        return elf_refuse(error, "the dynamic table is outside the segments");
    for (uint64_t at = 0; at + sizeof(entry) <= elf->dynamic.size; at += sizeof(entry)) {
        memcpy(&entry, elf->memory + elf->dynamic.base + at, sizeof(entry));
        if (entry.d_tag == DT_NULL)
            break;
        if (entry.d_tag == DT_REL || entry.d_tag == DT_PACKED_RELOCATIONS)
            return elf_refuse(error, "the ELF has relocations in a format other than RELA");
        if ((uint64_t)entry.d_tag < COUNT_OF(values))
            values[entry.d_tag] = entry.d_un.d_val;
    }

    /* Intel's linker script makes the two tables overlap. To apply an entry twice does no harm. */
    enum tdxsim_result result = apply(elf, values[DT_RELA], values[DT_RELASZ], base, error);

    return result == TDXSIM_OK ? apply(elf, values[DT_JMPREL], values[DT_PLTRELSZ], base, error)
                               : result;
}
