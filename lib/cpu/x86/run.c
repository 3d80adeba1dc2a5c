/* The interpreter's main loop, and the ways into and out of it. */
#include <stdlib.h>

#include "cpu/machine.h"
#include "cpu/x86/code.h"
#include "cpu/x86/exception.h"
#include "cpu/x86/paging.h"

#define RFLAGS_ID     BIT(21)
#define CONTROL_FLAGS (RFLAGS_IF | RFLAGS_DF | RFLAGS_IOPL | RFLAGS_NT | RFLAGS_AC | RFLAGS_ID)

/* An instruction outside the cache takes about as long as this many inside it. */
#define UNCACHED_COST 200

struct x86 *x86_create(struct lp *lp, struct x86_program *program)
{
    struct x86 *x = aligned_alloc(_Alignof(struct x86), sizeof(*x));

    if (!x)
        return NULL;
    memset(x, 0, sizeof(*x));
    x->lp = lp;
    x->program = program;
    x->epoch = program->epoch;
    mktme_port_init(&x->port, lp->machine->mktme, lp->package);
    x86_flush_tlb(x);
    return x;
}

void x86_destroy(struct x86 *x)
{
    if (x)
        free(x->code_proofs);
    free(x);
}

uint64_t x86_rflags(const struct x86 *x)
{
    return x86_flags_pack(&x->flags) | x->control_flags | RFLAGS_FIXED;
}

/* DEPARTURE: RFLAGS.TF stays clear. */
void x86_set_rflags(struct x86 *x, uint64_t rflags)
{
    x->flags = x86_flags_unpack(rflags);
    x->control_flags = rflags & CONTROL_FLAGS;
}

void x86_enter(struct x86 *x, const struct vmcs *vmcs)
{
    memcpy(x->gpr, x->lp->state.gprs.gpr, sizeof(x->lp->state.gprs));
    x->gpr[X86_RSP] = vmcs_get(vmcs, VMCS_HOST_RSP);
    x->gpr[X86_FS_BASE] = vmcs_get(vmcs, VMCS_HOST_FS_BASE);
    x->gpr[X86_GS_BASE] = vmcs_get(vmcs, VMCS_HOST_GS_BASE);
    x->rip = vmcs_get(vmcs, VMCS_HOST_RIP);
    x->idt = vmcs_get(vmcs, VMCS_HOST_IDTR_BASE);
    x->cr0 = vmcs_get(vmcs, VMCS_HOST_CR0);
    x->cr4 = vmcs_get(vmcs, VMCS_HOST_CR4);
    x->dr7 = DR7_RESET;
    x86_set_rflags(x, 0);
    if (x->cr3 != vmcs_get(vmcs, VMCS_HOST_CR3)) {
        x->cr3 = vmcs_get(vmcs, VMCS_HOST_CR3);
        x86_flush_tlb(x);
    }
}

void x86_publish_registers(struct x86 *x)
{
    struct tdxsim_regs *gprs = &x->lp->state.gprs;
    uint64_t rsp = gprs->rsp; /* The host's or the guest's, which is in a VMCS on hardware. */

    memcpy(gprs->gpr, x->gpr, sizeof(*gprs));
    gprs->rsp = rsp;
}

_Noreturn void x86_stop(struct x86 *x, enum x86_stop why)
{
    x->stop = why;
    x86_unwind(x);
}

void x86_charge(struct x86 *x, uint64_t cost)
{
    x->deadline -= min_u64(cost, x->deadline);
    if (x->executed >= x->deadline)
        x86_stop(x, X86_ENDLESS);
}

uint64_t x86_run_handler(struct x86 *x, const struct x86_insn *insn)
{
    x->insn = insn;
    x->rip = insn->next_rip;
    insn->handler(x, insn);
    return insn->ends_block ? x->rip : insn[1].run(x, insn + 1);
}

static uint64_t leave_block(struct x86 *x, const struct x86_insn *insn)
{
    (void)x;
    return insn->next_rip;
}

