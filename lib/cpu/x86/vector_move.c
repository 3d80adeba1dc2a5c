/* Moves of vectors and their elements between registers and memory. */
#include "cpu/x86/vector.h"

#define VECTOR_REGISTERS 16

/* The variant of an instruction that widens elements. */
#define WIDENING(from, to) ((from) | (to) << 4)

static uint64_t vector_address(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t address = x86_address(x, insn);

    x86_require_alignment(x, address, insn->alignment);
    return address;
}

void x86_get_vector_elsewhere(struct x86 *x, const struct x86_insn *insn, unsigned n,
                              union vector *value)
{
    *value = (union vector){0};
    if (insn->operands[n].kind == X86_MEMORY)
        x86_read(x, vector_address(x, insn), value, insn->operands[n].size);
    else
        value->u64[0] = x86_get(x, insn, n);
}

void x86_put_vector_elsewhere(struct x86 *x, const struct x86_insn *insn, const union vector *value)
{
    if (insn->operands[0].kind == X86_MEMORY)
        x86_write(x, vector_address(x, insn), value, insn->operands[0].size);
    else
        x86_put(x, insn, 0, value->u64[0]);
}

static void move(struct x86 *x, const struct x86_insn *insn)
{
    union vector value = x86_get_vector(x, insn, 1);

    x86_put_vector(x, insn, &value);
}

/* PEXTR, and MOVD and MOVQ, whose index is 0. */
static void extract(struct x86 *x, const struct x86_insn *insn)
{
    union vector source = x86_get_vector(x, insn, 1), result = {0};
    unsigned size = insn->variant;

    result.u64[0] = vector_element(&source, insn->immediate % (XMM_BYTES / size), size);
    x86_put_vector(x, insn, &result);
}

static void insert_at(struct x86 *x, const struct x86_insn *insn, unsigned index, unsigned size)
{
    union vector result = x86_first_source(x, insn), source = x86_second_source(x, insn);

    vector_set_element(&result, index, source.u64[0], size);
    x86_put_vector(x, insn, &result);
}

static void insert(struct x86 *x, const struct x86_insn *insn)
{
    insert_at(x, insn, insn->immediate % (XMM_BYTES / insn->variant), insn->variant);
}

/* MOVSS and MOVSD merge between registers only. */
static void move_scalar(struct x86 *x, const struct x86_insn *insn)
{
    if (insn->operands[0].kind == X86_MEMORY || insn->operands[1].kind == X86_MEMORY)
        move(x, insn);
    else
        insert_at(x, insn, 0, insn->variant);
}

/* The variant is the half of the register, 0 or 1. */
static void move_half(struct x86 *x, const struct x86_insn *insn)
{
    if (insn->operands[0].kind == X86_MEMORY)
        x86_put(x, insn, 0, x86_get_vector(x, insn, 1).u64[insn->variant]);
    else
        insert_at(x, insn, insn->variant, 8);
}

static void extract_lane(struct x86 *x, const struct x86_insn *insn)
{
    union vector value = x86_get_vector(x, insn, 1);

    if (insn->immediate & 1)
        memcpy(value.u8, value.u8 + XMM_BYTES, XMM_BYTES);
    x86_put_vector(x, insn, &value);
}

static void insert_lane(struct x86 *x, const struct x86_insn *insn)
{
    union vector result = x86_first_source(x, insn), source = x86_second_source(x, insn);

    memcpy(result.u8 + (insn->immediate & 1) * XMM_BYTES, source.u8, XMM_BYTES);
    x86_put_vector(x, insn, &result);
}

static void broadcast(struct x86 *x, const struct x86_insn *insn)
{
    union vector value = x86_get_vector(x, insn, 1);

    for (unsigned filled = insn->variant; filled < YMM_BYTES; filled *= 2)
        memcpy(value.u8 + filled, value.u8, filled);
    x86_put_vector(x, insn, &value);
}

static void widen(struct x86 *x, const struct x86_insn *insn, bool is_signed)
{
    unsigned from = insn->variant & 0xF, to = insn->variant >> 4;
    union vector source = x86_get_vector(x, insn, 1), result = {0};

    for (unsigned n = 0; n < YMM_BYTES / to; n++) {
        uint64_t element = vector_element(&source, n, from);

        vector_set_element(&result, n, is_signed ? (uint64_t)x86_signed(element, from) : element,
                           to);
    }
    x86_put_vector(x, insn, &result);
}

static void widen_unsigned(struct x86 *x, const struct x86_insn *insn)
{
    widen(x, insn, false);
}

static void widen_signed(struct x86 *x, const struct x86_insn *insn)
{
    widen(x, insn, true);
}

static bool is_negative(const union vector *vector, unsigned index, unsigned size)
{
    return vector->i8[(index + 1) * size - 1] < 0;
}

static void gather_signs(struct x86 *x, const struct x86_insn *insn)
{
    union vector source = x86_get_vector(x, insn, 1);
    uint64_t signs = 0;

    for (unsigned n = 0; n < insn->operands[1].size / insn->variant; n++)
        signs |= (uint64_t)is_negative(&source, n, insn->variant) << n;
    x86_put(x, insn, 0, signs);
}

