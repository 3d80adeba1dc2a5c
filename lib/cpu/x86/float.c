/*
 * Scalar doubles, with which the crypto library scales its noise.
 *
 * DEPARTURE: the host's rounding applies, and MXCSR is neither heeded nor updated.
 */
#include "cpu/x86/vector.h"

#define ARITHMETIC(name, operator)                                                                 \
    X86_ELEMENTWISE(name, u64, n ? a.u64[n] : result_from(a.f64[0], a.f64[0] operator b.f64[0]))

#define QUIET_NAN BIT(51)

static uint64_t bits_of(double value)
{
    return (union vector){.f64 = {value}}.u64[0];
}

/* Of two NaNs the first wins, whichever way round the compiler put the operands. */
static uint64_t result_from(double first, double result)
{
    return __builtin_isnan(first) ? bits_of(first) | QUIET_NAN : bits_of(result);
}

/* clang-format off */
ARITHMETIC(add, +)
ARITHMETIC(subtract, -)
ARITHMETIC(multiply, *)
ARITHMETIC(divide, /)
X86_ELEMENTWISE(from_integer, u64,
                n ? a.u64[n]
                  : bits_of((double)x86_signed(b.u64[0], insn->operands[insn->count - 1].size)))
/* clang-format on */

static void to_integer(struct x86 *x, const struct x86_insn *insn)
{
    double value = x86_second_source(x, insn).f64[0];
    uint64_t indefinite = BIT(8 * insn->operands[0].size - 1);
    bool fits = value > -(double)indefinite && value < (double)indefinite;

    x86_put(x, insn, 0, fits ? (uint64_t)(int64_t)value : indefinite);
}

static void compare(struct x86 *x, const struct x86_insn *insn)
{
    double a = x86_first_source(x, insn).f64[0], b = x86_second_source(x, insn).f64[0];

    x->flags = x86_flags_unpack(a > b    ? 0
                                : a < b  ? RFLAGS_CF
                                : a == b ? RFLAGS_ZF
                                         : RFLAGS_CF | RFLAGS_ZF | RFLAGS_PF);
}

/* clang-format off */
const struct x86_form x86_float_forms[] = {
    X86_FORMS(ADDSD, add)
    X86_FORMS(SUBSD, subtract)
    X86_FORMS(MULSD, multiply)
    X86_FORMS(DIVSD, divide)
    X86_FORMS(CVTSI2SD, from_integer)
    X86_FORMS(CVTTSD2SI, to_integer)
    X86_FORMS(COMISD, compare)
    X86_FORMS(UCOMISD, compare)
    {0},
};
/* clang-format on */
