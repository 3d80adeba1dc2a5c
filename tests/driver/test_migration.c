/* Migrations that succeed, of every kind of TD and in every mode. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

#include <tdxsim/abi/report.h>
#include <tdxsim/fault.h>
#include <tdxsim/update.h>

#include "pair.h"

#define PLAIN_TD TDXSIM_TD_CONFIG()

#define SPARE_GPA (WORLD_GPA + SIZE_4K)
#define OTHER_GPA UINT64_C(0x80000000)

#define MSR_LSTAR    0xc0000082U
#define L2_READ_ONLY UINT64_C(0x80010000) /* GPA_ATTR: valid and readable in VM 1. */
#define L2_MASK      UINT64_C(0x007f0000)

static uint64_t sept_state(struct host *host, uint64_t gpa)
{
    struct world *w = &host->world;

    return SEAMCALL(w->sim, 1, .rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = gpa, .rdx = w->tdr).rdx >> 8;
}

/* Enters a VCPU, which loses its guest function, for stepping on LP 0. Returns its registers. */
static struct tdxsim_regs enter(struct host *host, unsigned vcpu)
{
    struct world *w = &host->world;
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdxsim_td_tdvpr(w->td, vcpu)};

    assert_ok(w->sim, tdxsim_guest_detach(w->sim, regs.rcx, 0));
    assert_result(w->sim, tdxsim_seamcall(w->sim, 0, &regs), TDXSIM_ENTERED);
    return regs;
}

static void guest_does(struct host *host, struct tdxsim_insn insn, struct tdxsim_regs *regs)
{
    assert_ok(host->world.sim, tdxsim_step(host->world.sim, 0, &insn, regs));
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

struct vcpu_view {
    struct tdxsim_regs regs;
    uint64_t rip, lstar, xmm[2], l2_attributes;
    struct tdxsim_tdinfo tdinfo;
};

/* Gives VCPU 1 state of every kind, and leaves it between two instructions. */
static void prepare_vcpu(struct host *host)
{
    struct tdxsim *sim = host->world.sim;
    struct tdxsim_regs regs = enter(host, 1);
    const struct tdxsim_insn timer =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT,
                    .exit = {.reason = 1, .intr_info = 0x80000000U | TDXSIM_TIMER_VECTOR});

    guest_does(host, TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs);
    guest_does(host, TDXSIM_INSN(.op = TDXSIM_OP_WRMSR), REGS(.rcx = MSR_LSTAR, .rax = 0xabc000));
    assert_int_equal(
        TDCALL(sim, 0, .rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA, .rdx = 2).rax, 0);
    assert_int_equal(TDCALL(sim, 0, .rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR, .rcx = SPARE_GPA,
                            .rdx = L2_READ_ONLY, .r8 = L2_MASK)
                         .rax,
                     0);
    assert_ok(sim, tdxsim_set_xmm(sim, 0, 7, (const uint64_t[]){0x77, 0x78}));
    for (unsigned i = 0; i < 16; i++)
        regs.gpr[i] = 0x1000 + i;
    assert_result(sim, tdxsim_step(sim, 0, &timer, &regs), TDXSIM_EXITED);
}

static struct vcpu_view view_vcpu(struct host *host)
{
    struct tdxsim *sim = host->world.sim;
    struct vcpu_view view = {.regs = enter(host, 1)};
    struct tdxsim_regs msr = {.rcx = MSR_LSTAR};
    struct tdxsim_tdreport report;
    const struct tdxsim_insn timer =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT,
                    .exit = {.reason = 1, .intr_info = 0x80000000U | TDXSIM_TIMER_VECTOR});

    assert_ok(sim, tdxsim_get_guest_field(sim, 0, TDXSIM_GUEST_RIP, &view.rip));
    assert_ok(sim, tdxsim_get_xmm(sim, 0, 7, view.xmm));
    guest_does(host, TDXSIM_INSN(.op = TDXSIM_OP_RDMSR), &msr);
    view.lstar = msr.rax;
    view.l2_attributes = TDCALL(sim, 0, .rax = TDXSIM_TDG_MEM_PAGE_ATTR_RD, .rcx = SPARE_GPA).rdx;
    assert_int_equal(
        TDCALL(sim, 0, .rax = TDXSIM_TDG_MR_REPORT, .rcx = SPARE_GPA, .rdx = WORLD_GPA).rax, 0);
    guest_does(host,
               TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = SPARE_GPA, .count = sizeof(report),
                           .into = &report),
               REGS(0));
    view.tdinfo = report.tdinfo;

    struct tdxsim_regs regs = view.regs;
    assert_ok(sim, tdxsim_set_guest_field(sim, 0, TDXSIM_GUEST_RIP, view.rip));
    assert_result(sim, tdxsim_step(sim, 0, &timer, &regs), TDXSIM_EXITED);
    return view;
}

/* A partitioned TD with two VCPUs goes by pre-copy, and comes back by post-copy. */
static void check_round_trip(struct pair *p)
{
    const uint32_t flags[] = {0, TDXSIM_MIGRATE_POST_COPY};

    build_td(p, TDXSIM_TD_CONFIG(.vcpus = 2, .l2_vms = 1), 48);
    let_write(&p->source, 60);
    prepare_vcpu(&p->source);

    struct vcpu_view before = view_vcpu(&p->source);
    assert_int_equal(before.regs.r15, 0x100f);
    assert_int_equal(before.lstar, 0xabc000);
    assert_int_equal(before.xmm[1], 0x78);
    assert_int_equal(before.l2_attributes, L2_READ_ONLY);

    uint64_t writes = 60;
    for (unsigned i = 0; i < 2; i++) {
        migrate(p,
                MIGRATION(.flags = flags[i], .streams = 2, .bundle_pages = 8, .settle_pages = 1,
                          .max_rounds = 2),
                1);

        struct vcpu_view after = view_vcpu(&p->source);
        uint64_t now = check_memory(p, &p->source);
        assert_memory_equal(&after, &before, sizeof(before));
        assert_true(now > writes + 10);
        writes = now;
    }
}

