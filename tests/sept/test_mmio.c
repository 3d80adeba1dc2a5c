/* Private MMIO: the metadata table, the life of a mapping, and teardown. */
#include "mappings.h"

/* Far above the platform's memory. */
#define BAR UINT64_C(0x38000000000)

#define ROOT_LEVEL  5U
#define DESCRIBED   (UINT64_C(0x42) << 12 | 1)
#define WRONG_ENTRY TDXSIM_TDX_MMIO_INVALID_PAGE_METADATA

#define TABLE(w, leaf, ...)                                                                        \
    SEAMCALL((w)->sim, HOST_LP, .rax = TDXSIM_TDH_MMIO_MT_##leaf, .rcx = __VA_ARGS__)

static struct world *start(void **state, uint64_t config_flags)
{
    static struct world world;

    world = world_create(&TDXSIM_CONFIG(.extensions = TDXSIM_EXT_PRIVATE_MMIO),
                         &TDXSIM_TD_CONFIG(.l2_vms = 1, .config_flags = config_flags));
    *state = &world;
    return &world;
}

/* Builds the table down to `level` for `hpa`, and returns the page that it added last. */
static uint64_t build_table(struct world *w, uint64_t hpa, unsigned level)
{
    uint64_t page = 0;

    for (unsigned at = ROOT_LEVEL; at > level; at--) {
        assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, SIZE_4K, &page));
        assert_works(w, TABLE(w, ADD, hpa | at, .rdx = page));
    }
    return page;
}

/* A running TD with BAR pending at AREA. */
static struct world *start_mapped(void **state, unsigned level)
{
    struct world *w = start(state, TDXSIM_CONFIG_TDX_CONNECT);

    build_table(w, BAR, level);
    assert_works(w, TABLE(w, SET, BAR | level, .rdx = DESCRIBED));
    assert_ok(w->sim, tdxsim_td_add_tables(w->td, AREA, level));
    assert_works(w, HOST(w, MMIO_MAP, AREA | level, .r8 = BAR));
    world_enter(w, 0, 0);
    return w;
}

static void the_leaves_need_the_extension(void **state)
{
    static struct world world;

    world = world_boot(NULL);
    *state = &world;
    assert_gives(&world, TABLE(&world, RD, ROOT_LEVEL), TDXSIM_TDX_OPERAND_INVALID);
}

static void mapping_needs_the_config_flag(void **state)
{
    struct world *w = start(state, 0);

    assert_gives(w, HOST(w, MMIO_MAP, AREA, .r8 = BAR), TDXSIM_TDX_CONNECT_INVALID_STATE);
}

static void the_table_is_built_from_the_root_and_taken_down_from_the_leaves(void **state)
{
    struct world *w = start(state, 0);

    assert_gives(w, TABLE(w, SET, BAR, .rdx = DESCRIBED), ON_RCX(TDXSIM_TDX_MMIOMT_NOT_PRESENT));

    uint64_t page = build_table(w, BAR, LEVEL_4K);
    assert_int_equal(HOST(w, PHYMEM_PAGE_RDMD, page).rcx, TDXSIM_PT_MMIO_MT);
    assert_gives(w, HOST(w, PHYMEM_PAGE_RECLAIM, page), ON_RCX(TDXSIM_TDX_PAGE_METADATA_INCORRECT));
    assert_works(w, TABLE(w, SET, BAR + SIZE_4K, .rdx = DESCRIBED));
    assert_int_equal(TABLE(w, RD, BAR + SIZE_4K).rcx, 0x42002);
    assert_int_equal(TABLE(w, RD, BAR).rcx, 0);

    /* A page of the table covers a quarter of 2 MiB. */
    assert_gives(w, TABLE(w, RD, BAR + SIZE_2M / 4), ON_RCX(TDXSIM_TDX_MMIOMT_NOT_PRESENT));
    assert_gives(w, TABLE(w, SET, BAR | LEVEL_2M, .rdx = DESCRIBED),
                 WRONG_ENTRY | TDXSIM_OPERAND_MMIOMT);
    assert_gives(w, TABLE(w, REMOVE, BAR | LEVEL_2M), ON_RCX(WRONG_ENTRY));

    assert_works(w, TABLE(w, SET, BAR + SIZE_4K));
    assert_int_equal(TABLE(w, REMOVE, BAR | LEVEL_2M).rcx, page / SIZE_4K);
    assert_int_equal(HOST(w, PHYMEM_PAGE_RDMD, page).rcx, TDXSIM_PT_NDA);
}

