/* Turns what Zydis finds in machine code into a struct x86_insn. */
#include "cpu/x86/decode.h"

#include <Zydis/Zydis.h>
#include <stdio.h>

#define XMM_BYTES   16
#define SIB_NO_BASE 5

void x86_decoder_init(struct x86_decoder *decoder)
{
    static const struct x86_form *const tables[] = {
        x86_integer_forms, x86_bit_forms,   x86_flow_forms,        x86_string_forms,
        x86_system_forms,  x86_vmx_forms,   x86_vector_move_forms, x86_shuffle_forms,
        x86_packed_forms,  x86_float_forms, x86_crypto_forms,
    };

    memset(decoder, 0, sizeof(*decoder));
    ZydisDecoderInit(&decoder->zydis, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
    for (size_t i = 0; i < COUNT_OF(tables); i++) {
        for (const struct x86_form *form = tables[i]; form->handler; form++)
            decoder->forms[form->mnemonic] = form;
    }
}

static uint8_t gpr_number(ZydisRegister reg)
{
    if (reg == ZYDIS_REGISTER_NONE)
        return X86_ZERO;
    return ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, reg) - ZYDIS_REGISTER_RAX;
}

static bool convert_register(ZydisRegister reg, struct x86_operand *operand)
{
    operand->size = ZydisRegisterGetWidth(ZYDIS_MACHINE_MODE_LONG_64, reg) / 8;
    operand->reg = ZydisRegisterGetId(reg);

    switch (ZydisRegisterGetClass(reg)) {
    case ZYDIS_REGCLASS_GPR8:
    case ZYDIS_REGCLASS_GPR16:
    case ZYDIS_REGCLASS_GPR32:
    case ZYDIS_REGCLASS_GPR64:
        operand->kind = X86_GPR;
        operand->reg = gpr_number(reg) * 8 + (reg >= ZYDIS_REGISTER_AH && reg <= ZYDIS_REGISTER_BH);
        return true;
    case ZYDIS_REGCLASS_XMM:
    case ZYDIS_REGCLASS_YMM:
        operand->kind = X86_VECTOR;
        return true;
    case ZYDIS_REGCLASS_CONTROL:
        operand->kind = X86_CONTROL;
        return true;
    case ZYDIS_REGCLASS_DEBUG:
        operand->kind = X86_DEBUG;
        return true;
    default:
        return false;
    }
}

void x86_mend_operands(const ZydisDecodedInstruction *decoded, ZydisDecodedOperand *operands,
                       unsigned count)
{
    if (!(decoded->attributes & ZYDIS_ATTRIB_HAS_SIB) || decoded->raw.modrm.mod != 0 ||
        decoded->raw.sib.base != SIB_NO_BASE)
        return;
    for (unsigned i = 0; i < count; i++) {
        if (operands[i].type == ZYDIS_OPERAND_TYPE_MEMORY &&
            operands[i].encoding == ZYDIS_OPERAND_ENCODING_MODRM_RM) {
            operands[i].mem.base = ZYDIS_REGISTER_NONE;
            operands[i].mem.disp.value = decoded->raw.disp.value;
        }
    }
}

static bool convert_address(const ZydisDecodedOperandMem *memory, struct x86_insn *insn)
{
    if (memory->type == ZYDIS_MEMOP_TYPE_VSIB)
        return false;
    insn->displacement = memory->disp.value;
    insn->index = gpr_number(memory->index);
    insn->scale = memory->scale;
    if (ZydisRegisterGetClass(memory->base) == ZYDIS_REGCLASS_IP)
        insn->displacement += insn->next_rip;
    else
        insn->base = gpr_number(memory->base);

    if (memory->type == ZYDIS_MEMOP_TYPE_AGEN) {
        insn->segment = X86_ZERO;
    } else if (insn->base == X86_ZERO && insn->address_size == 8) {
        /* So that gs:[offset], the way to per-LP data, is as fast as any other address. */
        insn->base = insn->segment;
        insn->segment = X86_ZERO;
    }
    return true;
}

static bool convert_operand(const ZydisDecodedOperand *from, struct x86_insn *insn)
{
    struct x86_operand *operand = &insn->operands[insn->count++];

    operand->size = from->size / 8;
    switch (from->type) {
    case ZYDIS_OPERAND_TYPE_REGISTER:
        return convert_register(from->reg.value, operand);
    case ZYDIS_OPERAND_TYPE_MEMORY:
        operand->kind = X86_MEMORY;
        return convert_address(&from->mem, insn);
    case ZYDIS_OPERAND_TYPE_IMMEDIATE:
        operand->kind = X86_IMMEDIATE;
        operand->reg = X86_ZERO * 8;
        insn->immediate = from->imm.value.u + (from->imm.is_relative ? insn->next_rip : 0);
        return true;
    default:
        return false;
    }
}

