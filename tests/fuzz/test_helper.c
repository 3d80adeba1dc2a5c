/* tdxsim/fuzz.h, and through it the run loop of tdxsim/run.h under hostile guests. */
#include "support/support.h"

#include <string.h>

#include <tdxsim/fuzz.h>

#include "mem/bits.h"
#include "sim/splitmix.h"

#define INPUT_BYTES 512U
#define MAX_EXITS   100U
#define MAX_STOPS   64U

/* What a host saw of its guests. */
struct log {
    uint64_t hash;
    unsigned ports, mmio, msrs, conversions, in_range;
};

static const struct tdxsim_range device = {0xfed00000, 0x1000};

static void draw(uint8_t data[INPUT_BYTES], uint64_t seed)
{
    for (unsigned i = 0; i < INPUT_BYTES; i++)
        data[i] = splitmix_next(&seed);
}

static enum tdxsim_action note(struct log *log, unsigned *count, uint64_t address)
{
    ++*count;
    log->hash = log->hash * 31 + address;
    log->in_range += address - device.base < device.size;
    return TDXSIM_CONTINUE;
}

static enum tdxsim_action on_port(void *arg, struct tdxsim_access *access)
{
    return note(arg, &((struct log *)arg)->ports, access->address);
}

static enum tdxsim_action on_mmio(void *arg, struct tdxsim_access *access)
{
    return note(arg, &((struct log *)arg)->mmio, access->address);
}

static enum tdxsim_action on_msr(void *arg, struct tdxsim_access *access)
{
    return note(arg, &((struct log *)arg)->msrs, access->address);
}

static enum tdxsim_action on_convert(void *arg, uint64_t gpa, uint64_t size, bool to_shared)
{
    (void)size;
    (void)to_shared;
    return note(arg, &((struct log *)arg)->conversions, gpa);
}

/* Runs one input on a new TD, which it then destroys. Returns whether the guest came to its end. */
static bool run_input(struct world *world, uint64_t seed, uint32_t faults, struct log *log)
{
    const struct tdxsim_range ranges[] = {device, {WORLD_GPA, 4 * PAGE_BYTES}};
    const struct tdxsim_run_ops ops =
        TDXSIM_RUN_OPS(.max_exits = MAX_EXITS, .arg = log, .port = on_port, .mmio = on_mmio,
                       .msr = on_msr, .convert = on_convert);
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    uint8_t data[INPUT_BYTES];
    struct tdxsim_fuzz *fuzz;
    struct tdxsim_td *td;

    draw(data, seed);
    assert_ok(world->sim, tdxsim_td_create(world->vmm, NULL, &td));
    assert_ok(world->sim, tdxsim_td_finalize(td));
    assert_ok(world->sim, tdxsim_fuzz_begin(world->sim, data, sizeof(data),
                                            &TDXSIM_FUZZ_CONFIG(.faults = faults, .ranges = ranges,
                                                                .range_count = COUNT_OF(ranges)),
                                            &fuzz));
    memset(data, 0, sizeof(data));
    assert_ok(world->sim, tdxsim_fuzz_guest(fuzz, tdxsim_td_tdvpr(td, 0)));
    for (unsigned stops = 0; stops < MAX_STOPS; stops++) {
        assert_ok(world->sim, tdxsim_td_run(td, 0, 0, &ops, &stop));
        if (stop.reason != TDXSIM_STOP_HALTED && stop.reason != TDXSIM_STOP_GUEST_ERROR)
            break;
    }
    tdxsim_fuzz_end(fuzz);
    assert_ok(world->sim, tdxsim_td_destroy(td));
    return stop.reason == TDXSIM_STOP_FINISHED;
}

static void the_run_loop_survives_hostile_guests_and_faults(void **state)
{
    struct world *world = *state;
    uint64_t struck = tdxsim_faults_struck(world->sim);
    struct log log = {0};
    unsigned finished = 0;

    for (uint64_t seed = 0; seed < 60; seed++)
        finished += run_input(world, seed, TDXSIM_FUZZ_TRANSIENT_FAULTS, &log);
    assert_true(log.ports && log.mmio && log.msrs && log.conversions && log.in_range);
    assert_true(tdxsim_faults_struck(world->sim) > struck);
    assert_true(finished > 0);
}

static void the_same_bytes_do_the_same_and_others_do_not(void **state)
{
    struct world *world = *state;
    uint64_t struck = tdxsim_faults_struck(world->sim);
    struct log logs[3] = {0};

    for (uint64_t seed = 0; seed < 4; seed++) {
        run_input(world, seed, 0, &logs[0]);
        run_input(world, seed, 0, &logs[1]);
        run_input(world, seed + 100, 0, &logs[2]);
    }
    assert_int_equal(logs[0].hash, logs[1].hash);
    assert_int_not_equal(logs[0].hash, logs[2].hash);
    assert_int_equal(tdxsim_faults_struck(world->sim), struck);
}

struct runner {
    uint64_t *order;
    unsigned lp;
};

static void take_turns(struct tdxsim *sim, void *arg)
{
    const struct runner *runner = arg;
    struct tdxsim_cpuid value;

    for (unsigned i = 0; i < 200; i++) {
        tdxsim_cpuid(sim, runner->lp, 0, 0, &value);
        *runner->order = *runner->order * 3 + runner->lp;
    }
}

