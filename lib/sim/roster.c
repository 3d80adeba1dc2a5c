#include "sim/roster.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "sim/guest.h"
#include "sim/platform.h"
#include "sim/prose.h"

#define PAGE_MASK BITS(51, PAGE_SHIFT)

struct roster_copy {
    uint64_t version;
    size_t count;
    struct vcpu_facts vcpus[];
};

/* The index of the first VCPU at or above `tdvpr`. */
static size_t position(const struct roster *roster, uint64_t tdvpr)
{
    size_t low = 0;

    for (size_t high = roster->count; low < high;) {
        size_t middle = low + (high - low) / 2;

        if (roster->vcpus[middle]->facts.tdvpr < tdvpr)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct roster_vcpu *roster_find(const struct roster *roster, uint64_t tdvpr)
{
    size_t at = position(roster, tdvpr);

    return at < roster->count && roster->vcpus[at]->facts.tdvpr == tdvpr ? roster->vcpus[at] : NULL;
}

struct roster_vcpu *roster_find_running(struct roster *roster, uint64_t tdvpr,
                                        struct roster_hint *hint)
{
    if (hint->tdvpr != tdvpr || hint->version != roster->version) {
        pthread_mutex_lock(&roster->mutex);
        *hint = (struct roster_hint){tdvpr, roster->version, roster_find(roster, tdvpr)};
        pthread_mutex_unlock(&roster->mutex);
    }
    return hint->vcpu;
}

static void free_vcpu(struct roster_vcpu *vcpu)
{
    for (unsigned vm = 0; vm < MAX_VMS; vm++)
        guest_free(vcpu->guests[vm]);
    free(vcpu);
}

static void strike_off(struct roster *roster, uint64_t tdvpr)
{
    size_t at = position(roster, tdvpr);
    struct roster_vcpu *vcpu = roster_find(roster, tdvpr);

    /* The thread that ran it may still be on its way out of the function; then it is left for the
     * page's next use, or for the end. */
    if (!vcpu || vcpu->in_use)
        return;
    free_vcpu(vcpu);
    roster->count--;
    memmove(roster->vcpus + at, roster->vcpus + at + 1,
            (roster->count - at) * sizeof(*roster->vcpus));
    roster->version++;
}

static bool enrol(struct roster *roster, const struct vcpu_facts *facts)
{
    if (roster->count == roster->room) {
        size_t room = roster->room * 2 + 8;
        struct roster_vcpu **vcpus = realloc(roster->vcpus, room * sizeof(*vcpus));

        if (!vcpus)
            return false;
        roster->vcpus = vcpus;
        roster->room = room;
    }

    struct roster_vcpu *vcpu = calloc(1, sizeof(*vcpu));
    size_t at = position(roster, facts->tdvpr);
    if (!vcpu)
        return false;
    vcpu->facts = *facts;
    memmove(roster->vcpus + at + 1, roster->vcpus + at,
            (roster->count - at) * sizeof(*roster->vcpus));
    roster->vcpus[at] = vcpu;
    roster->count++;
    roster->version++;
    return true;
}

/* The module numbers a TD's VCPUs in the order in which they get their state. */
static void number(struct roster *roster, uint64_t tdvpr)
{
    struct roster_vcpu *vcpu = roster_find(roster, tdvpr);
    int index = 0;

    if (!vcpu)
        return;
    for (size_t i = 0; i < roster->count; i++)
        index +=
            roster->vcpus[i]->facts.tdr == vcpu->facts.tdr && roster->vcpus[i]->facts.index >= 0;
    vcpu->facts.index = index;
    roster->version++;
}

/* The VCPU of `tdr` that runs on an LP, or NULL. Needs the mutex. */
static const struct vcpu_facts *running_on(struct tdxsim *sim, unsigned lp, uint64_t tdr)
{
    uint64_t running = atomic_load_explicit(&sim->lps[lp].vcpu, memory_order_relaxed);
    const struct roster_vcpu *vcpu =
        running & VCPU_RUNNING ? roster_find(&sim->roster, running & PAGE_MASK) : NULL;

    return vcpu && vcpu->facts.tdr == tdr ? &vcpu->facts : NULL;
}

APART static void follow(struct tdxsim *sim, uint64_t leaf, uint64_t rcx, uint64_t rdx)
{
    struct roster *roster = &sim->roster;

    pthread_mutex_lock(&roster->mutex);
    if (leaf == TDXSIM_TDH_VP_CREATE || leaf == TDXSIM_TDH_PHYMEM_PAGE_RECLAIM)
        strike_off(roster, rcx);
    /* Short of memory the VCPU stays unknown, and tdxsim_guest_attach() says so. */
    if (leaf == TDXSIM_TDH_VP_CREATE)
        enrol(roster, &(struct vcpu_facts){.tdvpr = rcx, .tdr = rdx, .index = -1});
    if (leaf == TDXSIM_TDH_VP_INIT || leaf == TDXSIM_TDH_IMPORT_STATE_VP)
        number(roster, rcx);
    for (unsigned lp = 0; leaf == TDXSIM_TDH_MEM_TRACK && lp < sim->lp_count; lp++) {
        if (running_on(sim, lp, rcx))
            sim->lps[lp].tracked = true;
    }
    pthread_mutex_unlock(&roster->mutex);
}

void roster_follow(struct tdxsim *sim, struct roster_call call)
{
    static const bool matters[] = {
        [TDXSIM_TDH_VP_CREATE] = true,           [TDXSIM_TDH_VP_INIT] = true,
        [TDXSIM_TDH_IMPORT_STATE_VP] = true,     [TDXSIM_TDH_MEM_TRACK] = true,
        [TDXSIM_TDH_PHYMEM_PAGE_RECLAIM] = true,
    };

    if (call.leaf < COUNT_OF(matters) && unlikely(matters[call.leaf]))
        follow(sim, call.leaf, call.rcx, call.rdx);
}

APART void roster_explain(struct tdxsim *sim, struct roster_call call, uint64_t status, char *text,
                          size_t size)
{
    status = TDXSIM_STATUS_CODE(status);
    if (status != TDXSIM_TDX_TLB_TRACKING_NOT_DONE && status != TDXSIM_TDX_PREVIOUS_TLB_EPOCH_BUSY)
        return;

    bool tdr_in_rcx = call.leaf == TDXSIM_TDH_MEM_TRACK || call.leaf == TDXSIM_TDH_EXPORT_TRACK;
    uint64_t tdr = (tdr_in_rcx ? call.rcx : call.rdx) & PAGE_MASK;
    struct prose prose = prose_start(text, size);
    unsigned found = 0;

    pthread_mutex_lock(&sim->roster.mutex);
    for (unsigned lp = 0; lp < sim->lp_count; lp++) {
        const struct vcpu_facts *vcpu = running_on(sim, lp, tdr);

        if (vcpu && sim->lps[lp].tracked)
            prose_add(&prose, "%sVCPU %d on LP %u", found++ ? ", " : "", vcpu->index, lp);
    }
    pthread_mutex_unlock(&sim->roster.mutex);
    if (found)
        prose_add(&prose, " %s not exited since TDH.MEM.TRACK", found == 1 ? "has" : "have");
}

enum tdxsim_result roster_save(struct tdxsim *sim, struct roster_copy **copy)
{
    struct roster *roster = &sim->roster;

    *copy = malloc(sizeof(**copy) + roster->count * sizeof(struct vcpu_facts));
    if (!*copy)
        return sim_out_of_memory(sim);
    (*copy)->version = roster->version;
    (*copy)->count = roster->count;

    for (size_t i = 0; i < roster->count; i++) {
        const struct roster_vcpu *vcpu = roster->vcpus[i];

        (*copy)->vcpus[i] = vcpu->facts;
        for (unsigned vm = 0; vm < MAX_VMS; vm++) {
            if (vcpu->guests[vm] && !vcpu->facts.finished[vm])
                return sim_fail(
                    sim, TDXSIM_E_STATE,
                    "cannot take a snapshot: the guest function of the VCPU at 0x%" PRIx64
                    " is suspended part-way, and its C stack cannot be saved",
                    vcpu->facts.tdvpr);
        }
    }
    return TDXSIM_OK;
}

static void empty(struct roster *roster)
{
    while (roster->count)
        free_vcpu(roster->vcpus[--roster->count]);
    roster->version++;
}

enum tdxsim_result roster_restore(struct tdxsim *sim, const struct roster_copy *copy)
{
    struct roster *roster = &sim->roster;

    if (roster->version == copy->version ||
        (roster->version == roster->restored_version && copy->version == roster->restored_from))
        return TDXSIM_OK;

    empty(roster);
    for (size_t i = 0; i < copy->count; i++) {
        if (!enrol(roster, &copy->vcpus[i]))
            return sim_out_of_memory(sim);
    }
    roster->restored_version = roster->version;
    roster->restored_from = copy->version;
    return TDXSIM_OK;
}

void roster_clear(struct roster *roster)
{
    empty(roster);
    free(roster->vcpus);
}
