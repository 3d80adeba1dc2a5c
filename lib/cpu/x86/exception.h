/* What the main loop needs of exceptions. x86.h has the functions that raise them. */
#ifndef CPU_X86_EXCEPTION_H
#define CPU_X86_EXCEPTION_H

#include "cpu/x86/decode.h"

/* A gate of the IDT. */
struct x86_gate {
    uint16_t offset_low;
    uint16_t selector;
    uint8_t stack;
    uint8_t attributes;
    uint16_t offset_middle;
    uint64_t offset_high;
};

#define X86_GATE_PRESENT   0x80U
#define X86_GATE_INTERRUPT 0x0EU
#define X86_GATE_TRAP      0x0FU
#define X86_GATE_TYPE      0x1FU

/* The address of the instruction under way. */
static inline uint64_t x86_current_rip(const struct x86 *x)
{
    return x->insn ? x->insn->next_rip - x->insn->length : x->rip;
}

/* Abandons that instruction, and goes back to x86_run(). */
static inline _Noreturn void x86_unwind(struct x86 *x)
{
    x->rip = x86_current_rip(x);
    x->insn = NULL;
    longjmp(x->unwind, 1); /* ThreadSanitizer does not see _longjmp(), and overflows its stack. */
}

/* Delivers `x->raised` through the IDT. It may fault in turn. */
void x86_deliver_exception(struct x86 *x);

#endif
