/* The slow path of an action: injected faults, watchers, and the module's lock events. */
#include "sim/watcher.h"

#include "mktme/mktme.h"
#include "seam/hw.h"
#include "sim/fault.h"
#include "sim/hold.h"
#include "sim/platform.h"
#include "sim/tasks.h"

/* Runs a statement with `watcher` set to each one that has `function`. */
#define FOR_EACH_WATCHER(sim, function)                                                            \
    for (struct watcher * watcher, **slot = (sim)->watchers;                                       \
         slot < (sim)->watchers + WATCHER_SLOTS; slot++)                                           \
        if ((watcher = *slot) && watcher->function)

static bool has_watchers(const struct tdxsim *sim)
{
    return sim->watchers[WATCHER_RECORDER] || sim->watchers[WATCHER_CHECKER];
}

void watched_resume(struct tdxsim *sim)
{
    if (has_watchers(sim))
        pthread_mutex_lock(&sim->watch_mutex);
}

static void stop_watching(struct tdxsim *sim)
{
    if (has_watchers(sim))
        pthread_mutex_unlock(&sim->watch_mutex);
}

void watched_pause(struct tdxsim *sim, unsigned lp)
{
    const struct sim_lp *own = &sim->lps[lp];

    FOR_EACH_WATCHER (sim, paused)
        watcher->paused(watcher, own->action, own->in, own->lock_events);
    stop_watching(sim);
}

static void on_lock(void *context, struct lp *lp, int event, const struct hw_lock *lock)
{
    struct tdxsim *sim = context;
    struct sim_lp *own = &sim->lps[lp->index];

    own->lock_events++;
    if (own->contention && contention_act(own->contention, event, lock))
        return;
    if (own->hold)
        hold_at_lock(sim, lp->index, event, lock);
    else if (sim->tasks)
        tasks_at_lock(sim, lp->index, event, lock);
}

static void on_stale(void *context, struct lp *lp, uint64_t gpa, uint64_t hpa)
{
    FOR_EACH_WATCHER ((struct tdxsim *)context, stale)
        watcher->stale(watcher, lp->index, gpa, hpa);
}

static void on_store(void *context, uint64_t pa, const uint8_t line[LINE_BYTES], bool was_private)
{
    FOR_EACH_WATCHER ((struct tdxsim *)context, stored)
        watcher->stored(watcher, pa, line, was_private);
}

void sim_start_watching(struct tdxsim *sim, bool locks)
{
    /* Each is written only once, so that later callers need not be alone. */
    if (!sim->watched) {
        sim->watched = true;
        sim->machine->observer.context = sim;
    }
    if (locks && !sim->machine->observer.lock)
        sim->machine->observer.lock = on_lock;
}

void sim_watch(struct tdxsim *sim, enum watcher_slot slot, struct watcher *watcher)
{
    if (sim->watchers[slot]) {
        watched_sync_pins(sim);
        snapshots_forget_watcher(sim, slot);
        sim->watchers[slot]->destroy(sim->watchers[slot]);
    }
    sim->watchers[slot] = watcher;
    if (!watcher)
        return;
    sim_start_watching(sim, false);
    mktme_watch_pins(sim->machine->mktme, (struct mktme_pin_watcher){on_store, sim});
    if (watcher->stale)
        sim->machine->observer.stale_translation = on_stale;
}

enum tdxsim_result watched_sync_pins(struct tdxsim *sim)
{
    if (has_watchers(sim) && mktme_sync_pins(sim->machine->mktme) != MKTME_OK)
        return sim_out_of_memory(sim);
    return TDXSIM_OK;
}

static enum tdxsim_result perform_under(struct tdxsim *sim, struct action *action,
                                        const struct tdxsim_regs *in)
{
    const struct conditions *conditions = action->conditions;
    struct sim_lp *own = &sim->lps[action->lp];
    struct lp *lp = machine_lp(sim->machine, action->lp);
    struct contention contention = {.operand = conditions->busy_operand};

    own->action = action;
    own->in = in;
    own->lock_events = 0;
    own->contention = conditions->busy ? &contention : NULL;
    lp->conditions = (struct lp_conditions){
        .no_entropy = conditions->no_entropy,
        .interrupt_pending = conditions->pending,
        .pconfig_busy = conditions->key_busy,
        .random = conditions->random,
        .random_count = conditions->random_count,
    };

    enum tdxsim_result result = sim_perform_bare(sim, action);
    lp->conditions = (struct lp_conditions){0};
    own->contention = NULL;
    return result;
}

static enum tdxsim_result perform_in_view(struct tdxsim *sim, struct action *action)
{
    struct tdxsim_regs in = action->regs ? *action->regs : (struct tdxsim_regs){0};

    PASS(watched_sync_pins(sim));
    FOR_EACH_WATCHER (sim, before)
        PASS(watcher->before(watcher, action));

    enum tdxsim_result result =
        action->regs ? perform_under(sim, action, &in) : sim_perform_bare(sim, action);
    if (result < TDXSIM_OK && result != TDXSIM_E_MODULE)
        return result;
    FOR_EACH_WATCHER (sim, after)
        watcher->after(watcher, action, &in, result);
    return result;
}

enum tdxsim_result watched_perform(struct tdxsim *sim, struct action *action)
{
    const struct conditions *given = action->conditions;
    struct conditions conditions = given ? *given : (struct conditions){0};

    if (sim->faults && action_is_call(action))
        PASS(faults_strike(sim, action, &conditions));

    action->conditions = &conditions;
    watched_resume(sim);
    enum tdxsim_result result = perform_in_view(sim, action);
    stop_watching(sim);
    action->conditions = given;
    FOR_EACH_WATCHER (sim, settled)
        watcher->settled(watcher);
    return result;
}
