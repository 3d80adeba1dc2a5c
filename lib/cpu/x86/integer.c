/* Moves, arithmetic and exchanges on general-purpose registers and memory. */
#include "cpu/x86/alu.h"
#include "cpu/x86/operand.h"

static void move(struct x86 *x, const struct x86_insn *insn)
{
    if (insn->operands[0].kind >= X86_CONTROL || insn->operands[1].kind >= X86_CONTROL)
        x86_move_special(x, insn);
    else
        x86_put(x, insn, 0, x86_get(x, insn, 1));
}

static void move_signed(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, x86_signed(x86_get(x, insn, 1), insn->operands[1].size));
}

/* MOVBE, and BSWAP with its one operand. */
static void move_swapped(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t swapped = __builtin_bswap64(x86_get(x, insn, insn->count - 1));

    x86_put(x, insn, 0, swapped >> (64 - 8 * insn->operands[0].size));
}

static void move_if(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t source = x86_get(x, insn, 1);

    x86_put(x, insn, 0, x86_holds(&x->flags, insn->variant) ? source : x86_get(x, insn, 0));
}

static void set_if(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, x86_holds(&x->flags, insn->variant));
}

static void load_address(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, x86_address(x, insn));
}

static void extend_accumulator(struct x86 *x, const struct x86_insn *insn)
{
    x86_put_register(x, X86_RAX, x86_signed(x->gpr[X86_RAX], insn->size / 2), insn->size);
}

static void extend_into_rdx(struct x86 *x, const struct x86_insn *insn)
{
    x86_put_register(x, X86_RDX, x86_signed(x->gpr[X86_RAX], insn->size) >> 63, insn->size);
}

static void arithmetic(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->operands[0].size;
    uint64_t b = insn->count > 1 ? x86_get(x, insn, insn->count - 1) : 0;
    struct x86_update update = {0};
    bool updates = insn->count < 3 && !x86_alu_only_compares(insn->variant);
    struct x86_flags flags;
    uint64_t result;

    if (updates)
        update = x86_begin_update(x, insn, x86_address(x, insn), insn->lock);
    else
        update.value = x86_get(x, insn, insn->count - 2);
    do {
        flags = x->flags;
        result = x86_alu(&flags, insn->variant, update.value, b, size);
    } while (updates && !x86_commit(x, &update, result));
    if (insn->count == 3)
        x86_put(x, insn, 0, result);
    x->flags = flags;
}

/* ADCX and ADOX, which carry through one flag and leave the others. */
static void add_in_chain(struct x86 *x, const struct x86_insn *insn)
{
    bool *carry = insn->variant == X86_IF_O ? &x->flags.overflow : &x->flags.carry;
    struct x86_flags flags;

    x86_put(x, insn, 0,
            x86_add(&flags, x86_get(x, insn, 0), x86_get(x, insn, 1), *carry, insn->size));
    *carry = flags.carry;
}

/* To RDX:RAX, or for bytes to AH:AL. */
static void put_pair(struct x86 *x, uint64_t high, uint64_t low, unsigned size)
{
    x86_put_register(x, X86_RAX, low, size);
    x86_put_gpr(x, size == 1 ? X86_AH : X86_RDX * 8, high, size);
}

static void multiply(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->operands[0].size;
    unsigned __int128 product =
        (unsigned __int128)x86_truncate(x->gpr[X86_RAX], size) * x86_get(x, insn, 0);
    uint64_t high = product >> 8 * size;

    put_pair(x, high, product, size);
    x86_flags_from(&x->flags, product, size, high != 0, high != 0);
}

static void multiply_signed(struct x86 *x, const struct x86_insn *insn)
{
    if (insn->count > 1) {
        arithmetic(x, insn);
        return;
    }

    unsigned size = insn->operands[0].size;
    __int128 product =
        (__int128)x86_signed(x->gpr[X86_RAX], size) * x86_signed(x86_get(x, insn, 0), size);
    bool overflow = product != x86_signed(product, size);

    put_pair(x, product >> 8 * size, product, size);
    x86_flags_from(&x->flags, product, size, overflow, overflow);
}

