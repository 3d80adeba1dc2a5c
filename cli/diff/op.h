/* An op is one thing done to a platform, and an outcome is all that can be seen of it. */
#ifndef CLI_DIFF_OP_H
#define CLI_DIFF_OP_H

#include <tdxsim/catalog.h>
#include <tdxsim/step.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define OP_MAX_DATA     TDXSIM_PAGE_SIZE
#define REGISTER_RSP    4

enum op_kind {
    OP_SEAMCALL,
    OP_STEP, /* `insn`, whose buffer is `data` or the outcome's. */
    OP_READ,
    OP_WRITE,
    OP_RDMSR,
    OP_WRMSR,
    OP_GET_REGISTER,
    OP_SET_REGISTER,
    OP_GET_XMM,
    OP_SET_XMM,
    OP_GET_FIELD,
    OP_SET_FIELD,
    OP_SEND_IPI, /* Of the kind `address`, with the vector `value`. */
    OP_TAKE_INTERRUPT,
    OP_ADVANCE_TSC,
    OP_DROP_TLB,
    OP_POISON,
    OP_STAGE_PACKAGE, /* Writes SEAMLDR.INSTALL's input at `address`, for the core that runs. */
};

struct op {
    enum op_kind kind;
    unsigned lp;
    uint32_t fault; /* An enum tdxsim_fault_kind that strikes the call, or 0. */
    uint32_t size;  /* Of `data`, or of a load. */
    const void *data;
    uint64_t address; /* Or the number of an MSR, register or VMCS field. */
    uint64_t value;
    struct tdxsim_regs regs;
    struct tdxsim_insn insn;
};

struct outcome {
    enum tdxsim_result result;
    bool in_guest;
    struct tdxsim_guest_state guest;
    struct tdxsim_regs regs;
    uint64_t value;
    uint32_t size;
    uint8_t data[OP_MAX_DATA];
};

/* How two outcomes differ. Differences of one `kind` are likely to have one cause. */
struct difference {
    char kind[192];
    char detail[192];
};

void op_perform(struct tdxsim *sim, const struct op *op, struct outcome *outcome);

/* Whether it is a SEAMCALL or a guest's instruction: those are what `--steps` counts. */
static inline bool op_is_step(const struct op *op)
{
    return op->kind == OP_SEAMCALL || op->kind == OP_STEP;
}

/* The leaf that it calls, or NULL. */
const struct tdxsim_leaf_info *op_leaf(const struct op *op);

bool outcomes_differ(const struct op *op, const struct outcome *ours, const struct outcome *theirs,
                     struct difference *difference);

#endif
