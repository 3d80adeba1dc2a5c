/* Snapshots: the machine's own, with what this layer knows of VCPUs and what the watchers keep. */
#include <stdlib.h>

#include "sim/platform.h"

struct running {
    unsigned lp;
    bool tracked;
    uint64_t vcpu;
};

struct tdxsim_snapshot {
    struct tdxsim_snapshot *next;
    struct seam_snapshot *seam;
    struct roster_copy *roster;
    void *watched[WATCHER_SLOTS];
    unsigned running_count;
    struct running running[];
};

static void discard_watched(struct tdxsim *sim, struct tdxsim_snapshot *snapshot,
                            enum watcher_slot slot)
{
    if (snapshot->watched[slot])
        sim->watchers[slot]->discard(sim->watchers[slot], snapshot->watched[slot]);
    snapshot->watched[slot] = NULL;
}

static void discard(struct tdxsim *sim, struct tdxsim_snapshot *snapshot)
{
    for (unsigned slot = 0; slot < WATCHER_SLOTS; slot++)
        discard_watched(sim, snapshot, slot);
    if (snapshot->seam)
        seam_snapshot_free(snapshot->seam);
    free(snapshot->roster);
    free(snapshot);
}

static enum tdxsim_result fill(struct tdxsim *sim, struct tdxsim_snapshot *snapshot)
{
    PASS(roster_save(sim, &snapshot->roster));
    snapshot->seam = seam_snapshot_take(sim->seam);
    if (!snapshot->seam)
        return sim_out_of_memory(sim);

    for (unsigned i = 0; i < sim->lp_count; i++) {
        if (sim_lp_in_guest(&sim->lps[i]))
            snapshot->running[snapshot->running_count++] =
                (struct running){i, sim->lps[i].tracked, sim->lps[i].vcpu};
    }
    for (unsigned slot = 0; slot < WATCHER_SLOTS; slot++) {
        struct watcher *watcher = sim->watchers[slot];

        if (!watcher || !watcher->save)
            continue;
        snapshot->watched[slot] = watcher->save(watcher);
        if (!snapshot->watched[slot])
            return sim_out_of_memory(sim);
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_snapshot_take(struct tdxsim *sim, struct tdxsim_snapshot **snapshot)
{
    unsigned running = 0;

    NEED(sim, sim && snapshot);
    *snapshot = NULL;
    PASS(sim_check_idle(sim, "take a snapshot"));
    PASS(watched_sync_pins(sim));

    for (unsigned i = 0; i < sim->lp_count; i++)
        running += sim_lp_in_guest(&sim->lps[i]);
    struct tdxsim_snapshot *taken = calloc(1, sizeof(*taken) + running * sizeof(struct running));
    if (!taken)
        return sim_out_of_memory(sim);

    enum tdxsim_result result = fill(sim, taken);
    if (result != TDXSIM_OK) {
        discard(sim, taken);
        return result;
    }
    taken->next = sim->snapshots;
    *snapshot = sim->snapshots = taken;
    return TDXSIM_OK;
}

/* The link to a snapshot, or NULL if it is not one of this platform's. It is not dereferenced. */
static struct tdxsim_snapshot **find(struct tdxsim *sim, const struct tdxsim_snapshot *snapshot)
{
    struct tdxsim_snapshot **link = &sim->snapshots;

    while (*link && *link != snapshot)
        link = &(*link)->next;
    return *link ? link : NULL;
}

enum tdxsim_result tdxsim_snapshot_restore(struct tdxsim *sim,
                                           const struct tdxsim_snapshot *snapshot)
{
    NEED(sim, sim && snapshot);
    if (!find(sim, snapshot))
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "the snapshot has been freed, or is another platform's");
    PASS(sim_check_idle(sim, "restore a snapshot"));

    PASS(roster_restore(sim, snapshot->roster));
    if (seam_snapshot_restore(sim->seam, snapshot->seam) != TDXSIM_OK)
        return sim_out_of_memory(sim);
    for (unsigned i = 0; i < sim->lp_count; i++)
        atomic_store_explicit(&sim->lps[i].vcpu, 0, memory_order_relaxed);
    for (const struct running *at = snapshot->running;
         at < snapshot->running + snapshot->running_count; at++) {
        sim->lps[at->lp].vcpu = at->vcpu;
        sim->lps[at->lp].tracked = at->tracked;
    }
    for (unsigned slot = 0; slot < WATCHER_SLOTS; slot++) {
        struct watcher *watcher = sim->watchers[slot];

        if (watcher && watcher->restore)
            PASS(watcher->restore(watcher, snapshot->watched[slot]));
    }
    return TDXSIM_OK;
}

void tdxsim_snapshot_free(struct tdxsim *sim, struct tdxsim_snapshot *snapshot)
{
    struct tdxsim_snapshot **link = sim ? find(sim, snapshot) : NULL;

    if (!link)
        return;
    *link = snapshot->next;
    discard(sim, snapshot);
}

void snapshots_forget_watcher(struct tdxsim *sim, enum watcher_slot slot)
{
    for (struct tdxsim_snapshot *snapshot = sim->snapshots; snapshot; snapshot = snapshot->next)
        discard_watched(sim, snapshot, slot);
}

void snapshots_include_host(struct tdxsim *sim, struct watcher *watcher)
{
    struct watcher *before = sim->watchers[WATCHER_HOST];

    if (before) {
        snapshots_forget_watcher(sim, WATCHER_HOST);
        before->destroy(before);
    }
    sim->watchers[WATCHER_HOST] = watcher;
}

void snapshots_free(struct tdxsim *sim)
{
    while (sim->snapshots)
        tdxsim_snapshot_free(sim, sim->snapshots);
}
