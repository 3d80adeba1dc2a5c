/* Aborts, what the migration TD turns down, and calls or bytes that make no sense. */
#include <sys/socket.h>
#include <unistd.h>

#include "pair.h"
#include "vmm/migrate/link.h"
#include "vmm/migrate/protocol.h"

static struct pair *begun(void **state, struct tdxsim_migration_config config)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 16);
    let_write(&p->source, 20);
    begin(p, config);
    return p;
}

/* Checks that the source has the TD, in a state from which it can migrate after all. */
static void check_aborted(struct pair *p, struct host *failed, enum tdxsim_result result,
                          const char *cause)
{
    settle(p, 1);
    assert_phase(&p->source, ABORTED);
    assert_phase(&p->destination, ABORTED);
    assert_int_equal(failed->result, result);
    assert_contains(p->source.error, cause);
    assert_contains(p->destination.error, cause);
    assert_null(p->destination.progress.td);
    conclude(p);
    check_memory(p, &p->source);
}

static void check_second_try(struct pair *p)
{
    migrate(p, MIGRATION(), 1);
    check_memory(p, &p->source);
}

/* Steps until the next frame that the peer of `from` will read is of `type`, and gives it. */
static struct frame_header *intercept(struct pair *p, struct host *from, enum frame_type type,
                                      uint32_t size)
{
    for (unsigned i = 0; i < 1000; i++) {
        step(p, from);

        struct frame_header *next = next_frame(&from->out);
        if (next && next->type == type && next->size >= size)
            return next;
        step(p, from == &p->source ? &p->destination : &p->source);
    }
    fail_msg("no frame of type %u", type);
    return NULL;
}

static void run_to_start_token(struct pair *p)
{
    for (uint64_t state = 0; state != TDXSIM_OP_STATE_POST_EXPORT;) {
        step(p, &p->destination);
        step(p, &p->source);
        assert_ok(p->source.world.sim,
                  tdxsim_td_read_field(p->source.world.td, TDXSIM_MD_TD_OP_STATE, &state, 1));
    }
}

static void either_side_can_abort_in_any_phase_before_the_start_token(void **state)
{
    static const enum tdxsim_phase phases[] = {TDXSIM_PHASE_HANDSHAKE, TDXSIM_PHASE_PRE_COPY,
                                               TDXSIM_PHASE_BLACKOUT};
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 16);
    for (unsigned i = 0; i < 2 * COUNT_OF(phases); i++) {
        struct host *host = i % 2 ? &p->destination : &p->source;

        begin(p, MIGRATION(.bundle_pages = 2));
        settle_until(p, 1, host, phases[i / 2]);
        step(p, &p->source);
        assert_ok(host->world.sim, tdxsim_migration_abort(host->migration));
        check_aborted(p, host, TDXSIM_E_STATE, "aborted on request");
    }
    check_second_try(p);
}

static void after_it_only_the_destination_can(void **state)
{
    struct pair *p = begun(state, MIGRATION());

    run_to_start_token(p);
    assert_result(p->source.world.sim, tdxsim_migration_abort(p->source.migration), TDXSIM_E_STATE);
    assert_contains(tdxsim_last_error(p->source.world.sim), "only the destination");

    step(p, &p->destination);
    assert_ok(p->destination.world.sim, tdxsim_migration_abort(p->destination.migration));
    check_aborted(p, &p->destination, TDXSIM_E_STATE, "aborted on request");
    check_second_try(p);
}

static void after_the_commit_neither_can(void **state)
{
    struct pair *p =
        begun(state, MIGRATION(.flags = TDXSIM_MIGRATE_COLD | TDXSIM_MIGRATE_POST_COPY));

    settle_until(p, 0, &p->destination, TDXSIM_PHASE_POST_COPY);
    assert_result(p->destination.world.sim, tdxsim_migration_abort(p->destination.migration),
                  TDXSIM_E_STATE);
    settle(p, 1);
    assert_phase(&p->destination, DONE);
}

