/* Where MSRs are kept. One that the model knows has a slot, the same in every LP. */
#ifndef CPU_MSR_H
#define CPU_MSR_H

#include "cpu/machine.h"

#define MSR_PMCS           8
#define MSR_FIXED_COUNTERS 8
#define MSR_MC_BANKS       4
#define MSR_COUNTER_MASK   BITS(47, 0)

/* An MSR with none of these just keeps what is written, reserved bits aside. */
enum msr_kind {
    MSR_READ_ONLY = 1 << 0,
    MSR_WRITE_ONLY = 1 << 1,
    MSR_CANONICAL = 1 << 2,
    MSR_SWITCHED = 1 << 3, /* A VMCS field holds it, outside SEAM root operation. */
    MSR_ACTIVE = 1 << 4,   /* A write does more than store, or checks more than reserved bits. */
    MSR_NO_SLOT = 1 << 5,  /* Slot 0: computed, held in extended state, or unknown. */
    MSR_OPTIONAL = 1 << 6, /* A fixed counter, which exists only if CPUID enumerates it. */
};

/* Keys number the MSRs 0 to 0x1FFF, and then 0xC0000000 to 0xC00001FF. */
#define MSR_KEYS 0x2200U
#define MSR_KEY(msr)                                                                               \
    ((msr) < MSR_BITMAP_RANGE ? (msr) : (msr)-MSR_BITMAP_HIGH_BASE + MSR_BITMAP_RANGE)

struct msr_place {
    bool known;
    uint8_t offset; /* From the MSR's number to its slot, modulo 256. */
};

extern const struct msr_place msr_places[MSR_KEYS];
extern const uint8_t msr_kinds[LP_MSR_SLOTS];

/* 0 for an MSR that has no slot. */
static inline unsigned msr_slot_index(uint32_t msr)
{
    if (msr >= MSR_BITMAP_RANGE && msr - MSR_BITMAP_HIGH_BASE >= MSR_KEYS - MSR_BITMAP_RANGE)
        return 0;
    return msr_places[MSR_KEY(msr)].known ? (uint8_t)(msr + msr_places[MSR_KEY(msr)].offset) : 0;
}

/* These two take an MSR that has a slot. */
static inline uint64_t *msr_slot(struct lp *lp, uint32_t msr)
{
    return &lp->state.msrs[msr_slot_index(msr)];
}

static inline uint64_t msr_value(const struct lp *lp, uint32_t msr)
{
    return lp->state.msrs[msr_slot_index(msr)];
}

/* Whether, in SEAM root operation, RDMSR only loads the slot, and WRMSR of `value` only stores. */
static inline bool msr_reads_plainly(unsigned slot)
{
    return !(msr_kinds[slot] & (MSR_WRITE_ONLY | MSR_NO_SLOT | MSR_OPTIONAL));
}

static inline bool msr_writes_plainly(const struct machine *machine, unsigned slot, uint64_t value)
{
    unsigned kind = msr_kinds[slot];

    if (value == 0)
        return !(kind & (MSR_READ_ONLY | MSR_ACTIVE | MSR_NO_SLOT | MSR_OPTIONAL));
    return !(kind & ~MSR_WRITE_ONLY) && !(value & machine->msr_reserved[slot]);
}

/* Whether WRMSR would take the value, as far as its bits alone decide; VM entry asks too. */
bool msr_accepts(const struct machine *machine, uint32_t msr, uint64_t value);

#endif
