#include "diff/gen/migrate.h"

#include <stdlib.h>

#include "diff/gen/bundle.h"
#include "diff/gen/fields.h"
#include "diff/gen/guest.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"
#include "diff/gen/platform.h"
#include "diff/gen/servtd.h"
#include "diff/gen/td.h"
#include "diff/gen/vcpu.h"

#define MAX_EXPORTED 64U

struct migration {
    struct td *source, *destination, *servtd;
    uint64_t key[4], return_key[4];
    bool failed; /* The destination has refused a bundle. */
    bool has_previous;
    unsigned exported_count;
    uint64_t exported[MAX_EXPORTED]; /* GPAs */
    struct bundle bundle, previous, altered;
};

static uint64_t any_stream(struct world *w, const struct migration *m)
{
    unsigned streams =
        m->source->streams < m->destination->streams ? m->source->streams : m->destination->streams;

    return streams > 1 ? below(w->dice, streams - 1) : 0;
}

static void wild_migration_call(struct world *w, struct td *td)
{
    const struct tdxsim_leaf_info *leaf =
        tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_EXPORT_ABORT + below(w->dice, 24));

    if (leaf)
        wild_seamcall(w, td, leaf);
    else
        any_wild_seamcall(w, td);
}

static void exercise(struct world *w, const struct migration *m, struct td *td, unsigned count)
{
    for (; count > 0 && is_live(w); count--) {
        uint64_t choice = below(w->dice, 10);

        if (choice < 3)
            host_memory(w, td);
        else if (choice < 5)
            run_guest(w, any_vcpu(w, td), 3);
        else if (choice < 6)
            host_metadata(w, td);
        else if (choice < 7 && m->servtd->vcpu_count)
            serve_some_td(w, any_vcpu(w, m->servtd));
        else
            wild_migration_call(w, td);
    }
}

/* Lists some of the pages that were exported, or some that may be. */
static void list_pages(struct world *w, struct migration *m, unsigned percent_exported)
{
    uint64_t entries[MAX_LISTED_PAGES];
    unsigned count = 1 + below(w->dice, MAX_LISTED_PAGES);

    for (unsigned i = 0; i < count; i++) {
        uint64_t gpa = chance(w->dice, 40) ? GPA_WORK + PAGE * below(w->dice, 8) : any_gpa(w, 0);

        if (m->exported_count && chance(w->dice, percent_exported))
            gpa = m->exported[below(w->dice, m->exported_count)];
        entries[i] = TDXSIM_GPA_ENTRY(
            gpa, chance(w->dice, 80) ? TDXSIM_GPA_OP_MIGRATE
                                     : ONE_OF(w->dice, TDXSIM_GPA_OP_CANCEL, below(w->dice, 4)));
        entries[i] ^= maybe(w->dice, w->now.noise / 8, any_bit(w->dice, 64));
    }
    bundle_list(w, &m->bundle, entries, count);
}

/* Lists the exported pages from the `first` on. */
static void list_exported(struct world *w, struct migration *m, unsigned first)
{
    uint64_t entries[MAX_LISTED_PAGES];
    unsigned count = 0;

    for (; count < MAX_LISTED_PAGES && first + count < m->exported_count; count++)
        entries[count] = TDXSIM_GPA_ENTRY(m->exported[first + count], TDXSIM_GPA_OP_MIGRATE);
    bundle_list(w, &m->bundle, entries, count);
}

/* Either side gives up, and the source gets its pages back and runs on. */
static void abort_session(struct world *w, struct migration *m)
{
    if (chance(w->dice, 70) &&
        export_state(w, &m->altered, TDXSIM_TDH_IMPORT_ABORT, m->destination->tdr, 0)) {
        if (chance(w->dice, 15))
            tamper(w, &m->altered);
        else if (chance(w->dice, 15))
            forge(w, &m->altered, m->return_key);
        import_bundle(w, &m->altered, m->source, NULL);
    } else {
        seamcall(w, REGS(.rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = m->source->tdr));
    }
    exercise(w, m, m->source, below(w->dice, 4));
    for (unsigned first = 0; first < m->exported_count && chance(w->dice, 95);
         first += MAX_LISTED_PAGES) {
        list_exported(w, m, first);
        call_on_list(w, m->source, TDXSIM_TDH_EXPORT_RESTORE, &m->bundle);
    }
    list_pages(w, m, 50);
    call_on_list(w, m->source, TDXSIM_TDH_EXPORT_RESTORE, &m->bundle);
    exercise(w, m, m->destination, below(w->dice, 3));
}

/* What else might happen between two bundles. */
static void interlude(struct world *w, struct migration *m)
{
    struct detour detour;

    if (!chance(w->dice, 40))
        return;
    detour_begin(w, &detour);
    if (chance(w->dice, 20))
        abort_session(w, m);
    else if (chance(w->dice, 8))
        tear_down(w, chance(w->dice, 50) ? m->source : m->destination);
    exercise(w, m, chance(w->dice, 50) ? m->source : m->destination, 1 + below(w->dice, 8));
    detour_end(w, &detour);
    if (chance(w->dice, 1))
        update_module(w);
}

