/* Driving either side: a step, the frames that it takes, and what a failure leads to. */
#include <stdio.h>
#include <string.h>

#include "vmm/migrate/migration.h"

#define IDLE_ATTEMPTS 30000U /* About a millisecond each. */

const char *tdxsim_phase_name(enum tdxsim_phase phase)
{
    static const char *const names[] = {"handshake", "pre-copy", "blackout", "post-copy",
                                        "done",      "aborted",  "stranded"};

    return (unsigned)phase < COUNT_OF(names) ? names[phase] : "unknown";
}

static bool has_ended(const struct tdxsim_migration *m)
{
    return !m->act && !m->await;
}

/* ---- Frames ---- */

enum tdxsim_result migration_unexpected(struct tdxsim_migration *m, const struct frame *frame)
{
    return MIGRATION_FAIL(m, TDXSIM_E_FORMAT,
                          "a frame of type %u and %u bytes has no place in the %s", frame->type,
                          frame->size, tdxsim_phase_name(m->progress.phase));
}

enum tdxsim_result migration_expect(struct tdxsim_migration *m, const struct frame *frame,
                                    enum frame_type type, size_t size)
{
    return frame->type == type && frame->size == size ? TDXSIM_OK : migration_unexpected(m, frame);
}

enum tdxsim_result migration_expect_list(struct tdxsim_migration *m, const struct frame *frame,
                                         enum frame_type type, size_t size)
{
    size_t count = max_u64(min_u64(frame->size / size, LIST_ENTRIES), 1);

    return migration_expect(m, frame, type, count * size);
}

static enum tdxsim_result hear_failure(struct tdxsim_migration *m, const struct frame *frame)
{
    struct failure failure;

    PASS(migration_expect(m, frame, FRAME_FAILED, sizeof(failure)));
    memcpy(&failure, frame->payload, sizeof(failure));
    failure.message[sizeof(failure.message) - 1] = '\0';
    for (char *at = failure.message; *at; at++) {
        if (*at < ' ' || *at > '~')
            *at = '?';
    }
    if (!m->side->imports)
        m->abort_token = failure.abort_token;
    return MIGRATION_FAIL(m, TDXSIM_E_IO, "the peer gave up: %s", failure.message);
}

static enum tdxsim_result handle_in_turn(struct tdxsim_migration *m, const struct frame *frame)
{
    struct tdxsim_td *td = m->td;

    if (frame->type == FRAME_FAILED)
        return hear_failure(m, frame);
    if (!m->await)
        return migration_unexpected(m, frame);
    if (!td)
        return m->await(m, frame);
    RETURN_IN_TURN(td, m->await(m, frame));
}

/* ---- Failure ---- */

enum tdxsim_result migration_tell_failure(struct tdxsim_migration *m)
{
    struct failure failure = {.abort_token = m->abort_token};

    snprintf(failure.message, sizeof(failure.message), "%.*s", (int)sizeof(failure.message) - 1,
             m->cause.message);
    return link_queue(&m->link, FRAME_FAILED, &failure, sizeof(failure));
}

void migration_give_up(struct tdxsim_migration *m, enum tdxsim_result cause)
{
    struct tdxsim *sim = m->vmm->sim;

    error_set(&m->cause, cause, "%s", tdxsim_last_error(sim));
    then_act(m, NULL);
    if (m->side->too_late(m)) {
        m->progress.phase = TDXSIM_PHASE_STRANDED;
    } else if (m->side->undo(m) == TDXSIM_OK) {
        m->progress.phase = TDXSIM_PHASE_ABORTED;
    } else {
        m->progress.phase = TDXSIM_PHASE_STRANDED;
        error_set(&m->cause, cause, "%s; and the abort failed: %s", m->cause.message,
                  tdxsim_last_error(sim));
    }
    migration_in_turn(m, migration_tell_failure);
}

/* ---- Stepping ---- */

static enum tdxsim_result take_queue(struct tdxsim_migration *m)
{
    link_take_queue(&m->link);
    return TDXSIM_OK;
}

static enum tdxsim_result flush(struct tdxsim_migration *m)
{
    PASS(link_send(&m->link));
    PASS(migration_in_turn(m, take_queue));
    return link_send(&m->link);
}

/* A peer that has given up reads no more, so a send stalls or fails. Its last words say why. */
static enum tdxsim_result listen_after_send(struct tdxsim_migration *m, enum tdxsim_result sent)
{
    struct tdxsim_error error;
    struct frame frame;

    error_set(&error, sent, "%s", sent == TDXSIM_OK ? "" : tdxsim_last_error(m->vmm->sim));

    enum tdxsim_result result = link_receive(&m->link, &frame);
    if (result == TDXSIM_OK && frame.payload && (sent == TDXSIM_OK || frame.type == FRAME_FAILED))
        return handle_in_turn(m, &frame);
    return sent == TDXSIM_OK ? result : MIGRATION_FAIL(m, sent, "%s", error.message);
}

static enum tdxsim_result advance(struct tdxsim_migration *m, bool *acted)
{
    enum tdxsim_result sent = flush(m);
    struct frame frame;

    if (sent != TDXSIM_OK || link_is_sending(&m->link))
        return listen_after_send(m, sent);

