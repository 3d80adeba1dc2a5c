/* Draws operands, and aims every access and branch of an instruction at a safe place. */
#include "image/trial.h"

#include "sim/splitmix.h"

#define ARITHMETIC_FLAGS (RFLAGS_CF | RFLAGS_PF | RFLAGS_AF | RFLAGS_ZF | RFLAGS_SF | RFLAGS_OF)
#define USER_ADDRESSES   BITS(46, 0)
#define MAX_REPEATS      24
#define SPREAD           256 /* Accesses start within so many bytes. */
#define REACH            256 /* None goes further from its start, in either direction. */

/* Mostly values at which carries, signs, counts and saturation turn. */
static uint64_t draw_value(uint64_t *seed)
{
    uint64_t choice = splitmix_next(seed), bits = splitmix_next(seed);
    unsigned shift = choice >> 8 & 63;
    union {
        double real;
        uint64_t bits;
    } number = {(double)((int64_t)bits >> shift) / 4};

    switch (choice % 8) {
    case 0:
        return bits % 5 - 2;
    case 1:
        return bits % 80;
    case 2:
        return BIT((8U << shift % 4) - 1) + bits % 3 - 1;
    case 3:
        return (int64_t)bits >> shift;
    case 4:
        return number.bits;
    default:
        return bits;
    }
}

/* Everything comes from a pool, which is now and then so small that operands are often equal. */
static void draw_state(struct cpu_state *state, uint64_t *seed)
{
    uint64_t pool[16], picks = 0;
    unsigned pool_size = splitmix_next(seed) % 4 ? COUNT_OF(pool) : 2;
    uint64_t words[(sizeof(state->gpr) + sizeof(state->ymm) + FIELD_BYTES) / 8];

    for (unsigned i = 0; i < pool_size; i++)
        pool[i] = draw_value(seed);
    for (unsigned i = 0; i < COUNT_OF(words); i++) {
        picks = i % 16 ? picks >> 4 : splitmix_next(seed);
        words[i] = pool[picks & (pool_size - 1)];
    }
    memcpy(state->gpr, words, sizeof(state->gpr));
    memcpy(state->ymm, words + COUNT_OF(state->gpr), sizeof(state->ymm));
    memcpy(state->field, words + COUNT_OF(words) - FIELD_BYTES / 8, FIELD_BYTES);
    state->gpr[X86_RSP] &= USER_ADDRESSES;
    state->rflags =
        (splitmix_next(seed) & (ARITHMETIC_FLAGS | RFLAGS_DF)) | RFLAGS_IF | RFLAGS_FIXED;
    state->fault = NO_FAULT;
}

/* NULL unless `reg` is part of a general-purpose register. */
static uint64_t *gpr(struct trial *trial, ZydisRegister reg)
{
    ZydisRegister whole = ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, reg);

    if (ZydisRegisterGetClass(whole) != ZYDIS_REGCLASS_GPR64)
        return NULL;
    return &trial->before.gpr[whole - ZYDIS_REGISTER_RAX];
}

static bool accesses_memory(const ZydisDecodedOperand *operand)
{
    return operand->type == ZYDIS_OPERAND_TYPE_MEMORY && operand->mem.type == ZYDIS_MEMOP_TYPE_MEM;
}

/* The stack is addressed with 64 bits whatever the prefix. */
static uint64_t address_mask(const struct trial *trial, const ZydisDecodedOperandMem *memory)
{
    bool wide = trial->insn.address_width == 64 ||
                ZydisRegisterGetClass(memory->base) == ZYDIS_REGCLASS_GPR64;

    return wide ? UINT64_MAX : UINT32_MAX;
}

static uint64_t address_of(struct trial *trial, const ZydisDecodedOperandMem *memory)
{
    const uint64_t *base = gpr(trial, memory->base), *index = gpr(trial, memory->index);
    uint64_t address =
        memory->disp.value + (base ? *base : 0) + (index ? *index * memory->scale : 0);

    if (ZydisRegisterGetClass(memory->base) == ZYDIS_REGCLASS_IP)
        address += trial->arena + CODE_OFFSET + trial->insn.length;
    return address & address_mask(trial, memory);
}

