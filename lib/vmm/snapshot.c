#include "vmm/snapshot.h"

#include <stdlib.h>
#include <string.h>

#include "sim/watcher.h"
#include "vmm/td.h"

struct keeper {
    struct watcher watcher;
    struct tdxsim_vmm *vmm;
};

struct saved_td {
    struct tdxsim_td *handle; /* Held, so that it outlasts tdxsim_td_destroy(). */
    struct tdxsim_td records;
};

struct saved_host {
    bool usable; /* A migration has a peer and a stream, which no restore could take back. */
    struct tdxsim_tdsysinfo module;
    bool handed_off;
    struct extents pool, lent, keyids;
    size_t td_count;
    struct saved_td tds[];
};

static struct tdxsim_vmm *host_of(struct watcher *watcher)
{
    return ((struct keeper *)watcher)->vmm;
}

/* Each copy_ function returns false if memory is short, and leaves `to` fit to be freed. */
static bool copy_extents(struct extents *to, const struct extents *from)
{
    if (to->room < from->count) {
        struct tdxsim_range *ranges = realloc(to->ranges, from->count * sizeof(*ranges));

        if (!ranges)
            return false;
        *to = (struct extents){.ranges = ranges, .room = from->count};
    }
    to->count = from->count;
    if (from->count)
        memcpy(to->ranges, from->ranges, from->count * sizeof(*to->ranges));
    return true;
}

static bool copy_table(struct slot *to, const struct slot *from)
{
    if (!slot_make_table(to, from->hpa))
        return false;
    for (unsigned i = 0; i < MIRROR_SLOTS; i++) {
        to->child[i].hpa = from->child[i].hpa;
        if (from->child[i].child && !copy_table(&to->child[i], &from->child[i]))
            return false;
    }
    return true;
}

static bool copy_mirror(struct mirror *to, const struct mirror *from)
{
    mirror_clear(to);
    to->levels = from->levels;
    return !from->root.child || copy_table(&to->root, &from->root);
}

/* The large part of a TD's records, which changes only along with its stamp. */
static bool copy_memory(struct tdxsim_td *to, const struct tdxsim_td *from)
{
    if (to->stamp == from->stamp)
        return true;

    bool copied = copy_mirror(&to->private_ept, &from->private_ept) &&
                  copy_mirror(&to->shared_ept, &from->shared_ept) &&
                  copy_extents(&to->given, &from->given) && copy_extents(&to->kept, &from->kept);
    to->stamp = copied ? from->stamp : ++from->vmm->last_stamp;
    return copied;
}

static bool copy_vcpus(struct tdxsim_td *to, const struct tdxsim_td *from)
{
    /* A run loop whose callback restores a snapshot keeps a pointer to its VCPU. */
    if (to->vcpu_count < from->vcpu_count) {
        struct vmm_vcpu *vcpus = realloc(to->vcpus, from->vcpu_count * sizeof(*vcpus));

        if (!vcpus)
            return false;
        to->vcpus = vcpus;
    }
    to->vcpu_count = from->vcpu_count;
    for (unsigned i = 0; i < from->vcpu_count; i++)
        to->vcpus[i] = from->vcpus[i];
    return true;
}

/* All but the TD's place in its host, and what says who is using it at the moment. */
static bool copy_td(struct tdxsim_td *to, const struct tdxsim_td *from)
{
    to->vmm = from->vmm;
    to->tdr = from->tdr;
    to->keyid = from->keyid;
    to->l2_vms = from->l2_vms;
    to->shared_bit = from->shared_bit;
    to->paused = from->paused;
    to->is_migtd = from->is_migtd;
    to->streams = from->streams;
    to->raw_pages = from->raw_pages;
    to->stage = from->stage;
    to->staging = from->staging;
    return copy_vcpus(to, from) && copy_memory(to, from);
}

