/* How much of a module's code has run. */
#include <Zydis/Zydis.h>
#include <stdlib.h>

#include "seam/image/module_file.h"

/* A flag for each byte of code at which an instruction that ran starts; NULL if memory is short. */
static bool *find_executed(const struct image *image)
{
    bool *executed = calloc(image->elf.code_size, sizeof(*executed));

    if (executed)
        x86_code_mark_executed(image->code, executed);
    return executed;
}

/* Sweeps from `offset` to `end`, and takes every byte that decodes for code. */
static void sweep(const struct image *image, const bool *executed, uint64_t offset, uint64_t end,
                  struct image_coverage *coverage)
{
    while (offset < end) {
        ZydisDecodedInstruction insn;

        if (!ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&image->code->decoder.zydis, NULL,
                                                        image->elf.memory + offset, end - offset,
                                                        &insn))) {
            offset++;
            continue;
        }
        if (insn.mnemonic != ZYDIS_MNEMONIC_NOP && insn.mnemonic != ZYDIS_MNEMONIC_INT3) {
            coverage->total++;
            coverage->executed += executed && executed[offset];
        }
        offset += insn.length;
    }
}

struct image_coverage image_coverage(const struct image *image)
{
    const struct elf_file *elf = &image->elf;
    struct image_coverage coverage = {0};
    bool *executed = find_executed(image);
    uint64_t offset = elf->text.base;

    /* Starting afresh at each symbol gets back in step after data among the code. */
    for (size_t i = 0; i < elf->symbol_count; i++) {
        sweep(image, executed, offset, elf->symbols[i].offset, &coverage);
        offset = elf->symbols[i].offset;
    }
    sweep(image, executed, offset, elf->text.base + elf->text.size, &coverage);
    free(executed);
    return coverage;
}

void image_coverage_by_function(const struct image *image,
                                void (*visit)(void *context, const char *name,
                                              struct image_coverage coverage),
                                void *context)
{
    bool *executed = find_executed(image);

    for (size_t i = 0; i < image->elf.symbol_count; i++) {
        const struct elf_symbol *symbol = &image->elf.symbols[i];
        struct image_coverage coverage = {0};

        sweep(image, executed, symbol->offset, symbol->offset + symbol->size, &coverage);
        visit(context, symbol->name, coverage);
    }
    free(executed);
}