/* Moves the base register, or else the displacement, so that the operand lies at `target`. */
static void aim(struct trial *trial, ZydisDecodedOperandMem *memory, uint64_t target)
{
    uint64_t *base = gpr(trial, memory->base), *index = gpr(trial, memory->index);

    if (index && (!base || index == base))
        *index = 0;
    if (base && index != base) {
        *base += target - address_of(trial, memory);
        return;
    }
    if (base) {
        *base = (int64_t)(target - memory->disp.value) / (memory->scale + 1);
        return;
    }
    memory->disp.value += (int64_t)(target - address_of(trial, memory));
    memcpy(trial->code + trial->insn.raw.disp.offset, &memory->disp.value,
           trial->insn.raw.disp.size / 8);
}

static uint64_t draw_address(const struct trial *trial, uint64_t *seed)
{
    uint64_t choice = splitmix_next(seed);
    uint64_t address = trial->arena + FIELD_OFFSET + (FIELD_BYTES - SPREAD) / 2 + choice % SPREAD;

    return align_down(address, choice >> 62 ? LINE_BYTES : 1);
}

/* NULL unless all that the instruction may reach from there is in the field. */
static uint8_t *in_field(struct trial *trial, const ZydisDecodedOperandMem *memory)
{
    uint64_t offset = address_of(trial, memory) - trial->arena - FIELD_OFFSET;

    return offset >= REACH && offset < FIELD_BYTES - REACH ? trial->before.field + offset : NULL;
}

/* The first memory operand that the instruction reads; for a branch, its target. */
static void set_loaded(struct trial *trial, uint64_t value)
{
    const ZydisDecodedOperand *operand = trial->operands;

    while (!accesses_memory(operand))
        operand++;

    uint8_t *place = in_field(trial, &operand->mem);

    if (place)
        memcpy(place, &value, operand->size / 8);
}

static bool aim_branch(struct trial *trial)
{
    static const uint8_t not_r15[] = {0x49, 0xF7, 0xD7};
    const ZydisDecodedInstruction *insn = &trial->insn;
    const uint64_t distance = sizeof(not_r15);

    if (insn->meta.branch_type == ZYDIS_BRANCH_TYPE_FAR)
        return false;
    memcpy(trial->code + trial->code_size, not_r15, sizeof(not_r15));
    trial->code_size += sizeof(not_r15);

    uint64_t target = trial->arena + CODE_OFFSET + trial->code_size;

    if (insn->raw.imm[0].is_relative)
        memcpy(trial->code + insn->raw.imm[0].offset, &distance, insn->raw.imm[0].size / 8);
    else if (insn->operand_count_visible && trial->operands[0].type == ZYDIS_OPERAND_TYPE_REGISTER)
        *gpr(trial, trial->operands[0].reg.value) = target;
    else
        set_loaded(trial, target);
    return true;
}

/* The register that indexes a bit string in memory, or NULL. */
static uint64_t *bit_index(struct trial *trial)
{
    bool indexed = trial->insn.meta.category == ZYDIS_CATEGORY_BITBYTE &&
                   accesses_memory(&trial->operands[0]) &&
                   trial->operands[1].type == ZYDIS_OPERAND_TYPE_REGISTER;

    return indexed ? gpr(trial, trial->operands[1].reg.value) : NULL;
}

/* Notes the flags that are undefined for this count. False if the result itself is. */
static bool settle_shift(struct trial *trial)
{
    const ZydisDecodedOperand *last = &trial->operands[trial->insn.operand_count_visible - 1];
    unsigned width = trial->operands[0].size;
    uint64_t count =
        last->type == ZYDIS_OPERAND_TYPE_IMMEDIATE ? last->imm.value.u : trial->before.gpr[X86_RCX];

    count &= width == 64 ? 63 : 31;
    trial->undefined_flags = count > 1 ? RFLAGS_OF : 0;
    if (trial->insn.meta.category == ZYDIS_CATEGORY_ROTATE || count == 0)
        return true;
    trial->undefined_flags |= RFLAGS_AF | (count >= width ? RFLAGS_CF : 0);
    return count <= width || trial->insn.operand_count_visible == 2;
}

