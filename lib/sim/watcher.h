/* Watchers see every action of a platform. While there is none, actions take a path without them.
 */
#ifndef SIM_WATCHER_H
#define SIM_WATCHER_H

#include "mem/bits.h"
#include "sim/action.h"

/* In the order in which they are called. */
enum watcher_slot {
    WATCHER_RECORDER,
    WATCHER_CHECKER,
    WATCHER_HOST, /* The helpers of lib/vmm, which take part in snapshots and see no action. */
    WATCHER_SLOTS,
};

/*
 * Any function but `destroy` may be NULL. Calls are made one at a time, and nothing else changes
 * the platform between `before` and `after` unless `paused` comes between them.
 */
struct watcher {
    /* A result other than TDXSIM_OK refuses the action. */
    enum tdxsim_result (*before)(struct watcher *watcher, const struct action *action);
    /* `in` holds the registers from before a SEAMCALL or step. Not called for a refused action. */
    void (*after)(struct watcher *watcher, const struct action *action,
                  const struct tdxsim_regs *in, enum tdxsim_result result);
    /* Follows each action, once others may run again; so it alone may be called twice at once. */
    void (*settled)(struct watcher *watcher);
    /* A call stops in the module, at its nth lock event, and others may run until it goes on. */
    void (*paused)(struct watcher *watcher, const struct action *action,
                   const struct tdxsim_regs *in, unsigned nth);
    /* The host stored to this line through a pinned pointer. Must not call the platform. */
    void (*stored)(struct watcher *watcher, uint64_t pa, const uint8_t line[LINE_BYTES],
                   bool was_private);
    /* The guest used a cached translation that its EPT no longer gives. */
    void (*stale)(struct watcher *watcher, unsigned lp, uint64_t gpa, uint64_t hpa);

    /* The watcher's part of a snapshot. `save` gives NULL if memory is short. `saved` is NULL for a
     * snapshot older than the watcher. */
    void *(*save)(struct watcher *watcher);
    enum tdxsim_result (*restore)(struct watcher *watcher, const void *saved);
    void (*discard)(struct watcher *watcher, void *saved);

    void (*destroy)(struct watcher *watcher);
};

/* Puts a watcher, or NULL, in a slot, and destroys the one that was there. No call may be under
 * way. */
void sim_watch(struct tdxsim *sim, enum watcher_slot slot, struct watcher *watcher);

/* The same for WATCHER_HOST, which leaves actions on their fast path. */
void snapshots_include_host(struct tdxsim *sim, struct watcher *watcher);

/* Performs an action with everything that may be attached to the platform. */
enum tdxsim_result watched_perform(struct tdxsim *sim, struct action *action);

/* From now on, actions go through watched_perform(), and if `locks` the module's locks are heard.
 */
void sim_start_watching(struct tdxsim *sim, bool locks);

/* Brackets a stop inside the module, during which other LPs may act. */
void watched_pause(struct tdxsim *sim, unsigned lp);
void watched_resume(struct tdxsim *sim);

/* Shows the watchers what has been stored through pinned pointers. Call it under `watch_mutex`. */
enum tdxsim_result watched_sync_pins(struct tdxsim *sim);

#endif
