/*
 * An action is one thing done to the platform: an instruction, a DMA request, a probe. Every call
 * of the API that changes or reads the simulated machine is one, and goes through sim_perform().
 * That is the one place where faults, the scheduler, the recorder and the checker come in.
 */
#ifndef SIM_ACTION_H
#define SIM_ACTION_H

#include <tdxsim/step.h>

struct lp;

enum action_op {
    ACTION_SEAMCALL,
    ACTION_STEP,
    ACTION_READ,
    ACTION_WRITE,
    ACTION_FILL,
    ACTION_WRITE_UNCACHED,
    ACTION_MOVDIR64B,
    ACTION_CLEAR,
    ACTION_LOCK_OR,
    ACTION_CLFLUSH,
    ACTION_WBINVD,
    ACTION_PCONFIG,
    ACTION_CPUID,
    ACTION_RDMSR,
    ACTION_WRMSR,
    ACTION_GET_REGISTER,
    ACTION_SET_REGISTER,
    ACTION_GET_XMM,
    ACTION_SET_XMM,
    ACTION_VMXON,
    ACTION_VMXOFF,
    ACTION_VMPTRLD,
    ACTION_VMPTRST,
    ACTION_VMCLEAR,
    ACTION_VMREAD,
    ACTION_VMWRITE,
    ACTION_INVEPT,
    ACTION_TAKE_EVENT,
    ACTION_GET_GUEST_FIELD,
    ACTION_SET_GUEST_FIELD,
    ACTION_DROP_TLB,
    ACTION_SEND_IPI,
    ACTION_ADVANCE_TSC,
    ACTION_SET_PACE,
    ACTION_DMA_READ,
    ACTION_DMA_WRITE,
    ACTION_PROBE,
    ACTION_TAMPER,
    ACTION_POISON,
    ACTION_EVICT,
    ACTION_UNLOAD,
    ACTION_SHUT_DOWN,
    ACTION_OPS,
};

#define ACTION_ARGS 3

/* What the hardware is like for the length of one SEAMCALL or step. */
struct conditions {
    bool no_entropy;
    bool pending;
    bool key_busy;
    bool busy;             /* Another LP holds a lock: */
    uint32_t busy_operand; /* this operand's, or if 0 the first that the call tries. */
    const uint64_t *random;
    size_t random_count;
};

struct action {
    enum action_op op;
    unsigned lp;               /* TDXSIM_ANY_LP becomes the LP that was picked. */
    uint64_t arg[ACTION_ARGS]; /* As the type's `keys` name them. */
    uint64_t value;            /* The number that it gives. */
    size_t size;               /* Of `from` or `into`. */
    const void *from;
    void *into;

    /* For ACTION_SEAMCALL and ACTION_STEP. */
    struct tdxsim_regs *regs;
    const struct tdxsim_insn *insn;
    const struct conditions *conditions; /* May be NULL. */
};

enum action_trait {
    TRAIT_NO_LP = 1 << 0, /* It needs no LP's turn. */
    TRAIT_VALUE = 1 << 1,
    TRAIT_FROM = 1 << 2,
    TRAIT_INTO = 1 << 3,
};

struct action_type {
    const char *name; /* The `op` of a trace. */
    enum tdxsim_result (*perform)(struct tdxsim *sim, struct lp *lp, struct action *action);
    unsigned traits;
    const char *keys[ACTION_ARGS];
    size_t size; /* Of the data, where only one size will do. */
};

extern const struct action_type action_types[ACTION_OPS];

/* Waits for the action's LP and performs it. A result below zero has its message. */
enum tdxsim_result sim_perform(struct tdxsim *sim, struct action *action);

/* The three parts of that, for whoever keeps an LP over several actions. */
enum tdxsim_result sim_take_lp(struct tdxsim *sim, unsigned *lp);
enum tdxsim_result sim_perform_in_turn(struct tdxsim *sim, struct action *action);
void sim_end_turn(struct tdxsim *sim, unsigned lp);

/* Without faults, the scheduler or watchers. For watched_perform(). */
enum tdxsim_result sim_perform_bare(struct tdxsim *sim, struct action *action);

/* Refuses the number of an LP that the platform lacks. */
enum tdxsim_result sim_check_lp(struct tdxsim *sim, uint64_t lp);

/* Whether the action is a SEAMCALL or a TDCALL. */
static inline bool action_is_call(const struct action *action)
{
    return action->op == ACTION_SEAMCALL ||
           (action->op == ACTION_STEP && action->insn->op == TDXSIM_OP_TDCALL);
}

#endif