static void multiply_without_flags(struct x86 *x, const struct x86_insn *insn)
{
    unsigned __int128 product =
        (unsigned __int128)x86_truncate(x->gpr[X86_RDX], insn->size) * x86_get(x, insn, 2);

    x86_put(x, insn, 1, product);
    x86_put(x, insn, 0, product >> 8 * insn->size);
}

/* Works on magnitudes, so that no operand can make the host's own division trap. */
static void divide(struct x86 *x, const struct x86_insn *insn)
{
    bool is_signed = insn->variant;
    unsigned size = insn->operands[0].size;
    uint64_t divisor = x86_get(x, insn, 0);
    uint64_t high = x86_get_gpr(x, size == 1 ? X86_AH : X86_RDX * 8, size);
    bool negative_dividend = is_signed && x86_top_bit(high, size);
    bool negative_divisor = is_signed && x86_top_bit(divisor, size);
    bool negative = negative_dividend != negative_divisor;
    unsigned __int128 upper = negative_dividend ? (__int128)x86_signed(high, size) : high;
    unsigned __int128 dividend = upper << 8 * size | x86_truncate(x->gpr[X86_RAX], size);
    uint64_t largest = is_signed ? BIT(8 * size - 1) - !negative : x86_truncate(UINT64_MAX, size);

    if (negative_dividend)
        dividend = -dividend;
    if (negative_divisor)
        divisor = x86_truncate(-divisor, size);
    if (divisor == 0 || dividend / divisor > largest)
        x86_fault(x, VECTOR_DE, 0);

    uint64_t quotient = dividend / divisor, remainder = dividend % divisor;

    put_pair(x, negative_dividend ? -remainder : remainder, negative ? -quotient : quotient, size);
}

/* With memory, which Zydis puts first, it is locked even without the prefix. */
static void exchange(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t other = x86_get(x, insn, 1);
    struct x86_update update = x86_begin_update(x, insn, x86_address(x, insn), true);

    while (!x86_commit(x, &update, other))
        continue;
    x86_put(x, insn, 1, update.value);
}

static void exchange_and_add(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t addend = x86_get(x, insn, 1);
    struct x86_update update = x86_begin_update(x, insn, x86_address(x, insn), insn->lock);
    bool same_register =
        update.operand.kind == X86_GPR && update.operand.reg == insn->operands[1].reg;

    while (!x86_commit(x, &update, update.value + addend))
        continue;
    if (!same_register)
        x86_put(x, insn, 1, update.value);
    x86_add(&x->flags, update.value, addend, false, update.operand.size);
}

static void compare_and_exchange(struct x86 *x, const struct x86_insn *insn)
{
    unsigned size = insn->operands[0].size;
    uint64_t expected = x86_truncate(x->gpr[X86_RAX], size), desired = x86_get(x, insn, 1);
    struct x86_update update = x86_begin_update(x, insn, x86_address(x, insn), insn->lock);

    /* Memory is written back even if it differs; a register is not. */
    while ((update.value == expected || update.operand.kind == X86_MEMORY) &&
           !x86_commit(x, &update, update.value == expected ? desired : update.value))
        continue;
    if (update.value != expected)
        x86_put_register(x, X86_RAX, update.value, size);
    x86_subtract(&x->flags, expected, update.value, false, size);
}

static void compare_and_exchange_8(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t expected = x->gpr[X86_RDX] << 32 | (uint32_t)x->gpr[X86_RAX];
    uint64_t desired = x->gpr[X86_RCX] << 32 | (uint32_t)x->gpr[X86_RBX];
    struct x86_update update = x86_begin_update(x, insn, x86_address(x, insn), insn->lock);

    while (!x86_commit(x, &update, update.value == expected ? desired : update.value))
        continue;
    if (update.value != expected)
        put_pair(x, update.value >> 32, update.value, 4);
    x86_set_zero_flag(&x->flags, update.value == expected);
}

