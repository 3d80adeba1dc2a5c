/* One instruction with random operands, to run on the host's CPU and on the interpreter. */
#ifndef IMAGE_TRIAL_H
#define IMAGE_TRIAL_H

#include <Zydis/Zydis.h>

#include "cpu/x86/x86.h"

/*
 * Both CPUs see a page of code and two of data at one address below 2 GiB. Operands lie in a field
 * that has the border between the data pages in its middle.
 */
#define ARENA_BYTES  (3 * PAGE_BYTES)
#define FIELD_BYTES  1024
#define FIELD_OFFSET (2 * PAGE_BYTES - FIELD_BYTES / 2)
#define CODE_OFFSET  64 /* Leaves room for what a CPU runs first. */

#define NO_FAULT (-1)

struct cpu_state {
    uint64_t gpr[16];
    uint64_t rflags;
    uint64_t ymm[16][4];
    int fault; /* A vector, or NO_FAULT. */
    uint8_t field[FIELD_BYTES];
};

struct trial {
    uint64_t arena;
    ZydisDecodedInstruction insn;
    ZydisDecodedOperand operands[ZYDIS_MAX_OPERAND_COUNT];
    /* The instruction. After a branch comes another, which only a branch that is taken skips. */
    uint8_t code[2 * X86_MAX_LENGTH];
    size_t code_size;
    struct cpu_state before;
    uint64_t undefined_flags;
};

/*
 * Gives the instruction in `code` and `insn` operands that lie in the field. False if it cannot,
 * or if the architecture leaves the result open.
 */
bool trial_prepare(struct trial *trial, uint64_t *seed);

/* ---- The host's CPU ---- */

/* Maps the arena and takes over the signals of faults. Returns the arena's address. */
uint64_t native_start(void);
void native_stop(void);
void native_run(const struct trial *trial, struct cpu_state *after);

/* ---- The interpreter ---- */

struct interpreted;

struct interpreted *interpreted_start(uint64_t arena);
void interpreted_stop(struct interpreted *cpu);

/* If `warm`, the data pages have been touched already, so that the fast paths apply. */
void interpreted_run(struct interpreted *cpu, const struct trial *trial, bool warm,
                     struct cpu_state *after);

#endif
