/*
 * Runners specialised for the commonest instructions, by operation, size and kind of operand. They
 * reach memory only through open windows, and leave anything else to the general handler, so none
 * can fault. Each ends in a tail call of the next.
 */
#include "cpu/x86/alu.h"
#include "cpu/x86/operand.h"

#define SIZES 4 /* 1, 2, 4 and 8 bytes */

/* Where the first and the last operand are. */
enum shape {
    REG_REG,
    REG_IMM,
    REG_MEM,
    MEM_REG, /* Also for an immediate: its `reg` is X86_ZERO, and it is added. */
    SHAPES,
};

X86_INLINE uint64_t next(struct x86 *x, const struct x86_insn *insn)
{
    return insn[1].run(x, insn + 1);
}

X86_INLINE uint64_t plain_address(const struct x86 *x, const struct x86_insn *insn)
{
    uint64_t address = x->gpr[insn->base] + insn->displacement;

    if (unlikely(insn->scale))
        address += x->gpr[insn->index] * insn->scale;
    return address;
}

X86_INLINE bool has_three_operands(enum x86_alu_op op)
{
    return op == X86_ANDN || op == X86_RORX;
}

X86_INLINE uint64_t into_register(struct x86 *x, const struct x86_insn *insn, enum x86_alu_op op,
                                  enum shape shape, unsigned size)
{
    const struct x86_operand *sources = &insn->operands[has_three_operands(op)];
    uint64_t b = shape == REG_REG ? x86_get_gpr(x, sources[1].reg, size) : insn->immediate;

    if (shape == REG_MEM && !x86_try_load(x, plain_address(x, insn), size, false, &b))
        return x86_run_handler(x, insn);

    unsigned target = insn->operands[0].reg;
    uint64_t result = x86_alu(&x->flags, op, x86_get_gpr(x, sources[0].reg, size), b, size);

    if (!x86_alu_only_compares(op))
        x86_put_gpr(x, target, result, size);
    return next(x, insn);
}

X86_INLINE uint64_t into_memory(struct x86 *x, const struct x86_insn *insn, enum x86_alu_op op,
                                unsigned size)
{
    uint64_t address = plain_address(x, insn), a = 0;
    uint64_t b = x86_get_gpr(x, insn->operands[1].reg, size) + insn->immediate;
    bool stores = !x86_alu_only_compares(op);

    if (op != X86_MOV && !x86_try_load(x, address, size, stores, &a))
        return x86_run_handler(x, insn);

    uint64_t result = x86_alu(&x->flags, op, a, b, size);

    /* Only a MOV, which has changed no flag, can find the window shut by now. */
    if (stores && !x86_try_store(x, address, result, size))
        return x86_run_handler(x, insn);
    return next(x, insn);
}

/* MOVZX and MOVSX, into 32 or 64 bits. */
X86_INLINE uint64_t extend(struct x86 *x, const struct x86_insn *insn, enum shape shape,
                           bool is_signed, unsigned size)
{
    uint64_t value;

    if (shape != REG_MEM)
        value = x86_get_gpr(x, insn->operands[1].reg, size);
    else if (!x86_try_load(x, plain_address(x, insn), size, false, &value))
        return x86_run_handler(x, insn);
    x86_put_gpr(x, insn->operands[0].reg, is_signed ? (uint64_t)x86_signed(value, size) : value, 8);
    return next(x, insn);
}

X86_INLINE uint64_t load_address(struct x86 *x, const struct x86_insn *insn, unsigned size)
{
    x86_put_gpr(x, insn->operands[0].reg, plain_address(x, insn), size);
    return next(x, insn);
}

X86_INLINE uint64_t set_if(struct x86 *x, const struct x86_insn *insn, enum x86_condition condition)
{
    x86_put_gpr(x, insn->operands[0].reg, x86_holds(&x->flags, condition), 1);
    return next(x, insn);
}

X86_INLINE uint64_t move_if(struct x86 *x, const struct x86_insn *insn,
                            enum x86_condition condition)
{
    uint64_t value = x86_get_gpr(x, insn->operands[x86_holds(&x->flags, condition)].reg, 8);

    x86_put_gpr(x, insn->operands[0].reg, insn->size == 8 ? value : (uint32_t)value, 8);
    return next(x, insn);
}

X86_INLINE bool try_push(struct x86 *x, uint64_t value)
{
    uint64_t rsp = x->gpr[X86_RSP] - 8;

    if (!x86_in_window(x, rsp, 8, true))
        return false;
    x86_host_store(x86_through_window(x, rsp), value, 8);
    x->gpr[X86_RSP] = rsp;
    return true;
}

