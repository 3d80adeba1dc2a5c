/* The destination's state machine, from the last state to the first. */
#include <string.h>

#include "vmm/migrate/migration.h"

#define ABORT_SUCCESS BIT(61)

static migration_act request_pages;

/* ---- After the start token ---- */

static enum tdxsim_result say_done(struct tdxsim_migration *m)
{
    m->progress.phase = TDXSIM_PHASE_DONE;
    then_act(m, NULL);
    return link_queue(&m->link, FRAME_DONE, NULL, 0);
}

static void hand_over(struct tdxsim_migration *m)
{
    m->released = true;
    m->progress.td = m->td;
}

/* The leaf needs the TD to itself for a moment. */
static enum tdxsim_result finish(struct tdxsim_migration *m)
{
    enum tdxsim_result result = migration_stop_vcpus(m);

    if (result == TDXSIM_OK)
        result = VMM_CALL(m->vmm, .rax = TDXSIM_TDH_IMPORT_END, .rcx = m->td->tdr);
    m->td->paused = false;
    PASS(result);
    hand_over(m);
    return say_done(m);
}

/*
 * The module skips an entry whose lock a guest holds without counting its IV, so the MAC of the
 * next one would fail and end the TD. Hence no VCPU runs meanwhile.
 */
static enum tdxsim_result await_pages(struct tdxsim_migration *m, const struct frame *frame)
{
    struct tdxsim_mbmd mbmd;

    if (frame->type != FRAME_LATE_BUNDLE)
        return migration_unexpected(m, frame);

    enum tdxsim_result result = migration_stop_vcpus(m);
    if (result == TDXSIM_OK)
        result = import_bundle(m, frame, &mbmd);
    m->td->paused = false;
    PASS(result);
    m->progress.pages_left = m->missing;
    return then_act(m, request_pages);
}

/* Asks for the pages that VCPUs wait for, alone so that they come soon; or else for the next. */
static enum tdxsim_result request_pages(struct tdxsim_migration *m)
{
    const struct selection missing = {PAGE_MISSING, PAGE_MISSING};
    struct batch *batch = &m->batch;

    if (!m->missing)
        return finish(m);

    batch->count = 0;
    for (unsigned i = 0; i < m->wanted_count; i++)
        migration_gather(m, missing, &m->wanted[i], m->wanted[i] + PAGE_BYTES, LIST_ENTRIES);
    m->wanted_count = 0;
    if (!batch->count) {
        uint64_t gpa = m->first_missing;

        migration_gather(m, missing, &gpa, m->td->shared_bit, m->config.bundle_pages);
        m->first_missing = batch->entries[0];
    }

    for (unsigned i = 0; i < batch->count; i++)
        batch->slots[i]->marks |= PAGE_REQUESTED;
    PASS(link_queue(&m->link, FRAME_REQUEST, batch->entries, batch->count * sizeof(uint64_t)));
    return then_await(m, await_pages);
}

static enum tdxsim_result start_post_copy(struct tdxsim_migration *m)
{
    m->progress.phase = TDXSIM_PHASE_POST_COPY;
    return then_act(m, request_pages);
}

static enum tdxsim_result commit(struct tdxsim_migration *m)
{
    if (!m->missing)
        return finish(m);
    PASS(VMM_CALL(m->vmm, .rax = TDXSIM_TDH_IMPORT_COMMIT, .rcx = m->td->tdr));
    hand_over(m);
    return start_post_copy(m);
}

/* ---- In order ---- */

static enum tdxsim_result take_bundle(struct tdxsim_migration *m, const struct frame *frame)
{
    struct tdxsim_mbmd mbmd;

    PASS(import_bundle(m, frame, &mbmd));
    return mbmd.mig_epoch == TDXSIM_MIG_EPOCH_OUT_OF_ORDER ? then_act(m, commit) : TDXSIM_OK;
}

static enum tdxsim_result take_phase(struct tdxsim_migration *m, const struct frame *frame)
{
    const struct phase_change *change = frame->payload;

