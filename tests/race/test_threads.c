/* Real threads in the module at once, on different LPs. Under TSan these must stay silent. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include <tdxsim/check.h>

#include "race/stage.h"

#define THREADS 4U
#define PAGES   256U

struct worker {
    struct world *world;
    unsigned lp;
    uint64_t pages; /* The first of PAGES. */
    unsigned count;
    atomic_uint *running;
    char failure[1024]; /* cmocka's assertions are for the main thread alone. */
};

static bool went_well(struct worker *worker, enum tdxsim_result result)
{
    if (result != TDXSIM_OK && !worker->failure[0])
        snprintf(worker->failure, sizeof(worker->failure), "%s: %s", tdxsim_result_name(result),
                 tdxsim_last_error(worker->world->sim));
    return result == TDXSIM_OK;
}

static void run_workers(struct world *world, struct worker *workers, void *(*const *jobs)(void *))
{
    pthread_t threads[THREADS];

    for (unsigned lp = 0; lp < THREADS; lp++) {
        workers[lp].world = world;
        workers[lp].lp = lp;
        assert_int_equal(pthread_create(&threads[lp], NULL, jobs[lp], &workers[lp]), 0);
    }
    for (unsigned lp = 0; lp < THREADS; lp++)
        pthread_join(threads[lp], NULL);
    for (unsigned lp = 0; lp < THREADS; lp++)
        assert_string_equal(workers[lp].failure, "");
}

static void *add_pages(void *arg)
{
    struct worker *worker = arg;

    for (uint64_t at = 0; at < PAGES * TDXSIM_PAGE_SIZE; at += TDXSIM_PAGE_SIZE) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_MEM_PAGE_AUG,
                                   .rcx = STAGE_GPA + at,
                                   .rdx = worker->world->tdr,
                                   .r8 = worker->pages + at};
        enum tdxsim_result result = tdxsim_vmm_call(worker->world->vmm, worker->lp, &regs);

        if (TDXSIM_STATUS_CODE(regs.rax) != TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT)
            worker->count += went_well(worker, result);
    }
    return NULL;
}

static void each_gpa_goes_to_exactly_one_thread(void **state)
{
    struct world w = stage_create(NULL);
    struct worker workers[THREADS] = {0};

    (void)state;
    for (unsigned i = 0; i < THREADS; i++)
        assert_ok(w.sim, tdxsim_td_alloc(w.td, PAGES * TDXSIM_PAGE_SIZE, &workers[i].pages));
    run_workers(&w, workers, (void *(*[])(void *)){add_pages, add_pages, add_pages, add_pages});
    assert_int_equal(workers[0].count + workers[1].count + workers[2].count + workers[3].count,
                     PAGES);
    assert_ok(w.sim, tdxsim_td_destroy(w.td));
    world_destroy(&w);
}

static void accept_all(struct tdxsim_guest *guest, void *arg)
{
    struct worker *worker = arg;

    for (uint64_t at = 0; at < PAGES * TDXSIM_PAGE_SIZE; at += TDXSIM_PAGE_SIZE)
        worker->count += tdxsim_ghci_accept(guest, STAGE_GPA + at, TDXSIM_PAGE_SIZE) == 0;
}

static void *run_vcpu(void *arg)
{
    struct worker *worker = arg;
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    /* A guest gives up on a host that has priority, if that thread is off its CPU for long. */
    while (
        went_well(worker, tdxsim_td_run(worker->world->td, worker->lp, worker->lp, NULL, &stop)) &&
        TDXSIM_STATUS_CODE(stop.regs.rax) == TDXSIM_TDX_HOST_PRIORITY_BUSY_TIMEOUT)
        continue;
    if (stop.reason != TDXSIM_STOP_FINISHED)
        snprintf(worker->failure, sizeof(worker->failure), "stopped for reason %u, with %s",
                 stop.reason, tdxsim_status_name(stop.regs.rax));
    atomic_fetch_sub(worker->running, 1);
    return NULL;
}

/* A call that loses an entry leaves the guests locked out of it, until the retry wins. */
static void *read_entries(void *arg)
{
    struct worker *worker = arg;

    do {
        went_well(worker, tdxsim_vmm_call(
                              worker->world->vmm, worker->lp,
                              REGS(.rax = TDXSIM_TDH_MEM_SEPT_RD,
                                   .rcx = STAGE_GPA + worker->count++ % PAGES * TDXSIM_PAGE_SIZE,
                                   .rdx = worker->world->tdr)));
    } while (atomic_load(worker->running));
    return NULL;
}

