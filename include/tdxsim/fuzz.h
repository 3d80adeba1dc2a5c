/*
 * Fuzzing a hypervisor: one input of a fuzzer drives hostile guests, injected faults and the
 * schedule. docs/fuzzing.md has a whole target.
 *
 * Any bytes are a valid input, and the same bytes always do the same. A later release may read them
 * differently, so keep a finding as a trace.
 */
#ifndef TDXSIM_FUZZ_H
#define TDXSIM_FUZZ_H

#include <tdxsim/fault.h>
#include <tdxsim/race.h>

#define TDXSIM_FUZZ_MAX_GUESTS 32U
#define TDXSIM_FUZZ_MAX_BYTES  65536U /* The rest of a longer input is ignored. */

/* The bit of an enum tdxsim_fault_kind. */
#define TDXSIM_FUZZ_FAULT(kind) (1U << (kind))

/* The faults that pass, and that a correct host gets over by trying again. */
#define TDXSIM_FUZZ_TRANSIENT_FAULTS                                                               \
    (TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_BUSY) | TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_NO_ENTROPY) |           \
     TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_PENDING_INTERRUPT) |                                           \
     TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_KEY_PROGRAMMING))

/* Zero is the default of every member. */
struct tdxsim_fuzz_config {
    uint32_t size;   /* sizeof(struct tdxsim_fuzz_config) */
    uint32_t faults; /* TDXSIM_FUZZ_FAULT() of each kind that may be injected. */
    /* The memory in which TDXSIM_FAULT_POISON may strike. */
    struct tdxsim_range poison;
    /*
     * What the host treats specially: guest memory and MMIO without the shared bit, ports, MSRs.
     * Guests favour addresses in these ranges and at their edges. The default is the first 4 MiB.
     */
    const struct tdxsim_range *ranges;
    size_t range_count;
};

#define TDXSIM_FUZZ_CONFIG(...)                                                                    \
    ((struct tdxsim_fuzz_config){.size = sizeof(struct tdxsim_fuzz_config), __VA_ARGS__})

/* One input, on one platform. */
struct tdxsim_fuzz;

/*
 * Copies the input and the configuration, which may be NULL, and injects the input's faults. No
 * other call may be under way.
 */
TDXSIM_API enum tdxsim_result tdxsim_fuzz_begin(struct tdxsim *sim, const void *data, size_t size,
                                                const struct tdxsim_fuzz_config *config,
                                                struct tdxsim_fuzz **fuzz);

/*
 * Attaches a hostile guest function to L1 of a VCPU. It makes hypercalls and TDCALLs with odd
 * operands, touches private and shared memory, halts and crashes; and returns when its share of the
 * input is used up, as tdxsim_guest_finished() tells. Attach them all before any is entered.
 */
TDXSIM_API enum tdxsim_result tdxsim_fuzz_guest(struct tdxsim_fuzz *fuzz, uint64_t tdvpr);

/* As tdxsim_scheduler_run(), under the input's schedule. */
TDXSIM_API enum tdxsim_result tdxsim_fuzz_run(struct tdxsim_fuzz *fuzz,
                                              const struct tdxsim_task *tasks, unsigned count);

/*
 * A number below `limit`, or any number if that is 0, for a choice of the caller's own. It is 0
 * once that share of the input is used up.
 */
TDXSIM_API uint64_t tdxsim_fuzz_choose(struct tdxsim_fuzz *fuzz, uint64_t limit);

/*
 * Detaches the guests, clears all of the platform's faults and frees `fuzz`, which may be NULL. No
 * other call may be under way. A snapshot taken since tdxsim_fuzz_guest() is no longer of use.
 */
TDXSIM_API void tdxsim_fuzz_end(struct tdxsim_fuzz *fuzz);

#endif
