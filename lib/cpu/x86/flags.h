/* The six arithmetic flags, in a form that is cheap to write. Most are never read. */
#ifndef CPU_X86_FLAGS_H
#define CPU_X86_FLAGS_H

#include "cpu/x86_defs.h"

/* For templates whose constant arguments must fold away. */
#define X86_INLINE static inline __attribute__((always_inline))

#define X86_FLIP_SIGN   1U
#define X86_FLIP_PARITY 2U

struct x86_flags {
    int64_t result; /* Sign-extended. It gives ZF, SF and PF. */
    bool carry;
    bool overflow;
    uint8_t addends; /* Their XOR, which with `result` gives AF. */
    uint8_t flip;    /* For the combinations that no result gives. */
};

/* In the order of their encoding, in which bit 0 negates. */
enum x86_condition {
    X86_IF_O,
    X86_IF_NO,
    X86_IF_B,
    X86_IF_NB,
    X86_IF_Z,
    X86_IF_NZ,
    X86_IF_BE,
    X86_IF_NBE,
    X86_IF_S,
    X86_IF_NS,
    X86_IF_P,
    X86_IF_NP,
    X86_IF_L,
    X86_IF_NL,
    X86_IF_LE,
    X86_IF_NLE,
};

/* clang-format off */
#define X86_EACH_CONDITION(apply)                                                                  \
    apply(O) apply(NO) apply(B) apply(NB) apply(Z) apply(NZ) apply(BE) apply(NBE)                  \
    apply(S) apply(NS) apply(P) apply(NP) apply(L) apply(NL) apply(LE) apply(NLE)
/* clang-format on */

/* Sizes are in bytes: 1, 2, 4 or 8. */
X86_INLINE uint64_t x86_truncate(uint64_t value, unsigned size)
{
    return value & (UINT64_MAX >> (64 - 8 * size));
}

X86_INLINE int64_t x86_signed(uint64_t value, unsigned size)
{
    return (int64_t)(value << (64 - 8 * size)) >> (64 - 8 * size);
}

/* ZF, SF and PF follow `result`. */
X86_INLINE void x86_flags_from(struct x86_flags *flags, uint64_t result, unsigned size, bool carry,
                               bool overflow)
{
    flags->result = x86_signed(result, size);
    flags->carry = carry;
    flags->overflow = overflow;
    flags->addends = 0;
    flags->flip = 0;
}

X86_INLINE bool x86_sign_flag(const struct x86_flags *flags)
{
    return (flags->result < 0) ^ (flags->flip & X86_FLIP_SIGN);
}

X86_INLINE bool x86_parity_flag(const struct x86_flags *flags)
{
    return __builtin_parity((uint8_t)flags->result) == !!(flags->flip & X86_FLIP_PARITY);
}

X86_INLINE bool x86_holds(const struct x86_flags *flags, enum x86_condition condition)
{
    bool negate = condition & 1;

    switch (condition & ~1U) {
    case X86_IF_O:
        return flags->overflow != negate;
    case X86_IF_B:
        return flags->carry != negate;
    case X86_IF_Z:
        return (flags->result == 0) != negate;
    case X86_IF_BE:
        return (flags->carry || flags->result == 0) != negate;
    case X86_IF_S:
        return x86_sign_flag(flags) != negate;
    case X86_IF_P:
        return x86_parity_flag(flags) != negate;
    case X86_IF_L:
        return (x86_sign_flag(flags) != flags->overflow) != negate;
    default:
        return (flags->result == 0 || x86_sign_flag(flags) != flags->overflow) != negate;
    }
}

/* As bits of RFLAGS. */
static inline uint64_t x86_flags_pack(const struct x86_flags *flags)
{
    return (flags->carry ? RFLAGS_CF : 0) | (x86_parity_flag(flags) ? RFLAGS_PF : 0) |
           ((flags->addends ^ (uint64_t)flags->result) & RFLAGS_AF) |
           (flags->result == 0 ? RFLAGS_ZF : 0) | (x86_sign_flag(flags) ? RFLAGS_SF : 0) |
           (flags->overflow ? RFLAGS_OF : 0);
}

static inline struct x86_flags x86_flags_unpack(uint64_t rflags)
{
    return (struct x86_flags){
        .result = rflags & RFLAGS_ZF ? 0 : 0x100, /* Positive, and of even parity. */
        .carry = rflags & RFLAGS_CF,
        .overflow = rflags & RFLAGS_OF,
        .addends = rflags & RFLAGS_AF,
        .flip =
            (rflags & RFLAGS_SF ? X86_FLIP_SIGN : 0) | (rflags & RFLAGS_PF ? 0 : X86_FLIP_PARITY),
    };
}

static inline void x86_set_zero_flag(struct x86_flags *flags, bool zero)
{
    *flags = x86_flags_unpack((x86_flags_pack(flags) & ~RFLAGS_ZF) | (zero ? RFLAGS_ZF : 0));
}

#endif
