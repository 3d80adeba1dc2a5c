/* The operands of a decoded instruction. */
#ifndef CPU_X86_OPERAND_H
#define CPU_X86_OPERAND_H

#include "cpu/x86/decode.h"
#include "cpu/x86/paging.h"

#define X86_AH 1 /* Its offset in `gpr_bytes`. */

/* `offset` is into `gpr_bytes`. */
X86_INLINE uint64_t x86_get_gpr(const struct x86 *x, unsigned offset, unsigned size)
{
    uint64_t value;

    if (size == 1)
        return x->gpr_bytes[offset];
    memcpy(&value, &x->gpr_bytes[offset], sizeof(value));
    return x86_truncate(value, size);
}

/* A write of four bytes clears the upper four. */
X86_INLINE void x86_put_gpr(struct x86 *x, unsigned offset, uint64_t value, unsigned size)
{
    value = x86_truncate(value, size);
    if (size == 1)
        x->gpr_bytes[offset] = value;
    else if (size == 2)
        memcpy(&x->gpr_bytes[offset], &value, 2);
    else
        memcpy(&x->gpr_bytes[offset], &value, 8);
}

/* For the registers that an instruction implies. */
X86_INLINE void x86_put_register(struct x86 *x, enum x86_register reg, uint64_t value,
                                 unsigned size)
{
    x86_put_gpr(x, reg * 8, value, size);
}

static inline uint64_t x86_address(const struct x86 *x, const struct x86_insn *insn)
{
    uint64_t offset = x->gpr[insn->base] + x->gpr[insn->index] * insn->scale + insn->displacement;

    return x->gpr[insn->segment] + (insn->address_size == 8 ? offset : (uint32_t)offset);
}

/* Integer operand `n`, zero-extended. An immediate has the extension that its encoding gives. */
uint64_t x86_get(struct x86 *x, const struct x86_insn *insn, unsigned n);
void x86_put(struct x86 *x, const struct x86_insn *insn, unsigned n, uint64_t value);

/*
 * A read-modify-write of operand 0, atomic if it is locked:
 *
 *     struct x86_update update = x86_begin_update(x, insn, address, insn->lock);
 *     while (!x86_commit(x, &update, f(update.value)))
 *         continue;
 */
struct x86_update {
    uint64_t value;
    struct x86_operand operand;
    uint64_t address;
    uint64_t *word; /* If locked, the aligned word that holds the operand. */
    uint64_t seen;  /* What that word held. */
};

struct x86_update x86_begin_update(struct x86 *x, const struct x86_insn *insn, uint64_t address,
                                   bool locked);

/* False if another LP came between. `update->value` is then fresh. */
bool x86_commit(struct x86 *x, struct x86_update *update, uint64_t value);

/* x86_map() for a locked instruction, of which the machine's observer hears first. */
void *x86_map_locked(struct x86 *x, uint64_t address, unsigned size);

#endif