struct x86_insn x86_end_of_block(uint64_t next_rip)
{
    return (struct x86_insn){.run = leave_block, .next_rip = next_rip};
}

/* Fetches a line at a time, so as to meet no fault or poison beyond the instruction's end. */
static uint64_t run_uncached(struct x86 *x, uint64_t rip)
{
    struct x86_insn insns[2];
    uint8_t bytes[X86_MAX_LENGTH];
    enum x86_decoding decoding = X86_TRUNCATED;

    for (size_t size = 0; decoding == X86_TRUNCATED && size < sizeof(bytes);) {
        size_t more = min_u64(sizeof(bytes) - size, LINE_BYTES - (rip + size) % LINE_BYTES);

        x86_fetch(x, rip + size, bytes + size, more);
        size += more;
        decoding = x86_decode(&x->program->code->decoder, bytes, size, rip, &insns[0]);
    }
    if (decoding != X86_DECODED)
        x86_fault(x, VECTOR_UD, 0);
    insns[1] = x86_end_of_block(insns[0].next_rip);
    x->executed++;
    return insns[0].run(x, insns);
}

/* Whatever the main loop cannot do at once. Returns the next RIP. */
static __attribute__((noinline)) uint64_t run_with_care(struct x86 *x, uint64_t rip)
{
    struct x86_code *code = x->program->code;
    uint64_t offset = rip - code->base;
    uint64_t page = offset >> PAGE_SHIFT;
    const struct x86_block *block = NULL;

    x->rip = rip;
    x->insn = NULL;
    x86_charge(x, 0);
    if (offset < code->size && (x->code_usable[page] || x86_prove_code(x, page)))
        block = x86_code_block(code, offset);
    if (!block) {
        x86_charge(x, UNCACHED_COST);
        return run_uncached(x, rip);
    }
    x->executed += block->count;
    return block->insns[0].run(x, block->insns);
}

static __attribute__((noinline)) _Noreturn void run_blocks(struct x86 *x)
{
    const struct x86_code *code = x->program->code;
    _Atomic(struct x86_block *) *blocks = code->blocks;
    uint64_t base = code->base, size = code->size;

    for (uint64_t rip = x->rip;;) {
        uint64_t offset = rip - base;

        if (likely(offset < size && x->code_usable[offset >> PAGE_SHIFT])) {
            const struct x86_block *block =
                atomic_load_explicit(&blocks[offset], memory_order_acquire);

            if (likely(block && x->executed < x->deadline)) {
                x->executed += block->count;
                rip = block->insns[0].run(x, block->insns);
                continue;
            }
        }
        rip = run_with_care(x, rip);
    }
}

/* Memory may have changed in any way since the last run. */
static bool refresh_caches(struct x86 *x)
{
    size_t pages = x->program->code->size / PAGE_BYTES;
    uint64_t epoch = x->program->epoch;

    if (pages != x->code_proof_count) {
        struct x86_code_proof *proofs = calloc(pages, sizeof(*proofs));

        if (!proofs)
            return false;
        free(x->code_proofs);
        x->code_proofs = proofs;
        x->code_proof_count = pages;
    }
    if (x->epoch != epoch) {
        x->epoch = epoch;
        x86_flush_tlb(x);
    }
    x86_close_windows(x);
    memset(x->code_usable, false, pages);
    return true;
}

enum x86_stop x86_run(struct x86 *x, uint64_t limit)
{
    if (!refresh_caches(x))
        return X86_NO_MEMORY;
    x->deadline = x->executed + min_u64(limit, UINT64_MAX - x->executed);
    x->stop = X86_RUNNING;
    x->delivering.valid = false;
    x->cause.valid = false;

    if (_setjmp(x->unwind)) {
        mktme_release(&x->port);
        if (x->stop != X86_RUNNING)
            return x->stop;
        x86_deliver_exception(x);
    }
    run_blocks(x);
}