static void *map_and_unmap(void *arg)
{
    struct worker *worker = arg;
    struct tdxsim_td *td = worker->world->td;

    for (unsigned round = 0; round < 16; round++) {
        uint64_t gpa = (round % 2 ? tdxsim_td_shared_bit(td) : 0) | 2 * STAGE_GPA;

        went_well(worker, tdxsim_td_map(td, gpa, 2 * TDXSIM_PAGE_SIZE));
        went_well(worker, tdxsim_td_unmap(td, gpa, 2 * TDXSIM_PAGE_SIZE));
    }
    return NULL;
}

static void race_guests_against_hosts(struct world *w)
{
    struct worker workers[THREADS] = {0};
    atomic_uint running = 2;

    for (unsigned i = 0; i < THREADS; i++)
        workers[i].running = &running;
    for (unsigned i = 0; i < 2; i++)
        assert_ok(w->sim,
                  tdxsim_guest_attach(w->sim, tdxsim_td_tdvpr(w->td, i),
                                      &TDXSIM_PROGRAM(.main = accept_all, .arg = &workers[i])));
    run_workers(w, workers, (void *(*[])(void *)){run_vcpu, run_vcpu, read_entries, map_and_unmap});
    assert_int_equal(workers[0].count + workers[1].count, PAGES);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void each_page_is_accepted_once_while_hosts_compete_for_its_entry(void **state)
{
    struct world w = stage_create(NULL);

    (void)state;
    race_guests_against_hosts(&w);
    world_destroy(&w);
}

static void the_same_holds_with_faults_and_the_checker(void **state)
{
    struct world w = stage_create(NULL);

    (void)state;
    assert_ok(w.sim, tdxsim_check_start(w.sim, &TDXSIM_CHECKER(.print = true)));
    assert_ok(w.sim, tdxsim_inject(w.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .rate = 0.05)));
    race_guests_against_hosts(&w);
    assert_int_equal(tdxsim_check_count(w.sim, TDXSIM_CHECK_ALL), 0);
    world_destroy(&w);
}

static void take_reports(struct tdxsim_guest *guest, void *arg)
{
    struct worker *worker = arg;

    tdxsim_guest_write(guest, STAGE_GPA, &worker->lp, sizeof(worker->lp));
    worker->count += tdxsim_guest_tdcall(guest, REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = STAGE_GPA,
                                                     .rdx = STAGE_GPA)) == TDXSIM_TDX_SUCCESS;
}

static void *live_and_die(void *arg)
{
    struct worker *worker = arg;
    struct tdxsim_td *td;

    for (unsigned round = 0; round < 6; round++) {
        if (!went_well(worker, tdxsim_td_create(worker->world->vmm, NULL, &td)))
            break;
        went_well(worker, tdxsim_td_add(td, WORLD_GPA, NULL, TDXSIM_PAGE_SIZE, true));
        went_well(worker, tdxsim_td_finalize(td));
        went_well(worker, tdxsim_guest_attach(worker->world->sim, tdxsim_td_tdvpr(td, 0),
                                              &TDXSIM_PROGRAM(.main = take_reports, .arg = worker,
                                                              .on_ve = tdxsim_ghci_on_ve)));
        went_well(worker, tdxsim_td_run(td, 0, worker->lp, NULL, NULL));
        went_well(worker, tdxsim_td_destroy(td));
    }
    return NULL;
}

static void tds_are_built_run_and_destroyed_side_by_side(void **state)
{
    struct world w = world_boot(NULL);
    struct worker workers[THREADS] = {0};

    (void)state;
    run_workers(&w, workers,
                (void *(*[])(void *)){live_and_die, live_and_die, live_and_die, live_and_die});
    for (unsigned i = 0; i < THREADS; i++)
        assert_int_equal(workers[i].count, 6);
    world_destroy(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_gpa_goes_to_exactly_one_thread),
        cmocka_unit_test(each_page_is_accepted_once_while_hosts_compete_for_its_entry),
        cmocka_unit_test(the_same_holds_with_faults_and_the_checker),
        cmocka_unit_test(tds_are_built_run_and_destroyed_side_by_side),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
