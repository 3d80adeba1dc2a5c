/* Snapshots of a machine. Those in which an LP has not changed share one copy of it. */
#include <stdlib.h>

#include "cpu/setup.h"
#include "cpu/xstate.h"

struct lp_saved {
    unsigned references;
    struct lp_state state;
    uint8_t rest[]; /* The TLB if it holds anything, and then `xstate` if it does. */
};

struct machine_snapshot {
    struct machine *machine;
    struct mktme_snapshot *memory;
    uint64_t serial;
    uint64_t tsc_base;
    uint64_t cycle_floor;
    struct lp_saved *lps[];
};

void machine_mark_changed(struct lp *lp)
{
    atomic_store_explicit(&lp->changed, true, memory_order_relaxed);
    atomic_fetch_or_explicit(&lp->machine->changed_lps[lp->index / 64], BIT(lp->index % 64),
                             memory_order_relaxed);
}

static size_t tlb_bytes(const struct lp *lp)
{
    for (size_t i = 0; i < COUNT_OF(lp->state.tlb_valid); i++) {
        if (lp->state.tlb_valid[i])
            return sizeof(lp->tlb);
    }
    return 0;
}

static size_t xstate_bytes(const struct lp *lp)
{
    return lp->state.xinuse & ~XSTATE_IN_LP_STATE ? sizeof(lp->xstate) : 0;
}

static struct lp_saved *share(struct lp_saved *saved)
{
    if (saved)
        saved->references++;
    return saved;
}

void lp_saved_release(struct lp_saved *saved)
{
    if (saved && --saved->references == 0)
        free(saved);
}

/* Records that the LP now equals `saved`. */
static void settle(struct lp *lp, struct lp_saved *saved)
{
    _Atomic uint64_t *word = &lp->machine->changed_lps[lp->index / 64];
    struct lp_saved *old = lp->saved;

    lp->saved = share(saved);
    lp_saved_release(old);
    atomic_store_explicit(&lp->changed, false, memory_order_relaxed);
    atomic_fetch_and_explicit(word, ~BIT(lp->index % 64), memory_order_relaxed);
}

static bool save_lp(struct lp *lp)
{
    size_t tlb = tlb_bytes(lp);
    struct lp_saved *saved = malloc(sizeof(*saved) + tlb + xstate_bytes(lp));

    if (!saved)
        return false;
    saved->references = 0;
    memcpy(&saved->state, &lp->state, sizeof(lp->state));
    memcpy(saved->rest, lp->tlb, tlb);
    memcpy(saved->rest + tlb, lp->xstate, xstate_bytes(lp));
    settle(lp, saved);
    return true;
}

static void restore_lp(struct lp *lp, struct lp_saved *saved)
{
    if (saved) {
        memcpy(&lp->state, &saved->state, sizeof(lp->state));
        memcpy(lp->tlb, saved->rest, tlb_bytes(lp));
        memcpy(lp->xstate, saved->rest + tlb_bytes(lp), xstate_bytes(lp));
    } else {
        lp_reset(lp);
    }
    lp->progress = (struct lp_progress){0};
    lp->note.format = NULL;
    settle(lp, saved);
}

struct machine_snapshot *machine_snapshot_take(struct machine *machine)
{
    struct machine_snapshot *snapshot =
        calloc(1, sizeof(*snapshot) + machine->lp_count * sizeof(struct lp_saved *));

    if (!snapshot)
        return NULL;
    snapshot->machine = machine;
    snapshot->serial = ++machine->snapshots_taken;
    machine->base_snapshot = snapshot->serial;
    for (unsigned i = 0; i < machine->lp_count; i++) {
        struct lp *lp = &machine->lps[i];

        if (lp->changed && !save_lp(lp)) {
            machine_snapshot_free(snapshot);
            return NULL;
        }
        snapshot->lps[i] = share(lp->saved);
    }
    snapshot->tsc_base = machine->tsc_base;
    snapshot->cycle_floor = machine->cycle_floor;
    snapshot->memory = mktme_snapshot_take(machine->mktme);
    if (!snapshot->memory) {
        machine_snapshot_free(snapshot);
        return NULL;
    }
    return snapshot;
}

enum tdxsim_result machine_snapshot_restore(struct machine *machine,
                                            const struct machine_snapshot *snapshot)
{
    if (snapshot->machine != machine)
        return TDXSIM_E_ARGUMENT;
    for (unsigned first = 0; first < machine->lp_count; first += 64) {
        for (uint64_t left = machine->changed_lps[first / 64]; left; left &= left - 1) {
            unsigned i = first + __builtin_ctzll(left);

            restore_lp(&machine->lps[i], snapshot->lps[i]);
        }
    }
    /* Going back to one snapshot again and again, as a fuzzer does, skips this pass. */
    for (unsigned i = 0; machine->base_snapshot != snapshot->serial && i < machine->lp_count; i++) {
        if (machine->lps[i].saved != snapshot->lps[i])
            restore_lp(&machine->lps[i], snapshot->lps[i]);
    }
    machine->base_snapshot = snapshot->serial;
    atomic_store_explicit(&machine->tsc_base, snapshot->tsc_base, memory_order_relaxed);
    atomic_store_explicit(&machine->cycle_floor, snapshot->cycle_floor, memory_order_relaxed);
    mktme_snapshot_restore(machine->mktme, snapshot->memory);
    return TDXSIM_OK;
}

void machine_snapshot_free(struct machine_snapshot *snapshot)
{
    if (!snapshot)
        return;
    for (unsigned i = 0; i < snapshot->machine->lp_count; i++)
        lp_saved_release(snapshot->lps[i]);
    if (snapshot->memory)
        mktme_snapshot_free(snapshot->machine->mktme, snapshot->memory);
    free(snapshot);
}