static void a_forged_abort_token_does_not_free_the_source(void **state)
{
    struct pair *p = begun(state, MIGRATION());

    run_to_start_token(p);
    assert_ok(p->destination.world.sim, tdxsim_migration_abort(p->destination.migration));

    struct frame_header *frame = intercept(p, &p->destination, FRAME_FAILED, 0);
    struct failure *failure = (struct failure *)(frame + 1);
    failure->abort_token.mac[0] ^= 1;
    failure->message[0] = '\033';
    frame_seal(frame, failure);
    settle(p, 0);
    assert_phase(&p->source, STRANDED);
    assert_contains(p->source.error, "the peer gave up: ?he migration");
    assert_contains(p->source.error, "TDX_INCORRECT_MBMD_MAC");

    reconnect(p);
    check_aborted(p, &p->source, TDXSIM_E_IO, "aborted on request");
}

static enum tdxsim_action stop_in_blackout(void *arg, const struct tdxsim_progress *progress)
{
    struct host *host = arg;

    assert_int_equal(tdxsim_migration_free(host->migration), TDXSIM_E_STATE);
    return progress->phase == TDXSIM_PHASE_BLACKOUT ? TDXSIM_STOP : TDXSIM_CONTINUE;
}

static void the_progress_callback_can_abort_but_not_free(void **state)
{
    struct pair *p = *state;

    begun(state, MIGRATION(.on_progress = stop_in_blackout, .arg = &p->source));
    check_aborted(p, &p->source, TDXSIM_E_STATE, "aborted on request");
}

static void freeing_a_side_aborts_it_and_returns_its_pages(void **state)
{
    struct pair *p = *state;
    struct world *to = &p->destination.world;
    uint64_t before = 0;
    uint64_t after = 0;

    assert_ok(to->sim, tdxsim_vmm_alloc(to->vmm, 1000 * SIZE_4K, &before));
    assert_ok(to->sim, tdxsim_vmm_free(to->vmm, before, 1000 * SIZE_4K));
    begun(state, MIGRATION());
    settle_until(p, 1, &p->destination, TDXSIM_PHASE_BLACKOUT);
    assert_result(p->source.world.sim, tdxsim_td_destroy(p->source.world.td), TDXSIM_E_STATE);
    assert_result(to->sim, tdxsim_td_destroy(p->destination.migtd), TDXSIM_E_STATE);
    assert_result(p->source.world.sim, tdxsim_td_unmap(p->source.world.td, DATA_GPA, SIZE_4K),
                  TDXSIM_E_STATE);

    conclude(p);
    assert_ok(to->sim, tdxsim_vmm_alloc(to->vmm, 1000 * SIZE_4K, &after));
    assert_int_equal(after, before);
    assert_int_equal(to->vmm->keyids.ranges[0].base, tdxsim_td_keyid(p->destination.migtd) + 1);
    check_second_try(p);
}

static void a_peer_with_another_policy_is_refused(void **state)
{
    struct pair *p = *state;

    boot_host(&p->destination, NULL, &TDXSIM_MIGTD_CONFIG(.name = "another fleet"));
    begun(state, MIGRATION());
    check_aborted(p, &p->destination, TDXSIM_E_CALL, "not a migration TD with the same policy");
}

static void so_is_one_on_too_old_a_module(void **state)
{
    struct pair *p = *state;

    boot_host(&p->source, NULL, &TDXSIM_MIGTD_CONFIG(.min_svn = 0x0104));
    boot_host(&p->destination, NULL, &TDXSIM_MIGTD_CONFIG(.min_svn = 0x0104));
    begun(state, MIGRATION());
    check_aborted(p, &p->destination, TDXSIM_E_CALL, "SVN 0x0103, and 0x0104 is the least");
}

static void a_host_cannot_change_what_the_migration_tds_say(void **state)
{
    static const struct {
        size_t offset;
        const char *cause;
    } changes[] = {
        {offsetof(struct welcome, offer.report.reportmac.cpusvn), "not as its platform made it"},
        {offsetof(struct welcome, offer.report.tee_tcb_info.tee_tcb_svn), "not as its platform"},
        {offsetof(struct welcome, offer.report.tdinfo.mrtd), "not as its platform made it"},
        {offsetof(struct welcome, offer.claims.platform_seed), "not as its platform made it"},
        {offsetof(struct welcome, offer.claims.public_key), "does not vouch for the key"},
        {offsetof(struct welcome, key), "did not come from the peer of this session"},
    };
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 1);
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        begin(p, MIGRATION());

        struct frame_header *frame = intercept(p, &p->destination, FRAME_WELCOME, 0);
        ((uint8_t *)(frame + 1))[changes[i].offset] ^= 1;
        frame_seal(frame, frame + 1);
        check_aborted(p, &p->source, TDXSIM_E_CALL, changes[i].cause);
    }
}

