/* Branches, the stack, RFLAGS, and instructions that do nothing here. */
#include "cpu/x86/operand.h"

#define XABORT_OPCODE  0xF8C6
#define ABORT_EXPLICIT 1U

enum flag_change {
    CLEAR,
    SET,
    FLIP,
};

static void push_value(struct x86 *x, uint64_t value, unsigned size)
{
    x86_store(x, x->gpr[X86_RSP] - size, value, size);
    x->gpr[X86_RSP] -= size;
}

/* Slot `n` from the top of the stack. */
static uint64_t stacked(struct x86 *x, unsigned n, unsigned size)
{
    return x86_load(x, x->gpr[X86_RSP] + n * size, size);
}

static uint64_t canonical(struct x86 *x, uint64_t target)
{
    if (!x86_is_canonical(target))
        x86_fault(x, VECTOR_GP, 0);
    return target;
}

static void push(struct x86 *x, const struct x86_insn *insn)
{
    push_value(x, x86_get(x, insn, 0), insn->size);
}

static void pop(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t value = stacked(x, 0, insn->size);
    bool to_memory = insn->operands[0].kind == X86_MEMORY;

    /* An address that uses RSP sees it after the pop. */
    if (to_memory)
        x86_store(x, x86_address(x, insn) + (insn->base == X86_RSP ? insn->size : 0), value,
                  insn->size);
    x->gpr[X86_RSP] += insn->size;
    if (!to_memory)
        x86_put(x, insn, 0, value);
}

static void leave(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t outer = x86_load(x, x->gpr[X86_RBP], insn->size);

    x->gpr[X86_RSP] = x->gpr[X86_RBP] + insn->size;
    x86_put_register(x, X86_RBP, outer, insn->size);
}

static void jump(struct x86 *x, const struct x86_insn *insn)
{
    x->rip = canonical(x, x86_get(x, insn, 0));
}

static void jump_if(struct x86 *x, const struct x86_insn *insn)
{
    if (x86_holds(&x->flags, insn->variant))
        x->rip = insn->immediate;
}

static void jump_if_no_count(struct x86 *x, const struct x86_insn *insn)
{
    if (x86_truncate(x->gpr[X86_RCX], insn->address_size) == 0)
        x->rip = insn->immediate;
}

/* The variant is a further condition, or 0 for none. */
static void loop(struct x86 *x, const struct x86_insn *insn)
{
    x86_put_register(x, X86_RCX, x->gpr[X86_RCX] - 1, insn->address_size);
    if (x->gpr[X86_RCX] && (!insn->variant || x86_holds(&x->flags, insn->variant)))
        x->rip = insn->immediate;
}

/* DEPARTURE: CET is not enforced, so calls, returns and indirect branches go unchecked. */
static void call(struct x86 *x, const struct x86_insn *insn)
{
    x->rip = canonical(x, x86_get(x, insn, 0));
    push_value(x, insn->next_rip, 8);
}

static void near_return(struct x86 *x, const struct x86_insn *insn)
{
    x->rip = canonical(x, stacked(x, 0, 8));
    x->gpr[X86_RSP] += 8 + (uint16_t)insn->immediate;
}

/* How the module's #GP handler goes back. */
static void far_return(struct x86 *x, const struct x86_insn *insn)
{
    uint16_t selector = stacked(x, 1, insn->size);

    if (selector != X86_CODE_SELECTOR)
        x86_fault(x, VECTOR_GP, selector);
    x->rip = canonical(x, stacked(x, 0, insn->size));
    x->gpr[X86_RSP] += 2U * insn->size + (uint16_t)insn->immediate;
    x->cause.valid = false;
}

static void interrupt_return(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t rflags = stacked(x, 2, 8), rsp = stacked(x, 3, 8);

    far_return(x, insn);
    x86_set_rflags(x, rflags);
    x->gpr[X86_RSP] = rsp;
}

/* DEPARTURE: a transaction aborts at once, with the code of an XABORT that comes first in it. */
static void begin_transaction(struct x86 *x, const struct x86_insn *insn)
{
    uint32_t next = 0;

    x86_peek(x, insn->next_rip, &next, 3);
    x->gpr[X86_RAX] = (uint16_t)next == XABORT_OPCODE ? next >> 16 << 24 | ABORT_EXPLICIT : 0;
    x->rip = insn->immediate;
}

static void test_transaction(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x->flags = x86_flags_unpack(RFLAGS_ZF);
}

static void push_flags(struct x86 *x, const struct x86_insn *insn)
{
    push_value(x, x86_rflags(x), insn->size);
}

static void pop_flags(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t kept = x86_rflags(x) & ~x86_truncate(UINT64_MAX, insn->size);

    x86_set_rflags(x, kept | stacked(x, 0, insn->size));
    x->gpr[X86_RSP] += insn->size;
}

