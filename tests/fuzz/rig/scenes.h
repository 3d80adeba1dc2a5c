/* The states that inputs start from. */
#ifndef FUZZ_RIG_SCENES_H
#define FUZZ_RIG_SCENES_H

#include "fuzz/rig/build.h"

#define EVERY_EXTENSION                                                                            \
    (TDXSIM_EXT_SEALING | TDXSIM_EXT_TD_SIGNING | TDXSIM_EXT_PAGE_RELEASE | TDXSIM_EXT_PRIVATE_MMIO)

enum td_type {
    TD_PLAIN,
    TD_RICH, /* Every feature that a production TD can have, and five levels. */
    TD_PARTITIONED,
    TD_DEBUG,    /* Partitioned too. */
    TD_COUNTED,  /* ICSSD */
    TD_EXTENDED, /* Needs EVERY_EXTENSION. */
    TD_MIGRATABLE,
    TD_MIGRATABLE_PARTITIONED,
    TD_SERVICE,
    TD_TYPES,
};

extern const struct td_plan td_plans[TD_TYPES];

/* A variant is a td_type, and any of these and of those that boot() heeds. */
#define WITH_SPLIT_PAGE 0x200U /* GPA_LARGE is in 4 KiB pages. */
#define WITH_NEIGHBOUR  0x400U /* A second TD. */
#define IN_L2           0x800U /* VCPU 0 is in its first L2 VM. */
#define VARIANT_TYPE    0x0ffU

/* The module is loaded; or with variant 1, waits for TDH.SYS.CONFIG. */
void scene_cold(struct rig *rig, unsigned variant);

/* A TD waits for TDH.MNG.INIT. */
void scene_created(struct rig *rig, unsigned variant);

/* A TD waits for TDH.MR.FINALIZE, and its last VCPU for TDH.VP.INIT. */
void scene_building(struct rig *rig, unsigned variant);

/* VCPU 0 of a TD is in its guest. */
void scene_running(struct rig *rig, unsigned variant);

#endif
