/* Migrations that succeed, in every mode and with every kind of memory. */
#include <tdxsim/fault.h>
#include <tdxsim/update.h>

#include "pair.h"

#define OTHER_GPA UINT64_C(0x80000000)

static uint64_t sept_state(struct host *host, uint64_t gpa)
{
    struct world *w = &host->world;

    return SEAMCALL(w->sim, 1, .rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = gpa, .rdx = w->tdr).rdx >> 8;
}

static void a_td_that_keeps_writing_arrives_whole(void **state)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 64);
    let_write(&p->source, 100);
    begin(p, MIGRATION(.bundle_pages = 8, .settle_pages = 1, .max_rounds = 3));
    settle(p, 2);

    const struct tdxsim_progress *sent = &p->source.progress;
    const struct tdxsim_progress *received = &p->destination.progress;
    assert_phase(&p->source, DONE);
    assert_phase(&p->destination, DONE);
    assert_int_equal(sent->round, 3);
    assert_true(sent->faults > 0 && sent->pages > 66);
    assert_int_equal(received->pages, sent->pages);
    assert_int_equal(received->bundles, sent->bundles);
    assert_int_equal(received->bytes_received, sent->bytes_sent);
    assert_false(sent->active || received->active || can_run(&p->source));
    assert_true(check_memory(p, &p->destination) > 100);
    conclude(p);
}

static void an_idle_td_needs_one_round_and_a_cold_migration_none(void **state)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 40);
    let_write(&p->source, 30);
    migrate(p, MIGRATION(), 0);
    assert_int_equal(p->source.progress.round, 1);
    assert_int_equal(p->source.progress.pages, 42);

    migrate(p, MIGRATION(.flags = TDXSIM_MIGRATE_COLD), 0);
    assert_int_equal(p->source.progress.round, 0);
    assert_int_equal(check_memory(p, &p->source), 31);
}

static void platforms_with_the_same_seed_and_history_get_different_keys(void **state)
{
    struct pair *p = *state;

    boot_host(&p->source, NULL, NULL);
    boot_host(&p->destination, NULL, NULL);
    build_td(p, PLAIN_TD, 1);
    migrate(p, MIGRATION(), 0);
}

static void pending_pages_stay_pending_and_travel_without_content(void **state)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 256);
    migrate(p, MIGRATION(), 0);
    assert_int_equal(sept_state(&p->source, DATA_GPA), TDXSIM_SEPT_STATE_PENDING);
    assert_true(p->source.progress.bytes_received < 32 * SIZE_4K);
    check_memory(p, &p->source);
}

static void accept_large_page(struct tdxsim_guest *guest, void *arg)
{
    *(uint64_t *)arg = tdxsim_ghci_accept(guest, DATA_GPA, SIZE_2M);
}

static void large_pages_are_split(void **state)
{
    struct pair *p = *state;
    uint64_t status = 1;

    build_td(p, TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_GPAW), 1024);
    world_run(&p->source.world, accept_large_page, &status, NULL);
    assert_int_equal(status, TDXSIM_TDX_SUCCESS);
    assert_int_equal(sept_state(&p->source, DATA_GPA | 1), TDXSIM_SEPT_STATE_MAPPED);
    p->pages = 512;
    attach_writer(p, &p->source);
    let_write(&p->source, 50);

    migrate(p, MIGRATION(.bundle_pages = TDXSIM_MIG_LIST_ENTRIES), 1);
    assert_int_equal(sept_state(&p->source, DATA_GPA + 2 * SIZE_2M - SIZE_4K),
                     TDXSIM_SEPT_STATE_PENDING);
    check_memory(p, &p->source);
}

static void shared_memory_arrives_as_it_was_at_the_pause(void **state)
{
    struct pair *p = *state;
    struct world *w = &p->source.world;
    char text[5] = "";

    build_td(p, PLAIN_TD, 4);

    uint64_t gpa = tdxsim_td_shared_bit(w->td) | OTHER_GPA;
    assert_ok(w->sim, tdxsim_td_map(w->td, gpa, 5 * SIZE_4K));
    begin(p, MIGRATION(.bundle_pages = 2));
    settle_until(p, 0, &p->source, TDXSIM_PHASE_PRE_COPY);
    assert_ok(w->sim, tdxsim_td_write_shared(w->td, gpa + 4 * SIZE_4K - 2, "late", 5));
    settle(p, 0);

    w = &p->destination.world;
    assert_ok(w->sim, tdxsim_td_read_shared(w->td, gpa + 4 * SIZE_4K - 2, text, 5));
    assert_string_equal(text, "late");
}

