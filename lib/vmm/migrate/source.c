/* The source's state machine, from the last state to the first. */
#include <string.h>

#include "vmm/migrate/migration.h"

#define NOT_CLEAN ((struct selection){PAGE_CLEAN, 0, TDXSIM_GPA_OP_MIGRATE})

static migration_act start_round;

static bool post_copies(const struct tdxsim_migration *m)
{
    return m->config.flags & TDXSIM_MIGRATE_POST_COPY;
}

static enum tdxsim_result enter_phase(struct tdxsim_migration *m, enum tdxsim_phase phase)
{
    const struct phase_change change = {m->progress.round, phase == TDXSIM_PHASE_BLACKOUT};

    m->progress.phase = phase;
    return link_queue(&m->link, FRAME_PHASE, &change, sizeof(change));
}

/* The destination sends the frame back once it has caught up. */
static enum tdxsim_result synchronise(struct tdxsim_migration *m, migration_await *await)
{
    PASS(link_queue(&m->link, FRAME_SYNC, NULL, 0));
    return then_await(m, await);
}

/* Exports the batch, and counts it. */
static enum tdxsim_result send_batch(struct tdxsim_migration *m, uint64_t *again)
{
    PASS(export_batch(m, again));
    m->progress.pages += m->batch.count;
    m->progress.pages_left -= min_u64(m->batch.count, m->progress.pages_left);
    return TDXSIM_OK;
}

/* Starts a batch with the next pages from the cursor on. False if there are none. */
static bool next_batch(struct tdxsim_migration *m, struct selection selection, uint64_t end,
                       unsigned limit)
{
    m->batch.count = 0;
    migration_gather(m, selection, &m->cursor, end, limit);
    return m->batch.count;
}

/* ---- After the start token ---- */

static enum tdxsim_result serve_request(struct tdxsim_migration *m, const struct frame *frame)
{
    struct batch *batch = &m->batch;
    uint64_t again;

    PASS(migration_expect_list(m, frame, FRAME_REQUEST, sizeof(uint64_t)));
    memcpy(batch->entries, frame->payload, frame->size);
    batch->count = frame->size / sizeof(uint64_t);
    for (unsigned i = 0; i < batch->count; i++) {
        uint64_t gpa = batch->entries[i];

        batch->slots[i] = migration_slot(m->td, gpa);
        if (!is_aligned(gpa, PAGE_BYTES) || !batch->slots[i] || !batch->slots[i]->hpa)
            return MIGRATION_FAIL(m, TDXSIM_E_FORMAT,
                                  "the peer asks for GPA 0x%" PRIx64 ", which is no page of the TD",
                                  gpa);
        batch->entries[i] = TDXSIM_GPA_ENTRY(gpa, TDXSIM_GPA_OP_MIGRATE);
    }
    m->progress.phase = TDXSIM_PHASE_POST_COPY;
    return send_batch(m, &again);
}

static enum tdxsim_result await_outcome(struct tdxsim_migration *m, const struct frame *frame)
{
    if (frame->type != FRAME_DONE)
        return serve_request(m, frame);
    m->progress.phase = TDXSIM_PHASE_DONE;
    m->progress.pages_left = 0;
    return then_act(m, NULL);
}

/* ---- The blackout ---- */

static enum tdxsim_result release(struct tdxsim_migration *m)
{
    PASS(export_token(m, true));
    return then_await(m, await_outcome);
}

/* Until the destination has taken all else, the source can abort without its help. */
static enum tdxsim_result await_readiness(struct tdxsim_migration *m, const struct frame *frame)
{
    PASS(migration_expect(m, frame, FRAME_SYNC, 0));
    return then_act(m, release);
}

static enum tdxsim_result send_vcpu(struct tdxsim_migration *m)
{
    struct tdxsim_td *td = m->td;

    if (m->cursor == td->vcpu_count)
        return synchronise(m, await_readiness);

    struct vmm_vcpu *vcpu = &td->vcpus[m->cursor];
    struct vcpu_record record = {m->cursor++, vcpu->event_vector, .answer = vcpu->answer};
    unsigned lp = vmm_idle_lp(m->vmm);

    PASS(vmm_vcpu_flush(td, vcpu));
    vcpu->last_lp = lp;
    PASS(export_state(m, TDXSIM_TDH_EXPORT_STATE_VP, vcpu->tdvpr, lp));
    PASS(vmm_vcpu_flush(td, vcpu));
    PASS(vmm_read(m->vmm, vcpu->descriptor, record.posted, sizeof(record.posted)));
    return link_queue(&m->link, FRAME_VCPU, &record, sizeof(record));
}

