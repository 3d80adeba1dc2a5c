/* How much of a module's code has run. */
#include <Zydis/Zydis.h>
#include <stdlib.h>

#include "seam/image/module_file.h"

struct survey {
    const struct image *image;
    const bool *reached; /* For each byte of code, whether an instruction that ran starts there. */
    struct tdxsim_coverage *coverage;
    tdxsim_coverage_visitor *visit;
    void *arg;
};

/* Sweeps from `offset` to `end`, and takes every byte that decodes for code. */
static void sweep(const struct survey *survey, const char *function, uint64_t offset, uint64_t end)
{
    const struct image *image = survey->image;

    while (offset < end) {
        ZydisDecodedInstruction insn;

        if (!ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&image->code->decoder.zydis, NULL,
                                                        image->elf.memory + offset, end - offset,
                                                        &insn))) {
            offset++;
            continue;
        }
        if (insn.mnemonic != ZYDIS_MNEMONIC_NOP && insn.mnemonic != ZYDIS_MNEMONIC_INT3) {
            survey->coverage->total++;
            survey->coverage->reached += survey->reached[offset];
            if (survey->visit)
                survey->visit(survey->arg, function, offset, survey->reached[offset]);
        }
        offset += insn.length;
    }
}

bool image_coverage(const struct image *image, struct tdxsim_coverage *coverage,
                    tdxsim_coverage_visitor *visit, void *arg)
{
    const struct elf_file *elf = &image->elf;
    bool *reached = calloc(elf->code_size, sizeof(*reached));
    const struct survey survey = {image, reached, coverage, visit, arg};
    uint64_t offset = elf->text.base;

    *coverage = (struct tdxsim_coverage){0};
    if (!reached)
        return false;
    x86_code_mark_executed(image->code, reached);
    /* Starting afresh at each symbol gets back in step after data among the code. */
    for (size_t i = 0; i < elf->symbol_count; i++) {
        const struct elf_symbol *symbol = &elf->symbols[i];

        sweep(&survey, NULL, offset, symbol->offset);
        offset = symbol->offset + symbol->size;
        sweep(&survey, symbol->name, symbol->offset, offset);
    }
    sweep(&survey, NULL, offset, elf->text.base + elf->text.size);
    free(reached);
    return true;
}
