/* Bit tests, scans and fields, and the rarer shifts. */
#include "cpu/x86/alu.h"
#include "cpu/x86/operand.h"

#define CRC32C_POLYNOMIAL 0x82F63B78U

enum variant {
    TEST_ONLY,
    SET,
    RESET,
    COMPLEMENT,
    LEFT,
    RIGHT,
    ISOLATE,
    MASK,
    DEPOSIT,
    EXTRACT,
};

static uint64_t changed_bit(uint64_t value, uint64_t bit, enum variant change)
{
    return change == SET ? value | bit : change == RESET ? value & ~bit : value ^ bit;
}

static void test_bit(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->operands[0].size;
    uint64_t index = x86_get(x, insn, 1);
    uint64_t bit = BIT(index & (8 * size - 1));
    uint64_t address = x86_address(x, insn);

    /* An index in a register reaches beyond the operand, in either direction. */
    if (insn->operands[1].kind == X86_GPR)
        address += align_down(x86_signed(index, size) >> 3, size);
    if (insn->variant == TEST_ONLY) {
        bool in_memory = insn->operands[0].kind == X86_MEMORY;

        x->flags.carry = (in_memory ? x86_load(x, address, size) : x86_get(x, insn, 0)) & bit;
        return;
    }

    struct x86_update update = x86_begin_update(x, insn, address, insn->lock);

    while (!x86_commit(x, &update, changed_bit(update.value, bit, insn->variant)))
        continue;
    x->flags.carry = update.value & bit;
}

static void scan(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1);

    if (source)
        x86_put(x, insn, 0,
                insn->variant == LEFT ? 63 - __builtin_clzll(source) : __builtin_ctzll(source));
    x86_logic(&x->flags, source, 8);
}

static void count_zeros(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1);
    unsigned count = 8 * insn->size;

    if (source)
        count = insn->variant == LEFT ? __builtin_clzll(source << (64 - count))
                                      : __builtin_ctzll(source);
    x86_put(x, insn, 0, count);
    x86_flags_from(&x->flags, count, insn->size, source == 0, false);
}

static void count_ones(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1);

    x86_put(x, insn, 0, __builtin_popcountll(source));
    x->flags = x86_flags_unpack(source ? 0 : RFLAGS_ZF);
}

/* BLSI, BLSMSK and BLSR. */
static void lowest_bit(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1);
    uint64_t result = insn->variant == ISOLATE ? source & -source
                      : insn->variant == MASK  ? source ^ (source - 1)
                                               : source & (source - 1);

    x86_put(x, insn, 0, result);
    x86_flags_from(&x->flags, result, insn->size, (source != 0) == (insn->variant == ISOLATE),
                   false);
}

static uint64_t low_bits(uint64_t value, uint8_t count)
{
    return count < 64 ? value & (BIT(count) - 1) : value;
}

static void zero_high_bits(struct x86 *x, const struct x86_insn *insn)
{
    uint8_t count = x86_get(x, insn, 2);
    uint64_t result = low_bits(x86_get(x, insn, 1), count);

    x86_put(x, insn, 0, result);
    x86_flags_from(&x->flags, result, insn->size, count >= 8 * insn->size, false);
}

static void extract_field(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1), control = x86_get(x, insn, 2);
    uint8_t start = control, length = control >> 8;

    x86_put(x, insn, 0,
            x86_logic(&x->flags, start < 64 ? low_bits(source >> start, length) : 0, insn->size));
}

/* PDEP and PEXT. */
static void move_under_mask(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1), result = 0, packed = 1;

    for (uint64_t mask = x86_get(x, insn, 2); mask; mask &= mask - 1, packed <<= 1) {
        uint64_t spread = mask & -mask;

        if (source & (insn->variant == DEPOSIT ? packed : spread))
            result |= insn->variant == DEPOSIT ? spread : packed;
    }
    x86_put(x, insn, 0, result);
}

static void shift_without_flags(struct x86 *x, const struct x86_insn *insn)
{
    struct x86_flags ignored = {0};

    x86_put(x, insn, 0,
            x86_alu(&ignored, insn->variant, x86_get(x, insn, 1), x86_get(x, insn, 2), insn->size));
}

/* SHLD and SHRD. */
static void shift_pair(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->size, width = 8 * size;
    unsigned count = x86_shift_count(x86_get(x, insn, 2), size);
    unsigned __int128 value = x86_get(x, insn, 0), filler = x86_get(x, insn, 1);
    uint64_t result = value;
    bool carry = false;

    if (count && insn->variant == LEFT) {
        unsigned __int128 but_one = (value << width | filler) << (count - 1);

        carry = x86_top_bit(but_one >> width, size);
        result = but_one >> (width - 1);
    } else if (count) {
        unsigned __int128 but_one = (filler << width | value) >> (count - 1);

        carry = but_one & 1;
        result = but_one >> 1;
    }
    x86_put(x, insn, 0, result);
    if (count)
        x86_flags_from(&x->flags, result, size, carry, x86_top_bit(result ^ value, size));
}

static void rotate_through_carry(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->operands[0].size, width = 8 * size + 1;
    unsigned count = x86_shift_count(x86_get(x, insn, 1), size) % width;
    uint64_t value = x86_get(x, insn, 0);
    unsigned __int128 ring = (unsigned __int128)x->flags.carry << 8 * size | value;
    unsigned left = insn->variant == LEFT ? count : width - count;

    ring = ring << left | ring >> (width - left);
    x86_put(x, insn, 0, ring);
    if (count) {
        x->flags.carry = (ring >> 8 * size) & 1;
        x->flags.overflow = x86_top_bit(ring ^ value, size);
    }
}

static void accumulate_crc(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t remainder = (uint32_t)x86_get(x, insn, 0) ^ x86_get(x, insn, 1);

    for (unsigned bit = 0; bit < 8U * insn->operands[1].size; bit++)
        remainder = remainder >> 1 ^ (remainder & 1 ? CRC32C_POLYNOMIAL : 0);
    x86_put(x, insn, 0, remainder);
}

/* clang-format off */
const struct x86_form x86_bit_forms[] = {
    X86_FORM(BT, test_bit, TEST_ONLY)
    X86_FORM(BTS, test_bit, SET)
    X86_FORM(BTR, test_bit, RESET)
    X86_FORM(BTC, test_bit, COMPLEMENT)
    X86_FORM(BSF, scan, RIGHT)
    X86_FORM(BSR, scan, LEFT)
    X86_FORM(TZCNT, count_zeros, RIGHT)
    X86_FORM(LZCNT, count_zeros, LEFT)
    X86_FORM(POPCNT, count_ones)
    X86_FORM(BLSI, lowest_bit, ISOLATE)
    X86_FORM(BLSMSK, lowest_bit, MASK)
    X86_FORM(BLSR, lowest_bit, RESET)
    X86_FORM(BZHI, zero_high_bits)
    X86_FORM(BEXTR, extract_field)
    X86_FORM(PDEP, move_under_mask, DEPOSIT)
    X86_FORM(PEXT, move_under_mask, EXTRACT)
    X86_FORM(SHLX, shift_without_flags, X86_SHL)
    X86_FORM(SHRX, shift_without_flags, X86_SHR)
    X86_FORM(SARX, shift_without_flags, X86_SAR)
    X86_FORM(SHLD, shift_pair, LEFT)
    X86_FORM(SHRD, shift_pair, RIGHT)
    X86_FORM(RCL, rotate_through_carry, LEFT)
    X86_FORM(RCR, rotate_through_carry, RIGHT)
    X86_FORM(CRC32, accumulate_crc)
    {0},
};
/* clang-format on */
