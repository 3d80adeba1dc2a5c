/*
 * The decode cache. It holds blocks of one program's code as it was loaded, so it never goes stale,
 * and any number of machines and threads may share it. An LP runs a block only while its memory
 * holds those same bytes; other code is fetched and decoded one instruction at a time.
 */
#ifndef CPU_X86_CODE_H
#define CPU_X86_CODE_H

#include "cpu/x86/decode.h"

/* Straight-line code that starts within one page. */
struct x86_block {
    struct x86_block *older;
    uint64_t count;
    struct x86_insn insns[]; /* `count` of them, and then x86_end_of_block(). */
};

struct x86_code {
    const uint8_t *bytes;
    uint64_t base;
    uint64_t size;
    _Atomic(struct x86_block *) *blocks; /* By the offset of their first byte. */
    _Atomic(struct x86_block *) newest;
    _Atomic size_t footprint;
    struct x86_decoder decoder;
};

/*
 * For whole pages at linear address `base`, X86_MAX_CODE_PAGES at most, which must outlast the
 * cache. NULL if memory is short.
 */
struct x86_code *x86_code_create(const uint8_t *bytes, uint64_t base, uint64_t size);
void x86_code_destroy(struct x86_code *code);

/* The block at `offset`, decoded if it is new. NULL if there can be none. */
const struct x86_block *x86_code_block(struct x86_code *code, uint64_t offset);

/* Sets `executed[offset]` for each instruction that has been reached. */
void x86_code_mark_executed(const struct x86_code *code, bool *executed);

/* ---- An LP's knowledge that its memory holds the cached code ---- */

/* A lease that has stood since the page was compared. */
struct x86_code_proof {
    bool valid;
    struct mktme_lease lease;
};

/* Whether the blocks of a page are good for this run. Sets `code_usable[page]` if so. */
bool x86_prove_code(struct x86 *x, uint64_t page);

void x86_forget_code(struct x86 *x);
void x86_forget_code_page(struct x86 *x, uint64_t address);

/* The code in memory is changing: every LP must compare it again. */
void x86_distrust_code(struct x86 *x);

bool x86_holds_code(const struct x86 *x, uint64_t hpa);

#endif
