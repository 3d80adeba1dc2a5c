/* Finds in a module's code what its signature structure would have said. */
#include <Zydis/Zydis.h>

#include "cpu/x86/exception.h"
#include "seam/image/module_file.h"
#include "seam/image/sysinfo.h"

#define IDT_GATES  32
#define STUB_BYTES 16

#define DESCRIPTOR_CODE_64 (BIT(43) | BIT(44) | BIT(47) | BIT(53))

#define MAX_CANDIDATES       64
#define MAX_INSNS_TO_VERDICT 48

/* A page with a #GP gate that points nowhere yet, and halfway down a GDT. */
static bool is_descriptor_page(const uint8_t *page)
{
    const struct x86_gate blank = {.selector = X86_CODE_SELECTOR,
                                   .attributes = X86_GATE_PRESENT | X86_GATE_INTERRUPT};
    uint64_t descriptor;

    memcpy(&descriptor, page + IMAGE_GDT_OFFSET + X86_CODE_SELECTOR, sizeof(descriptor));
    return memcmp(page + VECTOR_GP * sizeof(blank), &blank, sizeof(blank)) == 0 &&
           (descriptor & DESCRIPTOR_CODE_64) == DESCRIPTOR_CODE_64;
}

/* ENDBR64, and then either a jump or the stub's own vector into RDI. */
static bool is_stub(const uint8_t *code, uint8_t vector)
{
    static const uint8_t endbr64[] = {0xF3, 0x0F, 0x1E, 0xFA}, jmp_near = 0xE9, jmp_short = 0xEB;
    const uint8_t mov_rdi[] = {0x48, 0xC7, 0xC7, vector, 0, 0, 0};
    const uint8_t *next = code + sizeof(endbr64);

    return memcmp(code, endbr64, sizeof(endbr64)) == 0 &&
           (*next == jmp_near || *next == jmp_short || memcmp(next, mov_rdi, sizeof(mov_rdi)) == 0);
}

/* Only the first stubs are looked at: assemblers shorten the jumps of the last ones. */
static const uint8_t *find_stubs(const struct elf_file *elf)
{
    const uint8_t *last = elf->memory + elf->code_size - (VECTOR_GP + 1) * STUB_BYTES;

    for (const uint8_t *code = elf->memory; code <= last; code++) {
        uint8_t vector = 0;

        while (vector <= VECTOR_GP && is_stub(code + vector * STUB_BYTES, vector))
            vector++;
        if (vector > VECTOR_GP)
            return code;
    }
    return NULL;
}

void image_complete_idt(struct image *image)
{
    const struct elf_file *elf = &image->elf;
    const uint8_t *stubs = find_stubs(elf);
    uint64_t offset = 0;

    while (offset < elf->size && !is_descriptor_page(elf->memory + offset))
        offset += PAGE_BYTES;
    if (!stubs || offset == elf->size)
        return;
    image->idt = IMAGE_CODE_BASE + offset;
    for (unsigned vector = 0; vector < IDT_GATES; vector++) {
        struct x86_gate *gate = (struct x86_gate *)(elf->memory + offset) + vector;
        uint64_t handler = IMAGE_CODE_BASE + (stubs - elf->memory) + vector * STUB_BYTES;

        gate->offset_low = handler;
        gate->offset_middle = handler >> 16;
        gate->offset_high = handler >> 32;
    }
}

static bool is_register(const ZydisDecodedOperand *operand, ZydisRegister whole)
{
    return operand->type == ZYDIS_OPERAND_TYPE_REGISTER &&
           ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, operand->reg.value) ==
               whole;
}

/* Follows the register that the instruction at `offset` loads, up to its first comparison. */
static bool follow_to_comparison(const struct elf_file *elf, uint64_t offset, uint16_t *value)
{
    ZydisRegister loaded = ZYDIS_REGISTER_NONE;
    ZydisDisassembledInstruction insn;
    const ZydisDecodedOperand *first = &insn.operands[0], *second = &insn.operands[1];

    for (unsigned i = 0; i < MAX_INSNS_TO_VERDICT; i++, offset += insn.info.length) {
        if (!ZYAN_SUCCESS(ZydisDisassembleIntel(ZYDIS_MACHINE_MODE_LONG_64, 0, elf->memory + offset,
                                                elf->code_size - offset, &insn)) ||
            insn.info.mnemonic == ZYDIS_MNEMONIC_RET)
            return false;
        if (i == 0) {
            if (insn.info.mnemonic != ZYDIS_MNEMONIC_MOVZX)
                return false;
            loaded = ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, first->reg.value);
        } else if (is_register(first, loaded)) {
            bool with_constant = insn.info.mnemonic == ZYDIS_MNEMONIC_CMP &&
                                 second->type == ZYDIS_OPERAND_TYPE_IMMEDIATE;

            *value = with_constant ? second->imm.value.u : 0;
            return with_constant ||
                   (insn.info.mnemonic == ZYDIS_MNEMONIC_TEST && is_register(second, loaded));
        }
    }
    return false;
}

/* Looks for MOVZX of a word at a register plus the offset of MODULE_HV. */
void image_find_handoff_version(struct image *image)
{
    static const uint8_t opcode[] = {0x0F, 0xB7};
    const uint32_t displacement = offsetof(struct sysinfo_table, module_hv);
    const struct elf_file *elf = &image->elf;
    unsigned candidates = 0;
    uint16_t version;

    for (uint64_t at = 1; at + X86_MAX_LENGTH < elf->code_size && candidates < MAX_CANDIDATES;
         at++) {
        const uint8_t *code = elf->memory + at;

        if (memcmp(code, opcode, sizeof(opcode)) != 0)
            continue;

        bool has_rex = (code[-1] & 0xF0) == 0x40, has_sib = (code[2] & 7) == 4;

        if (memcmp(code + 3 + has_sib, &displacement, sizeof(displacement)) != 0)
            continue;
        candidates++;
        /* What looks like a REX prefix may be the end of the instruction before. */
        if ((has_rex && follow_to_comparison(elf, at - 1, &version)) ||
            follow_to_comparison(elf, at, &version)) {
            image->handoff_version = version;
            return;
        }
    }
}
