/* VCPUs in a migration: their state, between the two cores too, and who runs them meanwhile. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

#include <tdxsim/abi/report.h>

#include "pair.h"

#define SPARE_GPA (WORLD_GPA + SIZE_4K)
#define OTHER_GPA UINT64_C(0x80000000)

#define MSR_LSTAR    0xc0000082U
#define L2_READ_ONLY UINT64_C(0x80010000) /* GPA_ATTR: valid and readable in VM 1. */
#define L2_MASK      UINT64_C(0x007f0000)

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
        TEST(registers_measurements_and_aliases_survive_a_round_trip),
        TEST(they_survive_one_from_the_built_in_core_to_intels),
        TEST(an_unanswered_hypercall_and_a_posted_interrupt_go_along),
        TEST(a_host_with_its_own_run_loop_serves_blocked_writes),
        TEST(vcpus_can_run_on_threads_of_their_own),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