static void discard(struct watcher *watcher, void *state)
{
    struct saved_host *saved = state;

    (void)watcher;
    for (struct saved_td *td = saved->tds; td < saved->tds + saved->td_count; td++) {
        vmm_td_empty(&td->records);
        if (--td->handle->holders == 0 && td->handle->destroyed)
            vmm_td_free(td->handle);
    }
    extents_clear(&saved->pool);
    extents_clear(&saved->lent);
    extents_clear(&saved->keyids);
    free(saved);
}

/* The handles that restores have emptied lie at the end of the host's list, and are not visited. */
static bool exists(const struct tdxsim_td *td)
{
    return td && !td->emptied;
}

static void *save(struct watcher *watcher)
{
    struct tdxsim_vmm *vmm = host_of(watcher);
    size_t count = 0;

    for (struct tdxsim_td *td = vmm->tds; exists(td); td = td->next)
        count++;

    struct saved_host *saved = calloc(1, sizeof(*saved) + count * sizeof(*saved->tds));
    if (!saved || vmm->migrations)
        return saved;
    saved->module = vmm->module;
    saved->handed_off = vmm->handed_off;
    saved->usable = copy_extents(&saved->pool, &vmm->pool) &&
                    copy_extents(&saved->lent, &vmm->lent) &&
                    copy_extents(&saved->keyids, &vmm->keyids);
    for (struct tdxsim_td *td = vmm->tds; saved->usable && exists(td); td = td->next) {
        struct saved_td *copy = &saved->tds[saved->td_count++];

        copy->handle = td;
        td->holders++;
        saved->usable = copy_td(&copy->records, td);
    }
    if (saved->usable)
        return saved;
    discard(watcher, saved);
    return NULL;
}

/* Puts the snapshot's TDs at the head of the host's list, and empties the other handles. */
static void relist(struct tdxsim_vmm *vmm, const struct saved_host *saved)
{
    size_t to_find = 0;

    for (size_t i = 0; i < saved->td_count; i++) {
        saved->tds[i].handle->wanted = true;
        to_find += !saved->tds[i].handle->destroyed;
    }
    for (struct tdxsim_td **link = &vmm->tds; to_find || exists(*link);) {
        struct tdxsim_td *td = *link;

        if (td->wanted) {
            *link = td->next;
            to_find--;
            continue;
        }
        vmm_td_empty(td);
        link = &td->next;
    }
    for (size_t i = saved->td_count; i-- > 0;) {
        struct tdxsim_td *td = saved->tds[i].handle;

        td->wanted = td->emptied = td->destroyed = false;
        td->next = vmm->tds;
        vmm->tds = td;
    }
}

static enum tdxsim_result restore(struct watcher *watcher, const void *state)
{
    struct tdxsim_vmm *vmm = host_of(watcher);
    const struct saved_host *saved = state;

    if (!saved || !saved->usable || vmm->migrations)
        return TDXSIM_OK;
    vmm->module = saved->module;
    vmm->handed_off = saved->handed_off;
    relist(vmm, saved);

    bool copied = copy_extents(&vmm->pool, &saved->pool) &&
                  copy_extents(&vmm->lent, &saved->lent) &&
                  copy_extents(&vmm->keyids, &saved->keyids);
    for (size_t i = 0; copied && i < saved->td_count; i++)
        copied = copy_td(saved->tds[i].handle, &saved->tds[i].records);
    return copied ? TDXSIM_OK : sim_out_of_memory(vmm->sim);
}

static void destroy(struct watcher *watcher)
{
    host_of(watcher)->in_snapshots = false;
    free(watcher);
}

enum tdxsim_result vmm_join_snapshots(struct tdxsim_vmm *vmm)
{
    struct keeper *keeper = malloc(sizeof(*keeper));

    if (!keeper)
        return sim_out_of_memory(vmm->sim);
    *keeper = (struct keeper){
        {.save = save, .restore = restore, .discard = discard, .destroy = destroy}, vmm};
    snapshots_include_host(vmm->sim, &keeper->watcher);
    vmm->in_snapshots = true;
    return TDXSIM_OK;
}

void vmm_leave_snapshots(struct tdxsim_vmm *vmm)
{
    if (vmm->in_snapshots)
        snapshots_include_host(vmm->sim, NULL);
}