static void registers_measurements_and_aliases_survive_a_round_trip(void **state)
{
    check_round_trip(*state);
}

static void they_survive_one_from_the_built_in_core_to_intels(void **state)
{
    struct pair *p = *state;
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    assert_ok(p->destination.world.sim, tdxsim_platform_info(p->destination.world.sim, &info));
    if (!info.module)
        skip();
    boot_host(&p->source, &TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE), NULL);
    check_round_trip(p);
}

static enum tdxsim_action answer_and_stop(void *arg, unsigned vcpu, struct tdxsim_regs *regs)
{
    (void)arg;
    (void)vcpu;
    regs->r12 = 42;
    return TDXSIM_STOP;
}

static void ask_host(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_ghci_call(guest, REGS(.r11 = 0x777));
}

static void note_vector(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *seen)
{
    (void)guest;
    ((uint64_t *)seen)[1] = frame->vector;
}

static void note_answer(struct tdxsim_guest *guest, void *seen)
{
    ((uint64_t *)seen)[0] = tdxsim_guest_entry_regs(guest)->r12;
    tdxsim_guest_sti(guest);
    tdxsim_guest_pause(guest);
    tdxsim_guest_pause(guest);
}

static void an_unanswered_hypercall_and_a_posted_interrupt_go_along(void **state)
{
    struct pair *p = *state;
    struct world *w = &p->source.world;
    uint64_t seen[2] = {0};

    build_td(p, PLAIN_TD, 1);
    world_run(w, ask_host, NULL, &TDXSIM_RUN_OPS(.hypercall = answer_and_stop));
    assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, 0x51));
    migrate(p, MIGRATION(), 0);

    assert_ok(w->sim,
              tdxsim_guest_attach(
                  w->sim, w->tdvpr,
                  &TDXSIM_PROGRAM(.main = note_answer, .on_interrupt = note_vector, .arg = seen)));
    assert_ok(w->sim, tdxsim_td_run(w->td, 0, 0, NULL, NULL));
    assert_int_equal(seen[0], 42);
    assert_int_equal(seen[1], 0x51);
}

static void a_host_with_its_own_run_loop_serves_blocked_writes(void **state)
{
    struct pair *p = *state;
    struct host *from = &p->source;
    struct tdxsim *sim = from->world.sim;
    const uint64_t count = 0;
    const struct tdxsim_insn write =
        TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = WORLD_GPA, .count = 8, .from = &count);
    struct tdxsim_regs regs = {0};
    bool served = false;

    build_td(p, PLAIN_TD, 1);
    begin(p, MIGRATION());
    settle_until(p, 0, from, TDXSIM_PHASE_PRE_COPY);
    enter(from, 0);
    assert_result(sim, tdxsim_step(sim, 0, &write, &regs), TDXSIM_EXITED);
    assert_ok(sim, tdxsim_migration_fault(from->migration, regs.r8, &served));
    assert_true(served);
    assert_ok(sim, tdxsim_migration_fault(from->migration, OTHER_GPA, &served));
    assert_false(served);

    enter(from, 0);
    guest_does(from, write, &regs);
    world_leave(&from->world, 0);
    settle(p, 0);
    assert_phase(from, DONE);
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

struct runner {
    pthread_t thread;
    struct tdxsim_td *td;
    atomic_bool quit;
    atomic_uint halts;
    bool failed;
};

static void *keep_running(void *arg)
{
    struct runner *runner = arg;
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    while (!runner->quit && !runner->failed) {
        runner->failed =
            tdxsim_td_run(runner->td, 0, 0, NULL, &stop) != TDXSIM_OK ||
            (stop.reason != TDXSIM_STOP_HALTED && stop.reason != TDXSIM_STOP_MIGRATING);
        runner->halts += stop.reason == TDXSIM_STOP_HALTED;
        sched_yield();
    }
    return NULL;
}

static void vcpus_can_run_on_threads_of_their_own(void **state)
{
    struct pair *p = *state;
    struct runner runners[2] = {0};
    unsigned started = 0;

    build_td(p, PLAIN_TD, 128);
    begin(p, MIGRATION(.flags = TDXSIM_MIGRATE_POST_COPY, .bundle_pages = 4, .settle_pages = 1,
                       .max_rounds = 3));
    for (bool moved = true; moved; sched_yield()) {
        struct tdxsim_td *td = started ? p->destination.world.td : p->source.world.td;

        if (td && started < 2) {
            runners[started].td = td;
            assert_false(
                pthread_create(&runners[started].thread, NULL, keep_running, &runners[started]));
            started++;
        }
        moved = step(p, &p->source);
        moved |= step(p, &p->destination);
    }
    for (unsigned i = 0; i < started; i++) {
        runners[i].quit = true;
        pthread_join(runners[i].thread, NULL);
    }

    assert_phase(&p->source, DONE);
    assert_false(runners[0].failed || runners[1].failed);
    assert_true(check_memory(p, &p->destination) > runners[0].halts + runners[1].halts);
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
        TEST(registers_measurements_and_aliases_survive_a_round_trip),
        TEST(they_survive_one_from_the_built_in_core_to_intels),
        TEST(an_unanswered_hypercall_and_a_posted_interrupt_go_along),
        TEST(a_host_with_its_own_run_loop_serves_blocked_writes),
        TEST(interrupted_leaves_are_resumed),
        TEST(a_module_update_can_come_in_the_middle),
        TEST(vcpus_can_run_on_threads_of_their_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