static void bundles_take_turns_on_the_streams(void **state)
{
    struct pair *p = *state;
    uint64_t streams = 0;

    build_td(p, PLAIN_TD, 32);
    let_write(&p->source, 40);
    migrate(p, MIGRATION(.streams = 5, .bundle_pages = 2, .settle_pages = 1, .max_rounds = 3), 1);
    migrate(p, MIGRATION(.streams = 2, .bundle_pages = 2), 1);
    assert_ok(p->source.world.sim,
              tdxsim_td_read_field(p->source.world.td, TDXSIM_MD_TD_NUM_MIGS, &streams, 1));
    assert_int_equal(streams, 6);
    check_memory(p, &p->source);
}

static void a_narrow_transport_only_slows_it(void **state)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 8);
    let_write(&p->source, 8);
    begin(p, MIGRATION(.flags = TDXSIM_MIGRATE_POST_COPY | TDXSIM_MIGRATE_COLD));
    p->source.out.capacity = 1001;
    p->source.out.piece = 333;
    p->destination.out.capacity = 7;
    settle(p, 0);
    assert_phase(&p->source, DONE);
    check_memory(p, &p->destination);
}

static void post_copy_brings_the_page_that_a_vcpu_waits_for_first(void **state)
{
    struct pair *p = *state;
    struct host *to = &p->destination;

    build_td(p, PLAIN_TD, 200);
    let_write(&p->source, 300);
    begin(p, MIGRATION(.flags = TDXSIM_MIGRATE_COLD | TDXSIM_MIGRATE_POST_COPY, .bundle_pages = 2));
    settle_until(p, 0, to, TDXSIM_PHASE_POST_COPY);
    assert_int_equal(to->progress.pages_left, 202);

    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    do {
        step(p, to);
        step(p, &p->source);
        assert_ok(to->world.sim, tdxsim_td_run(to->world.td, 0, 0, NULL, &stop));
    } while (stop.reason == TDXSIM_STOP_MIGRATING);
    assert_int_equal(stop.reason, TDXSIM_STOP_HALTED);
    assert_true(to->progress.faults >= 2 && to->progress.pages < 10);

    settle(p, 1);
    assert_phase(&p->source, DONE);
    assert_true(check_memory(p, to) > 301);
}

static void post_copy_takes_over_what_pre_copy_left_dirty(void **state)
{
    struct pair *p = *state;

    build_td(p, PLAIN_TD, 64);
    let_write(&p->source, 100);
    begin(p, MIGRATION(.flags = TDXSIM_MIGRATE_POST_COPY, .max_rounds = 1, .bundle_pages = 4));
    settle_until(p, 1, &p->destination, TDXSIM_PHASE_POST_COPY);
    assert_in_range(p->destination.progress.pages_left, 1, 40);
    settle(p, 1);
    assert_phase(&p->source, DONE);
    check_memory(p, &p->destination);
}

static void memory_can_come_and_go_during_pre_copy(void **state)
{
    struct pair *p = *state;
    struct world *w = &p->source.world;
    uint64_t hpa = 0;

    build_td(p, PLAIN_TD, 16);
    assert_ok(w->sim, tdxsim_td_map(w->td, 0, 4 * SIZE_4K));
    begin(p, MIGRATION(.bundle_pages = 3, .settle_pages = 1));
    while (!p->source.progress.pages) {
        step(p, &p->source);
        step(p, &p->destination);
    }

    /* Three of these pages are exported, and one is only blocked. */
    assert_ok(w->sim, tdxsim_td_unmap(w->td, 0, 4 * SIZE_4K));
    assert_ok(w->sim, tdxsim_td_map(w->td, SIZE_4K, SIZE_4K));
    assert_ok(w->sim, tdxsim_td_map(w->td, OTHER_GPA, SIZE_2M));
    settle(p, 1);
    assert_phase(&p->source, DONE);

    w = &p->destination.world;
    assert_result(w->sim, tdxsim_td_translate(w->td, 0, &hpa), TDXSIM_E_ARGUMENT);
    assert_int_equal(sept_state(&p->destination, SIZE_4K), TDXSIM_SEPT_STATE_PENDING);
    assert_ok(w->sim, tdxsim_td_translate(w->td, OTHER_GPA + SIZE_2M - SIZE_4K, &hpa));
    check_memory(p, &p->destination);
}

