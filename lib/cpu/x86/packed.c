/* Integer arithmetic, logic, comparisons and shifts on each element of a vector. */
#include "cpu/x86/vector.h"

#define LEAST(view)    (a.view[n] < b.view[n] ? a.view[n] : b.view[n])
#define GREATEST(view) (a.view[n] > b.view[n] ? a.view[n] : b.view[n])

static uint64_t left(uint64_t value, uint64_t count)
{
    return count < 64 ? value << count : 0;
}

static uint64_t right(uint64_t value, uint64_t count)
{
    return count < 64 ? value >> count : 0;
}

static int64_t right_signed(int64_t value, uint64_t count)
{
    return value >> min_u64(count, 63);
}

/* By one count, which is the immediate or the low qword of the last operand. */
#define SHIFT(name, view, shift)                                                                   \
    static void name(struct x86 *x, const struct x86_insn *insn)                                   \
    {                                                                                              \
        bool constant = insn->operands[insn->count - 1].kind == X86_IMMEDIATE;                     \
        uint64_t count = constant ? (uint8_t)insn->immediate : x86_second_source(x, insn).u64[0];  \
        union vector value = x86_get_vector(x, insn, insn->count - 2U);                            \
                                                                                                   \
        for (unsigned n = 0; n < COUNT_OF(value.view); n++)                                        \
            value.view[n] = shift(value.view[n], count);                                           \
        x86_put_vector(x, insn, &value);                                                           \
    }

/* clang-format off */
X86_ELEMENTWISE(bitwise_and, u64, a.u64[n] & b.u64[n])
X86_ELEMENTWISE(bitwise_and_not, u64, ~a.u64[n] & b.u64[n])
X86_ELEMENTWISE(bitwise_or, u64, a.u64[n] | b.u64[n])
X86_ELEMENTWISE(bitwise_xor, u64, a.u64[n] ^ b.u64[n])

X86_ELEMENTWISE(add_bytes, u8, a.u8[n] + b.u8[n])
X86_ELEMENTWISE(add_words, u16, a.u16[n] + b.u16[n])
X86_ELEMENTWISE(add_dwords, u32, a.u32[n] + b.u32[n])
X86_ELEMENTWISE(add_qwords, u64, a.u64[n] + b.u64[n])
X86_ELEMENTWISE(subtract_bytes, u8, a.u8[n] - b.u8[n])
X86_ELEMENTWISE(subtract_words, u16, a.u16[n] - b.u16[n])
X86_ELEMENTWISE(subtract_dwords, u32, a.u32[n] - b.u32[n])
X86_ELEMENTWISE(subtract_qwords, u64, a.u64[n] - b.u64[n])
X86_ELEMENTWISE(add_bytes_to_limit, u8, saturate(a.u8[n] + b.u8[n], 0, UINT8_MAX))
X86_ELEMENTWISE(add_words_to_limit, u16, saturate(a.u16[n] + b.u16[n], 0, UINT16_MAX))
X86_ELEMENTWISE(subtract_bytes_to_zero, u8, saturate(a.u8[n] - b.u8[n], 0, UINT8_MAX))
X86_ELEMENTWISE(subtract_words_to_zero, u16, saturate(a.u16[n] - b.u16[n], 0, UINT16_MAX))
X86_ELEMENTWISE(multiply_words, u16, (uint32_t)a.u16[n] * b.u16[n])
X86_ELEMENTWISE(multiply_dwords, u32, a.u32[n] * b.u32[n])
X86_ELEMENTWISE(multiply_wide, u64, (uint64_t)a.u32[2 * n] * b.u32[2 * n])
X86_ELEMENTWISE(multiply_wide_signed, i64, (int64_t)a.i32[2 * n] * b.i32[2 * n])

X86_ELEMENTWISE(equal_bytes, i8, -(a.i8[n] == b.i8[n]))
X86_ELEMENTWISE(equal_words, i16, -(a.i16[n] == b.i16[n]))
X86_ELEMENTWISE(equal_dwords, i32, -(a.i32[n] == b.i32[n]))
X86_ELEMENTWISE(equal_qwords, i64, -(a.i64[n] == b.i64[n]))
X86_ELEMENTWISE(greater_bytes, i8, -(a.i8[n] > b.i8[n]))
X86_ELEMENTWISE(greater_words, i16, -(a.i16[n] > b.i16[n]))
X86_ELEMENTWISE(greater_dwords, i32, -(a.i32[n] > b.i32[n]))
X86_ELEMENTWISE(greater_qwords, i64, -(a.i64[n] > b.i64[n]))
X86_ELEMENTWISE(least_bytes, u8, LEAST(u8))
X86_ELEMENTWISE(least_words, u16, LEAST(u16))
X86_ELEMENTWISE(least_dwords, u32, LEAST(u32))
X86_ELEMENTWISE(least_signed_dwords, i32, LEAST(i32))
X86_ELEMENTWISE(greatest_bytes, u8, GREATEST(u8))
X86_ELEMENTWISE(greatest_words, u16, GREATEST(u16))
X86_ELEMENTWISE(greatest_dwords, u32, GREATEST(u32))
X86_ELEMENTWISE(greatest_signed_dwords, i32, GREATEST(i32))

