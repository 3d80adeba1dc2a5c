#include "support/support.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define EXIT_REASON_INTERRUPT 1
#define EXIT_INFO_TIMER       (0x80000000U | TDXSIM_TIMER_VECTOR)

void check_result(struct tdxsim *sim, enum tdxsim_result actual, enum tdxsim_result expected,
                  const char *file, int line)
{
    if (actual == expected)
        return;
    print_error("ERROR: expected %s, got %s: %s\n", tdxsim_result_name(expected),
                tdxsim_result_name(actual),
                actual < TDXSIM_OK ? tdxsim_last_error(sim) : tdxsim_why(sim));
    _fail(file, line);
}

void check_status(struct tdxsim *sim, uint64_t actual, uint64_t expected, const char *file,
                  int line)
{
    char names[2][TDXSIM_STATUS_TEXT_SIZE];

    if (actual == expected)
        return;
    tdxsim_status_format(expected, names[0], sizeof(names[0]));
    tdxsim_status_format(actual, names[1], sizeof(names[1]));
    print_error("ERROR: expected %s, got %s, 0x%" PRIx64 ": %s\n", names[0], names[1], actual,
                tdxsim_why(sim));
    _fail(file, line);
}

void check_contains(const char *text, const char *part, const char *file, int line)
{
    if (strstr(text, part))
        return;
    print_error("ERROR: \"%s\" is not in \"%s\"\n", part, text);
    _fail(file, line);
}

struct tdxsim_regs completed_call(struct tdxsim *sim, unsigned lp, bool guest,
                                  struct tdxsim_regs *regs, const char *file, int line)
{
    check_result(sim, guest ? tdxsim_tdcall(sim, lp, regs) : tdxsim_seamcall(sim, lp, regs),
                 TDXSIM_OK, file, line);
    return *regs;
}

struct world world_boot(const struct tdxsim_config *config)
{
    struct tdxsim_config own = config ? *config : TDXSIM_CONFIG();
    struct tdxsim_error error;
    struct world world = {0};

    /* An image has no extensions, so a test of one keeps the built-in core under TDXSIM_MODULE. */
    if (own.extensions)
        own.flags |= TDXSIM_BUILTIN_CORE;
    if (tdxsim_create(&own, &world.sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    assert_ok(world.sim, tdxsim_vmm_create(world.sim, &world.vmm));
    return world;
}

struct world world_create(const struct tdxsim_config *config, const struct tdxsim_td_config *td)
{
    struct world world = world_boot(config);

    assert_ok(world.sim, tdxsim_td_create(world.vmm, td, &world.td));
    assert_ok(world.sim,
              tdxsim_td_add(world.td, WORLD_GPA, NULL, WORLD_PAGES * TDXSIM_PAGE_SIZE, false));
    assert_ok(world.sim, tdxsim_td_finalize(world.td));
    world.tdr = tdxsim_td_tdr(world.td);
    world.tdvpr = tdxsim_td_tdvpr(world.td, 0);
    return world;
}

void world_destroy(struct world *world)
{
    tdxsim_vmm_destroy(world->vmm);
    tdxsim_destroy(world->sim);
    *world = (struct world){0};
}

void world_enter(struct world *world, unsigned vcpu, unsigned lp)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdxsim_td_tdvpr(world->td, vcpu)};

    assert_result(world->sim, tdxsim_seamcall(world->sim, lp, &regs), TDXSIM_ENTERED);
    assert_ok(world->sim,
              tdxsim_step(world->sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs));
}

void world_leave(struct world *world, unsigned lp)
{
    const struct tdxsim_insn interrupt =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit = {.reason = EXIT_REASON_INTERRUPT,
                                                     .intr_info = EXIT_INFO_TIMER,
                                                     .retired = 1000});

    assert_result(world->sim, tdxsim_step(world->sim, lp, &interrupt, REGS(0)), TDXSIM_EXITED);
}

struct tdxsim_stop world_run(struct world *world, tdxsim_guest_main *main, void *arg,
                             const struct tdxsim_run_ops *ops)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    assert_ok(
        world->sim,
        tdxsim_guest_attach(world->sim, world->tdvpr,
                            &TDXSIM_PROGRAM(.main = main, .on_ve = tdxsim_ghci_on_ve, .arg = arg)));
    assert_ok(world->sim, tdxsim_td_run(world->td, 0, 0, ops, &stop));
    return stop;
}

void scratch_file(char path[64], const void *data, size_t size)
{
    snprintf(path, 64, "%s/tdxsim-test-XXXXXX", P_tmpdir);

    int descriptor = mkstemp(path);
    assert_true(descriptor >= 0);
    if (data)
        assert_int_equal(write(descriptor, data, size), size);
    close(descriptor);
}
