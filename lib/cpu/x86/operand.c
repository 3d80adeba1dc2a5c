/* Reading, writing and atomically updating integer operands. */
#include "cpu/x86/operand.h"

#include "cpu/machine.h"

#define WORD_BYTES 8U

uint64_t x86_get(struct x86 *x, const struct x86_insn *insn, unsigned n)
{
    const struct x86_operand *operand = &insn->operands[n];

    if (operand->kind == X86_GPR)
        return x86_get_gpr(x, operand->reg, operand->size);
    if (operand->kind == X86_MEMORY)
        return x86_load(x, x86_address(x, insn), operand->size);
    return insn->immediate;
}

void x86_put(struct x86 *x, const struct x86_insn *insn, unsigned n, uint64_t value)
{
    const struct x86_operand *operand = &insn->operands[n];

    if (operand->kind == X86_GPR)
        x86_put_gpr(x, operand->reg, value, operand->size);
    else
        x86_store(x, x86_address(x, insn), value, operand->size);
}

void *x86_map_locked(struct x86 *x, uint64_t address, unsigned size)
{
    if (unlikely(x->lp->machine->observer.lock)) {
        x->program->hooks->locked(x);
        x86_review_windows(x); /* The observer may have let others run. */
    }
    return x86_map(x, address, size);
}

static uint64_t mask_in_word(const struct x86_update *update)
{
    return x86_truncate(UINT64_MAX, update->operand.size) << update->address % WORD_BYTES * 8;
}

/* DEPARTURE: a locked operand that crosses a multiple of eight bytes is not atomic. */
struct x86_update x86_begin_update(struct x86 *x, const struct x86_insn *insn, uint64_t address,
                                   bool locked)
{
    struct x86_update update = {.operand = insn->operands[0], .address = address};
    unsigned size = update.operand.size, offset = address % WORD_BYTES;

    if (update.operand.kind == X86_GPR) {
        update.value = x86_get_gpr(x, update.operand.reg, size);
    } else if (locked && offset + size <= WORD_BYTES) {
        update.word = x86_map_locked(x, address - offset, WORD_BYTES);
        update.seen = x86_host_load(update.word, WORD_BYTES);
        update.value = field_get(update.seen, mask_in_word(&update));
    } else {
        x86_translate(x, address, X86_STORE);
        update.value = x86_load(x, address, size);
    }
    return update;
}

bool x86_commit(struct x86 *x, struct x86_update *update, uint64_t value)
{
    if (update->operand.kind == X86_GPR) {
        x86_put_gpr(x, update->operand.reg, value, update->operand.size);
        return true;
    }
    if (!update->word) {
        x86_store(x, update->address, value, update->operand.size);
        return true;
    }

    uint64_t mask = mask_in_word(update);

    if (!__atomic_compare_exchange_n(update->word, &update->seen,
                                     field_set(update->seen, mask, value), false, __ATOMIC_SEQ_CST,
                                     __ATOMIC_SEQ_CST)) {
        update->value = field_get(update->seen, mask);
        return false;
    }
    x86_unmap(x);
    return true;
}