SHIFT(words_left, u16, left)
SHIFT(dwords_left, u32, left)
SHIFT(qwords_left, u64, left)
SHIFT(words_right, u16, right)
SHIFT(dwords_right, u32, right)
SHIFT(qwords_right, u64, right)
SHIFT(signed_words_right, i16, right_signed)
SHIFT(signed_dwords_right, i32, right_signed)
X86_ELEMENTWISE(each_dword_left, u32, left(a.u32[n], b.u32[n]))
X86_ELEMENTWISE(each_qword_left, u64, left(a.u64[n], b.u64[n]))
X86_ELEMENTWISE(each_dword_right, u32, right(a.u32[n], b.u32[n]))
X86_ELEMENTWISE(each_qword_right, u64, right(a.u64[n], b.u64[n]))
X86_ELEMENTWISE(each_signed_dword_right, i32, right_signed(a.i32[n], b.u32[n]))
/* clang-format on */

static void test_bits(struct x86 *x, const struct x86_insn *insn)
{
    union vector a = x86_first_source(x, insn), b = x86_second_source(x, insn);
    uint64_t shared = 0, only_in_b = 0;

    for (unsigned n = 0; n < insn->operands[0].size / sizeof(a.u64[0]); n++) {
        shared |= a.u64[n] & b.u64[n];
        only_in_b |= ~a.u64[n] & b.u64[n];
    }
    x->flags = x86_flags_unpack((shared ? 0 : RFLAGS_ZF) | (only_in_b ? 0 : RFLAGS_CF));
}

#define BITWISE(name, handler)                                                                     \
    X86_FORMS(P##name, handler) X86_FORMS(name##PS, handler) X86_FORMS(name##PD, handler)
#define EACH_SIZE(name, verb)                                                                      \
    X86_FORMS(name##B, verb##_bytes)                                                               \
    X86_FORMS(name##W, verb##_words)                                                               \
    X86_FORMS(name##D, verb##_dwords) X86_FORMS(name##Q, verb##_qwords)

/* clang-format off */
const struct x86_form x86_packed_forms[] = {
    BITWISE(AND, bitwise_and)
    BITWISE(ANDN, bitwise_and_not)
    BITWISE(OR, bitwise_or)
    BITWISE(XOR, bitwise_xor)
    X86_FORMS(PTEST, test_bits)
    EACH_SIZE(PADD, add)
    EACH_SIZE(PSUB, subtract)
    EACH_SIZE(PCMPEQ, equal)
    EACH_SIZE(PCMPGT, greater)
    X86_FORMS(PADDUSB, add_bytes_to_limit)
    X86_FORMS(PADDUSW, add_words_to_limit)
    X86_FORMS(PSUBUSB, subtract_bytes_to_zero)
    X86_FORMS(PSUBUSW, subtract_words_to_zero)
    X86_FORMS(PMULLW, multiply_words)
    X86_FORMS(PMULLD, multiply_dwords)
    X86_FORMS(PMULUDQ, multiply_wide)
    X86_FORMS(PMULDQ, multiply_wide_signed)
    X86_FORMS(PMINUB, least_bytes)
    X86_FORMS(PMINUW, least_words)
    X86_FORMS(PMINUD, least_dwords)
    X86_FORMS(PMINSD, least_signed_dwords)
    X86_FORMS(PMAXUB, greatest_bytes)
    X86_FORMS(PMAXUW, greatest_words)
    X86_FORMS(PMAXUD, greatest_dwords)
    X86_FORMS(PMAXSD, greatest_signed_dwords)
    X86_FORMS(PSLLW, words_left)
    X86_FORMS(PSLLD, dwords_left)
    X86_FORMS(PSLLQ, qwords_left)
    X86_FORMS(PSRLW, words_right)
    X86_FORMS(PSRLD, dwords_right)
    X86_FORMS(PSRLQ, qwords_right)
    X86_FORMS(PSRAW, signed_words_right)
    X86_FORMS(PSRAD, signed_dwords_right)
    X86_FORM(VPSLLVD, each_dword_left)
    X86_FORM(VPSLLVQ, each_qword_left)
    X86_FORM(VPSRLVD, each_dword_right)
    X86_FORM(VPSRLVQ, each_qword_right)
    X86_FORM(VPSRAVD, each_signed_dword_right)
    {0},
};
/* clang-format on */