static uint64_t push(struct x86 *x, const struct x86_insn *insn)
{
    if (!try_push(x, x86_get_gpr(x, insn->operands[0].reg, 8)))
        return x86_run_handler(x, insn);
    return next(x, insn);
}

static uint64_t call(struct x86 *x, const struct x86_insn *insn)
{
    return try_push(x, insn->next_rip) ? insn->immediate : x86_run_handler(x, insn);
}

static uint64_t pop(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t rsp = x->gpr[X86_RSP];

    if (!x86_in_window(x, rsp, 8, false))
        return x86_run_handler(x, insn);

    uint64_t value = x86_host_load(x86_through_window(x, rsp), 8);

    x->gpr[X86_RSP] = rsp + 8;
    x86_put_gpr(x, insn->operands[0].reg, value, 8);
    return next(x, insn);
}

static uint64_t near_return(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t rsp = x->gpr[X86_RSP];

    if (!x86_in_window(x, rsp, 8, false))
        return x86_run_handler(x, insn);

    uint64_t target = x86_host_load(x86_through_window(x, rsp), 8);

    if (unlikely(!x86_is_canonical(target)))
        return x86_run_handler(x, insn);
    x->gpr[X86_RSP] = rsp + 8;
    return target;
}

static uint64_t jump(struct x86 *x, const struct x86_insn *insn)
{
    (void)x;
    return insn->immediate;
}

static uint64_t skip(struct x86 *x, const struct x86_insn *insn)
{
    return next(x, insn);
}

/* ---- The instances ---- */

/* clang-format off */
#define RUNNER(name, result)                                                                       \
    static uint64_t name(struct x86 *x, const struct x86_insn *insn) { return result; }