static void deliver_altered(struct world *w, struct migration *m, struct vcpu *vcpu)
{
    bool replayed = m->has_previous && chance(w->dice, 10);
    struct detour detour;

    m->altered = replayed ? m->previous : m->bundle;
    if (!replayed && chance(w->dice, 25))
        tamper(w, &m->altered);
    else if (!replayed)
        forge(w, &m->altered, m->key);

    detour_begin(w, &detour);
    if (import_bundle(w, &m->altered, m->destination,
                      m->altered.leaf == TDXSIM_TDH_IMPORT_STATE_VP ? vcpu : NULL))
        host_metadata(w, m->destination);
    else if (chance(w->dice, 30))
        import_bundle(w, &m->bundle, m->destination, vcpu);
    exercise(w, m, m->destination, below(w->dice, 2));
    detour_end(w, &detour);
}

static void deliver(struct world *w, struct migration *m, struct vcpu *vcpu)
{
    bool is_state = m->bundle.page_count && m->bundle.leaf != TDXSIM_TDH_IMPORT_MEM;

    while (!m->failed && chance(w->dice, is_state ? 65 : 40) && is_live(w))
        deliver_altered(w, m, vcpu);

    /* Now and then a forgery stands, to see how the TD runs with it. */
    if (is_state && chance(w->dice, 8))
        forge(w, &m->bundle, m->key);
    m->failed |= !import_bundle(w, &m->bundle, m->destination, vcpu);
    m->previous = m->bundle;
    m->has_previous = true;
    interlude(w, m);
}

static void send_state(struct world *w, struct migration *m, uint64_t leaf, uint64_t stream)
{
    if (export_state(w, &m->bundle, leaf, m->source->tdr, stream))
        deliver(w, m, NULL);
    else
        m->failed = true;
}

static void note_exported(struct migration *m, uint64_t entry)
{
    unsigned at = 0;

    while (at < m->exported_count && m->exported[at] != TDXSIM_MIG_ADDRESS(entry))
        at++;
    if (at == m->exported_count && at < MAX_EXPORTED && TDXSIM_GPA_ENTRY_OP(entry) % 2 == 1)
        m->exported[m->exported_count++] = TDXSIM_MIG_ADDRESS(entry);
}

static void send_listed(struct world *w, struct migration *m)
{
    if (!export_memory(w, &m->bundle, m->source, any_stream(w, m)))
        return;
    for (unsigned i = 0; i < m->bundle.page_count; i++)
        note_exported(m, m->bundle.gpas[m->bundle.entry_of[i]]);
    deliver(w, m, NULL);
}

static void copy_while_running(struct world *w, struct migration *m)
{
    for (uint64_t left = below(w->dice, 6); left > 0 && !m->failed; left--) {
        list_pages(w, m, 40);
        if (chance(w->dice, 90))
            call_on_list(w, m->source, TDXSIM_TDH_EXPORT_BLOCKW, &m->bundle);
        if (chance(w->dice, 20))
            run_guest(w, any_vcpu(w, m->source), 3);
        if (chance(w->dice, 90))
            track(w, m->source);
        send_listed(w, m);
        run_guest(w, any_vcpu(w, m->source), below(w->dice, 12));
        if (m->exported_count && chance(w->dice, 60))
            resolve_violation(w, m->source, m->exported[below(w->dice, m->exported_count)]);
        if (m->source->l2_vms && m->source->vcpu_count && m->exported_count && chance(w->dice, 50))
            give_aliases(w, any_vcpu(w, m->source), m->exported[below(w->dice, m->exported_count)],
                         0);
        if (chance(w->dice, 30))
            host_memory(w, m->source);
        if (chance(w->dice, 85))
            send_state(w, m, TDXSIM_TDH_EXPORT_TRACK, 0);
    }
}

/* The last VCPU's state once more for a further VCPU, or the start token too soon. */
static void miscount_vcpus(struct world *w, struct migration *m)
{
    struct detour detour;

    detour_begin(w, &detour);
    if (chance(w->dice, 50)) {
        m->altered = m->previous;
        m->altered.mbmd.mb_counter++;
        import_bundle(w, &m->altered, m->destination, create_vcpu(w, m->destination));
    } else if (export_state(w, &m->altered, TDXSIM_TDH_EXPORT_TRACK, m->source->tdr,
                            TDXSIM_MIG_IN_ORDER_DONE)) {
        import_bundle(w, &m->altered, m->destination, NULL);
    }
    detour_end(w, &detour);
}

