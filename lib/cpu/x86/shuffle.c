/* Instructions that rearrange elements. Unless they say otherwise, each 16-byte lane is apart. */
#include "cpu/x86/vector.h"

#define UPPER_HALVES 0x10 /* With the size of an element, in the variant of an interleave. */

/* The first element of the lane that holds element `n`, where a lane has `count`. */
static unsigned lane(unsigned n, unsigned count)
{
    return n - n % count;
}

/* The two bits of an immediate that choose for element `n`. */
static unsigned choice(uint8_t imm, unsigned n)
{
    return (imm >> n % 4 * 2) & 3;
}

/* A qword of the lanes of `a` and `b`, or zero, as four bits of VPERM2I128's immediate say. */
static uint64_t from_any_lane(const union vector *a, const union vector *b, unsigned control,
                              unsigned n)
{
    return control & 8 ? 0 : (control & 2 ? b : a)->u64[(control & 1) * 2 + n % 2];
}

/* Packing takes the first half of each lane from `a`, and the second from `b`. */
#define PACKED(view, count)                                                                        \
    (n % (2 * (count)) < (count) ? a : b).view[n / (2 * (count)) * (count) + n % (count)]

/* clang-format off */
X86_ELEMENTWISE(shuffle_bytes, u8, b.i8[n] < 0 ? 0 : a.u8[lane(n, 16) + b.u8[n] % 16])
X86_ELEMENTWISE(shuffle_low_words, u16, b.u16[n % 8 < 4 ? lane(n, 4) + choice(imm, n) : n])
X86_ELEMENTWISE(shuffle_high_words, u16, b.u16[n % 8 < 4 ? n : lane(n, 4) + choice(imm, n)])
X86_ELEMENTWISE(shuffle_dwords, u32, b.u32[lane(n, 4) + choice(imm, n)])
X86_ELEMENTWISE(shuffle_singles, u32, (n % 4 < 2 ? a : b).u32[lane(n, 4) + choice(imm, n)])
X86_ELEMENTWISE(shuffle_doubles, u64, (n % 2 ? b : a).u64[lane(n, 2) + (imm >> n & 1)])
X86_ELEMENTWISE(permute_singles, u32, insn->operands[2].kind == X86_IMMEDIATE
                                          ? b.u32[lane(n, 4) + choice(imm, n)]
                                          : a.u32[lane(n, 4) + b.u32[n] % 4])
X86_ELEMENTWISE(permute_doubles, u64, insn->operands[2].kind == X86_IMMEDIATE
                                          ? b.u64[lane(n, 2) + (imm >> n & 1)]
                                          : a.u64[lane(n, 2) + (b.u64[n] >> 1 & 1)])
X86_ELEMENTWISE(duplicate_doubles, u64, b.u64[lane(n, 2)])
X86_ELEMENTWISE(duplicate_singles, u32, b.u32[lane(n, 2) + insn->variant])
X86_ELEMENTWISE(high_to_low, u64, (n ? a : b).u64[1])
X86_ELEMENTWISE(permute_all_dwords, u32, b.u32[a.u32[n] % 8])
X86_ELEMENTWISE(permute_all_qwords, u64, b.u64[choice(imm, n)])
X86_ELEMENTWISE(permute_lanes, u64, from_any_lane(&a, &b, imm >> n / 2 * 4, n))
X86_ELEMENTWISE(blend_words, u16, (imm >> n % 8 & 1 ? b : a).u16[n])
X86_ELEMENTWISE(blend_dwords, u32, (imm >> n & 1 ? b : a).u32[n])
X86_ELEMENTWISE(blend_qwords, u64, (imm >> n & 1 ? b : a).u64[n])
X86_ELEMENTWISE(pack_signed_words, i8, saturate(PACKED(i16, 8), INT8_MIN, INT8_MAX))
X86_ELEMENTWISE(pack_unsigned_words, u8, saturate(PACKED(i16, 8), 0, UINT8_MAX))
X86_ELEMENTWISE(pack_signed_dwords, i16, saturate(PACKED(i32, 4), INT16_MIN, INT16_MAX))
X86_ELEMENTWISE(pack_unsigned_dwords, u16, saturate(PACKED(i32, 4), 0, UINT16_MAX))
/* clang-format on */

static void interleave(struct x86 *x, const struct x86_insn *insn)
{
    union vector a = x86_first_source(x, insn), b = x86_second_source(x, insn), result = {0};
    unsigned size = insn->variant & ~UPPER_HALVES, count = XMM_BYTES / size;
    unsigned skipped = insn->variant & UPPER_HALVES ? count / 2 : 0;

    for (unsigned n = 0; n < 2 * count; n++) {
        unsigned from = lane(n, count) + skipped + n % count / 2;

        vector_set_element(&result, n, vector_element(n % 2 ? &b : &a, from, size), size);
    }
    x86_put_vector(x, insn, &result);
}