    PASS(migration_expect(m, frame, FRAME_PHASE, sizeof(*change)));
    m->progress.round = change->round;
    m->progress.phase = change->blackout ? TDXSIM_PHASE_BLACKOUT : TDXSIM_PHASE_PRE_COPY;
    return TDXSIM_OK;
}

static enum tdxsim_result check_gpa(struct tdxsim_migration *m, uint64_t gpa, uint64_t shared_bit)
{
    if (is_aligned(gpa, PAGE_BYTES) && (gpa ^ shared_bit) < m->td->shared_bit)
        return TDXSIM_OK;
    return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "0x%" PRIx64 " is not the GPA of a %s page", gpa,
                          shared_bit ? "shared" : "private");
}

static enum tdxsim_result take_shared_pages(struct tdxsim_migration *m, const struct frame *frame)
{
    const struct shared_page *pages = frame->payload;

    PASS(migration_expect_list(m, frame, FRAME_SHARED, sizeof(*pages)));
    for (size_t i = 0; i < frame->size / sizeof(*pages); i++) {
        PASS(check_gpa(m, pages[i].gpa, m->td->shared_bit));
        PASS(vmm_td_map_shared(m->td, pages[i].gpa, pages[i].gpa + PAGE_BYTES));
        PASS(vmm_write(m->vmm, vmm_td_lookup(m->td, pages[i].gpa), pages[i].data, PAGE_BYTES));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result take_missing_pages(struct tdxsim_migration *m, const struct frame *frame)
{
    const uint64_t *gpas = frame->payload;
    struct slot *slot;

    PASS(migration_expect_list(m, frame, FRAME_MISSING, sizeof(*gpas)));
    for (size_t i = 0; i < frame->size / sizeof(*gpas); i++) {
        PASS(check_gpa(m, gpas[i], 0));
        PASS(vmm_td_private_slot(m->td, gpas[i], 0, &slot));
        if (slot_in_use(slot))
            return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "GPA 0x%" PRIx64 " is announced twice",
                                  gpas[i]);
        slot->marks = PAGE_MISSING;
        m->progress.pages_left = ++m->missing;
    }
    return TDXSIM_OK;
}

static enum tdxsim_result take_vcpu_record(struct tdxsim_migration *m, const struct frame *frame)
{
    const struct vcpu_record *record = frame->payload;

    PASS(migration_expect(m, frame, FRAME_VCPU, sizeof(*record)));
    if (!tdxsim_td_tdvpr(m->td, record->index))
        return migration_unexpected(m, frame);

    struct vmm_vcpu *vcpu = &m->td->vcpus[record->index];
    vcpu->answer = record->answer;
    vcpu->event_vector = record->event_vector;
    for (unsigned vector = 0; vector <= UINT8_MAX; vector++) {
        if (record->posted[vector / 64] & BIT(vector % 64))
            PASS(tdxsim_td_interrupt(m->td, record->index, vector));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result await_transfer(struct tdxsim_migration *m, const struct frame *frame)
{
    switch (m->opened || frame->type == FRAME_BUNDLE ? frame->type : FRAME_FAILED) {
    case FRAME_BUNDLE:
        return take_bundle(m, frame);
    case FRAME_PHASE:
        return take_phase(m, frame);
    case FRAME_SYNC:
        return link_queue(&m->link, FRAME_SYNC, NULL, 0);
    case FRAME_SHARED:
        return take_shared_pages(m, frame);
    case FRAME_MISSING:
        return take_missing_pages(m, frame);
    case FRAME_VCPU:
        return take_vcpu_record(m, frame);
    default:
        return migration_unexpected(m, frame);
    }
}

/* ---- The handshake ---- */

static enum tdxsim_result await_key(struct tdxsim_migration *m, const struct frame *frame)
{
    PASS(migration_expect(m, frame, FRAME_KEY, sizeof(m->keys.mailbox.key)));
    memcpy(&m->keys.mailbox.key, frame->payload, frame->size);
    PASS(migtd_ask(&m->keys, MIGTD_OPEN));
    return then_await(m, await_transfer);
}

static enum tdxsim_result welcome(struct tdxsim_migration *m)
{
    struct migtd_mailbox *mailbox = &m->keys.mailbox;

    PASS(migration_add_streams(m, &m->config.streams));
    PASS(migtd_offer(&m->keys, m->td, false));
    PASS(migtd_ask(&m->keys, MIGTD_SEAL));
    PASS(link_queue(&m->link, FRAME_WELCOME, &(struct welcome){mailbox->own, mailbox->key},
                    sizeof(struct welcome)));
    return then_await(m, await_key);
}

static enum tdxsim_result await_hello(struct tdxsim_migration *m, const struct frame *frame)
{
    const struct hello *hello = frame->payload;

    if (frame->type == FRAME_HELLO && frame->size >= sizeof(hello->version) &&
        hello->version != PROTOCOL_VERSION)
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT,
                              "the peer speaks version %u of the protocol, and this side %u",
                              hello->version, PROTOCOL_VERSION);
    PASS(migration_expect(m, frame, FRAME_HELLO, sizeof(*hello)));
    if (hello->l2_vms > MAX_L2_VMS || hello->streams - 1 >= TDXSIM_MIG_MAX_STREAMS ||
        hello->bundle_pages - 1 >= LIST_ENTRIES)
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT,
                              "no migration has %u L2 VMs, %u streams and %u pages in a bundle",
                              hello->l2_vms, hello->streams, hello->bundle_pages);

