/* A machine: its LPs, what they have in common, and its memory. */
#ifndef CPU_MACHINE_H
#define CPU_MACHINE_H

#include "cpu/lp.h"
#include "cpu/profile.h"

#define MACHINE_XSTATE_COMPONENTS 20

struct machine_options {
    uint64_t seed;
    bool eager;       /* Encrypt every write at once. */
    bool dirty_lines; /* Model the cache's dirty lines for each KeyID. */
};

/*
 * How time passes. A step stands for a stretch of guest code that ends in the given instruction.
 * The defaults are long enough that the module never suspects single-stepping; a trace wants zeros.
 */
struct machine_pace {
    uint64_t cycles;       /* Added to the TSC by each step. */
    uint64_t instructions; /* Retired in each step, as IA32_FIXED_CTR0 counts them. */
};

#define MACHINE_DEFAULT_PACE ((struct machine_pace){.cycles = 10000, .instructions = 1000})

struct hw_lock;

/* Each hook may be NULL, and runs on the LP's thread. Set them while no LP runs. */
struct machine_observer {
    void *context;
    /* hw_lock_hint(); `event` is an enum hw_lock_event. */
    void (*lock)(void *context, struct lp *lp, int event, const struct hw_lock *lock);
    /* A guest used a cached translation to `hpa` that its EPT no longer gives. */
    void (*stale_translation)(void *context, struct lp *lp, uint64_t gpa, uint64_t hpa);
    /* RDRAND or RDSEED returned `value`. */
    void (*random)(void *context, struct lp *lp, uint64_t value);
    /* An interrupt, NMI, SMI, INIT or machine check was sent to `lp`. Runs on the sender's thread.
     */
    void (*signal)(void *context, struct lp *lp);
};

struct xstate_component {
    uint16_t size;
    uint16_t offset; /* in `lp->xstate` */
    bool aligned;    /* to 64 bytes, in the compacted format */
};

/* Constant once created, but for `pace`, `observer`, `fixed_cpuid` and what is atomic. */
struct machine {
    struct mktme *mktme;
    struct seam *seam; /* The layer above keeps its own here. */
    struct machine_pace pace;
    struct machine_observer observer;
    bool dirty_lines; /* As in the options. */
    bool fixed_cpuid; /* As traces assume: CPUID does not follow XCR0 and the MSRs. */

    struct lp *lps;
    unsigned lp_count;
    unsigned package_count;
    uint64_t seed;
    struct cpu_profile profile; /* A deep copy. */

    unsigned address_bits; /* MAXPHYADDR, KeyID included. */
    unsigned linear_bits;
    unsigned keyid_shift;
    uint32_t first_private_keyid;
    uint32_t keyid_count;       /* Shared and private, with KeyID 0. */
    uint64_t address_mask;      /* The bits of an HPA below the KeyID. */
    struct tdxsim_range seamrr; /* Its size is 0 if it is not enabled. */

    uint64_t xcr0_supported;
    uint64_t xss_supported;
    struct xstate_component components[MACHINE_XSTATE_COMPONENTS];

    uint64_t msr_reserved[LP_MSR_SLOTS];
    uint64_t msr_reset[LP_MSR_SLOTS];

    _Atomic uint64_t tsc_base;    /* What the caller has added to the TSC. */
    _Atomic uint64_t cycle_floor; /* No LP's `cycles` counts as less. */

    _Atomic uint64_t changed_lps[CPU_MAX_LPS / 64];
    uint64_t snapshots_taken;
    uint64_t base_snapshot; /* The serial number of the last one taken or restored. */
};

/* Most callers want seam_create(), which does this and more. */
enum tdxsim_result machine_create(const struct cpu_profile *profile,
                                  const struct machine_options *options, struct machine **machine,
                                  struct tdxsim_error *error);
void machine_destroy(struct machine *machine);

void machine_mark_changed(struct lp *lp);

/*
 * The LP at `index`, which is below `lp_count`. Ask again after each snapshot or restore: this is
 * how the machine learns which LPs the next one must copy.
 */
static inline struct lp *machine_lp(struct machine *machine, unsigned index)
{
    struct lp *lp = &machine->lps[index];

    if (unlikely(!atomic_load_explicit(&lp->changed, memory_order_relaxed)))
        machine_mark_changed(lp);
    return lp;
}

/* ---- Time. Any thread may call these. ---- */

/* The latest TSC of any LP. */
uint64_t machine_tsc(const struct machine *machine);
void machine_advance_tsc(struct machine *machine, uint64_t cycles);

/* ---- Devices. Any thread may call these. ---- */

/* TDXSIM_ABORTED for a private KeyID, the SEAM range or a poisoned line. */
enum tdxsim_result machine_dma_read(struct machine *machine, uint64_t hpa, void *into, size_t size);
enum tdxsim_result machine_dma_write(struct machine *machine, uint64_t hpa, const void *from,
                                     size_t size);

/* ---- Snapshots of LPs, keys and memory, while no LP runs. See also seam_snapshot_take(). ---- */

struct machine_snapshot;

/* NULL if memory is short. */
struct machine_snapshot *machine_snapshot_take(struct machine *machine);
enum tdxsim_result machine_snapshot_restore(struct machine *machine,
                                            const struct machine_snapshot *snapshot);
void machine_snapshot_free(struct machine_snapshot *snapshot);

/* Fills in `error`, which may be NULL, and yields `code`. */
__attribute__((format(printf, 3, 4))) enum tdxsim_result
machine_error(struct tdxsim_error *error, enum tdxsim_result code, const char *format, ...);

#endif
