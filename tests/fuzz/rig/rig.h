/* A platform under a fuzzer, with what its host knows of it. */
#ifndef FUZZ_RIG_RIG_H
#define FUZZ_RIG_RIG_H

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/tdxsim.h>

#include "fuzz/rig/layout.h"
#include "fuzz/target.h"
#include "sim/action.h"

#define LIST_ROOM 8U
#define NO_LP     UINT32_MAX

#define WITH_VERSION(leaf, version) ((leaf) | (uint64_t)(version) << 16)

struct list {
    unsigned count;
    uint64_t items[LIST_ROOM];
};

struct binding {
    uint64_t handle;
    uint64_t uuid[4];
};

/* What the host has learnt from its calls. It is put back with the snapshot. */
struct book {
    struct list tdrs;
    struct list tdvprs;
    struct list mmio; /* Each address and level that TDH.MMIO.MAP was given. */
    struct binding bindings[2];
    unsigned binding_count;
    unsigned pages_used;  /* Of the arena's first block. */
    unsigned blocks_used; /* After that one. */
    unsigned state_pages; /* In the last bundle. */
    unsigned gpa_count;   /* In the last list. */
    unsigned l2_vms;      /* Of the TD that was planned last, like `shared_bit`. */
    uint64_t last_freed;
    uint64_t shared_bit;
    bool has_giant;

    /* What the input did that an invariant does not survive, on hardware either. */
    bool damaged;   /* It overwrote or poisoned private memory. */
    bool forged;    /* A guest took an event that its state may not have allowed. */
    bool stillborn; /* The import of a TD's immutable state failed. */
    bool disclosed; /* A guest or its migration TD gave secrets away. */
    bool reloaded;  /* The TDMRs are not ours. */
    bool relocated; /* It called TDH.MEM.PAGE.RELOCATE. */
    bool imported;  /* It called TDH.IMPORT.MEM. */
};

/* A SEAMCALL, or with `insn` a guest's instruction. */
struct deed {
    unsigned lp;
    const struct tdxsim_insn *insn;
    struct tdxsim_regs regs;
    struct conditions conditions;
    unsigned hold; /* The lock at which to stop while other LPs go on, from 1. */
};

struct rig {
    struct tdxsim *sim;
    struct book book;
    bool contended;      /* Locks can be made busy, and calls held. */
    bool lenient;        /* For now, even a call that must succeed may fail. */
    unsigned calls_left; /* Before the input is cut short. */

    struct deed held; /* Its `lp` is NO_LP if there is none. */
    struct tdxsim_insn held_insn;
};

void rig_create(struct rig *rig, uint32_t extensions, bool contended);

/* Updates `deed->regs`, keeps the book, and checks what the host gets to see. */
enum tdxsim_result rig_do(struct rig *rig, struct deed *deed);

/* Lets a held call finish, if there is one. */
void rig_resume(struct rig *rig);

bool rig_in_guest(const struct rig *rig, unsigned lp);
bool rig_is_shut_down(const struct rig *rig);

/* Brings an LP back to its host, as an interrupt would. */
void rig_kick(struct rig *rig, unsigned lp);

/* Has the host on an LP take whatever is pending. */
void rig_drain(struct rig *rig, unsigned lp);

/* Enters a VCPU, unless the LP is in a guest already. Returns whether it now is. */
bool rig_enter(struct rig *rig, unsigned lp, uint64_t tdvpr);

/* The LP that a VCPU runs on unless a move names another. */
unsigned rig_home(const struct rig *rig, uint64_t tdvpr);

/* A call that may fail, and calls that must not. Each gives the registers afterwards. */
struct tdxsim_regs rig_try(struct rig *rig, unsigned lp, struct tdxsim_regs regs);
struct tdxsim_regs rig_must(struct rig *rig, unsigned lp, struct tdxsim_regs regs);
struct tdxsim_regs rig_guest_must(struct rig *rig, unsigned lp, struct tdxsim_regs regs);

#define TRY_CALL(rig, lp, ...)   rig_try(rig, lp, (struct tdxsim_regs){__VA_ARGS__})
#define MUST_CALL(rig, lp, ...)  rig_must(rig, lp, (struct tdxsim_regs){__VA_ARGS__})
#define GUEST_CALL(rig, lp, ...) rig_guest_must(rig, lp, (struct tdxsim_regs){__VA_ARGS__})

/* Host memory, by DMA, which needs no LP. What has been poisoned reads as zero. */
void rig_read(struct rig *rig, uint64_t hpa, void *data, size_t size);
void rig_write(struct rig *rig, uint64_t hpa, const void *data, size_t size);
uint64_t rig_load(struct rig *rig, uint64_t hpa);
void rig_store(struct rig *rig, uint64_t hpa, uint64_t value);

/* Pages that nothing has used yet, for as long as there are any. */
uint64_t rig_new_page(struct rig *rig);
uint64_t rig_new_block(struct rig *rig);

/* Whether a TD can be given the page. */
bool rig_is_usable(const struct rig *rig, uint64_t pa);

/* Notes that the module may store to `address` under a shared KeyID. Returns it. */
uint64_t rig_expose(struct rig *rig, uint64_t address);

/* False if the list is full. */
bool list_add(struct list *list, uint64_t item);

#endif
