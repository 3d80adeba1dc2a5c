/* The integer operations that have both a general handler and specialised ones. */
#ifndef CPU_X86_ALU_H
#define CPU_X86_ALU_H

#include "cpu/x86/flags.h"

/* Each is named as its mnemonic. */
/* clang-format off */
#define X86_EACH_ALU_OP(apply)                                                                     \
    apply(MOV) apply(ADD) apply(ADC) apply(SUB) apply(SBB) apply(CMP) apply(AND) apply(OR)         \
    apply(XOR) apply(TEST) apply(INC) apply(DEC) apply(NEG) apply(NOT) apply(SHL) apply(SHR)       \
    apply(SAR) apply(ROL) apply(ROR) apply(IMUL) apply(BT) apply(ANDN) apply(RORX)
/* clang-format on */

enum x86_alu_op {
#define X86_ALU_NAME(name) X86_##name,
    X86_EACH_ALU_OP(X86_ALU_NAME)
#undef X86_ALU_NAME
};

X86_INLINE bool x86_alu_only_compares(enum x86_alu_op op)
{
    return op == X86_CMP || op == X86_TEST || op == X86_BT;
}

/* Operands move to the top of 64 bits, where the host's own carry and overflow are the answer. */
X86_INLINE uint64_t x86_add(struct x86_flags *flags, uint64_t a, uint64_t b, bool carry,
                            unsigned size)
{
    unsigned spare = 64 - 8 * size;
    uint64_t left = a << spare, right = b << spare, sum;
    int64_t ignored;
    bool carry_out = __builtin_add_overflow(left, right, &sum);
    bool overflow = __builtin_add_overflow((int64_t)left, (int64_t)right, &ignored);

    overflow ^= __builtin_add_overflow((int64_t)sum, (int64_t)carry << spare, &ignored);
    carry_out |= __builtin_add_overflow(sum, (uint64_t)carry << spare, &sum);
    x86_flags_from(flags, sum >> spare, size, carry_out, overflow);
    flags->addends = a ^ b;
    return sum >> spare;
}

X86_INLINE uint64_t x86_subtract(struct x86_flags *flags, uint64_t a, uint64_t b, bool borrow,
                                 unsigned size)
{
    unsigned spare = 64 - 8 * size;
    uint64_t left = a << spare, right = b << spare, difference;
    int64_t ignored;
    bool borrow_out = __builtin_sub_overflow(left, right, &difference);
    bool overflow = __builtin_sub_overflow((int64_t)left, (int64_t)right, &ignored);

    overflow ^= __builtin_sub_overflow((int64_t)difference, (int64_t)borrow << spare, &ignored);
    borrow_out |= __builtin_sub_overflow(difference, (uint64_t)borrow << spare, &difference);
    x86_flags_from(flags, difference >> spare, size, borrow_out, overflow);
    flags->addends = a ^ b;
    return difference >> spare;
}

/* INC and DEC, which leave CF alone. */
X86_INLINE uint64_t x86_count(struct x86_flags *flags, uint64_t a, bool up, unsigned size)
{
    bool carry = flags->carry;
    uint64_t result =
        up ? x86_add(flags, a, 1, false, size) : x86_subtract(flags, a, 1, false, size);

    flags->carry = carry;
    return result;
}

X86_INLINE uint64_t x86_logic(struct x86_flags *flags, uint64_t result, unsigned size)
{
    x86_flags_from(flags, result, size, false, false);
    return result;
}

X86_INLINE unsigned x86_shift_count(uint64_t count, unsigned size)
{
    return count & (size == 8 ? 63 : 31);
}

X86_INLINE bool x86_top_bit(uint64_t value, unsigned size)
{
    return (value >> (8 * size - 1)) & 1;
}

X86_INLINE uint64_t x86_rotate_right(uint64_t value, uint64_t count, unsigned size)
{
    unsigned last = 8 * size - 1;

    return value >> (count & last) | value << (-count & last);
}

/* `count` is masked, and not zero. */
X86_INLINE uint64_t x86_shift(struct x86_flags *flags, enum x86_alu_op op, uint64_t a,
                              unsigned count, unsigned size)
{
    uint64_t but_one;

    switch (op) {
    case X86_SHL:
        but_one = a << (count - 1);
        x86_flags_from(flags, but_one << 1, size, x86_top_bit(but_one, size),
                       x86_top_bit(but_one ^ but_one << 1, size));
        return but_one << 1;
    case X86_SHR:
        but_one = a >> (count - 1);
        x86_flags_from(flags, but_one >> 1, size, but_one & 1, x86_top_bit(a, size));
        return but_one >> 1;
    case X86_SAR:
        but_one = x86_signed(a, size) >> (count - 1);
        x86_flags_from(flags, (int64_t)but_one >> 1, size, but_one & 1, false);
        return (int64_t)but_one >> 1;
    case X86_ROL:
        a = x86_rotate_right(a, -(uint64_t)count, size);
        flags->carry = a & 1;
        flags->overflow = x86_top_bit(a, size) != flags->carry;
        return a;
    default:
        a = x86_rotate_right(a, count, size);
        flags->carry = x86_top_bit(a, size);
        flags->overflow = x86_top_bit(a ^ a << 1, size);
        return a;
    }
}

X86_INLINE uint64_t x86_multiply(struct x86_flags *flags, uint64_t a, uint64_t b, unsigned size)
{
    int64_t product;
    bool overflow = __builtin_mul_overflow(x86_signed(a, size), x86_signed(b, size), &product);

    overflow |= product != x86_signed(product, size);
    x86_flags_from(flags, product, size, overflow, overflow);
    return product;
}

/* `a` is zero-extended from `size`. The upper bits of `b` and of the result mean nothing. */
X86_INLINE uint64_t x86_alu(struct x86_flags *flags, enum x86_alu_op op, uint64_t a, uint64_t b,
                            unsigned size)
{
    switch (op) {
    case X86_MOV:
        return b;
    case X86_ADD:
        return x86_add(flags, a, b, false, size);
    case X86_ADC:
        return x86_add(flags, a, b, flags->carry, size);
    case X86_SUB:
    case X86_CMP:
        return x86_subtract(flags, a, b, false, size);
    case X86_SBB:
        return x86_subtract(flags, a, b, flags->carry, size);
    case X86_AND:
    case X86_TEST:
        return x86_logic(flags, a & b, size);
    case X86_OR:
        return x86_logic(flags, a | b, size);
    case X86_XOR:
        return x86_logic(flags, a ^ b, size);
    case X86_ANDN:
        return x86_logic(flags, ~a & b, size);
    case X86_INC:
    case X86_DEC:
        return x86_count(flags, a, op == X86_INC, size);
    case X86_NEG:
        return x86_subtract(flags, 0, a, false, size);
    case X86_NOT:
        return ~a;
    case X86_IMUL:
        return x86_multiply(flags, a, b, size);
    case X86_BT:
        flags->carry = (a >> (b & (8 * size - 1))) & 1;
        return a;
    case X86_RORX:
        return x86_rotate_right(a, b, size);
    default:
        b = x86_shift_count(b, size);
        return b ? x86_shift(flags, op, a, b, size) : a;
    }
}

#endif
