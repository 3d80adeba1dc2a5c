/* Whatever a program does, its recording replays. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <tdxsim/fault.h>
#include <tdxsim/race.h>

#include "sim/action.h"
#include "sim/trace/names.h"
#include "trace/tour.h"

#define FRESH_GPA UINT64_C(0x40000000)
#define MIB       (UINT64_C(1) << 20)

static void assert_has_op(const char *trace, const char *op)
{
    char key[64];

    snprintf(key, sizeof(key), "{\"op\":\"%s\"", op);
    if (!strstr(trace, key))
        fail_msg("the trace has no \"%s\"", op);
}

static void every_kind_of_step_is_recorded(void **state)
{
    struct recording recording = recording_start(TDXSIM_DIRTY_LINES);

    (void)state;
    tour_record(&recording);

    char *trace = recording_replay(&recording);
    for (enum action_op op = 0; op < ACTION_OPS; op++) {
        if (op != ACTION_STEP)
            assert_has_op(trace, action_types[op].name);
    }
    for (size_t op = 0; trace_guest_ops[op]; op++)
        assert_has_op(trace, trace_guest_ops[op]);
    assert_has_op(trace, "resume");
    assert_has_op(trace, "drop");
    free(trace);
}

static void a_trace_from_the_first_release_still_replays(void **state)
{
    struct tdxsim_replay replay = TDXSIM_REPLAY(.flags = TDXSIM_BUILTIN_CORE);

    (void)state;
    assert_int_equal(tdxsim_replay(VERSION_2_TRACE, &replay, NULL), TDXSIM_OK);
    assert_int_equal(replay.failed, 0);
    assert_int_equal(replay.passed, 462);
}

static void on_interrupt(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)arg;
    tdxsim_guest_out(guest, 0x80, 1, frame->vector);
}

static void busy_guest(struct tdxsim_guest *guest, void *arg)
{
    uint64_t report[128];

    (void)arg;
    tdxsim_guest_sti(guest);
    for (uint64_t i = 0; i < 12; i++) {
        uint64_t gpa = (i % 3 ? 0 : tdxsim_ghci_shared_bit(guest)) | (FRESH_GPA + i * 0x3000);

        tdxsim_guest_write(guest, gpa, &(uint64_t){tdxsim_guest_rdtsc(guest)}, sizeof(uint64_t));
        tdxsim_guest_cpuid(guest, 0x40000000, 0);
        tdxsim_guest_tdcall(guest, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA));
        tdxsim_guest_tdcall(guest,
                            REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = WORLD_GPA, .rdx = WORLD_GPA));
        tdxsim_guest_read(guest, WORLD_GPA, report, sizeof(report));
    }
}

struct runner {
    struct tdxsim *sim;
    struct tdxsim_td *td;
    unsigned vcpu;
    enum tdxsim_result result;
};

static void run_vcpu(struct tdxsim *sim, void *arg)
{
    struct runner *runner = arg;
    const struct tdxsim_program program =
        TDXSIM_PROGRAM(.main = busy_guest, .on_ve = tdxsim_ghci_on_ve, .on_interrupt = on_interrupt,
                       .time_slice = 7);

    tdxsim_guest_attach(sim, tdxsim_td_tdvpr(runner->td, runner->vcpu), &program);
    tdxsim_td_interrupt(runner->td, runner->vcpu, 0x50);
    runner->result = tdxsim_td_run(runner->td, runner->vcpu, runner->vcpu, NULL, NULL);
}

static void *run_vcpu_thread(void *arg)
{
    run_vcpu(((struct runner *)arg)->sim, arg);
    return NULL;
}

static void guest_functions_on_real_threads_replay_with_their_faults(void **state)
{
    struct recording recording = recording_start(0);
    struct world *w = &recording.world;
    struct runner runners[] = {{w->sim, w->td, 0}, {w->sim, w->td, 1}};
    pthread_t threads[2];

    (void)state;
    assert_ok(w->sim, tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .rate = 0.1)));
    for (unsigned i = 0; i < 2; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, run_vcpu_thread, &runners[i]), 0);
    for (unsigned i = 0; i < 2; i++) {
        pthread_join(threads[i], NULL);
        assert_int_equal(runners[i].result, TDXSIM_OK);
        assert_true(tdxsim_guest_finished(w->sim, tdxsim_td_tdvpr(w->td, i), 0));
    }
    assert_ok(w->sim, tdxsim_td_destroy(w->td));

    char *trace = recording_replay(&recording);
    assert_contains(trace, "\"busy\":0");
    assert_contains(trace, "\"event\":\"0x80000050\"");
    free(trace);
}

static void a_schedule_replays_lock_by_lock(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < 6; seed++) {
        struct recording recording = recording_start(0);
        struct world *w = &recording.world;
        struct runner runners[] = {{w->sim, w->td, 0}, {w->sim, w->td, 1}};
        const struct tdxsim_task tasks[] = {{run_vcpu, &runners[0]}, {run_vcpu, &runners[1]}};
        struct tdxsim_scheduler *scheduler;

        assert_ok(w->sim, tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY,
                                                              .rate = 0.1, .seed = seed)));
        assert_ok(w->sim, tdxsim_scheduler_create(
                              &TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_RANDOM, .seed = seed),
                              &scheduler, NULL));
        assert_ok(w->sim, tdxsim_scheduler_run(scheduler, w->sim, tasks, 2));
        tdxsim_scheduler_destroy(scheduler);

        char *trace = recording_replay(&recording);
        assert_has_op(trace, "resume");
        free(trace);
    }
}

static void snapshots_replay_in_any_order_with_pinned_stores(void **state)
{
    struct recording recording = recording_start(0);
    struct tdxsim *sim = recording.world.sim;
    struct tdxsim_snapshot *snapshots[3];
    uint64_t *pointer;
    uint64_t page;
    uint64_t seen;

    (void)state;
    assert_ok(sim, tdxsim_vmm_alloc(recording.world.vmm, TDXSIM_PAGE_SIZE, &page));
    assert_ok(sim, tdxsim_pin(sim, page, TDXSIM_PAGE_SIZE, (void **)&pointer));
    for (unsigned i = 0; i < 3; i++) {
        *pointer = i + 1;
        assert_ok(sim, tdxsim_snapshot_take(sim, &snapshots[i]));
    }
    tdxsim_snapshot_free(sim, snapshots[1]);
    for (unsigned i = 0; i < 4; i++) {
        *pointer = 99;
        assert_ok(sim, tdxsim_snapshot_restore(sim, snapshots[i % 2 * 2]));
        assert_ok(sim, tdxsim_read(sim, 0, page, &seen, sizeof(seen)));
        assert_int_equal(seen, i % 2 * 2 + 1);
    }
    *pointer = 0xabcdef;

    char *trace = recording_replay(&recording);
    assert_contains(trace, "\"hex\":\"efcdab00");
    free(trace);
}

static void long_empty_refused_and_unfinished_calls_leave_a_sound_trace(void **state)
{
    struct recording recording = recording_start(0);
    struct world *w = &recording.world;
    uint8_t *data = calloc(9, MIB);
    uint64_t memory;

    (void)state;
    data[MIB] = 1;
    assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, 4 * MIB, &memory));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, memory + 5, data, MIB + 100));
    assert_ok(w->sim, tdxsim_read(w->sim, 0, memory, data, 3 * MIB));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, memory, data, 0));
    assert_ok(w->sim, tdxsim_read(w->sim, 0, memory, data, 0));
    assert_result(w->sim, tdxsim_write(w->sim, 0, UINT64_C(1) << 51, data, 9 * MIB), TDXSIM_PF);
    assert_result(w->sim, tdxsim_tdcall(w->sim, 0, REGS(0)), TDXSIM_E_STATE);
    assert_ok(w->sim,
              tdxsim_hold(w->sim, 1, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr), NULL));
    free(recording_replay(&recording));
    free(data);
}

static void the_environment_records_each_platform_to_a_file_of_its_own(void **state)
{
    struct recording recordings[2];
    char path[64];

    (void)state;
    scratch_file(path, NULL, 0);
    setenv("TDXSIM_TRACE", path, 1);
    for (unsigned i = 0; i < 2; i++) {
        recordings[i].world = world_boot(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE, .seed = i,
                                                        .integrity = TDXSIM_INTEGRITY_LOGICAL));
        snprintf(recordings[i].path, sizeof(path), "%s",
                 tdxsim_trace_path(recordings[i].world.sim));
    }
    assert_string_equal(recordings[0].path, path);
    assert_string_equal(recordings[1].path + strlen(path), ".2");
    assert_ok(recordings[0].world.sim, tdxsim_trace_finish(recordings[0].world.sim));
    assert_null(tdxsim_trace_path(recordings[0].world.sim));
    for (unsigned i = 0; i < 2; i++) {
        char *trace = recording_replay(&recordings[i]);

        assert_contains(trace, "\"integrity\":\"logical\"");
        free(trace);
    }
    unsetenv("TDXSIM_TRACE");
}

static void a_trace_that_cannot_be_written_is_an_error(void **state)
{
    struct tdxsim_error error;
    struct tdxsim *sim;

    (void)state;
    assert_int_equal(tdxsim_create(&TDXSIM_CONFIG(.trace = VERSION_2_TRACE "/x"), &sim, &error),
                     TDXSIM_E_IO);
    assert_contains(error.message, "cannot create the trace");
    assert_int_equal(tdxsim_create(&TDXSIM_CONFIG(.trace = "/dev/full"), &sim, &error),
                     TDXSIM_E_IO);
    assert_contains(error.message, "No space left");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_kind_of_step_is_recorded),
        cmocka_unit_test(a_trace_from_the_first_release_still_replays),
        cmocka_unit_test(guest_functions_on_real_threads_replay_with_their_faults),
        cmocka_unit_test(a_schedule_replays_lock_by_lock),
        cmocka_unit_test(snapshots_replay_in_any_order_with_pinned_stores),
        cmocka_unit_test(long_empty_refused_and_unfinished_calls_leave_a_sound_trace),
        cmocka_unit_test(the_environment_records_each_platform_to_a_file_of_its_own),
        cmocka_unit_test(a_trace_that_cannot_be_written_is_an_error),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