static void convert_prefixes(const ZydisDecodedInstruction *decoded, struct x86_insn *insn)
{
    ZydisInstructionAttributes attributes = decoded->attributes;

    insn->lock = attributes & ZYDIS_ATTRIB_HAS_LOCK;
    insn->vex = decoded->encoding == ZYDIS_INSTRUCTION_ENCODING_VEX;
    if (attributes & (ZYDIS_ATTRIB_HAS_REP | ZYDIS_ATTRIB_HAS_REPE))
        insn->repeat = X86_REPEAT;
    if (attributes & ZYDIS_ATTRIB_HAS_REPNE)
        insn->repeat = X86_REPEAT_UNEQUAL;
    if (attributes & ZYDIS_ATTRIB_HAS_SEGMENT_FS)
        insn->segment = X86_FS_BASE;
    if (attributes & ZYDIS_ATTRIB_HAS_SEGMENT_GS)
        insn->segment = X86_GS_BASE;
}

static const struct x86_form *find_form(const struct x86_decoder *decoder,
                                        const ZydisDecodedInstruction *decoded)
{
    bool has_operands = decoded->operand_count_visible > 0;

    if (decoded->encoding != ZYDIS_INSTRUCTION_ENCODING_LEGACY &&
        decoded->encoding != ZYDIS_INSTRUCTION_ENCODING_VEX)
        return NULL;
    if (decoded->meta.branch_type == ZYDIS_BRANCH_TYPE_FAR)
        return decoded->mnemonic == ZYDIS_MNEMONIC_RET ? &x86_far_return_form : NULL;
    /* Two string instructions share their names with SSE2 ones. */
    if (decoded->mnemonic == ZYDIS_MNEMONIC_MOVSD && has_operands)
        return decoder->forms[ZYDIS_MNEMONIC_VMOVSD];
    if (decoded->mnemonic == ZYDIS_MNEMONIC_CMPSD && has_operands)
        return NULL;
    return decoder->forms[decoded->mnemonic];
}

static uint8_t vector_alignment(const struct x86_insn *insn, const struct x86_form *form)
{
    bool checked = form->traits & X86_ALIGNED || (!insn->vex && !(form->traits & X86_UNALIGNED));

    for (unsigned i = 0; checked && i < insn->count; i++) {
        if (insn->operands[i].kind == X86_MEMORY && insn->operands[i].size >= XMM_BYTES)
            return insn->operands[i].size;
    }
    return 1;
}

static void unimplemented(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x86_stop(x, X86_UNIMPLEMENTED);
}

bool x86_is_implemented(const struct x86_insn *insn)
{
    return insn->handler != unimplemented;
}

enum x86_decoding x86_decode(const struct x86_decoder *decoder, const uint8_t *bytes, size_t size,
                             uint64_t rip, struct x86_insn *insn)
{
    ZydisDecoderContext context;
    ZydisDecodedInstruction decoded;
    ZydisDecodedOperand operands[ZYDIS_MAX_OPERAND_COUNT];
    ZyanStatus status =
        ZydisDecoderDecodeInstruction(&decoder->zydis, &context, bytes, size, &decoded);

    if (!ZYAN_SUCCESS(status))
        return status == ZYDIS_STATUS_NO_MORE_DATA ? X86_TRUNCATED : X86_INVALID;
    *insn = (struct x86_insn){
        .run = x86_run_handler,
        .handler = unimplemented,
        .ends_block = true,
        .next_rip = rip + decoded.length,
        .length = decoded.length,
        .size = decoded.operand_width / 8,
        .address_size = decoded.address_width / 8,
        .base = X86_ZERO,
        .index = X86_ZERO,
        .segment = X86_ZERO,
    };
    convert_prefixes(&decoded, insn);

    const struct x86_form *form = find_form(decoder, &decoded);
    unsigned count = decoded.operand_count_visible;

    if (!form || count > X86_MAX_OPERANDS)
        return X86_DECODED;
    if (!ZYAN_SUCCESS(
            ZydisDecoderDecodeOperands(&decoder->zydis, &context, &decoded, operands, count)))
        return X86_INVALID;
    x86_mend_operands(&decoded, operands, count);
    for (unsigned i = 0; i < count; i++) {
        if (!convert_operand(&operands[i], insn))
            return X86_DECODED;
    }
    insn->handler = form->handler;
    insn->variant = form->variant;
    insn->ends_block = form->traits & X86_BRANCHES;
    insn->alignment = vector_alignment(insn, form);

    x86_runner *faster = x86_specialise(insn, form->mnemonic);
    if (faster)
        insn->run = faster;
    return X86_DECODED;
}

void x86_describe(struct x86 *x, uint64_t rip, char *text, size_t size)
{
    uint8_t bytes[X86_MAX_LENGTH];
    char hex[3 * X86_MAX_LENGTH + 1] = " unmapped";
    size_t length = x86_peek(x, rip, bytes, sizeof(bytes));
    ZydisDisassembledInstruction insn;
    bool valid =
        ZYAN_SUCCESS(ZydisDisassembleIntel(ZYDIS_MACHINE_MODE_LONG_64, rip, bytes, length, &insn));

    if (valid)
        length = insn.info.length;
    for (size_t i = 0; i < length; i++)
        snprintf(hex + 3 * i, sizeof(hex) - 3 * i, " %02x", bytes[i]);
    snprintf(text, size, "%s%s%s", hex + 1, valid ? ": " : "", valid ? insn.text : "");
}