static uint64_t order_under(struct tdxsim *sim, uint64_t seed)
{
    uint64_t order = 0;
    struct runner runners[] = {{&order, 0}, {&order, 1}};
    const struct tdxsim_task tasks[] = {{take_turns, &runners[0]}, {take_turns, &runners[1]}};
    uint8_t data[INPUT_BYTES];
    struct tdxsim_fuzz *fuzz;

    draw(data, seed);
    assert_ok(sim, tdxsim_fuzz_begin(sim, data, sizeof(data), NULL, &fuzz));
    assert_ok(sim, tdxsim_fuzz_run(fuzz, tasks, COUNT_OF(tasks)));
    tdxsim_fuzz_end(fuzz);
    return order;
}

static void the_input_decides_the_schedule(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;
    uint64_t first = order_under(sim, 0);
    unsigned others = 0;

    assert_int_equal(order_under(sim, 0), first);
    for (uint64_t seed = 1; seed < 5; seed++)
        others += order_under(sim, seed) != first;
    assert_true(others > 0);
}

static void choices_stay_below_their_limit_and_end_in_zeros(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;
    uint8_t data[INPUT_BYTES];
    struct tdxsim_fuzz *fuzz;
    uint64_t sum = 0;

    draw(data, 1);
    assert_ok(sim, tdxsim_fuzz_begin(sim, data, sizeof(data) - 1, NULL, &fuzz));
    for (unsigned i = 0; i < INPUT_BYTES; i++) {
        uint64_t choice = tdxsim_fuzz_choose(fuzz, 1000);

        assert_in_range(choice, 0, 999);
        sum += choice;
    }
    assert_true(sum > 0);
    assert_int_equal(tdxsim_fuzz_choose(fuzz, 0), 0);
    tdxsim_fuzz_end(fuzz);
}

static void an_empty_input_is_a_guest_that_ends_at_once(void **state)
{
    struct world *world = *state;
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    struct tdxsim_fuzz *fuzz;

    assert_ok(world->sim, tdxsim_fuzz_begin(world->sim, NULL, 0, NULL, &fuzz));
    assert_ok(world->sim, tdxsim_fuzz_guest(fuzz, world->tdvpr));
    assert_ok(world->sim, tdxsim_td_run(world->td, 0, 0, NULL, &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_FINISHED);
    tdxsim_fuzz_end(fuzz);
    assert_false(tdxsim_guest_finished(world->sim, world->tdvpr, 0));
}

static void refuses(struct tdxsim *sim, struct tdxsim_fuzz_config config, const char *cause)
{
    uint8_t data[INPUT_BYTES];
    struct tdxsim_fuzz *fuzz;

    draw(data, 1);
    assert_result(sim, tdxsim_fuzz_begin(sim, data, sizeof(data), &config, &fuzz),
                  TDXSIM_E_ARGUMENT);
    assert_null(fuzz);
    assert_contains(tdxsim_last_error(sim), cause);
}

static void bad_arguments_are_refused_by_name(void **state)
{
    struct tdxsim *sim = ((struct world *)*state)->sim;
    const uint32_t poison = TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_POISON);
    struct tdxsim_fuzz *fuzz;

    refuses(sim, TDXSIM_FUZZ_CONFIG(.faults = 1), "tdxsim_fault_kind");
    refuses(sim, TDXSIM_FUZZ_CONFIG(.faults = poison), "needs a range");
    refuses(sim, TDXSIM_FUZZ_CONFIG(.faults = poison, .poison = {BIT(45), 64}), "not in RAM");
    refuses(sim, TDXSIM_FUZZ_CONFIG(.range_count = 1), "NULL");
    assert_result(sim, tdxsim_fuzz_begin(sim, NULL, 1, NULL, &fuzz), TDXSIM_E_ARGUMENT);
    assert_result(sim, tdxsim_fuzz_guest(NULL, 0), TDXSIM_E_ARGUMENT);

    assert_ok(sim, tdxsim_fuzz_begin(sim, NULL, 0, NULL, &fuzz));
    assert_result(sim, tdxsim_fuzz_guest(fuzz, PAGE_BYTES), TDXSIM_E_ARGUMENT);
    tdxsim_fuzz_end(fuzz);
    tdxsim_fuzz_end(NULL);
}

int main(void)
{
    struct world world = world_create(NULL, NULL);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(the_run_loop_survives_hostile_guests_and_faults, &world),
        cmocka_unit_test_prestate(the_same_bytes_do_the_same_and_others_do_not, &world),
        cmocka_unit_test_prestate(the_input_decides_the_schedule, &world),
        cmocka_unit_test_prestate(choices_stay_below_their_limit_and_end_in_zeros, &world),
        cmocka_unit_test_prestate(an_empty_input_is_a_guest_that_ends_at_once, &world),
        cmocka_unit_test_prestate(bad_arguments_are_refused_by_name, &world),
    };
    int failed = cmocka_run_group_tests(tests, NULL, NULL);

    world_destroy(&world);
    return failed;
}
