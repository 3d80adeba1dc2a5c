/* One whole migration, between two TDs of the same platform, a bundle at a time. */
#ifndef FUZZ_RIG_MIGRATION_H
#define FUZZ_RIG_MIGRATION_H

#include "fuzz/rig/bundle.h"
#include "fuzz/rig/scenes.h"

enum migration_step {
    STEP_IMMUTABLE,
    STEP_FIRST_PAGES,
    STEP_EPOCH,
    STEP_DIRTY_PAGES, /* One comes again, and one is cancelled. */
    STEP_TD_STATE,
    STEP_VCPU_STATE,
    STEP_START_TOKEN,
    STEP_LATE_PAGES,
    MIGRATION_STEPS,
};

/* In a variant: the steps that are done. */
#define AT_STEP(step) ((step) << 12)
#define VARIANT_STEP  0xf000U

struct migration {
    const struct td_plan *plan;
    uint64_t service, source, target; /* TDRs */
    uint64_t source_vcpu;
    uint64_t target_vcpu; /* 0 until the VCPU's state is about to be imported. */
    uint64_t key[4];
};

/* Boots, and builds a source and a target whose migration TD has given them each other's keys. */
void migration_prepare(struct rig *rig, unsigned variant, struct migration *migration);

void migration_export(struct rig *rig, const struct migration *migration, enum migration_step step,
                      struct bundle *bundle);

/* Gives the target what it needs before the import of `step`, as far as it will take it. */
void migration_make_room(struct rig *rig, struct migration *migration, enum migration_step step);

/* The TDR or TDVPR that the bundle goes to. */
uint64_t migration_recipient(const struct migration *migration, const struct bundle *bundle);

/* Both TDs have done the steps before the variant's, and its bundle waits in the buffers. */
void scene_migrating(struct rig *rig, unsigned variant);

#endif