static void an_offer_that_is_sent_back_is_refused(void **state)
{
    struct pair *p = begun(state, MIGRATION());
    struct frame_header *frame = intercept(p, &p->destination, FRAME_WELCOME, 0);
    const struct hello *hello = (struct hello *)(p->source.out.data + sizeof(*frame));

    ((struct welcome *)(frame + 1))->offer = hello->offer;
    frame_seal(frame, frame + 1);
    check_aborted(p, &p->source, TDXSIM_E_CALL, "on the same side");
}

static void a_recording_cannot_be_imported_again(void **state)
{
    struct pair *p = begun(state, MIGRATION(.flags = TDXSIM_MIGRATE_COLD));
    struct host *to = &p->destination;

    settle(p, 0);
    assert_ok(to->world.sim, tdxsim_migration_free(to->migration));

    struct pipe recording = p->source.out;
    int ends[2];
    assert_false(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    assert_int_equal(write(ends[0], recording.data, 2 * SIZE_4K), 2 * SIZE_4K);
    assert_ok(to->world.sim,
              tdxsim_migration_import(
                  to->world.vmm,
                  &MIGRATION(.migtd = to->migtd, .transport = tdxsim_socket_transport(ends[1])),
                  &to->migration));
    assert_result(to->world.sim, tdxsim_migration_run(to->migration, NULL), TDXSIM_E_CALL);
    assert_contains(tdxsim_last_error(to->world.sim), "did not come from the peer of this session");
    close(ends[0]);
    close(ends[1]);
}

static void the_module_finds_a_changed_page(void **state)
{
    struct pair *p = begun(state, MIGRATION());
    struct frame_header *frame = intercept(p, &p->source, FRAME_BUNDLE, 10 * SIZE_4K);

    ((uint8_t *)(frame + 1))[frame->size - 1] ^= 1;
    check_aborted(p, &p->destination, TDXSIM_E_CALL, "TDH.IMPORT.MEM gave TDX_INVALID_PAGE_MAC");
    check_second_try(p);
}

static void a_frame_that_is_dropped_oversized_or_foreign_is_named(void **state)
{
    struct pair *p = begun(state, MIGRATION());
    struct frame_header *frame = intercept(p, &p->source, FRAME_KEY, 0);

    p->source.out.read += sizeof(*frame) + frame->size;
    check_aborted(p, &p->destination, TDXSIM_E_FORMAT, "frame 2 came in place of frame 1");

    begin(p, MIGRATION());
    frame = intercept(p, &p->source, FRAME_BUNDLE, 0);
    frame->size = UINT32_MAX;
    frame_seal(frame, NULL);
    check_aborted(p, &p->destination, TDXSIM_E_FORMAT, "more than any has");

    begin(p, MIGRATION());
    memcpy(intercept(p, &p->source, FRAME_HELLO, 0), "GET /", 5);
    check_aborted(p, &p->destination, TDXSIM_E_FORMAT, "not from a libtdxsim migration");

    begin(p, MIGRATION());
    frame = intercept(p, &p->source, FRAME_HELLO, 0);
    ((struct hello *)(frame + 1))->version++;
    frame_seal(frame, frame + 1);
    check_aborted(p, &p->destination, TDXSIM_E_FORMAT, "version 2 of the protocol");
}

static void a_socket_that_closes_aborts_the_export(void **state)
{
    struct pair *p = *state;
    struct host *from = &p->source;
    int ends[2];

    build_td(p, PLAIN_TD, 1);
    assert_false(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    close(ends[1]);
    assert_ok(from->world.sim,
              tdxsim_migration_export(
                  from->world.td,
                  &MIGRATION(.migtd = from->migtd, .transport = tdxsim_socket_transport(ends[0])),
                  &from->migration));
    assert_result(from->world.sim, tdxsim_migration_run(from->migration, NULL), TDXSIM_E_IO);
    assert_contains(tdxsim_last_error(from->world.sim),
                    "the transport ended after sending 0 bytes");
    check_memory(p, from);
    close(ends[0]);
}

static void pages_that_raw_calls_mapped_are_not_lost_in_silence(void **state)
{
    struct pair *p = begun(state, MIGRATION());
    struct world *w = &p->source.world;
    uint64_t page = 0;

    settle_until(p, 0, &p->source, TDXSIM_PHASE_PRE_COPY);
    assert_ok(w->sim, tdxsim_td_alloc(w->td, SIZE_4K, &page));
    assert_ok(w->sim,
              tdxsim_vmm_call(w->vmm, 1,
                              REGS(.rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = DATA_GPA + 100 * SIZE_4K,
                                   .rdx = w->tdr, .r8 = page)));
    check_aborted(p, &p->source, TDXSIM_E_STATE, "raw calls have given the TD 1 pages");
}

static void a_td_must_be_migratable_and_bound(void **state)
{
    struct pair *p = *state;
    struct host *from = &p->source;
    struct world *w = &from->world;

    assert_result(w->sim, tdxsim_migration_export(from->migtd, &MIGRATION(), &from->migration),
                  TDXSIM_E_STATE);
    assert_contains(tdxsim_last_error(w->sim), "TDXSIM_ATTR_MIGRATABLE");

    assert_ok(w->sim, tdxsim_td_create(
                          w->vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_MIGRATABLE), &w->td));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    begin(p, MIGRATION());
    step(p, from);
    assert_phase(from, ABORTED);
    assert_contains(from->error, "gets its migration TD before it is finalised");
}

static void a_bad_configuration_is_refused(void **state)
{
    struct pair *p = begun(state, MIGRATION());
    struct world *w = &p->source.world;
    const struct tdxsim_transport transport = tdxsim_socket_transport(-1);
    struct tdxsim_td *migtd = p->source.migtd;
    const struct tdxsim_migration_config bad[] = {
        MIGRATION(.transport = transport),
        MIGRATION(.migtd = migtd),
        MIGRATION(.migtd = w->td, .transport = transport),
        MIGRATION(.migtd = p->destination.migtd, .transport = transport),
        MIGRATION(.migtd = migtd, .transport = transport, .flags = 0x80),
        MIGRATION(.migtd = migtd, .transport = transport, .streams = 512),
        MIGRATION(.migtd = migtd, .transport = transport, .bundle_pages = 513),
    };
    struct tdxsim_migration *other = NULL;

    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_result(w->sim, tdxsim_migration_import(w->vmm, &bad[i], &other), TDXSIM_E_ARGUMENT);
    assert_result(
        w->sim,
        tdxsim_migration_export(w->td, &MIGRATION(.migtd = migtd, .transport = transport), &other),
        TDXSIM_E_STATE);
    assert_null(other);
    assert_result(w->sim, tdxsim_migration_reconnect(p->source.migration, &transport),
                  TDXSIM_E_STATE);
    assert_result(w->sim, tdxsim_migration_step(NULL, NULL), TDXSIM_E_ARGUMENT);
    settle(p, 1);
    assert_phase(&p->source, DONE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(either_side_can_abort_in_any_phase_before_the_start_token),
        TEST(after_it_only_the_destination_can),
        TEST(after_the_commit_neither_can),
        TEST(a_forged_abort_token_does_not_free_the_source),
        TEST(the_progress_callback_can_abort_but_not_free),
        TEST(freeing_a_side_aborts_it_and_returns_its_pages),
        TEST(a_peer_with_another_policy_is_refused),
        TEST(so_is_one_on_too_old_a_module),
        TEST(a_host_cannot_change_what_the_migration_tds_say),
        TEST(an_offer_that_is_sent_back_is_refused),
        TEST(a_recording_cannot_be_imported_again),
        TEST(the_module_finds_a_changed_page),
        TEST(a_frame_that_is_dropped_oversized_or_foreign_is_named),
        TEST(a_socket_that_closes_aborts_the_export),
        TEST(pages_that_raw_calls_mapped_are_not_lost_in_silence),
        TEST(a_td_must_be_migratable_and_bound),
        TEST(a_bad_configuration_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
