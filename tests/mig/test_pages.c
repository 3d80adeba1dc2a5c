/* What becomes of a TD's memory in a migration. */
#include <pthread.h>

#include "mig/rig.h"

#define OK       TDXSIM_TDX_SUCCESS
#define AT_ENTRY TDXSIM_OPERAND_GPA_LIST_ENTRY

static uint64_t page_type(const struct side *side, uint64_t hpa)
{
    return MUST(&side->host, .rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = hpa).rcx;
}

static uint64_t translate(const struct side *side, unsigned page)
{
    const struct tdxsim_regs out =
        MUST(&side->host, .rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = GPA(page), .rdx = side->td.tdr);

    return TDXSIM_MIG_ADDRESS(out.rcx) & UINT32_MAX;
}

/* ---- Dirty tracking ---- */

static void a_running_td_exports_only_pages_that_it_cannot_write(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = &rig->bundles[0];
    struct tdxsim_regs guest;

    rig_start(rig);
    assert_from(rig,
                side_export_mem(&rig->from, 0, list_pages(bundle, TDXSIM_GPA_OP_MIGRATE, 0, 1)), 1);
    assert_entry(bundle->entries[0], NOP, SEPT_ENTRY_STATE_INCORRECT);
    assert_false(bundle->has_page[0]);

    MUST(&rig->from.host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = rig->from.td.tdvpr[0]);
    guest_enter(&rig->from.td, 0, 1, &guest);
    rig_block(rig, 0, 1);
    assert_from(rig,
                side_export_mem(&rig->from, 0, list_pages(bundle, TDXSIM_GPA_OP_MIGRATE, 0, 1)), 1);
    assert_entry(bundle->entries[0], NOP, TLB_TRACKING_NOT_DONE);

    guest_leave(&rig->from.td, 1, guest);
    assert_entry(rig_export(rig, 0, 0, 1)->entries[0], MIGRATE, SUCCESS);
}

static void a_dirtied_page_holds_up_the_start_token_until_it_is_sent_again(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_block(rig, 0, 4);
    rig_send(rig, 0, 4);
    assert_pages_intact(&rig->from, 0, 4);
    assert_false(guest_fill(&rig->from.td, 2, 0xaa));
    rig_unblock(rig, 2);
    assert_true(guest_fill(&rig->from.td, 2, 0xaa));
    assert_page_state(&rig->from, 2, EXPORTED_DIRTY);

    rig_pause(rig);
    assert_from(
        rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE, &rig->own),
        TDXSIM_TDX_EXPORTED_DIRTY_PAGES_REMAIN);
    rig_next_epoch(rig);
    rig_send(rig, 2, 1);
    assert_entry(rig->own.entries[0], REMIGRATE, SUCCESS);
    rig_finish(rig);
    assert_pages_intact(&rig->to, 0, 2);
    assert_int_equal(guest_byte(&rig->to.td, 2), 0xaa);
}

static void a_page_cannot_be_imported_twice_in_one_epoch(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_block(rig, 0, 1);
    rig_send(rig, 0, 1);
    rig_unblock(rig, 0);
    rig_block(rig, 0, 1);
    assert_to(rig, side_import_mem(&rig->to, rig_export(rig, 0, 0, 1)),
              FATAL(TDXSIM_TDX_MIGRATED_IN_CURRENT_EPOCH) | AT_ENTRY);
    assert_op_state(&rig->to, FAILED_IMPORT);
}

static void entries_that_fail_at_the_source_are_skipped_at_the_destination(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_MIGRATE, 0, 5);
    const struct lane *lane = &rig->to.lanes[0];

    rig_start(rig);
    rig_pause(rig);
    bundle->entries[1] = TDXSIM_GPA_ENTRY(GPA(1), TDXSIM_GPA_OP_NOP);
    bundle->entries[2] = TDXSIM_GPA_ENTRY(GPA(TABLE_PAGES), TDXSIM_GPA_OP_MIGRATE);
    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK | 2);
    assert_entry(bundle->entries[1], NOP, SKIPPED);
    assert_entry(bundle->entries[2], NOP, SEPT_WALK_FAILED);
    assert_entry(bundle->entries[4], NOP, SEPT_ENTRY_STATE_INCORRECT);

    assert_to(rig, side_import_mem(&rig->to, bundle), OK);
    assert_entry(list_entry(&rig->to, lane->gpa_list, 2), NOP, SKIPPED);
    assert_int_equal(list_entry(&rig->to, lane->new_page_list, 2),
                     lane->new_pages[2] | TDXSIM_PAGE_ENTRY_INVALID);
    assert_int_equal(translate(&rig->to, 3), lane->new_pages[3]);
    assert_page_state(&rig->to, 1, FREE);
}

