/* A platform as a whole: its configuration, sized structs, determinism and snapshots. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/abi/report.h>

#include "api/refusal.h"

#define RAM     UINT64_C(0x40000000)
#define MSR_TSC 0x10

static void assert_not_created(const struct tdxsim_config *config, enum tdxsim_result code,
                               const char *words)
{
    struct tdxsim_error error;
    struct tdxsim *sim = (struct tdxsim *)&error;

    assert_int_equal(tdxsim_create(config, &sim, &error), code);
    assert_contains(error.message, words);
    assert_null(sim);
    assert_int_equal(tdxsim_create(config, &sim, NULL), code);
}

static void test_a_configuration_that_makes_no_sense_is_refused(void **state)
{
    (void)state;
    assert_not_created(&TDXSIM_CONFIG(.flags = 1U << 31), TDXSIM_E_UNSUPPORTED, "flags 0x80000000");
    assert_not_created(&TDXSIM_CONFIG(.extensions = 1U << 30), TDXSIM_E_UNSUPPORTED, "extensions");
    assert_not_created(&TDXSIM_CONFIG(.integrity = 3), TDXSIM_E_ARGUMENT, "tdxsim_integrity");
    assert_not_created(&TDXSIM_CONFIG(.module = "m.so", .extensions = TDXSIM_EXT_SEALING),
                       TDXSIM_E_UNSUPPORTED, "built-in core");
    assert_not_created(&TDXSIM_CONFIG(.trace = "no/such/folder/t.jsonl"), TDXSIM_E_IO,
                       "no/such/folder/t.jsonl");
}

static void test_a_size_that_was_never_set_is_refused(void **state)
{
    /* 20 would end in the middle of a pointer. */
    static const uint32_t sizes[] = {0, 4, 20, 63, 1U << 20, UINT32_MAX};

    (void)state;
    for (size_t i = 0; i < sizeof(sizes) / sizeof(*sizes); i++)
        assert_not_created(&(struct tdxsim_config){.size = sizes[i], .profile = "emr-2s"},
                           TDXSIM_E_ARGUMENT, "sizeof(struct tdxsim_config)");
}

static void test_an_older_struct_is_read_and_written_only_as_far_as_it_goes(void **state)
{
    struct tdxsim_config config = {offsetof(struct tdxsim_config, profile), .profile = "none"};
    struct tdxsim_td_config td = {offsetof(struct tdxsim_td_config, l2_vms), 2, .l2_vms = 99};
    struct world world = {0};
    struct tdxsim_platform_info info = {offsetof(struct tdxsim_platform_info, package_count),
                                        .package_count = 99};

    (void)state;
    assert_int_equal(tdxsim_create(&config, &world.sim, NULL), TDXSIM_OK);
    assert_ok(world.sim, tdxsim_platform_info(world.sim, &info));
    assert_int_equal(info.size, offsetof(struct tdxsim_platform_info, package_count));
    assert_int_equal(info.lp_count, 4);
    assert_int_equal(info.package_count, 99);

    assert_ok(world.sim, tdxsim_vmm_create(world.sim, &world.vmm));
    assert_ok(world.sim, tdxsim_td_create(world.vmm, &td, &world.td));
    assert_ok(world.sim, tdxsim_td_finalize(world.td));
    world_enter(&world, 1, 0);
    assert_ok(world.sim,
              tdxsim_step(world.sim, 0, &(struct tdxsim_insn){8, .length = 999}, REGS(0)));
    world_destroy(&world);
}

static void test_a_newer_struct_is_taken_unless_it_sets_what_we_lack(void **state)
{
    struct {
        struct tdxsim_config known;
        uint64_t later;
    } config = {{.size = sizeof(config)}, 1};
    struct {
        struct tdxsim_lp_info known;
        uint64_t later;
    } info = {{.size = sizeof(info)}, 1};
    struct tdxsim *sim;

    (void)state;
    assert_not_created(&config.known, TDXSIM_E_UNSUPPORTED, "lacks");
    config.later = 0;
    assert_int_equal(tdxsim_create(&config.known, &sim, NULL), TDXSIM_OK);
    assert_ok(sim, tdxsim_lp_info(sim, 3, &info.known));
    assert_int_equal(info.known.size, sizeof(info));
    assert_int_equal(info.known.package, 1);
    assert_int_equal(info.later, 0);
    tdxsim_destroy(sim);
}

static void test_a_long_path_does_not_crowd_out_the_cause(void **state)
{
    char path[3000] = "";

    (void)state;
    for (size_t at = 0; at + 2 < sizeof(path); at += 2)
        memcpy(path + at, "x/", 3);
    assert_not_created(&TDXSIM_CONFIG(.profile = path), TDXSIM_E_IO, "cannot open the profile");
}

/* What the platform's keys and clock come to. */
struct fingerprint {
    struct tdxsim_tdreport report;
    struct tdxsim_line line;
    uint64_t tsc;
};