static void flags_to_ah(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x->gpr_bytes[X86_AH] = x86_rflags(x);
}

static void ah_to_flags(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x->flags = x86_flags_unpack(x->gpr_bytes[X86_AH] | (x->flags.overflow ? RFLAGS_OF : 0));
}

static void change_carry(struct x86 *x, const struct x86_insn *insn)
{
    x->flags.carry = insn->variant == FLIP ? !x->flags.carry : insn->variant == SET;
}

/* The variant is the number of the bit. */
static void clear_flag(struct x86 *x, const struct x86_insn *insn)
{
    x->control_flags &= ~BIT(insn->variant);
}

static void set_flag(struct x86 *x, const struct x86_insn *insn)
{
    x->control_flags |= BIT(insn->variant);
}

/* The variant is the vector. */
static void raise_exception(struct x86 *x, const struct x86_insn *insn)
{
    if (insn->variant == VECTOR_BP)
        x->insn = NULL; /* A trap, which reports the next instruction. */
    x86_fault(x, insn->variant, 0);
}

static void fence(struct x86 *x, const struct x86_insn *insn)
{
    (void)x;
    (void)insn;
    __asm__ volatile("mfence" ::: "memory");
}

static void nothing(struct x86 *x, const struct x86_insn *insn)
{
    (void)x;
    (void)insn;
}

#define JUMP_IF(name) X86_FORM(J##name, jump_if, X86_IF_##name, X86_BRANCHES)
#define FLAG_PAIR(clear, set, flag)                                                                \
    X86_FORM(clear, clear_flag, __builtin_ctzll(flag))                                             \
    X86_FORM(set, set_flag, __builtin_ctzll(flag))

const struct x86_form x86_far_return_form = {ZYDIS_MNEMONIC_INVALID, far_return, 0, X86_BRANCHES};

/* clang-format off */
const struct x86_form x86_flow_forms[] = {
    X86_FORM(PUSH, push)
    X86_FORM(POP, pop)
    X86_FORM(LEAVE, leave)
    X86_FORM(JMP, jump, 0, X86_BRANCHES)
    X86_EACH_CONDITION(JUMP_IF)
    X86_FORM(JRCXZ, jump_if_no_count, 0, X86_BRANCHES)
    X86_FORM(JECXZ, jump_if_no_count, 0, X86_BRANCHES)
    X86_FORM(LOOP, loop, 0, X86_BRANCHES)
    X86_FORM(LOOPE, loop, X86_IF_Z, X86_BRANCHES)
    X86_FORM(LOOPNE, loop, X86_IF_NZ, X86_BRANCHES)
    X86_FORM(CALL, call, 0, X86_BRANCHES)
    X86_FORM(RET, near_return, 0, X86_BRANCHES)
    X86_FORM(IRETQ, interrupt_return, 0, X86_BRANCHES)
    X86_FORM(XBEGIN, begin_transaction, 0, X86_BRANCHES)
    X86_FORM(XTEST, test_transaction)
    X86_FORM(XABORT, nothing)
    X86_FORM(XEND, raise_exception, VECTOR_GP, X86_BRANCHES)
    X86_FORM(UD0, raise_exception, VECTOR_UD, X86_BRANCHES)
    X86_FORM(UD1, raise_exception, VECTOR_UD, X86_BRANCHES)
    X86_FORM(UD2, raise_exception, VECTOR_UD, X86_BRANCHES)
    X86_FORM(INT3, raise_exception, VECTOR_BP, X86_BRANCHES)
    X86_FORM(PUSHF, push_flags)
    X86_FORM(PUSHFQ, push_flags)
    X86_FORM(POPF, pop_flags)
    X86_FORM(POPFQ, pop_flags)
    X86_FORM(LAHF, flags_to_ah)
    X86_FORM(SAHF, ah_to_flags)
    X86_FORM(CLC, change_carry, CLEAR)
    X86_FORM(STC, change_carry, SET)
    X86_FORM(CMC, change_carry, FLIP)
    FLAG_PAIR(CLD, STD, RFLAGS_DF)
    FLAG_PAIR(CLI, STI, RFLAGS_IF)
    FLAG_PAIR(CLAC, STAC, RFLAGS_AC)
    X86_FORM(MFENCE, fence)
    X86_FORM(LFENCE, nothing)
    X86_FORM(SFENCE, nothing)
    X86_FORM(SERIALIZE, nothing)
    X86_FORM(NOP, nothing)
    X86_FORM(PAUSE, nothing)
    X86_FORM(ENDBR64, nothing)
    X86_FORM(RDSSPQ, nothing)
    X86_FORM(PREFETCHNTA, nothing)
    X86_FORM(PREFETCHT0, nothing)
    X86_FORM(PREFETCHT1, nothing)
    X86_FORM(PREFETCHT2, nothing)
    X86_FORM(PREFETCHW, nothing)
    {0},
};
/* clang-format on */