static void memory_cannot_pass_for_mmio(void **state)
{
    struct world *w = start(state, 0);
    uint64_t memory = new_pages(w, SIZE_4K);

    build_table(w, memory, LEVEL_4K);
    assert_gives(w, TABLE(w, SET, memory, .rdx = DESCRIBED),
                 ON_RCX(TDXSIM_TDX_MMIO_PAGE_NOT_IN_ASSOC_RANGE));
}

static void check_life_of_a_mapping(void **state, unsigned level)
{
    struct world *w = start_mapped(state, level);
    uint64_t mapping = AREA | level;

    assert_state(w, mapping, MMIO_PENDING);
    assert_result(w->sim, try_load(w, 0, AREA, REGS(0)), TDXSIM_EXITED);
    world_enter(w, 0, 0);

    assert_gives(w, GUEST(w, MMIO_ACCEPT, mapping, .rdx = BAR + SIZE_1G),
                 ON_RCX(TDXSIM_TDX_MMIO_INVALID_HPA_OFFSET));
    assert_works(w, GUEST(w, MMIO_ACCEPT, mapping, .rdx = BAR));
    assert_state(w, mapping, MMIO_MAPPED);
    assert_int_equal(load(w, 0, AREA), UINT64_MAX); /* No device answers. */

    assert_gives(w, HOST(w, MMIO_UNMAP, mapping), ON_RCX(TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT));
    assert_works(w, HOST(w, MMIO_BLOCK, mapping));
    assert_state(w, mapping, MMIO_BLOCKED);
    assert_gives(w, HOST(w, MMIO_UNMAP, mapping), ON_RCX(TDXSIM_TDX_TLB_TRACKING_NOT_DONE));
    shoot_down(w);
    assert_int_equal(HOST(w, MMIO_UNMAP, mapping).r8, BAR);
    assert_state(w, mapping, FREE);

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void a_small_mapping_goes_from_pending_to_mapped_to_blocked(void **state)
{
    check_life_of_a_mapping(state, LEVEL_4K);
}

static void so_does_a_gibibyte(void **state)
{
    check_life_of_a_mapping(state, LEVEL_1G);
}

static void a_page_is_mapped_only_once(void **state)
{
    struct world *w = start_mapped(state, LEVEL_4K);

    assert_gives(w, HOST(w, MMIO_MAP, AREA + SIZE_4K, .r8 = BAR), ON_RCX(WRONG_ENTRY));
    assert_explains(w, "already");
}

static void leaves_for_memory_refuse_mmio(void **state)
{
    struct world *w = start_mapped(state, LEVEL_4K);
    const uint64_t wrong_state = ON_RCX(TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT);

    assert_works(w, GUEST(w, MMIO_ACCEPT, AREA, .rdx = BAR));
    assert_gives(w, HOST(w, MEM_RANGE_BLOCK, AREA), wrong_state);
    assert_gives(w, HOST(w, MEM_PAGE_REMOVE, AREA), wrong_state);
    assert_gives(w, GUEST(w, MR_RTMR_EXTEND, AREA), ON_RCX(TDXSIM_TDX_OPERAND_INVALID));
    assert_explains(w, "MMIO");
    assert_gives(w, GUEST(w, MEM_PAGE_ATTR_WR, AREA, .rdx = L2_VALID | L2_R, .r8 = L2_MASK),
                 TDXSIM_TDX_PAGE_ATTR_INVALID);

    assert_works(w, HOST(w, MMIO_BLOCK, AREA));
    shoot_down(w);
    assert_gives(w, HOST(w, MEM_RANGE_UNBLOCK, AREA), wrong_state);
}

static void a_mapping_holds_the_tdr_until_its_page_is_forgotten(void **state)
{
    struct world *w = start_mapped(state, LEVEL_4K);

    assert_gives(w, TABLE(w, SET, BAR), WRONG_ENTRY | TDXSIM_OPERAND_MMIOMT);
    world_leave(w, 0);
    assert_result(w->sim, tdxsim_td_destroy(w->td), TDXSIM_E_CALL);
    assert_contains(tdxsim_last_error(w->sim), "TDX_TD_ASSOCIATED_PAGES_EXIST");

    assert_works(w, TABLE(w, SET, BAR));
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

#define TEST(name) cmocka_unit_test_teardown(name, destroy_world)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_leaves_need_the_extension),
        TEST(mapping_needs_the_config_flag),
        TEST(the_table_is_built_from_the_root_and_taken_down_from_the_leaves),
        TEST(memory_cannot_pass_for_mmio),
        TEST(a_small_mapping_goes_from_pending_to_mapped_to_blocked),
        TEST(so_does_a_gibibyte),
        TEST(a_page_is_mapped_only_once),
        TEST(leaves_for_memory_refuse_mmio),
        TEST(a_mapping_holds_the_tdr_until_its_page_is_forgotten),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
