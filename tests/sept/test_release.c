/* TDG.MEM.PAGE.RELEASE. */
#include "mappings.h"

static struct world *start(void **state, uint32_t extensions, uint64_t config_flags)
{
    static struct world world;

    world = world_create(&TDXSIM_CONFIG(.extensions = extensions),
                         &TDXSIM_TD_CONFIG(.vcpus = 2, .l2_vms = 1, .config_flags = config_flags));
    world_enter(&world, 0, 0);
    *state = &world;
    return &world;
}

static struct world *start_enabled(void **state)
{
    return start(state, TDXSIM_EXT_PAGE_RELEASE, TDXSIM_CONFIG_PAGE_RELEASE);
}

static void the_leaf_needs_the_extension(void **state)
{
    struct world *w = start(state, 0, 0);

    assert_gives(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA), TDXSIM_TDX_OPERAND_INVALID);
    assert_state(w, WORLD_GPA, MAPPED);
}

static void the_leaf_needs_the_config_flag(void **state)
{
    struct world *w = start(state, TDXSIM_EXT_PAGE_RELEASE, 0);

    assert_gives(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA), TDXSIM_TDX_OPERAND_INVALID);
    assert_explains(w, "CONFIG_FLAGS.PAGE_RELEASE");
}

static void a_released_page_is_pending_and_comes_back_zeroed(void **state)
{
    struct world *w = start_enabled(state);

    store(w, 0, WORLD_GPA, 0x5ec7e7);
    assert_works(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA));
    assert_state(w, WORLD_GPA, PENDING);
    assert_works(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA));
    assert_result(w->sim, try_load(w, 0, WORLD_GPA, REGS(0)), TDXSIM_EVENT);

    assert_works(w, GUEST(w, MEM_PAGE_ACCEPT, WORLD_GPA));
    assert_int_equal(load(w, 0, WORLD_GPA), 0);
}

static void aliases_keep_their_attributes(void **state)
{
    struct world *w = start_enabled(state);
    const uint64_t attrs = L2_VALID | L2_R | L2_W;

    add_l2_tables(w, WORLD_GPA, LEVEL_4K);
    assert_works(w, GUEST(w, MEM_PAGE_ATTR_WR, WORLD_GPA, .rdx = attrs, .r8 = L2_MASK));
    assert_works(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA));
    assert_int_equal(GUEST(w, MEM_PAGE_ATTR_RD, WORLD_GPA).rdx, attrs);
    assert_works(w, GUEST(w, MEM_PAGE_ACCEPT, WORLD_GPA));
    assert_int_equal(GUEST(w, MEM_PAGE_ATTR_RD, WORLD_GPA).rdx, attrs);
}

static void sizes_are_negotiated_as_for_accept(void **state)
{
    struct world *w = start_enabled(state);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_RELEASE, .rcx = AREA + SIZE_4K};

    augment_and_accept(w, AREA, LEVEL_2M);
    assert_gives(w, GUEST(w, MEM_PAGE_RELEASE, AREA | LEVEL_1G),
                 TDXSIM_TDX_PAGE_SIZE_MISMATCH | LEVEL_1G);

    assert_result(w->sim, tdxsim_tdcall(w->sim, 0, &regs), TDXSIM_EXITED);
    assert_int_equal(regs.rax, EXIT_EPT_VIOLATION);
    assert_int_equal(TDXSIM_EEQ_TYPE(regs.rdx), TDXSIM_EEQ_ACCEPT);
    assert_int_equal(TDXSIM_EEQ_INFO(regs.rdx) & 0x3f, LEVEL_2M << 3 | LEVEL_4K);
    assert_state(w, AREA | LEVEL_2M, MAPPED);
}

static void another_vcpu_may_still_reach_the_page_so_the_host_must_track_it(void **state)
{
    struct world *w = start_enabled(state);

    world_enter(w, 1, 1);
    store(w, 1, WORLD_GPA, 9);
    assert_works(w, GUEST(w, MEM_PAGE_RELEASE, WORLD_GPA));
    assert_int_equal(load(w, 1, WORLD_GPA), 9);
    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, WORLD_GPA), ON_RCX(TDXSIM_TDX_GPA_RANGE_NOT_BLOCKED));
}

#define TEST(name) cmocka_unit_test_teardown(name, destroy_world)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_leaf_needs_the_extension),
        TEST(the_leaf_needs_the_config_flag),
        TEST(a_released_page_is_pending_and_comes_back_zeroed),
        TEST(aliases_keep_their_attributes),
        TEST(sizes_are_negotiated_as_for_accept),
        TEST(another_vcpu_may_still_reach_the_page_so_the_host_must_track_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
