/* Says where a module stopped: RIP, symbol, bytes and callers. */
#include "seam/image/report.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#define MAX_CALLERS 4

__attribute__((format(printf, 2, 3))) static void append(char *text, const char *format, ...)
{
    size_t length = strlen(text);
    va_list args;

    va_start(args, format);
    vsnprintf(text + length, IMAGE_REPORT_BYTES - length, format, args);
    va_end(args);
}

/* Without a symbol it gives the offset in the ELF, which addr2line and objdump take. */
static void append_place(char *text, const struct image *image, uint64_t rip)
{
    uint64_t offset = rip - IMAGE_CODE_BASE;
    const struct elf_symbol *symbol = elf_symbol_at(&image->elf, offset);

    if (symbol)
        append(text, "%.64s+0x%" PRIx64, symbol->name, offset - symbol->offset);
    else if (offset < image->elf.size)
        append(text, "image+0x%" PRIx64, offset);
    else
        append(text, "outside the image");
}

static void append_instruction(char *text, const struct image *image, struct x86 *x, uint64_t rip)
{
    char description[128];

    x86_describe(x, rip, description, sizeof(description));
    append(text, " at RIP 0x%" PRIx64 " (", rip);
    append_place(text, image, rip);
    append(text, "; %s)", description);
}

/* Follows frame pointers, which Intel's compiler flags keep. */
static void append_callers(char *text, const struct image *image, struct x86 *x, uint64_t rbp)
{
    struct {
        uint64_t rbp, rip;
    } frame = {rbp, 0};

    for (unsigned i = 0; i < MAX_CALLERS; i++) {
        if (x86_peek(x, frame.rbp, &frame, sizeof(frame)) != sizeof(frame) ||
            frame.rip - IMAGE_CODE_BASE >= image->elf.code_size)
            return;
        append(text, i ? " < " : ", called from ");
        append_place(text, image, frame.rip);
    }
}

static void append_exception(char *text, unsigned vector)
{
    static const char *const names[] = {
        [VECTOR_DE] = "#DE", [VECTOR_BP] = "#BP", [VECTOR_UD] = "#UD",
        [VECTOR_GP] = "#GP", [VECTOR_PF] = "#PF", [VECTOR_MC] = "#MC",
    };

    append(text, "%s", vector < COUNT_OF(names) && names[vector] ? names[vector] : "an exception");
}

void image_report(const struct image *image, struct x86 *x, enum x86_stop stop,
                  char text[IMAGE_REPORT_BYTES])
{
    static const char *const problems[] = {
        [X86_HALTED] = "the module halted",
        [X86_TRIPLE_FAULT] = "the module shut down after ",
        [X86_UNIMPLEMENTED] = "the module has an instruction that is not implemented",
        [X86_ENDLESS] = "the module is in an endless loop",
        [X86_NO_MEMORY] = "memory ran out",
    };
    bool faulted = stop == X86_TRIPLE_FAULT;

    text[0] = '\0';
    append(text, "%s", problems[stop]);
    if (faulted)
        append_exception(text, x->cause.vector);
    append_instruction(text, image, x, faulted ? x->cause.rip : x->rip);
    append_callers(text, image, x, faulted ? x->cause.rbp : x->gpr[X86_RBP]);
    for (char *c = text; *c; c++) {
        if (*c < ' ' || *c > '~' || *c == '{' || *c == '}')
            *c = '?';
    }
}