/* Without VEX the mask is in XMM0. */
static void blend_by_signs(struct x86 *x, const struct x86_insn *insn)
{
    union vector result = x86_get_vector(x, insn, insn->vex);
    union vector other = x86_get_vector(x, insn, insn->vex + 1U);
    const uint8_t *mask = x86_vector_register(x, insn, insn->vex ? insn->operands[3].reg : 0);

    for (unsigned n = 0; n < YMM_BYTES; n++) {
        if (mask[n | (insn->variant - 1U)] >> 7)
            result.u8[n] = other.u8[n];
    }
    x86_put_vector(x, insn, &result);
}

/* Puts, in each lane, 16 bytes of `high`:`low` from byte `offset` on. */
static void put_window(struct x86 *x, const struct x86_insn *insn, const union vector *high,
                       const union vector *low, uint64_t offset)
{
    uint8_t joined[3 * XMM_BYTES] = {0};
    union vector result;

    for (unsigned start = 0; start < YMM_BYTES; start += XMM_BYTES) {
        memcpy(joined, low->u8 + start, XMM_BYTES);
        memcpy(joined + XMM_BYTES, high->u8 + start, XMM_BYTES);
        memcpy(result.u8 + start, joined + min_u64(offset, 2 * XMM_BYTES), XMM_BYTES);
    }
    x86_put_vector(x, insn, &result);
}

static void align_bytes(struct x86 *x, const struct x86_insn *insn)
{
    union vector high = x86_first_source(x, insn), low = x86_second_source(x, insn);

    put_window(x, insn, &high, &low, (uint8_t)insn->immediate);
}

static void shift_bytes_left(struct x86 *x, const struct x86_insn *insn)
{
    union vector source = x86_second_source(x, insn), zero = {0};

    put_window(x, insn, &source, &zero, XMM_BYTES - min_u64((uint8_t)insn->immediate, XMM_BYTES));
}

static void shift_bytes_right(struct x86 *x, const struct x86_insn *insn)
{
    union vector source = x86_second_source(x, insn), zero = {0};

    put_window(x, insn, &zero, &source, (uint8_t)insn->immediate);
}

#define INTERLEAVE(low, high, size)                                                                \
    X86_FORMS(low, interleave, size) X86_FORMS(high, interleave, (size) | UPPER_HALVES)

/* clang-format off */
const struct x86_form x86_shuffle_forms[] = {
    X86_FORMS(PSHUFB, shuffle_bytes)
    X86_FORMS(PSHUFLW, shuffle_low_words)
    X86_FORMS(PSHUFHW, shuffle_high_words)
    X86_FORMS(PSHUFD, shuffle_dwords)
    X86_FORMS(SHUFPS, shuffle_singles)
    X86_FORMS(SHUFPD, shuffle_doubles)
    X86_FORM(VPERMILPS, permute_singles)
    X86_FORM(VPERMILPD, permute_doubles)
    X86_FORMS(MOVDDUP, duplicate_doubles)
    X86_FORMS(MOVSLDUP, duplicate_singles, 0)
    X86_FORMS(MOVSHDUP, duplicate_singles, 1)
    X86_FORMS(MOVHLPS, high_to_low)
    X86_FORM(VPERMD, permute_all_dwords)
    X86_FORM(VPERMPS, permute_all_dwords)
    X86_FORM(VPERMQ, permute_all_qwords)
    X86_FORM(VPERMPD, permute_all_qwords)
    X86_FORM(VPERM2I128, permute_lanes)
    X86_FORM(VPERM2F128, permute_lanes)
    X86_FORMS(PBLENDW, blend_words)
    X86_FORM(VPBLENDD, blend_dwords)
    X86_FORMS(BLENDPS, blend_dwords)
    X86_FORMS(BLENDPD, blend_qwords)
    X86_FORMS(PBLENDVB, blend_by_signs, 1)
    X86_FORMS(BLENDVPS, blend_by_signs, 4)
    X86_FORMS(BLENDVPD, blend_by_signs, 8)
    X86_FORMS(PACKSSWB, pack_signed_words)
    X86_FORMS(PACKUSWB, pack_unsigned_words)
    X86_FORMS(PACKSSDW, pack_signed_dwords)
    X86_FORMS(PACKUSDW, pack_unsigned_dwords)
    INTERLEAVE(PUNPCKLBW, PUNPCKHBW, 1)
    INTERLEAVE(PUNPCKLWD, PUNPCKHWD, 2)
    INTERLEAVE(PUNPCKLDQ, PUNPCKHDQ, 4)
    INTERLEAVE(PUNPCKLQDQ, PUNPCKHQDQ, 8)
    INTERLEAVE(UNPCKLPS, UNPCKHPS, 4)
    INTERLEAVE(UNPCKLPD, UNPCKHPD, 8)
    X86_FORMS(PALIGNR, align_bytes)
    X86_FORMS(PSLLDQ, shift_bytes_left)
    X86_FORMS(PSRLDQ, shift_bytes_right)
    {0},
};
/* clang-format on */