/* ---- Cancel ---- */

static struct bundle *export_cancel(struct rig *rig, unsigned page)
{
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_CANCEL, page, 1);

    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK);
    return bundle;
}

static void a_cancel_frees_the_page_on_both_sides(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct lane *lane = &rig->to.lanes[0];

    rig_start(rig);
    rig_block(rig, 0, 2);
    rig_send(rig, 0, 2);
    rig_next_epoch(rig);

    const uint64_t hpa = translate(&rig->to, 1);
    const struct bundle *cancel = export_cancel(rig, 1);
    assert_false(cancel->has_page[0]);
    assert_true(guest_fill(&rig->from.td, 1, 0xbb));
    assert_int_equal(raw_td_field(&rig->from.td, TDXSIM_MD_TD_MIG_COUNT), 1);

    lane->new_pages[0] = TDXSIM_PAGE_ENTRY_INVALID;
    struct tdxsim_regs regs = import_mem_call(&rig->to, 0, cancel);
    assert_to(rig, side_call(&rig->to, 0, &regs), OK);
    assert_int_equal(list_entry(&rig->to, lane->new_page_list, 0), hpa | TDXSIM_PAGE_ENTRY_REMOVED);
    assert_int_equal(page_type(&rig->to, hpa), TDXSIM_PT_NDA);
    assert_page_state(&rig->to, 1, REMOVED);

    rig_next_epoch(rig);
    rig_block(rig, 1, 1);
    rig_send(rig, 1, 1);
    rig_finish(rig);
    assert_int_equal(guest_byte(&rig->to.td, 1), 0xbb);
}

static void a_cancelled_page_cannot_come_back_in_the_same_epoch(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);
    rig_send(rig, 0, 1);
    rig_next_epoch(rig);
    assert_to(rig, side_import_mem(&rig->to, export_cancel(rig, 0)), OK);
    assert_to(rig, side_import_mem(&rig->to, rig_export(rig, 0, 0, 1)),
              FATAL(TDXSIM_TDX_DISALLOWED_IMPORT_OVER_REMOVED) | AT_ENTRY);
}

/* ---- Pending pages ---- */

static void a_pending_page_travels_without_content(void **state)
{
    struct rig *rig = RIG(state, 0);

    raw_td_add_pending(&rig->from.td, 4);
    rig_start(rig);
    rig_block(rig, 4, 1);
    rig_send(rig, 4, 1);
    assert_true(rig->own.entries[0] & TDXSIM_GPA_ENTRY_PENDING);
    assert_false(rig->own.has_page[0]);

    rig_finish(rig);
    assert_page_state(&rig->to, 4, PENDING);
    assert_int_equal(guest_accept(&rig->to.td, 4), OK);
    assert_int_equal(guest_byte(&rig->to.td, 4), 0);
}

static void accepting_an_exported_page_dirties_it(void **state)
{
    struct rig *rig = RIG(state, 0);

    raw_td_add_pending(&rig->from.td, 4);
    rig_start(rig);
    rig_block(rig, 4, 1);
    rig_send(rig, 4, 1);
    guest_call_exits(&rig->from.td, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = GPA(4)));
    rig_unblock(rig, 4);
    assert_int_equal(guest_accept(&rig->from.td, 4), OK);
    assert_true(guest_fill(&rig->from.td, 4, 0xcc));
    assert_page_state(&rig->from, 4, EXPORTED_DIRTY);

    rig_pause(rig);
    rig_next_epoch(rig);
    rig_send(rig, 4, 1);
    rig_finish(rig);
    assert_int_equal(guest_byte(&rig->to.td, 4), 0xcc);
}