    m->config.streams = hello->streams;
    m->config.bundle_pages = hello->bundle_pages;
    m->keys.mailbox.peer = hello->offer;
    PASS(tdxsim_td_create_empty(m->vmm, hello->l2_vms, &m->td));
    m->td->migration = m;
    return then_act(m, welcome);
}

/* ---- Outside the state machine ---- */

static const char *too_late(const struct tdxsim_migration *m)
{
    return m->released ? "the destination has committed" : NULL;
}

static enum tdxsim_result make_abort_token(struct tdxsim_migration *m)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_IMPORT_ABORT, .rcx = m->td->tdr, .r8 = mbmd_operand(m)};

    /* Even its success has the bit that says the import is past saving. */
    PASS(vmm_try(m->vmm, TDXSIM_ANY_LP, &regs));
    if (regs.rax != ABORT_SUCCESS)
        return vmm_failed(m->vmm, TDXSIM_TDH_IMPORT_ABORT, regs.rax);
    m->opened = false;
    return vmm_read(m->vmm, area_hpa(m, AREA_MBMD), &m->abort_token, sizeof(m->abort_token));
}

static enum tdxsim_result undo(struct tdxsim_migration *m)
{
    if (!m->td)
        return TDXSIM_OK;
    if (m->opened)
        PASS(make_abort_token(m));
    m->td->migration = NULL;
    PASS(tdxsim_td_destroy(m->td));
    m->td = NULL;
    return TDXSIM_OK;
}

/* The source has lost track, so this side says again how things stand. */
static enum tdxsim_result reconnect(struct tdxsim_migration *m,
                                    const struct tdxsim_transport *transport)
{
    link_connect(&m->link, transport);
    if (m->progress.phase == TDXSIM_PHASE_DONE)
        return say_done(m);
    if (m->progress.phase == TDXSIM_PHASE_ABORTED)
        return migration_tell_failure(m);
    if (m->released) {
        m->cause.code = TDXSIM_OK;
        return start_post_copy(m);
    }
    migration_give_up(
        m, MIGRATION_FAIL(m, TDXSIM_E_IO, "the transport was replaced before the commit"));
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_migration_import(struct tdxsim_vmm *vmm,
                                           const struct tdxsim_migration_config *config,
                                           struct tdxsim_migration **migration)
{
    static const struct migration_side destination = {true, too_late, undo, reconnect};

    NEED(tdxsim_vmm_platform(vmm), vmm && config && migration);
    *migration = NULL;
    PASS(migration_create(vmm, NULL, &destination, config, migration));
    return then_await(*migration, await_hello);
}
