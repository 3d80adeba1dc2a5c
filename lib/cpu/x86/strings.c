/* String instructions, with and without a repeat prefix. */
#include "cpu/x86/alu.h"
#include "cpu/x86/operand.h"

#define BYTES_PER_INSTRUCTION 64 /* What a copy in bulk costs against the limit. */

enum operation {
    MOVE,
    STORE,
    LOAD,
    COMPARE,
    SCAN,
};

static uint64_t source(const struct x86 *x, const struct x86_insn *insn)
{
    return x->gpr[insn->segment] + x86_truncate(x->gpr[X86_RSI], insn->address_size);
}

static uint64_t destination(const struct x86 *x, const struct x86_insn *insn)
{
    return x86_truncate(x->gpr[X86_RDI], insn->address_size);
}

static void one_element(struct x86 *x, const struct x86_insn *insn)
{
    enum operation operation = insn->variant;
    unsigned size = insn->size;
    uint64_t value = operation == STORE || operation == SCAN ? x->gpr[X86_RAX]
                                                             : x86_load(x, source(x, insn), size);

    if (operation == MOVE || operation == STORE)
        x86_store(x, destination(x, insn), value, size);
    else if (operation == LOAD)
        x86_put_register(x, X86_RAX, value, size);
    else
        x86_subtract(&x->flags, value, x86_load(x, destination(x, insn), size), false, size);
}

static uint64_t left_in_page(uint64_t address)
{
    return PAGE_BYTES - address % PAGE_BYTES;
}

/* Moves or stores up to the end of a page through host pointers. Returns how many elements. */
static uint64_t many_elements(struct x86 *x, const struct x86_insn *insn, uint64_t count)
{
    uint64_t to = destination(x, insn), from = insn->variant == MOVE ? source(x, insn) : to;
    uint64_t value = x->gpr[X86_RAX];

    if ((insn->variant != MOVE && insn->variant != STORE) || x->control_flags & RFLAGS_DF)
        return 0;
    count = min_u64(count, min_u64(left_in_page(to), left_in_page(from)) / insn->size);

    size_t bytes = count * insn->size;
    const uint8_t *in = insn->variant == MOVE ? x86_open_window(x, from, X86_LOAD) : NULL;
    uint8_t *out = x86_open_window(x, to, X86_STORE);

    /* A copy onto its own source repeats a pattern, which memmove() would not. */
    if (!out || (insn->variant == MOVE && (!in || (uintptr_t)out - (uintptr_t)in < bytes)))
        return 0;
    if (in) {
        memmove(out, in, bytes);
    } else if (insn->size == 1) {
        memset(out, (uint8_t)value, bytes);
    } else {
        for (size_t offset = 0; offset < bytes; offset += insn->size)
            memcpy(out + offset, &value, insn->size);
    }
    x86_charge(x, bytes / BYTES_PER_INSTRUCTION);
    return count;
}

static void advance(struct x86 *x, const struct x86_insn *insn, uint64_t count)
{
    uint64_t step = (x->control_flags & RFLAGS_DF ? -count : count) * insn->size;

    if (insn->variant != STORE && insn->variant != SCAN)
        x86_put_register(x, X86_RSI, x->gpr[X86_RSI] + step, insn->address_size);
    if (insn->variant != LOAD)
        x86_put_register(x, X86_RDI, x->gpr[X86_RDI] + step, insn->address_size);
}

static void string(struct x86 *x, const struct x86_insn *insn)
{
    bool compares = insn->variant == COMPARE || insn->variant == SCAN;
    enum x86_condition ends = insn->repeat == X86_REPEAT ? X86_IF_NZ : X86_IF_Z;

    if (insn->repeat == X86_ONCE) {
        one_element(x, insn);
        advance(x, insn, 1);
        return;
    }
    for (uint64_t left = x86_truncate(x->gpr[X86_RCX], insn->address_size); left;) {
        uint64_t done = many_elements(x, insn, left);

        if (done == 0) {
            one_element(x, insn);
            done = 1;
        }
        advance(x, insn, done);
        left -= done;
        x->gpr[X86_RCX] = left;
        if (compares && x86_holds(&x->flags, ends))
            return;
        x86_charge(x, 1);
    }
}

#define EACH_SIZE(name, operation)                                                                 \
    X86_FORM(name##B, string, operation)                                                           \
    X86_FORM(name##W, string, operation)                                                           \
    X86_FORM(name##D, string, operation) X86_FORM(name##Q, string, operation)

/* clang-format off */
const struct x86_form x86_string_forms[] = {
    EACH_SIZE(MOVS, MOVE)
    EACH_SIZE(STOS, STORE)
    EACH_SIZE(LODS, LOAD)
    EACH_SIZE(CMPS, COMPARE)
    EACH_SIZE(SCAS, SCAN)
    {0},
};
/* clang-format on */