static enum tdxsim_result send_td_state(struct tdxsim_migration *m)
{
    PASS(export_state(m, TDXSIM_TDH_EXPORT_STATE_TD, m->td->tdr, TDXSIM_ANY_LP));
    return then_act(m, send_vcpu);
}

/* The shared EPT keeps no track of writes, and the host may write too, so this comes last. */
static enum tdxsim_result send_shared_pages(struct tdxsim_migration *m)
{
    const struct batch *batch = &m->batch;
    void *payload;

    m->cursor = max_u64(m->cursor, m->td->shared_bit);
    if (!next_batch(m, (struct selection){0}, 2 * m->td->shared_bit, m->config.bundle_pages))
        return then_act(m, send_td_state);

    PASS(link_reserve(&m->link, batch->count * sizeof(struct shared_page), &payload));
    for (unsigned i = 0; i < batch->count; i++) {
        struct shared_page *page = (struct shared_page *)payload + i;

        page->gpa = batch->entries[i];
        PASS(vmm_read(m->vmm, batch->slots[i]->hpa, page->data, sizeof(page->data)));
    }
    link_commit(&m->link, FRAME_SHARED, batch->count * sizeof(struct shared_page));
    return TDXSIM_OK;
}

static enum tdxsim_result list_missing_pages(struct tdxsim_migration *m)
{
    if (!next_batch(m, (struct selection){PAGE_CLEAN, 0}, m->td->shared_bit, LIST_ENTRIES))
        return then_act(m, send_shared_pages);
    return link_queue(&m->link, FRAME_MISSING, m->batch.entries, m->batch.count * sizeof(uint64_t));
}

static enum tdxsim_result send_last_pages(struct tdxsim_migration *m)
{
    if (!next_batch(m, NOT_CLEAN, m->td->shared_bit, m->config.bundle_pages))
        return then_act(m, send_shared_pages);
    return send_batch(m, &m->cursor);
}

/* The module counts a TD's pages, so it shows any that raw calls added and that would be lost. */
static enum tdxsim_result check_mirror_is_whole(struct tdxsim_migration *m)
{
    struct tdxsim_td *td = m->td;
    uint64_t owned = 0;
    uint64_t given = 0;

    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_CHLDCNT, &owned, 1));
    for (size_t i = 0; i < td->given.count; i++)
        given += td->given.ranges[i].size / PAGE_BYTES;
    if (owned > given - td->raw_pages)
        return MIGRATION_FAIL(m, TDXSIM_E_STATE,
                              "raw calls have given the TD %" PRIu64
                              " pages, and only what the helpers mapped can migrate",
                              owned - (given - td->raw_pages));
    return TDXSIM_OK;
}

static enum tdxsim_result pause_td(struct tdxsim_migration *m)
{
    PASS(migration_stop_vcpus(m));
    PASS(check_mirror_is_whole(m));
    PASS(VMM_CALL(m->vmm, .rax = TDXSIM_TDH_EXPORT_PAUSE, .rcx = m->td->tdr));
    m->blacked_out = true;
    PASS(enter_phase(m, TDXSIM_PHASE_BLACKOUT));
    PASS(export_split_all(m));
    m->progress.pages_left = migration_count(m, NOT_CLEAN);

    /* There can be no start token while the destination has a stale copy. */
    if (post_copies(m)) {
        PASS(export_cancel(m, PAGE_EXPORTED | PAGE_CLEAN, 0, m->td->shared_bit));
        return then_act(m, list_missing_pages);
    }
    PASS(export_token(m, false));
    return then_act(m, send_last_pages);
}

/* ---- Pre-copy ---- */

static enum tdxsim_result await_end_of_round(struct tdxsim_migration *m, const struct frame *frame)
{
    PASS(migration_expect(m, frame, FRAME_SYNC, 0));
    m->progress.pages_left = migration_count(m, NOT_CLEAN);

    bool enough = m->progress.pages_left < m->config.settle_pages ||
                  m->progress.round == m->config.max_rounds;
    return then_act(m, enough ? pause_td : start_round);
}

/* A page that the guest has written since the round began waits for the next. */
static enum tdxsim_result send_blocked_pages(struct tdxsim_migration *m)
{
    const struct selection ready = {PAGE_BLOCKED | PAGE_CLEAN, PAGE_BLOCKED, TDXSIM_GPA_OP_MIGRATE};

    if (!next_batch(m, ready, m->td->shared_bit, m->config.bundle_pages))
        return synchronise(m, await_end_of_round);
    return send_batch(m, &m->cursor);
}

