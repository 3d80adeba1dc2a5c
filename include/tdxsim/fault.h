/*
 * Injected faults. They act on the hardware model or on the module's real locks, never on a call's
 * result, so a call gets only what hardware could give it.
 */
#ifndef TDXSIM_FAULT_H
#define TDXSIM_FAULT_H

#include <tdxsim/base.h>

enum tdxsim_fault_kind {
    /* For the length of one call: */
    TDXSIM_FAULT_BUSY = 1,              /* Another LP holds a lock. Built-in core only. */
    TDXSIM_FAULT_NO_ENTROPY = 2,        /* RDRAND, RDSEED and PCONFIG's key generation fail. */
    TDXSIM_FAULT_PENDING_INTERRUPT = 3, /* An interrupt is pending. */
    TDXSIM_FAULT_KEY_PROGRAMMING = 4,   /* PCONFIG finds the key table busy. */
    /* From just before the call onward: */
    TDXSIM_FAULT_POISON = 5,    /* The line at `address` is poisoned. */
    TDXSIM_FAULT_NO_MODULE = 6, /* No module is loaded. */
    TDXSIM_FAULT_SHUTDOWN = 7,  /* SEAM is shut down. */
};

#define TDXSIM_FOREVER    UINT32_MAX
#define TDXSIM_MAX_FAULTS 64U

/* With only `kind` set, the fault strikes the next SEAMCALL or TDCALL, once. */
struct tdxsim_fault {
    uint32_t size; /* sizeof(struct tdxsim_fault) */
    uint32_t kind; /* enum tdxsim_fault_kind */
    /* Only calls of this leaf count, such as "TDH.MEM.PAGE.AUG". */
    const char *leaf;
    /* The first call, counting from 1, that it may strike. */
    uint32_t nth;
    /* How many calls it strikes. The default is one, or with a rate, TDXSIM_FOREVER. */
    uint32_t count;
    /* The chance, above 0 and up to 1, that it strikes a call; and the seed of those draws. */
    double rate;
    uint64_t seed;
    uint64_t address;
    /* The TDXSIM_OPERAND_ whose lock is busy. The default is the first lock that the call tries. */
    uint32_t operand;
    uint32_t reserved;
};

#define TDXSIM_FAULT(...) ((struct tdxsim_fault){.size = sizeof(struct tdxsim_fault), __VA_ARGS__})

/*
 * Faults belong to the test, so snapshots leave them alone. Add the first one while no other call
 * is under way. One that is spent frees its place among the TDXSIM_MAX_FAULTS.
 */
TDXSIM_API enum tdxsim_result tdxsim_inject(struct tdxsim *sim, const struct tdxsim_fault *fault);
TDXSIM_API void tdxsim_clear_faults(struct tdxsim *sim);

/* How many times a fault has struck since the platform was created. */
TDXSIM_API uint64_t tdxsim_faults_struck(struct tdxsim *sim);

#endif