    *acted = m->act;
    if (m->act) {
        PASS(migration_in_turn(m, m->act));
    } else {
        PASS(link_receive(&m->link, &frame));
        if (frame.payload)
            PASS(handle_in_turn(m, &frame));
    }
    if (has_ended(m))
        return TDXSIM_OK;
    sent = flush(m);
    return sent == TDXSIM_OK ? sent : listen_after_send(m, sent);
}

static void update_progress(struct tdxsim_migration *m)
{
    m->progress.bytes_sent = m->link.bytes_sent;
    m->progress.bytes_received = m->link.bytes_received;
    m->progress.faults = m->faults;
    m->progress.bundles = m->bundles;
    m->progress.active = !has_ended(m) || link_is_sending(&m->link);
}

static enum tdxsim_result abort_if_possible(struct tdxsim_migration *m)
{
    const char *reason = m->side->too_late(m);

    if (m->progress.phase == TDXSIM_PHASE_ABORTED)
        return TDXSIM_OK;
    if (reason)
        return MIGRATION_FAIL(m, TDXSIM_E_STATE, "it is too late to abort: %s", reason);
    migration_give_up(m, MIGRATION_FAIL(m, TDXSIM_E_STATE, "the migration was aborted on request"));
    return m->progress.phase == TDXSIM_PHASE_ABORTED
               ? TDXSIM_OK
               : MIGRATION_FAIL(m, TDXSIM_E_CALL, "%s", m->cause.message);
}

static void step(struct tdxsim_migration *m)
{
    const uint64_t before = m->link.bytes_sent + m->link.bytes_received;
    bool acted = false;

    if (!has_ended(m)) {
        enum tdxsim_result result = advance(m, &acted);

        acted |= result != TDXSIM_OK;
        if (result != TDXSIM_OK)
            migration_give_up(m, result);
    }
    /* The outcome stands, whether or not the peer gets to hear of it. */
    if (has_ended(m))
        flush(m);
    m->progress.waiting = !acted && before == m->link.bytes_sent + m->link.bytes_received;
    update_progress(m);

    if (!m->progress.waiting && m->config.on_progress &&
        m->config.on_progress(m->config.arg, &m->progress) != TDXSIM_CONTINUE && !has_ended(m) &&
        abort_if_possible(m) == TDXSIM_OK) {
        flush(m);
        update_progress(m);
    }
}

static void step_to_the_end(struct tdxsim_migration *m)
{
    for (unsigned idle = 0; step(m), m->progress.active;) {
        idle = m->progress.waiting ? idle + 1 : 0;
        if (idle)
            turn_give_way(m->vmm->sim, idle);
        if (idle < IDLE_ATTEMPTS)
            continue;
        m->link.broken = true;
        if (!has_ended(m))
            migration_give_up(
                m, MIGRATION_FAIL(m, TDXSIM_E_IO, "the transport moved nothing for 30 seconds"));
    }
}

static enum tdxsim_result drive(struct tdxsim_migration *m, void (*how)(struct tdxsim_migration *),
                                struct tdxsim_progress *progress)
{
    struct tdxsim *sim = m->vmm->sim;
    enum tdxsim_result result = TDXSIM_OK;

    PASS(turn_take(sim, &m->turn, "this migration"));
    /* A struct that cannot be written is found before anything is done. */
    if (progress)
        result = sim_sized_write(sim, progress, &m->progress, sizeof(*progress), "tdxsim_progress");
    if (result == TDXSIM_OK) {
        how(m);
        if (progress)
            sim_sized_write(sim, progress, &m->progress, sizeof(*progress), "tdxsim_progress");
        if (m->cause.code != TDXSIM_OK)
            result = sim_fail(sim, m->cause.code, "%s", m->cause.message);
    }
    turn_end(&m->turn);
    return result;
}

enum tdxsim_result tdxsim_migration_step(struct tdxsim_migration *migration,
                                         struct tdxsim_progress *progress)
{
    NEED(NULL, migration);
    return drive(migration, step, progress);
}

enum tdxsim_result tdxsim_migration_run(struct tdxsim_migration *migration,
                                        struct tdxsim_progress *progress)
{
    NEED(NULL, migration);
    return drive(migration, step_to_the_end, progress);
}

static enum tdxsim_result exclusively(struct tdxsim_migration *m, migration_act *act)
{
    PASS(turn_take(m->vmm->sim, &m->turn, "this migration"));

    enum tdxsim_result result = act(m);
    turn_end(&m->turn);
    return result;
}

enum tdxsim_result tdxsim_migration_abort(struct tdxsim_migration *migration)
{
    NEED(NULL, migration);
    return exclusively(migration, abort_if_possible);
}

enum tdxsim_result tdxsim_migration_reconnect(struct tdxsim_migration *migration,
                                              const struct tdxsim_transport *transport)
{
    NEED(migration ? migration->vmm->sim : NULL,
         migration && transport && transport->send && transport->receive);
    PASS(turn_take(migration->vmm->sim, &migration->turn, "this migration"));

    enum tdxsim_result result = migration->side->reconnect(migration, transport);
    turn_end(&migration->turn);
    return result;
}

static enum tdxsim_result wind_up(struct tdxsim_migration *m)
{
    return m->side->too_late(m) ? TDXSIM_OK : abort_if_possible(m);
}

enum tdxsim_result tdxsim_migration_free(struct tdxsim_migration *migration)
{
    if (!migration)
        return TDXSIM_OK;
    PASS(exclusively(migration, wind_up));
    return migration_dismantle(migration);
}
