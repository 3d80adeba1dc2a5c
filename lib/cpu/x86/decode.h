/* A decoded instruction, and the tables that say which function carries it out. */
#ifndef CPU_X86_DECODE_H
#define CPU_X86_DECODE_H

#include <Zydis/Decoder.h>

#include "cpu/x86/x86.h"

#define X86_MAX_OPERANDS 4

enum x86_operand_kind {
    X86_NO_OPERAND,
    X86_GPR,
    X86_MEMORY,
    X86_IMMEDIATE,
    X86_VECTOR,
    X86_CONTROL,
    X86_DEBUG,
};

struct x86_operand {
    uint8_t kind;
    uint8_t size; /* In bytes. A vector register counts whole. */
    uint8_t reg;  /* For a GPR its offset in `gpr_bytes`, and for the others its number. */
};

enum x86_repeat {
    X86_ONCE,
    X86_REPEAT, /* REP or REPE */
    X86_REPEAT_UNEQUAL,
};

/* Carries out one instruction. It changes no register before the last access that can fault. */
typedef void x86_handler(struct x86 *x, const struct x86_insn *insn);

/* Carries out the instruction and the rest of its block, and returns the next RIP. */
typedef uint64_t x86_runner(struct x86 *x, const struct x86_insn *insn);

struct x86_insn {
    x86_runner *run;
    x86_handler *handler;
    uint64_t next_rip;
    uint64_t immediate; /* For a relative branch, its target. */

    /* The memory operand, whose registers are each an enum x86_register. */
    uint64_t displacement;
    uint8_t base;
    uint8_t index;
    uint8_t scale;
    uint8_t segment;
    uint8_t address_size;
    uint8_t alignment; /* What a vector access needs, in bytes. */

    uint8_t length;
    uint8_t size;    /* The operand size. */
    uint8_t variant; /* From the form. */
    uint8_t repeat;
    bool lock;
    bool vex;
    bool ends_block;
    uint8_t count;
    struct x86_operand operands[X86_MAX_OPERANDS]; /* Those that Intel's syntax shows. */
};

enum x86_trait {
    X86_BRANCHES = 1 << 0,  /* It may set `rip`, or change what later fetches see. */
    X86_ALIGNED = 1 << 1,   /* Its vector access must be aligned, even with VEX. */
    X86_UNALIGNED = 1 << 2, /* It need not be, even without. */
};

/* How to carry out one mnemonic. A table of these ends with a row of zeros. */
struct x86_form {
    ZydisMnemonic mnemonic;
    x86_handler *handler;
    uint8_t variant; /* Tells apart the mnemonics of one handler. */
    uint8_t traits;
};

#define X86_FORM(name, ...) {ZYDIS_MNEMONIC_##name, __VA_ARGS__},

/* An SSE instruction and its AVX twin. */
#define X86_FORMS(name, ...) X86_FORM(name, __VA_ARGS__) X86_FORM(V##name, __VA_ARGS__)

extern const struct x86_form x86_integer_forms[], x86_bit_forms[], x86_flow_forms[],
    x86_string_forms[], x86_system_forms[], x86_vmx_forms[], x86_vector_move_forms[],
    x86_shuffle_forms[], x86_packed_forms[], x86_float_forms[], x86_crypto_forms[];

/* Zydis calls it RET, like the near one. */
extern const struct x86_form x86_far_return_form;

struct x86_decoder {
    ZydisDecoder zydis;
    const struct x86_form *forms[ZYDIS_MNEMONIC_MAX_VALUE + 1];
};

void x86_decoder_init(struct x86_decoder *decoder);

enum x86_decoding {
    X86_DECODED,   /* If it has no form, running it stops with X86_UNIMPLEMENTED. */
    X86_TRUNCATED, /* More bytes are needed. */
    X86_INVALID,
};

enum x86_decoding x86_decode(const struct x86_decoder *decoder, const uint8_t *bytes, size_t size,
                             uint64_t rip, struct x86_insn *insn);

bool x86_is_implemented(const struct x86_insn *insn);

/* In a 32-bit address that has no base, Zydis 4.0 takes REX.B to name R13D. */
void x86_mend_operands(const ZydisDecodedInstruction *decoded, ZydisDecodedOperand *operands,
                       unsigned count);

/* MOV to or from a control or debug register. */
x86_handler x86_move_special;

/* The runner that works for any instruction: it calls the handler. */
uint64_t x86_run_handler(struct x86 *x, const struct x86_insn *insn);

/* A faster runner for this instruction, or NULL. */
x86_runner *x86_specialise(const struct x86_insn *insn, ZydisMnemonic mnemonic);

/* What follows the last instruction of a block. */
struct x86_insn x86_end_of_block(uint64_t next_rip);

#endif