#define ALU_RUNNERS_OF_SIZE(op, size)                                                              \
    RUNNER(op##_reg_reg_##size, into_register(x, insn, X86_##op, REG_REG, size))                   \
    RUNNER(op##_reg_imm_##size, into_register(x, insn, X86_##op, REG_IMM, size))                   \
    RUNNER(op##_reg_mem_##size, into_register(x, insn, X86_##op, REG_MEM, size))                   \
    RUNNER(op##_mem_reg_##size, into_memory(x, insn, X86_##op, size))
#define ALU_RUNNERS(op)                                                                            \
    ALU_RUNNERS_OF_SIZE(op, 1) ALU_RUNNERS_OF_SIZE(op, 2)                                          \
    ALU_RUNNERS_OF_SIZE(op, 4) ALU_RUNNERS_OF_SIZE(op, 8)
#define ALU_SHAPES(op, size)                                                                       \
    {op##_reg_reg_##size, op##_reg_imm_##size, op##_reg_mem_##size, op##_mem_reg_##size}
#define ALU_ROW(op)                                                                                \
    {ZYDIS_MNEMONIC_##op,                                                                          \
     {ALU_SHAPES(op, 1), ALU_SHAPES(op, 2), ALU_SHAPES(op, 4), ALU_SHAPES(op, 8)}},

#define CONDITION_RUNNERS(name)                                                                    \
    RUNNER(jump_if_##name, x86_holds(&x->flags, X86_IF_##name) ? insn->immediate : insn->next_rip) \
    RUNNER(set_if_##name, set_if(x, insn, X86_IF_##name))                                          \
    RUNNER(move_if_##name, move_if(x, insn, X86_IF_##name))
#define CONDITION_ROW(name)                                                                        \
    {ZYDIS_MNEMONIC_J##name, ZYDIS_MNEMONIC_SET##name, ZYDIS_MNEMONIC_CMOV##name,                  \
     jump_if_##name, set_if_##name, move_if_##name},

X86_EACH_ALU_OP(ALU_RUNNERS)
X86_EACH_CONDITION(CONDITION_RUNNERS)
RUNNER(zero_extend_reg_1, extend(x, insn, REG_REG, false, 1))
RUNNER(zero_extend_reg_2, extend(x, insn, REG_REG, false, 2))
RUNNER(zero_extend_mem_1, extend(x, insn, REG_MEM, false, 1))
RUNNER(zero_extend_mem_2, extend(x, insn, REG_MEM, false, 2))
RUNNER(sign_extend_reg_4, extend(x, insn, REG_REG, true, 4))
RUNNER(sign_extend_mem_4, extend(x, insn, REG_MEM, true, 4))
RUNNER(load_address_4, load_address(x, insn, 4))
RUNNER(load_address_8, load_address(x, insn, 8))

/* In the order of enum x86_alu_op. */
static const struct {
    ZydisMnemonic mnemonic;
    x86_runner *runners[SIZES][SHAPES];
} alu_rows[] = {X86_EACH_ALU_OP(ALU_ROW)};

/* In the order of enum x86_condition. */
static const struct {
    ZydisMnemonic jump, set, move;
    x86_runner *jump_runner, *set_runner, *move_runner;
} condition_rows[] = {X86_EACH_CONDITION(CONDITION_ROW)};
/* clang-format on */

/* ---- Choosing one ---- */

static x86_runner *choose_alu(const struct x86_insn *insn, enum x86_alu_op op)
{
    unsigned count = has_three_operands(op) ? 3 : 2;
    bool unary = op == X86_INC || op == X86_DEC || op == X86_NEG || op == X86_NOT;
    uint8_t first = insn->operands[count - 2].kind, last = insn->operands[count - 1].kind;

    if (insn->count != count - unary || first > X86_MEMORY || last > X86_IMMEDIATE)
        return NULL;
    if (first == X86_MEMORY && (count == 3 || (op == X86_BT && last == X86_GPR)))
        return NULL;

    enum shape shape = first == X86_MEMORY  ? MEM_REG
                       : last == X86_MEMORY ? REG_MEM
                       : last == X86_GPR    ? REG_REG
                                            : REG_IMM;

    return alu_rows[op].runners[__builtin_ctz(insn->operands[0].size)][shape];
}

static x86_runner *choose_conditional(const struct x86_insn *insn, ZydisMnemonic mnemonic)
{
    if (insn->variant >= COUNT_OF(condition_rows))
        return NULL;
    if (mnemonic == condition_rows[insn->variant].jump)
        return condition_rows[insn->variant].jump_runner;
    if (mnemonic == condition_rows[insn->variant].set && insn->operands[0].kind == X86_GPR)
        return condition_rows[insn->variant].set_runner;
    if (mnemonic == condition_rows[insn->variant].move && insn->operands[1].kind == X86_GPR &&
        insn->size >= 4)
        return condition_rows[insn->variant].move_runner;
    return NULL;
}

static x86_runner *choose_extension(const struct x86_insn *insn, bool is_signed)
{
    bool loads = insn->operands[1].kind == X86_MEMORY;

    if (insn->operands[0].size < (is_signed ? 8 : 4))
        return NULL;
    if (is_signed)
        return loads ? sign_extend_mem_4 : sign_extend_reg_4;
    if (insn->operands[1].size == 1)
        return loads ? zero_extend_mem_1 : zero_extend_reg_1;
    return loads ? zero_extend_mem_2 : zero_extend_reg_2;
}

x86_runner *x86_specialise(const struct x86_insn *insn, ZydisMnemonic mnemonic)
{
    bool direct = insn->operands[0].kind == X86_IMMEDIATE;
    bool whole_register = insn->operands[0].kind == X86_GPR && insn->size == 8;

    if (insn->lock || insn->segment != X86_ZERO || insn->address_size != 8)
        return NULL;
    for (enum x86_alu_op op = 0; op < COUNT_OF(alu_rows); op++) {
        if (alu_rows[op].mnemonic == mnemonic)
            return choose_alu(insn, op);
    }
    switch (mnemonic) {
    case ZYDIS_MNEMONIC_MOVZX:
    case ZYDIS_MNEMONIC_MOVSXD:
        return choose_extension(insn, mnemonic == ZYDIS_MNEMONIC_MOVSXD);
    case ZYDIS_MNEMONIC_LEA:
        return insn->size == 8 ? load_address_8 : insn->size == 4 ? load_address_4 : NULL;
    case ZYDIS_MNEMONIC_PUSH:
        return whole_register ? push : NULL;
    case ZYDIS_MNEMONIC_POP:
        return whole_register ? pop : NULL;
    case ZYDIS_MNEMONIC_CALL:
        return direct ? call : NULL;
    case ZYDIS_MNEMONIC_JMP:
        return direct ? jump : NULL;
    case ZYDIS_MNEMONIC_RET:
        return insn->count == 0 ? near_return : NULL;
    case ZYDIS_MNEMONIC_NOP:
    case ZYDIS_MNEMONIC_ENDBR64:
    case ZYDIS_MNEMONIC_LFENCE:
        return skip;
    default:
        return choose_conditional(insn, mnemonic);
    }
}