static void an_exported_page_that_the_guest_releases_arrives_pending(void **state)
{
    struct rig *rig = RIG(state, .options = PAGE_RELEASE);

    rig_start(rig);
    rig_block(rig, 0, 1);
    rig_send(rig, 0, 1);
    rig_unblock(rig, 0);
    assert_int_equal(
        guest_call(&rig->from.td, REGS(.rax = TDXSIM_TDG_MEM_PAGE_RELEASE, .rcx = GPA(0))).rax, OK);

    rig_pause(rig);
    rig_next_epoch(rig);
    rig_send(rig, 0, 1);
    rig_finish(rig);
    assert_page_state(&rig->to, 0, PENDING);
    assert_int_equal(guest_accept(&rig->to.td, 0), OK);
    assert_int_equal(guest_byte(&rig->to.td, 0), 0);
}

/* ---- The destination's pages ---- */

static void buffers_become_the_tds_pages_in_place(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct lane *lane = &rig->to.lanes[1];
    struct bundle *bundle = &rig->bundles[0];

    rig_start(rig);
    rig_pause(rig);
    assert_from(
        rig, side_export_mem(&rig->from, 1, list_pages(bundle, TDXSIM_GPA_OP_MIGRATE, 0, 2)), OK);
    struct tdxsim_regs regs = import_mem_call(&rig->to, 1, bundle);
    regs.r13 = TDXSIM_MIG_IN_PLACE;
    assert_to(rig, side_call(&rig->to, 1, &regs), OK);
    assert_int_equal(translate(&rig->to, 1), lane->buffers[1]);

    lane = &rig->to.lanes[2];
    assert_from(
        rig, side_export_mem(&rig->from, 2, list_pages(bundle, TDXSIM_GPA_OP_MIGRATE, 2, 2)), OK);
    offer_pages(&rig->to, 2, 2);
    lane->new_pages[0] |= TDXSIM_PAGE_ENTRY_INVALID;
    regs = import_mem_call(&rig->to, 2, bundle);
    assert_to(rig, side_call(&rig->to, 2, &regs), OK);
    assert_int_equal(translate(&rig->to, 2), lane->buffers[0]);
    assert_int_equal(translate(&rig->to, 3), lane->new_pages[1]);

    rig_finish(rig);
    assert_pages_intact(&rig->to, 0, 4);
}

static void a_new_page_that_is_in_use_ends_an_import_in_order(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);
    rig->to.lanes[0].new_pages[0] = rig->to.migtd.tdr;

    struct tdxsim_regs regs = import_mem_call(&rig->to, 0, rig_export(rig, 0, 0, 1));
    assert_to(rig, side_call(&rig->to, 0, &regs),
              FATAL(TDXSIM_TDX_PAGE_METADATA_INCORRECT) | TDXSIM_OPERAND_NEW_PAGE_LIST_ENTRY);
    assert_entry(list_entry(&rig->to, rig->to.lanes[0].gpa_list, 0), NOP, NEW_PAGE_NOT_AVAILABLE);
}

static void an_import_waits_for_a_dynamic_pamt(void **state)
{
    struct rig *rig = RIG(state, .options = DYNAMIC_PAMT);
    struct lane *lane = &rig->to.lanes[0];

    rig_start(rig);
    rig_pause(rig);
    offer_pages(&rig->to, 0, 4);
    lane->new_pages[2] = host_bare_range(&rig->to.host);

    struct tdxsim_regs regs = import_mem_call(&rig->to, 0, rig_export(rig, 0, 0, 4));
    assert_to(rig, side_call(&rig->to, 0, &regs), TDXSIM_TDX_INTERRUPTED_PAMT | 2);
    assert_int_equal(TDXSIM_GPA_LIST_NEXT(regs.rcx), 2);

    host_add_pamt(&rig->to.host, lane->new_pages[2]);
    regs.rax = TDXSIM_TDH_IMPORT_MEM;
    regs.r10 |= TDXSIM_MIG_RESUME;
    assert_to(rig, side_call(&rig->to, 0, &regs), OK);

    const uint64_t alone = lane->new_pages[2];
    rig_next_epoch(rig);
    lane->new_pages[0] = TDXSIM_PAGE_ENTRY_INVALID;
    regs = import_mem_call(&rig->to, 0, export_cancel(rig, 2));
    assert_to(rig, side_call(&rig->to, 0, &regs), OK);
    assert_int_equal(list_entry(&rig->to, lane->new_page_list, 0),
                     alone | TDXSIM_PAGE_ENTRY_REMOVED | TDXSIM_PAGE_ENTRY_PAMT_HINT);
    rig_finish(rig);
    assert_pages_intact(&rig->to, 3, 1);
}