/* With the guest on LP 0. No assertion here, since threads call it. */
static bool take_fingerprint(struct world *world, struct fingerprint *print)
{
    struct tdxsim_regs call = {.rax = TDXSIM_TDG_MR_REPORT, .rcx = WORLD_GPA, .rdx = WORLD_GPA};
    const struct tdxsim_insn read = TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = WORLD_GPA,
                                                .count = sizeof(print->report), .into = print);
    uint64_t page;

    return !tdxsim_tdcall(world->sim, 0, &call) && !call.rax &&
           !tdxsim_step(world->sim, 0, &read, &call) &&
           !tdxsim_td_translate(world->td, WORLD_GPA, &page) &&
           !tdxsim_probe(world->sim, page, &print->line) &&
           !tdxsim_rdmsr(world->sim, 1, MSR_TSC, &print->tsc);
}

struct life {
    uint64_t seed;
    uint32_t flags;
    bool lived;
    struct fingerprint print;
};

static void *live(void *arg)
{
    struct life *life = arg;
    struct world world = {0};

    life->lived = !tdxsim_create(&TDXSIM_CONFIG(.seed = life->seed, .flags = life->flags),
                                 &world.sim, NULL) &&
                  !tdxsim_vmm_create(world.sim, &world.vmm) &&
                  !tdxsim_td_create(world.vmm, NULL, &world.td) &&
                  !tdxsim_td_add(world.td, WORLD_GPA, NULL, 1, true) &&
                  !tdxsim_td_finalize(world.td) &&
                  tdxsim_seamcall(world.sim, 0, REGS(.rcx = tdxsim_td_tdvpr(world.td, 0))) ==
                      TDXSIM_ENTERED &&
                  !tdxsim_step(world.sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), REGS(0)) &&
                  take_fingerprint(&world, &life->print);
    world_destroy(&world);
    return NULL;
}

static void test_the_seed_alone_decides_even_among_platforms_that_run_at_once(void **state)
{
    struct life lives[] = {{7}, {7}, {7, TDXSIM_EAGER_ENCRYPTION}, {8}};
    pthread_t threads[4];

    (void)state;
    for (unsigned i = 0; i < 4; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, live, &lives[i]), 0);
    for (unsigned i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);

    assert_true(lives[0].lived && lives[1].lived && lives[2].lived && lives[3].lived);
    assert_memory_equal(&lives[0].print, &lives[1].print, sizeof(struct fingerprint));
    assert_memory_equal(&lives[0].print, &lives[2].print, sizeof(struct fingerprint));
    assert_memory_not_equal(lives[0].print.report.reportmac.mac,
                            lives[3].print.report.reportmac.mac, 32);
    assert_memory_not_equal(&lives[0].print.line, &lives[3].print.line, TDXSIM_LINE_SIZE);
    assert_memory_equal(lives[0].print.report.tdinfo.mrtd, lives[3].print.report.tdinfo.mrtd, 48);
}

static uint64_t load(struct tdxsim *sim, uint64_t hpa)
{
    uint64_t value;

    assert_ok(sim, tdxsim_read(sim, 1, hpa, &value, sizeof(value)));
    return value;
}

static void *refuse_a_call(void *sim)
{
    tdxsim_wbinvd(sim, 77);
    return NULL;
}

static void test_platforms_and_threads_share_no_memory_and_no_error(void **state)
{
    struct world one = world_boot(NULL), other = world_boot(NULL);
    struct tdxsim_snapshot *snapshot;
    pthread_t thread;

    (void)state;
    assert_ok(one.sim, tdxsim_fill(one.sim, 0, RAM, 0xff, 8));
    assert_int_equal(load(other.sim, RAM), 0);
    assert_ok(one.sim, tdxsim_snapshot_take(one.sim, &snapshot));
    assert_refused(other.sim, tdxsim_snapshot_restore(other.sim, snapshot), TDXSIM_E_ARGUMENT,
                   "another platform's");
    tdxsim_snapshot_free(other.sim, snapshot);
    world_destroy(&other);

    assert_int_equal(pthread_create(&thread, NULL, refuse_a_call, one.sim), 0);
    pthread_join(thread, NULL);
    assert_string_equal(tdxsim_last_error(one.sim), "");
    assert_ok(one.sim, tdxsim_snapshot_restore(one.sim, snapshot));
    tdxsim_snapshot_free(one.sim, snapshot);
    assert_refused(one.sim, tdxsim_snapshot_restore(one.sim, snapshot), TDXSIM_E_ARGUMENT, "freed");
    world_destroy(&one);
}

