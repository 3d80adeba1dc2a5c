/* Platforms at each stage of a TD's life, each with calls that get deep into the module there. */
#ifndef STRESS_SCENE_H
#define STRESS_SCENE_H

#include "mig/rig.h"

#define SCENE_MAX_ACTS 48U
#define LEAF_VERSION_1 (UINT64_C(1) << 16)

/* A SEAMCALL or a TDCALL. */
struct act {
    const char *name;
    struct tdxsim_regs regs;
    const struct raw_td *guest; /* LP n runs its VCPU n. NULL for the host. */
};

struct scene {
    const char *name;
    struct host *host;
    struct tdxsim_snapshot *start;
    struct act acts[SCENE_MAX_ACTS];
    unsigned count;
};

/* What came of an act. */
struct outcome {
    enum tdxsim_result result;
    struct tdxsim_regs regs;
};

typedef void scene_visitor(const struct scene *scene, void *arg);

/* Takes the rig, which is empty, through every scene in turn. */
void scenes_visit(struct rig *rig, bool dynamic_pamt, scene_visitor *visit, void *arg);

void scene_rewind(const struct scene *scene);

/* An act takes three steps: its guest is entered if it has one, it runs, and the LP is vacated. */
struct outcome act_enter(struct tdxsim *sim, const struct act *act, unsigned lp);
struct outcome act_run(struct tdxsim *sim, const struct act *act, unsigned lp);
void act_leave(struct tdxsim *sim, unsigned lp);

/* All three. */
struct outcome act_play(struct tdxsim *sim, const struct act *act, unsigned lp);

/* ---- For the files that make scenes ---- */

struct tour {
    struct rig *rig;
    struct scene scene;
    scene_visitor *visit;
    void *arg;
};

struct act *tour_add(struct tour *tour, const char *name, const struct raw_td *guest,
                     struct tdxsim_regs regs);

#define HOST(tour, leaf, ...) tour_add(tour, #leaf, NULL, *REGS(.rax = TDXSIM_##leaf, __VA_ARGS__))
#define GUEST(tour, td, leaf, ...)                                                                 \
    tour_add(tour, #leaf, td, *REGS(.rax = TDXSIM_##leaf, __VA_ARGS__))

/* Shows the visitor the acts that were added since the last scene, and leaves `host` as it was. */
void tour_show(struct tour *tour, const char *name, struct host *host);

void tour_td(struct tour *tour);
void tour_migration(struct tour *tour);

#endif