static void with_dynamic_pamt_an_entry_after_a_cancel_shuts_the_module_down(void **state)
{
    struct rig *rig = RIG(state, .options = DYNAMIC_PAMT);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_CANCEL, 0, 2);

    rig_start(rig);
    rig_pause(rig);
    rig_send(rig, 0, 4);
    rig_next_epoch(rig);
    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK);
    assert_to(rig, side_import_mem(&rig->to, bundle), OK);

    list_pages(bundle, TDXSIM_GPA_OP_NOP, 2, 2)->entries[0] =
        TDXSIM_GPA_ENTRY(GPA(2), TDXSIM_GPA_OP_CANCEL);
    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK);

    struct tdxsim_regs regs = import_mem_call(&rig->to, 0, bundle);
    assert_result(rig->to.host.sim, tdxsim_seamcall(rig->to.host.sim, 0, &regs), TDXSIM_SHUTDOWN);
}

/* ---- Out of order ---- */

static void pages_follow_a_td_that_already_runs(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_switch_over(rig);
    rig_commit(rig);

    const struct bundle *first = rig_export(rig, 0, 0, 2);
    const struct bundle *second = rig_export(rig, 1, 2, 2);
    assert_int_equal(guest_byte(&rig->to.td, 2), -1);
    assert_to(rig, side_import_mem(&rig->to, second), OK);
    assert_true(guest_fill(&rig->to.td, 2, 0xdd));
    assert_to(rig, side_import_mem(&rig->to, first), OK);

    /* A second copy is no error, and must not undo the guest's write. */
    assert_to(rig, side_import_mem(&rig->to, second), OK | 2);
    assert_entry(list_entry(&rig->to, rig->to.lanes[0].gpa_list, 0), NOP,
                 SEPT_ENTRY_STATE_INCORRECT);
    rig_end(rig);
    assert_pages_intact(&rig->to, 0, 2);
    assert_int_equal(guest_byte(&rig->to.td, 2), 0xdd);
}

static void removing_a_page_does_not_let_its_old_content_back(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct host *host = &rig->to.host;

    rig_start(rig);
    rig_switch_over(rig);
    rig_commit(rig);
    assert_to(rig, side_import_mem(&rig->to, rig_export(rig, 0, 0, 1)), OK);
    assert_true(guest_fill(&rig->to.td, 0, 0xee));
    MUST(host, .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = GPA(0), .rdx = rig->to.td.tdr);
    MUST(host, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = rig->to.td.tdr);
    MUST(host, .rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = GPA(0), .rdx = rig->to.td.tdr);

    /* A TD that is committed outlives its session. */
    assert_to(rig, side_import_mem(&rig->to, &rig->bundles[0]),
              TDXSIM_TDX_DISALLOWED_IMPORT_OVER_REMOVED | AT_ENTRY);
    assert_op_state(&rig->to, RUNNABLE);
    assert_int_equal(guest_byte(&rig->to.td, 0), -1);
}

static void nothing_is_cancelled_after_the_start_token(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_CANCEL, 0, 1);

    rig_start(rig);
    rig_pause(rig);
    rig_send(rig, 0, 1);
    rig_switch_over(rig);
    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK | 1);
    assert_entry(bundle->entries[0], NOP, OP_STATE_INCORRECT);
}

/* ---- Streams ---- */