static void test_a_restore_brings_back_a_running_td_after_its_teardown(void **state)
{
    struct world world = world_create(NULL, NULL);
    struct tdxsim_lp_info info = {.size = sizeof(info)};
    struct tdxsim_snapshot *running;
    struct fingerprint first, again;

    (void)state;
    world_enter(&world, 0, 0);
    assert_ok(world.sim, tdxsim_snapshot_take(world.sim, &running));
    assert_true(take_fingerprint(&world, &first));

    for (unsigned round = 0; round < 3; round++) {
        world_leave(&world, 0);
        assert_int_equal(SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = world.tdvpr).rax,
                         0);
        assert_int_equal(
            SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = world.tdr).rax, 0);
        assert_ok(world.sim, tdxsim_clear(world.sim, 0, world.tdr, 64 * TDXSIM_PAGE_SIZE));

        assert_ok(world.sim, tdxsim_snapshot_restore(world.sim, running));
        assert_ok(world.sim, tdxsim_lp_info(world.sim, 0, &info));
        assert_true(info.in_guest);
        assert_true(take_fingerprint(&world, &again));
        assert_memory_equal(&first, &again, sizeof(first));
    }
    world_destroy(&world);
}

static void test_a_restore_brings_back_keys_entropy_and_the_module(void **state)
{
    struct tdxsim_snapshot *booted;
    struct tdxsim_line lines[2];
    struct world world = {0};

    (void)state;
    assert_int_equal(tdxsim_create(NULL, &world.sim, NULL), TDXSIM_OK);
    assert_ok(world.sim, tdxsim_snapshot_take(world.sim, &booted));
    for (unsigned i = 0; i < 2; i++) {
        assert_ok(world.sim, tdxsim_vmm_create(world.sim, &world.vmm));
        assert_ok(world.sim, tdxsim_td_create(world.vmm, NULL, &world.td));
        assert_ok(world.sim, tdxsim_probe(world.sim, tdxsim_td_tdvpr(world.td, 0), &lines[i]));
        assert_int_equal(lines[i].owner, 1);
        tdxsim_vmm_destroy(world.vmm);
        assert_ok(world.sim, tdxsim_snapshot_restore(world.sim, booted));
    }
    assert_memory_equal(&lines[0], &lines[1], sizeof(*lines));
    tdxsim_destroy(world.sim);
}

#define SLOTS 6
#define CELLS 16

/* Memory far apart and close together, and a register. */
struct model {
    uint64_t cells[CELLS];
    uint64_t cr2;
};

static uint64_t cell_address(unsigned cell)
{
    return RAM + cell / 4 * 0x300000 + cell % 4 * 0x808;
}

static void assert_as_modelled(struct tdxsim *sim, const struct model *model)
{
    uint64_t cr2;

    for (unsigned cell = 0; cell < CELLS; cell++)
        assert_int_equal(load(sim, cell_address(cell)), model->cells[cell]);
    assert_ok(sim, tdxsim_get_register(sim, 2, TDXSIM_REG_CR2, &cr2));
    assert_int_equal(cr2, model->cr2);
}

static void test_snapshots_are_taken_restored_and_freed_in_any_order(void **state)
{
    struct tdxsim_snapshot *snapshots[SLOTS] = {0};
    struct model now = {0}, saved[SLOTS];
    struct world world = world_boot(NULL);
    struct tdxsim *sim = world.sim;
    unsigned seed = 1, restores = 0;

    (void)state;
    for (uint64_t step = 1; step <= 4000; step++) {
        unsigned slot = rand_r(&seed) % SLOTS, cell = rand_r(&seed) % CELLS;
        unsigned action = rand_r(&seed) % 8;

        if (action < 2) {
            tdxsim_snapshot_free(sim, snapshots[slot]);
            snapshots[slot] = NULL;
            saved[slot] = now;
            if (action == 0)
                assert_ok(sim, tdxsim_snapshot_take(sim, &snapshots[slot]));
        } else if (action < 5 && snapshots[slot]) {
            assert_ok(sim, tdxsim_snapshot_restore(sim, snapshots[slot]));
            now = saved[slot];
            restores++;
        } else {
            now.cells[cell] = now.cr2 = step;
            assert_ok(sim, tdxsim_write(sim, 0, cell_address(cell), &step, sizeof(step)));
            assert_ok(sim, tdxsim_set_register(sim, 2, TDXSIM_REG_CR2, step));
        }
        assert_as_modelled(sim, &now);
    }
    assert_true(restores > 500);
    world_destroy(&world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_configuration_that_makes_no_sense_is_refused),
        cmocka_unit_test(test_a_size_that_was_never_set_is_refused),
        cmocka_unit_test(test_an_older_struct_is_read_and_written_only_as_far_as_it_goes),
        cmocka_unit_test(test_a_newer_struct_is_taken_unless_it_sets_what_we_lack),
        cmocka_unit_test(test_a_long_path_does_not_crowd_out_the_cause),
        cmocka_unit_test(test_the_seed_alone_decides_even_among_platforms_that_run_at_once),
        cmocka_unit_test(test_platforms_and_threads_share_no_memory_and_no_error),
        cmocka_unit_test(test_a_restore_brings_back_a_running_td_after_its_teardown),
        cmocka_unit_test(test_a_restore_brings_back_keys_entropy_and_the_module),
        cmocka_unit_test(test_snapshots_are_taken_restored_and_freed_in_any_order),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
