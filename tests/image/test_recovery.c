/*
 * A #GP while TDH.VP.ENTER loads guest state ends the TD, not the module. With TDXSIM_MODULE, it is
 * Intel's own exception handler that recovers.
 */
#include "cpu/insn.h"
#include "cpu/msr.h"
#include "sim/platform.h"
#include "support/support.h"

#define STATUS_CLASS BITS(63, 32)

/* Has the module save state that no instruction could have made, and then load it. */
static void expect_recovery(void (*spoil)(struct lp *lp))
{
    struct world world = world_create(NULL, NULL);

    world_enter(&world, 0, 0);
    spoil(machine_lp(world.sim->machine, 0));
    world_leave(&world, 0);

    struct tdxsim_regs out = SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_VP_ENTER, .rcx = world.tdvpr);

    assert_status(world.sim, out.rax & STATUS_CLASS, TDXSIM_TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE);
    assert_status(world.sim,
                  SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = world.tdvpr).rax,
                  TDXSIM_TDX_SUCCESS);
    world_destroy(&world);
}

static void spoil_msr(struct lp *lp)
{
    *msr_slot(lp, MSR_KERNEL_GS_BASE) = BIT(63);
}

static void spoil_mxcsr(struct lp *lp)
{
    lp->state.xinuse |= XCR0_SSE;
    lp->state.x87.mxcsr = UINT32_MAX;
}

static void the_module_survives_a_wrmsr_that_faults(void **state)
{
    (void)state;
    expect_recovery(spoil_msr);
}

static void the_module_survives_an_xrstors_that_faults(void **state)
{
    (void)state;
    expect_recovery(spoil_mxcsr);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_module_survives_a_wrmsr_that_faults),
        cmocka_unit_test(the_module_survives_an_xrstors_that_faults),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