static void memory_that_is_unmapped_during_post_copy_stays_away(void **state)
{
    struct pair *p = *state;
    struct world *w = &p->source.world;
    uint64_t hpa = 0;

    build_td(p, PLAIN_TD, 4);
    assert_ok(w->sim, tdxsim_td_map(w->td, 0, 4 * SIZE_4K));
    begin(p, MIGRATION(.flags = TDXSIM_MIGRATE_COLD | TDXSIM_MIGRATE_POST_COPY, .bundle_pages = 2));
    settle_until(p, 0, &p->destination, TDXSIM_PHASE_POST_COPY);
    step(p, &p->destination);

    /* Two of these pages are on their way. */
    w = &p->destination.world;
    assert_ok(w->sim, tdxsim_td_unmap(w->td, 0, 4 * SIZE_4K));
    settle(p, 0);
    assert_phase(&p->destination, DONE);
    for (uint64_t gpa = 0; gpa < 4 * SIZE_4K; gpa += SIZE_4K)
        assert_result(w->sim, tdxsim_td_translate(w->td, gpa, &hpa), TDXSIM_E_ARGUMENT);
    check_memory(p, &p->destination);
}

static void release_first_page(struct tdxsim_guest *guest, void *status)
{
    *(uint64_t *)status =
        tdxsim_guest_tdcall(guest, REGS(.rax = TDXSIM_TDG_MEM_PAGE_RELEASE, .rcx = DATA_GPA));
}

static void a_page_that_the_guest_releases_after_its_export_arrives_pending(void **state)
{
    struct pair *p = *state;
    uint64_t status = 1;

    boot_host(&p->source, &TDXSIM_CONFIG(.extensions = TDXSIM_EXT_PAGE_RELEASE), NULL);
    boot_host(&p->destination, &TDXSIM_CONFIG(.extensions = TDXSIM_EXT_PAGE_RELEASE), NULL);
    build_td(p, TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_PAGE_RELEASE), 1);
    let_write(&p->source, 1);
    begin(p, MIGRATION());
    while (!p->destination.progress.pages) {
        step(p, &p->source);
        step(p, &p->destination);
    }
    world_run(&p->source.world, release_first_page, &status, NULL);
    assert_int_equal(status, TDXSIM_TDX_SUCCESS);
    settle(p, 0);
    assert_phase(&p->destination, DONE);
    assert_int_equal(sept_state(&p->destination, DATA_GPA), TDXSIM_SEPT_STATE_PENDING);
}

static void interrupted_leaves_are_resumed(void **state)
{
    struct pair *p = *state;
    struct tdxsim *sims[] = {p->source.world.sim, p->destination.world.sim};

    build_td(p, PLAIN_TD, 32);
    let_write(&p->source, 40);
    for (unsigned i = 0; i < 2; i++)
        assert_ok(sims[i],
                  tdxsim_inject(sims[i], &TDXSIM_FAULT(.kind = TDXSIM_FAULT_PENDING_INTERRUPT,
                                                       .rate = 0.7, .seed = i)));
    migrate(p, MIGRATION(), 0);
    for (unsigned i = 0; i < 2; i++)
        tdxsim_clear_faults(sims[i]);
    assert_int_equal(check_memory(p, &p->source), 41);
}

static void a_module_update_can_come_in_the_middle(void **state)
{
    struct pair *p = *state;
    struct host *hosts[] = {&p->source, &p->destination};

    build_td(p, PLAIN_TD, 16);
    begin(p, MIGRATION(.bundle_pages = 2));
    settle_until(p, 1, &p->destination, TDXSIM_PHASE_PRE_COPY);
    for (unsigned i = 0; i < 2; i++) {
        struct world *w = &hosts[i]->world;
        struct tdxsim_package *package = NULL;

        assert_ok(w->sim, tdxsim_package_create(w->sim, NULL, &package));
        assert_ok(w->sim, tdxsim_vmm_update(w->vmm, package, NULL));
        tdxsim_package_free(package);
    }
    settle(p, 1);
    assert_phase(&p->source, DONE);
    check_memory(p, &p->destination);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_td_that_keeps_writing_arrives_whole),
        TEST(an_idle_td_needs_one_round_and_a_cold_migration_none),
        TEST(platforms_with_the_same_seed_and_history_get_different_keys),
        TEST(pending_pages_stay_pending_and_travel_without_content),
        TEST(large_pages_are_split),
        TEST(shared_memory_arrives_as_it_was_at_the_pause),
        TEST(bundles_take_turns_on_the_streams),
        TEST(a_narrow_transport_only_slows_it),
        TEST(post_copy_brings_the_page_that_a_vcpu_waits_for_first),
        TEST(post_copy_takes_over_what_pre_copy_left_dirty),
        TEST(memory_can_come_and_go_during_pre_copy),
        TEST(memory_that_is_unmapped_during_post_copy_stays_away),
        TEST(a_page_that_the_guest_releases_after_its_export_arrives_pending),
        TEST(interrupted_leaves_are_resumed),
        TEST(a_module_update_can_come_in_the_middle),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
