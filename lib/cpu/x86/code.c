/* Blocks of decoded code, and the checks that memory still holds what they were decoded from. */
#include "cpu/x86/code.h"

#include <stdlib.h>

#include "cpu/machine.h"
#include "cpu/x86/paging.h"

#define MAX_BLOCK_INSNS 64 /* Bounds the stack where the compiler makes no tail calls. */
#define MAX_FOOTPRINT   (256 * MIB)

struct x86_code *x86_code_create(const uint8_t *bytes, uint64_t base, uint64_t size)
{
    struct x86_code *code = calloc(1, sizeof(*code));

    if (!code)
        return NULL;
    code->bytes = bytes;
    code->base = base;
    code->size = size;
    code->blocks = calloc(size, sizeof(*code->blocks));
    if (!code->blocks) {
        free(code);
        return NULL;
    }
    x86_decoder_init(&code->decoder);
    return code;
}

void x86_code_destroy(struct x86_code *code)
{
    if (!code)
        return;
    for (struct x86_block *block = code->newest, *older; block; block = older) {
        older = block->older;
        free(block);
    }
    free((void *)code->blocks);
    free(code);
}

static struct x86_block *decode_block(struct x86_code *code, uint64_t offset)
{
    struct x86_insn insns[MAX_BLOCK_INSNS];
    uint64_t page_end = align_down(offset, PAGE_BYTES) + PAGE_BYTES;
    size_t count = 0;

    while (count < MAX_BLOCK_INSNS && offset < page_end &&
           x86_decode(&code->decoder, code->bytes + offset, code->size - offset,
                      code->base + offset, &insns[count]) == X86_DECODED) {
        offset += insns[count].length;
        if (insns[count++].ends_block)
            break;
    }

    size_t size = sizeof(struct x86_block) + (count + 1) * sizeof(insns[0]);
    struct x86_block *block = count ? malloc(size) : NULL;

    if (!block)
        return NULL;
    code->footprint += size;
    block->count = count;
    memcpy(block->insns, insns, count * sizeof(insns[0]));
    block->insns[count] = x86_end_of_block(code->base + offset);
    return block;
}

const struct x86_block *x86_code_block(struct x86_code *code, uint64_t offset)
{
    struct x86_block *block = code->blocks[offset];

    if (block || code->footprint > MAX_FOOTPRINT)
        return block;
    block = decode_block(code, offset);
    if (!block)
        return NULL;
    /* If two threads decode one block, both copies are good, and both are on the list. */
    block->older = code->newest;
    while (!atomic_compare_exchange_weak(&code->newest, &block->older, block))
        continue;
    code->blocks[offset] = block;
    return block;
}

void x86_code_mark_executed(const struct x86_code *code, bool *executed)
{
    for (const struct x86_block *block = code->newest; block; block = block->older) {
        for (const struct x86_insn *insn = block->insns; insn < block->insns + block->count; insn++)
            executed[insn->next_rip - insn->length - code->base] = true;
    }
}

static bool page_is_intact(struct x86 *x, uint64_t page)
{
    const struct x86_code *code = x->program->code;
    const uint8_t *loaded = code->bytes + page * PAGE_BYTES;
    struct x86_code_proof *proof = &x->code_proofs[page];
    uint8_t copy[PAGE_BYTES];
    uint64_t hpa;

    if (proof->valid && mktme_lease_readable(&proof->lease))
        return true;
    proof->valid = false;
    /* Only there are stores noticed. */
    if (!x86_try_translate(x, code->base + page * PAGE_BYTES, X86_FETCH, &hpa) ||
        !x86_holds_code(x, hpa))
        return false;

    bool leased = mktme_lease(&x->port, hpa, false, &proof->lease);

    if (!leased && mktme_peek(x->port.mktme, hpa, copy, PAGE_BYTES).result != MKTME_OK)
        return false;
    if (memcmp(leased ? mktme_lease_bytes(&proof->lease) : copy, loaded, PAGE_BYTES) != 0) {
        x->program->epoch++; /* Another LP's lease may have come back with the new bytes. */
        return false;
    }
    proof->valid = leased;
    return true;
}

bool x86_prove_code(struct x86 *x, uint64_t page)
{
    /* The last instruction of a page may end in the next. */
    x->code_usable[page] =
        page_is_intact(x, page) && (page + 1 == x->code_proof_count || page_is_intact(x, page + 1));
    return x->code_usable[page];
}

void x86_forget_code(struct x86 *x)
{
    for (size_t page = 0; page < x->code_proof_count; page++) {
        x->code_usable[page] = false;
        x->code_proofs[page].valid = false;
    }
}

void x86_forget_code_page(struct x86 *x, uint64_t address)
{
    if (address - x->program->code->base < x->program->code->size)
        x86_forget_code(x);
}

void x86_distrust_code(struct x86 *x)
{
    x->program->epoch++;
    x86_forget_code(x);
}

bool x86_holds_code(const struct x86 *x, uint64_t hpa)
{
    const struct tdxsim_range *memory = &x->program->memory;

    return (hpa & x->lp->machine->address_mask) - memory->base < memory->size;
}
