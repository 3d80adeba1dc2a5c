/* A host's run loop for a VCPU that has a guest function: hypercalls, and memory on demand. */
#ifndef TDXSIM_RUN_H
#define TDXSIM_RUN_H

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/ghci.h>
#include <tdxsim/vmm.h>

/* What a callback made of a request. */
enum tdxsim_action {
    TDXSIM_CONTINUE = 0,
    TDXSIM_STOP = 1,   /* It is served, and the loop returns. */
    TDXSIM_REFUSE = 2, /* The guest gets TDXSIM_GHCI_INVALID_OPERAND. */
};

/* A port, an MMIO address or an MSR that the guest reads or writes. */
struct tdxsim_access {
    unsigned vcpu;
    unsigned size;
    uint64_t address; /* For MMIO, without the shared bit. */
    uint64_t value;   /* What is written; or what is read, which the callback sets. */
    bool write;
};

/* Any callback may be NULL. */
struct tdxsim_run_ops {
    uint32_t size;      /* sizeof(struct tdxsim_run_ops) */
    uint32_t max_exits; /* The loop returns after this many. The default is no limit. */
    void *arg;
    /* Without it, reads give all ones and writes are dropped. */
    enum tdxsim_action (*port)(void *arg, struct tdxsim_access *access);
    /* With it, shared GPAs that have no memory are MMIO. Without it, they get memory on demand. */
    enum tdxsim_action (*mmio)(void *arg, struct tdxsim_access *access);
    /* Without it, every MSR is refused. */
    enum tdxsim_action (*msr)(void *arg, struct tdxsim_access *access);
    /* Without it, every leaf is zero. */
    enum tdxsim_action (*cpuid)(void *arg, uint32_t leaf, uint32_t subleaf,
                                struct tdxsim_cpuid *result);
    /* Without it, the loop returns unless an interrupt is posted that the guest can take. */
    enum tdxsim_action (*halt)(void *arg, unsigned vcpu, bool interrupts_blocked);
    /* Asked before each piece of a MapGPA, of 2 MiB at most; the guest retries for the next. */
    enum tdxsim_action (*convert)(void *arg, uint64_t gpa, uint64_t size, bool to_shared);
    /* The guest reports a fatal error, and the loop is about to return. */
    void (*fatal_error)(void *arg, uint32_t code, const char *message);
    /* Any other hypercall. R10 is 0 for a standard one, and goes back as the callback leaves it. */
    enum tdxsim_action (*hypercall)(void *arg, unsigned vcpu, struct tdxsim_regs *regs);
    /* An interrupt for the host took the LP out of the guest. */
    enum tdxsim_action (*interrupt)(void *arg, unsigned vcpu, uint8_t vector);
    /*
     * A GetQuote request is in flight in that shared buffer. The callback sees to it, now or later:
     * see tdxsim_td_answer_quote() in tdxsim/quote.h. Without it, the loop answers at once.
     */
    enum tdxsim_action (*quote)(void *arg, unsigned vcpu, uint64_t gpa, uint64_t size);
};

#define TDXSIM_RUN_OPS(...)                                                                        \
    ((struct tdxsim_run_ops){.size = sizeof(struct tdxsim_run_ops), __VA_ARGS__})

enum tdxsim_stop_reason {
    TDXSIM_STOP_FINISHED = 0,    /* The guest function returned. */
    TDXSIM_STOP_HALTED = 1,      /* The guest waits for an interrupt. */
    TDXSIM_STOP_REQUESTED = 2,   /* A callback returned TDXSIM_STOP. */
    TDXSIM_STOP_MAX_EXITS = 3,   /* The limit in the ops was reached. */
    TDXSIM_STOP_GUEST_ERROR = 4, /* The guest reported a fatal error. */
    TDXSIM_STOP_NO_PROGRESS = 5, /* The guest keeps faulting on memory that it has not accepted. */
    TDXSIM_STOP_STATUS = 6,      /* TDH.VP.ENTER gave a status that a host cannot go on from. */
    TDXSIM_STOP_MIGRATING = 7,   /* The TD is paused for migration, or a page has yet to arrive. */
};

struct tdxsim_stop {
    uint32_t size;           /* sizeof(struct tdxsim_stop), set by the caller */
    uint32_t reason;         /* enum tdxsim_stop_reason */
    uint64_t exits;          /* In this call. */
    struct tdxsim_regs regs; /* As the last TDH.VP.ENTER returned them. */
};

#define TDXSIM_STOP_INIT ((struct tdxsim_stop){.size = sizeof(struct tdxsim_stop)})

/*
 * Runs a VCPU on `lp`, moving it there if need be, until something stops it. The next call goes on
 * from there. `ops` and `stop` may be NULL.
 */
TDXSIM_API enum tdxsim_result tdxsim_td_run(struct tdxsim_td *td, unsigned vcpu, unsigned lp,
                                            const struct tdxsim_run_ops *ops,
                                            struct tdxsim_stop *stop);

#endif
