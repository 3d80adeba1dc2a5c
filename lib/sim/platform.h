/* The platform handle. */
#ifndef SIM_PLATFORM_H
#define SIM_PLATFORM_H

#include <stdalign.h>

#include <tdxsim/tdxsim.h>

#include "seam/seam.h"
#include "sim/error.h"
#include "sim/profile.h"
#include "sim/roster.h"
#include "sim/turn.h"
#include "sim/watcher.h"

/* Set in `sim_lp.vcpu`, since a TDVPR may lie at address 0. */
#define VCPU_RUNNING BIT(0)

/* The API's own record of an LP. Its turn guards the members that are not atomic. */
struct sim_lp {
    alignas(64) struct turn turn;
    /* The TDVPR and VCPU_RUNNING, from TDH.VP.ENTER to the TD exit; then the TDVPR alone. */
    _Atomic uint64_t vcpu;
    _Atomic bool tracked; /* Its TD has had a TDH.MEM.TRACK since that entry. */
    bool in_function;     /* A guest function has the turn. */
    struct roster_hint hint;

    /* The watched action that is under way. */
    const struct action *action;
    const struct tdxsim_regs *in;
    unsigned lock_events;
    struct contention *contention;
    struct hold *hold;
};

struct tdxsim {
    struct seam *seam;
    struct machine *machine;
    struct sim_lp *lps;
    unsigned lp_count;
    bool watched;

    struct tdxsim_config
        config; /* Its flags and numbers. Of its strings, `module` alone is kept. */
    struct profile profile;
    struct image_core *image_core;

    struct caller *_Atomic callers;
    struct roster roster;
    struct tdxsim_snapshot *snapshots;

    pthread_mutex_t watch_mutex; /* Held through each action while there is a watcher. */
    struct watcher *watchers[WATCHER_SLOTS];
    struct faults *faults;
    struct tasks *tasks; /* While the scheduler runs. */
};

static inline bool sim_lp_in_guest(const struct sim_lp *lp)
{
    return atomic_load_explicit(&lp->vcpu, memory_order_relaxed) & VCPU_RUNNING;
}

/* Takes the profile over, whatever the result. */
enum tdxsim_result sim_create(const struct tdxsim_config *config, struct profile *profile,
                              struct tdxsim **sim, struct tdxsim_error *error);

/* The image that `config` or the environment asks for, or NULL. */
const char *sim_module_path(const struct tdxsim_config *config);

/* Refuses `what` if any LP is in the middle of a call. */
enum tdxsim_result sim_check_idle(struct tdxsim *sim, const char *what);

/* Discards a watcher's part of every snapshot, and frees every snapshot. */
void snapshots_forget_watcher(struct tdxsim *sim, enum watcher_slot slot);
void snapshots_free(struct tdxsim *sim);

#endif
