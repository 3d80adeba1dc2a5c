/* The operands of SSE and AVX instructions. */
#ifndef CPU_X86_VECTOR_H
#define CPU_X86_VECTOR_H

#include "cpu/insn.h"
#include "cpu/x86/operand.h"

#define XMM_BYTES 16U
#define YMM_BYTES 32U

/* Handlers work on all 32 bytes. What the destination has no room for is dropped. */
union vector {
    uint8_t u8[32];
    uint16_t u16[16];
    uint32_t u32[8];
    uint64_t u64[4];
    int8_t i8[32];
    int16_t i16[16];
    int32_t i32[8];
    int64_t i64[4];
    double f64[4];
};

/* Operand `n` of any kind. Beyond its size, a register reads as it is, and the others as zero. */
void x86_get_vector_elsewhere(struct x86 *x, const struct x86_insn *insn, unsigned n,
                              union vector *value);
void x86_put_vector_elsewhere(struct x86 *x, const struct x86_insn *insn,
                              const union vector *value);

X86_INLINE uint8_t *x86_vector_register(struct x86 *x, const struct x86_insn *insn, unsigned number)
{
    if (unlikely(insn->vex && !(x->lp->state.xcr0 & XCR0_AVX)))
        x86_fault(x, VECTOR_UD, 0);
    return cpu_vectors(x->lp) + number * YMM_BYTES;
}

X86_INLINE union vector x86_get_vector(struct x86 *x, const struct x86_insn *insn, unsigned n)
{
    union vector value;

    if (insn->operands[n].kind == X86_VECTOR)
        memcpy(&value, x86_vector_register(x, insn, insn->operands[n].reg), YMM_BYTES);
    else
        x86_get_vector_elsewhere(x, insn, n, &value);
    return value;
}

/* To operand 0. A write to an XMM register clears the upper half only with VEX. */
X86_INLINE void x86_put_vector(struct x86 *x, const struct x86_insn *insn,
                               const union vector *value)
{
    if (insn->operands[0].kind != X86_VECTOR) {
        x86_put_vector_elsewhere(x, insn, value);
        return;
    }

    uint8_t *target = x86_vector_register(x, insn, insn->operands[0].reg);

    memcpy(target, value, XMM_BYTES);
    if (insn->operands[0].size == YMM_BYTES)
        memcpy(target + XMM_BYTES, value->u8 + XMM_BYTES, XMM_BYTES);
    else if (insn->vex)
        memset(target + XMM_BYTES, 0, XMM_BYTES);
}

/*
 * An immediate aside, the sources are the last two operands: with VEX they follow the destination,
 * and without it the first is the destination. An instruction with one source has only the second.
 */
X86_INLINE unsigned x86_last_source(const struct x86_insn *insn)
{
    return insn->count - 1U - (insn->operands[insn->count - 1].kind == X86_IMMEDIATE);
}

X86_INLINE union vector x86_first_source(struct x86 *x, const struct x86_insn *insn)
{
    return x86_get_vector(x, insn, x86_last_source(insn) - 1);
}

X86_INLINE union vector x86_second_source(struct x86 *x, const struct x86_insn *insn)
{
    return x86_get_vector(x, insn, x86_last_source(insn));
}

/* For handlers whose variant is the size of an element. */
static inline uint64_t vector_element(const union vector *vector, unsigned index, unsigned size)
{
    switch (size) {
    case 1:
        return vector->u8[index];
    case 2:
        return vector->u16[index];
    case 4:
        return vector->u32[index];
    default:
        return vector->u64[index];
    }
}

static inline void vector_set_element(union vector *vector, unsigned index, uint64_t value,
                                      unsigned size)
{
    if (size == 1)
        vector->u8[index] = value;
    else if (size == 2)
        vector->u16[index] = value;
    else if (size == 4)
        vector->u32[index] = value;
    else
        vector->u64[index] = value;
}

static inline int64_t saturate(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}

/*
 * Defines a handler that sets element `n` of `view` in the result to `formula`, which may use the
 * sources `a` and `b` and the immediate `imm`.
 */
#define X86_ELEMENTWISE(name, view, formula)                                                       \
    static void name(struct x86 *x, const struct x86_insn *insn)                                   \
    {                                                                                              \
        union vector a = x86_first_source(x, insn), b = x86_second_source(x, insn), result;        \
        uint8_t imm = insn->immediate;                                                             \
                                                                                                   \
        (void)a, (void)imm;                                                                        \
        for (unsigned n = 0; n < COUNT_OF(result.view); n++)                                       \
            result.view[n] = (formula);                                                            \
        x86_put_vector(x, insn, &result);                                                          \
    }

#endif