/* C has no 16-byte exchange without a library, but the host is an x86-64 too. */
static void compare_and_exchange_16(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t address = x86_address(x, insn);
    unsigned __int128 *pair;
    bool equal;

    x86_require_alignment(x, address, sizeof(*pair));
    pair = x86_map_locked(x, address, sizeof(*pair));
    __asm__ volatile("lock cmpxchg16b %1"
                     : "=@ccz"(equal), "+m"(*pair), "+a"(x->gpr[X86_RAX]), "+d"(x->gpr[X86_RDX])
                     : "b"(x->gpr[X86_RBX]), "c"(x->gpr[X86_RCX])
                     : "memory");
    x86_unmap(x);
    x86_set_zero_flag(&x->flags, equal);
}

static void store_line(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t to = x86_get_gpr(x, insn->operands[0].reg, insn->address_size);
    uint64_t from = x86_address(x, insn);
    uint8_t line[LINE_BYTES];

    x86_require_alignment(x, to, LINE_BYTES);
    if (x86_all_in_window(x, from, sizeof(line), false))
        memcpy(line, x86_through_window(x, from), sizeof(line));
    else
        x86_read(x, from, line, sizeof(line));
    x86_write_line(x, to, line);
}

#define ARITHMETIC(name) X86_FORM(name, arithmetic, X86_##name)
#define CONDITIONAL(name)                                                                          \
    X86_FORM(CMOV##name, move_if, X86_IF_##name) X86_FORM(SET##name, set_if, X86_IF_##name)

/* clang-format off */
const struct x86_form x86_integer_forms[] = {
    X86_FORM(MOV, move)
    X86_FORM(MOVZX, move)
    X86_FORM(MOVNTI, move)
    X86_FORM(MOVDIRI, move)
    X86_FORM(MOVSX, move_signed)
    X86_FORM(MOVSXD, move_signed)
    X86_FORM(MOVBE, move_swapped)
    X86_FORM(BSWAP, move_swapped)
    X86_FORM(MOVDIR64B, store_line)
    X86_FORM(LEA, load_address)
    X86_EACH_CONDITION(CONDITIONAL)
    X86_FORM(CBW, extend_accumulator)
    X86_FORM(CWDE, extend_accumulator)
    X86_FORM(CDQE, extend_accumulator)
    X86_FORM(CWD, extend_into_rdx)
    X86_FORM(CDQ, extend_into_rdx)
    X86_FORM(CQO, extend_into_rdx)
    ARITHMETIC(ADD) ARITHMETIC(ADC) ARITHMETIC(SUB) ARITHMETIC(SBB) ARITHMETIC(CMP)
    ARITHMETIC(INC) ARITHMETIC(DEC) ARITHMETIC(NEG)
    ARITHMETIC(AND) ARITHMETIC(OR) ARITHMETIC(XOR) ARITHMETIC(NOT) ARITHMETIC(TEST) ARITHMETIC(ANDN)
    ARITHMETIC(SHL) ARITHMETIC(SHR) ARITHMETIC(SAR) ARITHMETIC(ROL) ARITHMETIC(ROR) ARITHMETIC(RORX)
    X86_FORM(ADCX, add_in_chain, X86_IF_B)
    X86_FORM(ADOX, add_in_chain, X86_IF_O)
    X86_FORM(MUL, multiply)
    X86_FORM(IMUL, multiply_signed, X86_IMUL)
    X86_FORM(MULX, multiply_without_flags)
    X86_FORM(DIV, divide, false)
    X86_FORM(IDIV, divide, true)
    X86_FORM(XCHG, exchange)
    X86_FORM(XADD, exchange_and_add)
    X86_FORM(CMPXCHG, compare_and_exchange)
    X86_FORM(CMPXCHG8B, compare_and_exchange_8)
    X86_FORM(CMPXCHG16B, compare_and_exchange_16)
    {0},
};
/* clang-format on */