static void streams_keep_no_order_among_themselves(void **state)
{
    struct rig *rig = RIG(state, .pages = MAX_STREAMS);

    rig_start(rig);
    rig_pause(rig);
    for (unsigned i = 0; i < MAX_STREAMS; i++)
        assert_from(rig,
                    side_export_mem(&rig->from, i,
                                    list_pages(&rig->bundles[i], TDXSIM_GPA_OP_MIGRATE, i, 1)),
                    OK);
    for (unsigned i = MAX_STREAMS; i-- > 0;)
        assert_to(rig, side_import_mem(&rig->to, &rig->bundles[i]), OK);
    rig_finish(rig);
    assert_pages_intact(&rig->to, 0, MAX_STREAMS);
}

#define ROUNDS      12U
#define ROUND_PAGES 8U

struct worker {
    pthread_t thread;
    struct rig *rig;
    unsigned stream;
    uint64_t pages[ROUNDS][ROUND_PAGES];
    uint64_t statuses; /* All of them, ORed */
};

static void *work_stream(void *argument)
{
    struct worker *worker = argument;
    struct rig *rig = worker->rig;
    const unsigned stream = worker->stream;
    struct bundle *bundle = &rig->bundles[stream];

    for (unsigned round = 0; round < ROUNDS; round++) {
        list_pages(bundle, TDXSIM_GPA_OP_MIGRATE, (round * MAX_STREAMS + stream) * ROUND_PAGES,
                   ROUND_PAGES);
        worker->statuses |= side_export_mem(&rig->from, stream, bundle);
        for (unsigned i = 0; i < ROUND_PAGES; i++)
            rig->to.lanes[stream].new_pages[i] = worker->pages[round][i];

        struct tdxsim_regs regs = import_mem_call(&rig->to, stream, bundle);
        worker->statuses |= side_call(&rig->to, stream, &regs);
    }
    return NULL;
}

static void each_thread_drives_a_stream_of_its_own(void **state)
{
    struct rig *rig = RIG(state, .pages = MAX_STREAMS * ROUNDS * ROUND_PAGES);
    struct worker workers[MAX_STREAMS];

    rig_start(rig);
    rig_block(rig, 0, rig->pages);
    for (unsigned i = 0; i < MAX_STREAMS; i++) {
        workers[i] = (struct worker){.rig = rig, .stream = i};
        for (unsigned page = 0; page < ROUNDS * ROUND_PAGES; page++)
            workers[i].pages[page / ROUND_PAGES][page % ROUND_PAGES] = host_page(&rig->to.host);
    }
    for (unsigned i = 0; i < MAX_STREAMS; i++)
        assert_int_equal(pthread_create(&workers[i].thread, NULL, work_stream, &workers[i]), 0);
    for (unsigned i = 0; i < MAX_STREAMS; i++)
        pthread_join(workers[i].thread, NULL);
    for (unsigned i = 0; i < MAX_STREAMS; i++)
        assert_to(rig, workers[i].statuses, OK);

    rig_finish(rig);
    assert_pages_intact(&rig->to, 0, rig->pages);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_running_td_exports_only_pages_that_it_cannot_write),
        RIG_TEST(a_dirtied_page_holds_up_the_start_token_until_it_is_sent_again),
        RIG_TEST(a_page_cannot_be_imported_twice_in_one_epoch),
        RIG_TEST(entries_that_fail_at_the_source_are_skipped_at_the_destination),
        RIG_TEST(a_cancel_frees_the_page_on_both_sides),
        RIG_TEST(a_cancelled_page_cannot_come_back_in_the_same_epoch),
        RIG_TEST(a_pending_page_travels_without_content),
        RIG_TEST(accepting_an_exported_page_dirties_it),
        RIG_TEST(an_exported_page_that_the_guest_releases_arrives_pending),
        RIG_TEST(buffers_become_the_tds_pages_in_place),
        RIG_TEST(a_new_page_that_is_in_use_ends_an_import_in_order),
        RIG_TEST(an_import_waits_for_a_dynamic_pamt),
        RIG_TEST(with_dynamic_pamt_an_entry_after_a_cancel_shuts_the_module_down),
        RIG_TEST(pages_follow_a_td_that_already_runs),
        RIG_TEST(removing_a_page_does_not_let_its_old_content_back),
        RIG_TEST(nothing_is_cancelled_after_the_start_token),
        RIG_TEST(streams_keep_no_order_among_themselves),
        RIG_TEST(each_thread_drives_a_stream_of_its_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