static void copy_while_paused(struct world *w, struct migration *m)
{
    for (unsigned lp = 0; lp < LPS; lp++)
        leave_guest(w, lp);
    seamcall(w, REGS(.rax = TDXSIM_TDH_EXPORT_PAUSE, .rcx = m->source->tdr));
    send_state(w, m, TDXSIM_TDH_EXPORT_TRACK, 0);
    for (unsigned first = 0, count = m->exported_count; first < count && !m->failed;
         first += MAX_LISTED_PAGES) {
        list_exported(w, m, first);
        send_listed(w, m);
    }
    if (chance(w->dice, 50)) {
        list_pages(w, m, 0);
        send_listed(w, m);
    }
    send_state(w, m, TDXSIM_TDH_EXPORT_STATE_TD, 0);

    for (unsigned i = 0; i < m->source->vcpu_count && !m->failed; i++) {
        struct vcpu *from = &m->source->vcpus[i];
        struct vcpu *to = create_vcpu(w, m->destination);

        vcpu_call(w, from, REGS(.rax = TDXSIM_TDH_VP_FLUSH));
        m->failed = !to || !export_state(w, &m->bundle, TDXSIM_TDH_EXPORT_STATE_VP, from->tdvpr,
                                         any_stream(w, m));
        if (m->failed)
            return;
        *to = (struct vcpu){m->destination, to->tdvpr, to->lp, from->booted};
        deliver(w, m, to);
        if (chance(w->dice, 20))
            miscount_vcpus(w, m);
    }
    send_state(w, m, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE);
}

static void copy_out_of_order(struct world *w, struct migration *m)
{
    for (unsigned i = 0; i < m->destination->vcpu_count; i++)
        configure_vcpu(w, &m->destination->vcpus[i]);
    for (uint64_t left = below(w->dice, 6); left > 0; left--) {
        if (chance(w->dice, 40))
            seamcall(w, REGS(.rax = TDXSIM_TDH_IMPORT_COMMIT, .rcx = m->destination->tdr));
        list_pages(w, m, 20);
        send_listed(w, m);
        if (m->exported_count && chance(w->dice, 30))
            seamcall(w, REGS(.rax = TDXSIM_TDH_MEM_PAGE_REMOVE,
                             .rcx = m->exported[below(w->dice, m->exported_count)],
                             .rdx = m->destination->tdr));
        host_memory(w, m->destination);
        run_guest(w, any_vcpu(w, m->destination), below(w->dice, 8));
    }
    seamcall(w, REGS(.rax = TDXSIM_TDH_IMPORT_END, .rcx = m->destination->tdr));
}

static void add_streams(struct world *w, struct td *td, unsigned count)
{
    for (unsigned left = count; left > 0 && td->streams < count; left--)
        seamcall(w, REGS(.rax = TDXSIM_TDH_MIG_STREAM_CREATE, .rcx = free_page(w), .rdx = td->tdr));
}

/* Says whether the TD now runs at the destination. */
static bool run_session(struct world *w, struct migration *m)
{
    unsigned streams = ONE_OF(w->dice, 2, 2, 3, 4);

    m->destination = create_td(w, m->source->l2_vms);
    m->failed = !m->destination;
    m->exported_count = 0;
    if (m->failed)
        return false;
    if (!m->source->servtd)
        bind_servtd(w, m->source, m->servtd);
    bind_servtd(w, m->destination, m->servtd);
    interlude(w, m);
    add_streams(w, m->source, below(w->dice, 200) ? streams : TDXSIM_MIG_MAX_STREAMS + 2);
    add_streams(w, m->destination, m->source->streams - (chance(w->dice, 2) && m->source->streams));
    interlude(w, m);
    hand_key_over(w, m->source, m->destination, m->key);
    hand_key_over(w, m->destination, m->source, m->return_key);
    interlude(w, m);

    send_state(w, m, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, 0);
    read_configuration(w, m->destination);
    copy_while_running(w, m);
    if (!m->failed)
        copy_while_paused(w, m);
    if (m->failed || chance(w->dice, 10)) {
        abort_session(w, m);
        return false;
    }
    copy_out_of_order(w, m);
    return true;
}

void migrate(struct world *w)
{
    struct migration *m = calloc(1, sizeof(*m));
    struct td_plan plan = any_plan(w);

    w->bench->out_of_memory |= !m;
    w->bench->ended |= !m;
    if (!m)
        return;
    plan.l2_vms += !plan.l2_vms && chance(w->dice, 25);
    plan.attributes = chance(w->dice, 98) ? TDXSIM_ATTR_MIGRATABLE : 0;
    plan.servtd = m->servtd = build_td(w, &(struct td_plan){.vcpus = 1});
    m->source = m->servtd ? build_td(w, &plan) : NULL;

    for (unsigned round = 0; round < 3 && m->source && is_live(w); round++) {
        for (uint64_t left = below(w->dice, 8); left > 0; left--) {
            augment(w, m->source, any_gpa(w, 0), 0);
            if (m->source->l2_vms && m->source->vcpu_count)
                give_aliases(w, any_vcpu(w, m->source), GPA_WORK + PAGE * below(w->dice, 8), 0);
            run_guest(w, any_vcpu(w, m->source), below(w->dice, 10));
        }
        if (run_session(w, m))
            m->source = m->destination;
        exercise(w, m, m->source, 6);
        if (chance(w->dice, 40))
            break;
    }
    free(m);
}
