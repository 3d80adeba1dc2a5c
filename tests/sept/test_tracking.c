/* TLB tracking and entry locks, with VCPUs running on two LPs and the host on a third. */
#include <string.h>

#include <tdxsim/race.h>

#include "mappings.h"

#define NOT_TRACKED ON_RCX(TDXSIM_TDX_TLB_TRACKING_NOT_DONE)

static int two_running_vcpus(void **state)
{
    static struct world world;

    world = world_create(NULL, &TDXSIM_TD_CONFIG(.vcpus = 2));
    world_enter(&world, 0, 0);
    world_enter(&world, 1, 1);
    *state = &world;
    return 0;
}

static void removal_waits_for_each_step_and_names_the_missing_one(void **state)
{
    struct world *w = *state;
    uint64_t hpa = augment_and_accept(w, AREA, LEVEL_4K);

    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, AREA), ON_RCX(TDXSIM_TDX_GPA_RANGE_NOT_BLOCKED));
    assert_explains(w, "TDH.MEM.RANGE.BLOCK");

    assert_works(w, HOST(w, MEM_RANGE_BLOCK, AREA));
    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, AREA), NOT_TRACKED);
    assert_explains(w, "TDH.MEM.TRACK has not been called");

    assert_works(w, track(w));
    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, AREA), NOT_TRACKED);
    assert_explains(w, "VCPU 0 on LP 0, VCPU 1 on LP 1");

    kick(w, 0);
    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, AREA), NOT_TRACKED);
    assert_explains(w, "VCPU 1 on LP 1");
    assert_null(strstr(tdxsim_why(w->sim), "VCPU 0"));

    kick(w, 1);
    struct tdxsim_regs removed = HOST(w, MEM_PAGE_REMOVE, AREA);
    assert_works(w, removed);
    assert_int_equal(removed.rcx, hpa);
    assert_state(w, AREA, FREE);
}

static void an_exit_before_track_does_not_count(void **state)
{
    struct world *w = *state;

    assert_works(w, HOST(w, MEM_RANGE_BLOCK, WORLD_GPA));
    kick(w, 0);
    kick(w, 1);
    assert_works(w, track(w));
    assert_gives(w, HOST(w, MEM_RANGE_UNBLOCK, WORLD_GPA), NOT_TRACKED);
}

static void a_third_epoch_waits_for_the_first(void **state)
{
    struct world *w = *state;

    assert_works(w, HOST(w, MEM_RANGE_BLOCK, WORLD_GPA));
    assert_works(w, track(w));
    kick(w, 0);
    assert_gives(w, track(w), TDXSIM_TDX_PREVIOUS_TLB_EPOCH_BUSY);
    kick(w, 1);
    assert_works(w, track(w));

    /* The new epoch shares its count with that of the block. */
    kick(w, 0);
    assert_works(w, HOST(w, MEM_RANGE_UNBLOCK, WORLD_GPA));
}

static void a_blocked_page_stays_in_the_tlb_until_entry_in_a_new_epoch(void **state)
{
    struct world *w = *state;
    struct tdxsim_regs exit = {0};

    store(w, 0, WORLD_GPA, 0x1234);
    assert_works(w, HOST(w, MEM_RANGE_BLOCK, WORLD_GPA));
    assert_int_equal(load(w, 0, WORLD_GPA), 0x1234);
    assert_result(w->sim, try_load(w, 1, WORLD_GPA, REGS(0)), TDXSIM_EXITED);

    kick(w, 0);
    assert_works(w, track(w));
    assert_int_equal(load(w, 0, WORLD_GPA), 0x1234);

    kick(w, 0);
    assert_result(w->sim, try_load(w, 0, WORLD_GPA, &exit), TDXSIM_EXITED);
    assert_int_equal(exit.rax, EXIT_EPT_VIOLATION);
    assert_int_equal(exit.r8, WORLD_GPA);
}

static void blocking_a_table_cuts_off_all_that_is_below(void **state)
{
    struct world *w = *state;

    store(w, 0, WORLD_GPA + SIZE_4K, 7);
    assert_works(w, HOST(w, MEM_RANGE_BLOCK, WORLD_GPA | LEVEL_2M));
    world_leave(w, 1);
    shoot_down(w);
    assert_result(w->sim, try_load(w, 0, WORLD_GPA + SIZE_4K, REGS(0)), TDXSIM_EXITED);
    assert_gives(w, HOST(w, MEM_SEPT_RD, WORLD_GPA), ON_RCX(TDXSIM_TDX_EPT_WALK_FAILED));
    assert_explains(w, "blocked at level 1");

    assert_works(w, HOST(w, MEM_RANGE_UNBLOCK, WORLD_GPA | LEVEL_2M));
    world_enter(w, 0, 0);
    assert_int_equal(load(w, 0, WORLD_GPA + SIZE_4K), 7);
}

static void a_host_that_loses_an_entry_keeps_guests_out_until_it_wins(void **state)
{
    struct world *w = *state;
    struct tdxsim_regs accept = {.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = AREA};
    const struct tdxsim_insn tdcall = TDXSIM_INSN(.op = TDXSIM_OP_TDCALL);

    if (runs_an_image(w))
        skip();
    augment(w, AREA, LEVEL_4K);
    assert_ok(w->sim, tdxsim_hold(w->sim, 1, &accept,
                                  &TDXSIM_HOLD(.operand = TDXSIM_OPERAND_RCX, .insn = &tdcall)));
    assert_gives(w, GUEST(w, MEM_PAGE_ACCEPT, AREA), ON_RCX(TDXSIM_TDX_OPERAND_BUSY));

    struct tdxsim_regs busy = HOST(w, MEM_RANGE_BLOCK, AREA);
    assert_gives(w, busy, ON_RCX(TDXSIM_TDX_OPERAND_BUSY));
    assert_int_equal(busy.rdx >> 8, TDXSIM_SEPT_STATE_PENDING);

    assert_ok(w->sim, tdxsim_resume(w->sim, 1, &accept));
    assert_works(w, accept);
    assert_gives(w, GUEST(w, MEM_PAGE_ACCEPT, AREA), ON_RCX(TDXSIM_TDX_OPERAND_BUSY));
    assert_explains(w, "guests are kept out");

    assert_state(w, AREA, MAPPED);
    assert_gives(w, GUEST(w, MEM_PAGE_ACCEPT, AREA), TDXSIM_TDX_PAGE_ALREADY_ACCEPTED);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, two_running_vcpus, destroy_world)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(removal_waits_for_each_step_and_names_the_missing_one),
        TEST(an_exit_before_track_does_not_count),
        TEST(a_third_epoch_waits_for_the_first),
        TEST(a_blocked_page_stays_in_the_tlb_until_entry_in_a_new_epoch),
        TEST(blocking_a_table_cuts_off_all_that_is_below),
        TEST(a_host_that_loses_an_entry_keeps_guests_out_until_it_wins),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