/* Elements that the mask leaves out are not accessed, and cannot fault. */
static void move_masked(struct x86 *x, const struct x86_insn *insn)
{
    bool stores = insn->operands[0].kind == X86_MEMORY;
    unsigned size = insn->variant;
    union vector mask = x86_get_vector(x, insn, 1);
    union vector value = stores ? x86_get_vector(x, insn, 2) : (union vector){0};

    for (unsigned n = 0; n < insn->operands[1].size / size; n++) {
        uint64_t address = x86_address(x, insn) + n * size;

        if (!is_negative(&mask, n, size))
            continue;
        if (stores)
            x86_store(x, address, vector_element(&value, n, size), size);
        else
            vector_set_element(&value, n, x86_load(x, address, size), size);
    }
    if (!stores)
        x86_put_vector(x, insn, &value);
}

/* The variant is how many low bytes each register keeps. */
static void zero_registers(struct x86 *x, const struct x86_insn *insn)
{
    for (unsigned n = 0; n < VECTOR_REGISTERS; n++)
        memset(x86_vector_register(x, insn, n) + insn->variant, 0, YMM_BYTES - insn->variant);
}

#define WIDEN(name, from, to)                                                                      \
    X86_FORMS(PMOVZX##name, widen_unsigned, WIDENING(from, to))                                    \
    X86_FORMS(PMOVSX##name, widen_signed, WIDENING(from, to))

/* clang-format off */
const struct x86_form x86_vector_move_forms[] = {
    X86_FORMS(MOVDQA, move, 0, X86_ALIGNED)
    X86_FORMS(MOVAPS, move, 0, X86_ALIGNED)
    X86_FORMS(MOVAPD, move, 0, X86_ALIGNED)
    X86_FORMS(MOVNTDQ, move, 0, X86_ALIGNED)
    X86_FORMS(MOVNTDQA, move, 0, X86_ALIGNED)
    X86_FORMS(MOVNTPS, move, 0, X86_ALIGNED)
    X86_FORMS(MOVDQU, move, 0, X86_UNALIGNED)
    X86_FORMS(MOVUPS, move, 0, X86_UNALIGNED)
    X86_FORMS(MOVUPD, move, 0, X86_UNALIGNED)
    X86_FORMS(LDDQU, move, 0, X86_UNALIGNED)
    X86_FORMS(MOVSS, move_scalar, 4)
    X86_FORM(VMOVSD, move_scalar, 8)
    X86_FORMS(MOVLPS, move_half, 0)
    X86_FORMS(MOVLPD, move_half, 0)
    X86_FORMS(MOVHPS, move_half, 1)
    X86_FORMS(MOVHPD, move_half, 1)
    X86_FORMS(MOVLHPS, move_half, 1)
    X86_FORMS(MOVD, extract, 4)
    X86_FORMS(MOVQ, extract, 8)
    X86_FORMS(PEXTRB, extract, 1)
    X86_FORMS(PEXTRW, extract, 2)
    X86_FORMS(PEXTRD, extract, 4)
    X86_FORMS(PEXTRQ, extract, 8)
    X86_FORMS(EXTRACTPS, extract, 4)
    X86_FORMS(PINSRB, insert, 1)
    X86_FORMS(PINSRW, insert, 2)
    X86_FORMS(PINSRD, insert, 4)
    X86_FORMS(PINSRQ, insert, 8)
    X86_FORM(VEXTRACTI128, extract_lane)
    X86_FORM(VEXTRACTF128, extract_lane)
    X86_FORM(VINSERTI128, insert_lane)
    X86_FORM(VINSERTF128, insert_lane)
    X86_FORM(VPBROADCASTB, broadcast, 1)
    X86_FORM(VPBROADCASTW, broadcast, 2)
    X86_FORM(VPBROADCASTD, broadcast, 4)
    X86_FORM(VPBROADCASTQ, broadcast, 8)
    X86_FORM(VBROADCASTSS, broadcast, 4)
    X86_FORM(VBROADCASTSD, broadcast, 8)
    X86_FORM(VBROADCASTI128, broadcast, 16)
    X86_FORM(VBROADCASTF128, broadcast, 16)
    WIDEN(BW, 1, 2) WIDEN(BD, 1, 4) WIDEN(BQ, 1, 8) WIDEN(WD, 2, 4) WIDEN(WQ, 2, 8) WIDEN(DQ, 4, 8)
    X86_FORMS(PMOVMSKB, gather_signs, 1)
    X86_FORMS(MOVMSKPS, gather_signs, 4)
    X86_FORMS(MOVMSKPD, gather_signs, 8)
    X86_FORM(VPMASKMOVD, move_masked, 4)
    X86_FORM(VPMASKMOVQ, move_masked, 8)
    X86_FORM(VMASKMOVPS, move_masked, 4)
    X86_FORM(VMASKMOVPD, move_masked, 8)
    X86_FORM(VZEROUPPER, zero_registers, XMM_BYTES)
    X86_FORM(VZEROALL, zero_registers, 0)
    {0},
};
/* clang-format on */