static enum tdxsim_result start_round(struct tdxsim_migration *m)
{
    m->progress.round++;
    PASS(enter_phase(m, TDXSIM_PHASE_PRE_COPY));
    PASS(export_split_all(m));
    PASS(export_block_dirty(m));
    PASS(export_token(m, false));
    m->progress.pages_left = migration_count(m, NOT_CLEAN);
    return then_act(m, send_blocked_pages);
}

/* ---- The handshake ---- */

static enum tdxsim_result await_welcome(struct tdxsim_migration *m, const struct frame *frame)
{
    struct migtd_mailbox *mailbox = &m->keys.mailbox;
    const struct welcome *welcome = frame->payload;

    PASS(migration_expect(m, frame, FRAME_WELCOME, sizeof(*welcome)));
    mailbox->peer = welcome->offer;
    mailbox->key = welcome->key;
    PASS(migtd_ask(&m->keys, MIGTD_SEAL));
    PASS(link_queue(&m->link, FRAME_KEY, &mailbox->key, sizeof(mailbox->key)));
    mailbox->key = welcome->key;
    PASS(migtd_ask(&m->keys, MIGTD_OPEN));

    PASS(export_state(m, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, m->td->tdr, TDXSIM_ANY_LP));
    return then_act(m, m->config.flags & TDXSIM_MIGRATE_COLD ? pause_td : start_round);
}

static enum tdxsim_result greet(struct tdxsim_migration *m)
{
    struct hello hello = {PROTOCOL_VERSION, m->td->l2_vms, m->config.streams,
                          m->config.bundle_pages};

    PASS(check_mirror_is_whole(m));
    PASS(migtd_offer(&m->keys, m->td, true));
    PASS(migration_add_streams(m, &hello.streams));
    hello.offer = m->keys.mailbox.own;
    PASS(link_queue(&m->link, FRAME_HELLO, &hello, sizeof(hello)));
    return then_await(m, await_welcome);
}

/* ---- Outside the state machine ---- */

static const char *too_late(const struct tdxsim_migration *m)
{
    if (m->progress.phase == TDXSIM_PHASE_DONE)
        return "the TD has migrated";
    if (m->released && !m->abort_token.size)
        return "the start token is made, so only the destination can give the TD back";
    return NULL;
}

static enum tdxsim_result abort_export(struct tdxsim_migration *m)
{
    struct tdxsim_mbmd token = m->abort_token;

    /* One that the module refuses is of no use for another try. */
    m->abort_token = (struct tdxsim_mbmd){0};
    PASS(vmm_write(m->vmm, area_hpa(m, AREA_MBMD), &token, sizeof(token)));
    if (m->opened)
        PASS(VMM_CALL(m->vmm, .rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = m->td->tdr,
                      .r8 = m->released ? mbmd_operand(m) : 0));
    m->opened = m->released = m->blacked_out = false;
    m->td->paused = false;
    return export_restore(m);
}

static enum tdxsim_result undo(struct tdxsim_migration *m)
{
    return migration_in_turn(m, abort_export);
}

static enum tdxsim_result reconnect(struct tdxsim_migration *m,
                                    const struct tdxsim_transport *transport)
{
    if (!m->released || m->progress.phase == TDXSIM_PHASE_DONE)
        return MIGRATION_FAIL(m, TDXSIM_E_STATE,
                              "the source reconnects only between the start token and the outcome");
    link_connect(&m->link, transport);
    m->cause.code = TDXSIM_OK;
    m->progress.phase = TDXSIM_PHASE_BLACKOUT;
    return then_await(m, await_outcome);
}

static enum tdxsim_result check_migratable(struct tdxsim_td *td)
{
    uint64_t attributes = 0;
    uint64_t state = 0;

    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_ATTRIBUTES, &attributes, 1));
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_OP_STATE, &state, 1));
    if (!(attributes & TDXSIM_ATTR_MIGRATABLE))
        return sim_fail(td->vmm->sim, TDXSIM_E_STATE, "the TD lacks TDXSIM_ATTR_MIGRATABLE");
    if (state != TDXSIM_OP_STATE_RUNNABLE)
        return sim_fail(td->vmm->sim, TDXSIM_E_STATE,
                        "the TD is not finalised, or is part of a migration already");
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_migration_export(struct tdxsim_td *td,
                                           const struct tdxsim_migration_config *config,
                                           struct tdxsim_migration **migration)
{
    static const struct migration_side source = {false, too_late, undo, reconnect};

    NEED(td_platform(td), td && config && migration);
    *migration = NULL;
    PASS(check_migratable(td));
    PASS(migration_create(td->vmm, td, &source, config, migration));
    return then_act(*migration, greet);
}