static bool has_prefix(const ZydisDecodedInstruction *insn, uint8_t prefix)
{
    for (unsigned i = 0; i < insn->raw.prefix_count; i++) {
        if (insn->raw.prefixes[i].value == prefix)
            return true;
    }
    return false;
}

/* Intel's and AMD's CPUs differ on some stray prefixes, and on whether SHA needs alignment. */
static bool depends_on_vendor(struct trial *trial)
{
    const ZydisDecodedInstruction *insn = &trial->insn;

    if (insn->meta.category == ZYDIS_CATEGORY_SHA && accesses_memory(&trial->operands[1]))
        return !is_aligned(address_of(trial, &trial->operands[1].mem), 16);
    if (insn->mnemonic == ZYDIS_MNEMONIC_PAUSE)
        return insn->raw.rex.B;
    return insn->meta.branch_type != ZYDIS_BRANCH_TYPE_NONE &&
           (has_prefix(insn, 0x66) || has_prefix(insn, 0xF2) || has_prefix(insn, 0xF3));
}

static bool is_defined(struct trial *trial)
{
    const ZydisDecodedInstruction *insn = &trial->insn;

    trial->undefined_flags = insn->cpu_flags->undefined;
    if (insn->meta.category == ZYDIS_CATEGORY_SHIFT || insn->meta.category == ZYDIS_CATEGORY_ROTATE)
        return settle_shift(trial);
    return insn->mnemonic != ZYDIS_MNEMONIC_BSWAP || insn->operand_width != 16;
}

/* The host's kernel may be unable to return to a thread whose RSP is not canonical. */
static bool keeps_rsp_canonical(const struct trial *trial)
{
    for (unsigned i = 0; i < trial->insn.operand_count_visible; i++) {
        const ZydisDecodedOperand *operand = &trial->operands[i];

        if (operand->type == ZYDIS_OPERAND_TYPE_REGISTER &&
            operand->reg.value == ZYDIS_REGISTER_RSP &&
            operand->actions & ZYDIS_OPERAND_ACTION_MASK_WRITE)
            return false;
    }
    return trial->before.gpr[X86_RSP] <= USER_ADDRESSES;
}

bool trial_prepare(struct trial *trial, uint64_t *seed)
{
    const ZydisDecodedInstruction *insn = &trial->insn;
    uint64_t *index = bit_index(trial);
    int64_t bit = (int64_t)(splitmix_next(seed) % 2048) - 1024;

    trial->code_size = insn->length;
    draw_state(&trial->before, seed);
    if (index)
        *index = bit;
    if (insn->meta.category == ZYDIS_CATEGORY_STRINGOP)
        trial->before.gpr[X86_RCX] = 1 + splitmix_next(seed) % MAX_REPEATS;
    for (unsigned i = 0; i < insn->operand_count; i++) {
        if (accesses_memory(&trial->operands[i]))
            aim(trial, &trial->operands[i].mem, draw_address(trial, seed));
    }
    if (insn->meta.branch_type != ZYDIS_BRANCH_TYPE_NONE && !aim_branch(trial))
        return false;
    /* User space can set TF and AC, and would not get far with them. */
    if (insn->mnemonic == ZYDIS_MNEMONIC_POPF || insn->mnemonic == ZYDIS_MNEMONIC_POPFQ)
        set_loaded(trial, (splitmix_next(seed) & (ARITHMETIC_FLAGS | RFLAGS_DF)) | RFLAGS_IF);

    /* A register with two parts to play may have been set twice. */
    for (unsigned i = 0; i < insn->operand_count; i++) {
        if (accesses_memory(&trial->operands[i]) && !in_field(trial, &trial->operands[i].mem))
            return false;
    }
    return (!index || (int64_t)*index == bit) && keeps_rsp_canonical(trial) &&
           !depends_on_vendor(trial) && is_defined(trial);
}
