/* What a guest's pages hold, and what its L2 VM may do with them, as the host reshapes them. */
#include "mappings.h"

#define NO_L2_TABLES .r9 = NO_PAGE, .r10 = NO_PAGE, .r11 = NO_PAGE

static int running_vcpu(void **state)
{
    static struct world world;

    world = world_create(NULL, &TDXSIM_TD_CONFIG(.l2_vms = 1));
    world_enter(&world, 0, 0);
    *state = &world;
    return 0;
}

static void block(struct world *w, uint64_t mapping)
{
    assert_works(w, HOST(w, MEM_RANGE_BLOCK, mapping));
    shoot_down(w);
}

/* Each 4 KiB page of 2 MiB holds its own GPA, at an offset that differs from page to page. */
static void label_pages(struct world *w, uint64_t gpa)
{
    for (uint64_t i = 0; i < 512; i++)
        store(w, 0, gpa + i * (SIZE_4K + 8), gpa + i * SIZE_4K);
}

static void check_labels(struct world *w, uint64_t gpa)
{
    for (uint64_t i = 0; i < 512; i++)
        assert_int_equal(load(w, 0, gpa + i * (SIZE_4K + 8)), gpa + i * SIZE_4K);
}

static void relocation_keeps_contents_and_aliases(void **state)
{
    struct world *w = *state;
    uint64_t old = augment_and_accept(w, AREA, LEVEL_4K);
    uint64_t new = new_pages(w, SIZE_4K);

    add_l2_tables(w, AREA, LEVEL_4K);
    assert_works(w, GUEST(w, MEM_PAGE_ATTR_WR, AREA, .rdx = L2_VALID | L2_R, .r8 = L2_MASK));
    store(w, 0, AREA + SIZE_4K - 8, 0xfeed);
    block(w, AREA);

    struct tdxsim_regs moved = HOST(w, MEM_PAGE_RELOCATE, AREA, .r8 = new);
    assert_works(w, moved);
    assert_int_equal(moved.rcx, old);

    assert_ok(w->sim, tdxsim_clear(w->sim, HOST_LP, old, SIZE_4K));
    assert_int_equal(load(w, 0, AREA + SIZE_4K - 8), 0xfeed);
    assert_int_equal(GUEST(w, MEM_PAGE_ATTR_RD, AREA).rdx, L2_VALID | L2_R);
}

static void demotion_and_promotion_keep_contents(void **state)
{
    struct world *w = *state;
    uint64_t table = new_pages(w, SIZE_4K);

    augment_and_accept(w, AREA, LEVEL_2M);
    label_pages(w, AREA);

    block(w, AREA | LEVEL_2M);
    assert_works(w, HOST(w, MEM_PAGE_DEMOTE, AREA | LEVEL_2M, .r8 = table, NO_L2_TABLES));
    assert_state(w, AREA + SIZE_2M - SIZE_4K, MAPPED);
    check_labels(w, AREA);

    block(w, AREA | LEVEL_2M);
    struct tdxsim_regs merged = HOST(w, MEM_PAGE_PROMOTE, AREA | LEVEL_2M);
    assert_works(w, merged);
    assert_int_equal(merged.rcx, table);
    assert_state(w, AREA | LEVEL_2M, MAPPED);
    check_labels(w, AREA);
}

static void a_gibibyte_keeps_its_contents_when_merged_and_split(void **state)
{
    struct world *w = *state;
    uint64_t hpa = new_pages(w, SIZE_1G);
    uint64_t last = AREA + SIZE_1G - SIZE_2M;

    assert_ok(w->sim, tdxsim_td_add_tables(w->td, AREA, LEVEL_2M));
    for (uint64_t at = 0; at < SIZE_1G; at += SIZE_2M) {
        assert_works(w, HOST(w, MEM_PAGE_AUG, (AREA + at) | LEVEL_2M, .r8 = hpa + at));
        assert_works(w, GUEST(w, MEM_PAGE_ACCEPT, (AREA + at) | LEVEL_2M));
    }
    label_pages(w, last);

    block(w, AREA | LEVEL_1G);
    uint64_t table = HOST(w, MEM_PAGE_PROMOTE, AREA | LEVEL_1G).rcx;
    assert_state(w, AREA | LEVEL_1G, MAPPED);
    check_labels(w, last);

    block(w, AREA | LEVEL_1G);
    assert_works(w, HOST(w, MEM_PAGE_DEMOTE, AREA | LEVEL_1G, .r8 = table, NO_L2_TABLES));
    check_labels(w, last);
}

static void promotion_names_the_page_that_is_out_of_place(void **state)
{
    struct world *w = *state;
    uint64_t table = new_pages(w, SIZE_4K);
    uint64_t elsewhere = new_pages(w, SIZE_4K);

    augment_and_accept(w, AREA, LEVEL_2M);
    block(w, AREA | LEVEL_2M);
    assert_works(w, HOST(w, MEM_PAGE_DEMOTE, AREA | LEVEL_2M, .r8 = table, NO_L2_TABLES));
    block(w, AREA + 5 * SIZE_4K);
    assert_works(w, HOST(w, MEM_PAGE_RELOCATE, AREA + 5 * SIZE_4K, .r8 = elsewhere));

    block(w, AREA | LEVEL_2M);
    assert_gives(w, HOST(w, MEM_PAGE_PROMOTE, AREA | LEVEL_2M),
                 ON_RCX(TDXSIM_TDX_EPT_INVALID_PROMOTE_CONDITIONS));
    assert_explains(w, "not contiguous: GPA 0x40005000");
}

static void an_interrupted_demotion_changes_nothing_and_can_be_repeated(void **state)
{
    struct world *w = *state;
    uint64_t l1_table = new_pages(w, SIZE_4K);
    uint64_t l2_table = new_pages(w, SIZE_4K);

    augment_and_accept(w, AREA, LEVEL_2M);
    add_l2_tables(w, AREA, LEVEL_2M);
    assert_works(w, GUEST(w, MEM_PAGE_ATTR_WR, AREA | LEVEL_2M, .rdx = L2_VALID | L2_R | L2_W,
                          .r8 = L2_MASK));
    block(w, AREA | LEVEL_2M);

    interrupt_next(w, "TDH.MEM.PAGE.DEMOTE", 1);
    struct tdxsim_regs regs =
        HOST(w, MEM_PAGE_DEMOTE, AREA | LEVEL_2M, .r8 = l1_table, .r9 = l2_table);
    assert_gives(w, regs, TDXSIM_TDX_INTERRUPTED_RESTARTABLE);
    assert_state(w, AREA | LEVEL_2M, BLOCKED);

    regs.rax = TDXSIM_TDH_MEM_PAGE_DEMOTE;
    assert_ok(w->sim, tdxsim_seamcall(w->sim, HOST_LP, &regs));
    assert_works(w, regs);

    regs = GUEST(w, MEM_PAGE_ATTR_RD, AREA + 9 * SIZE_4K);
    assert_int_equal(regs.rcx, AREA + 9 * SIZE_4K);
    assert_int_equal(regs.rdx, L2_VALID | L2_R | L2_W);
}

/* One try at accepting 2 MiB; returns whether the guest got past the instruction. */
static bool accept_completes(struct world *w)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = AREA | LEVEL_2M};
    enum tdxsim_result result = tdxsim_tdcall(w->sim, 0, &regs);

    if (result != TDXSIM_OK)
        assert_result(w->sim, result, TDXSIM_RETRY);
    assert_int_equal(regs.rax,
                     result == TDXSIM_OK ? TDXSIM_TDX_SUCCESS : TDXSIM_TDG_MEM_PAGE_ACCEPT);
    return result == TDXSIM_OK;
}

static void an_interrupted_accept_goes_on_where_it_stopped(void **state)
{
    struct world *w = *state;
    uint64_t hpa = augment(w, AREA, LEVEL_2M);

    assert_ok(w->sim, tdxsim_fill(w->sim, HOST_LP, hpa, 0xa5, SIZE_2M));
    interrupt_next(w, "TDG.MEM.PAGE.ACCEPT", 3);
    for (unsigned i = 0; i < 3; i++)
        assert_false(accept_completes(w));
    assert_state(w, AREA | LEVEL_2M, PENDING);

    assert_true(accept_completes(w));
    for (uint64_t at = 0; at < SIZE_2M; at += SIZE_4K)
        assert_int_equal(load(w, 0, AREA + at), 0);
}

static void accept_zeroes_4_kib_for_each_try_under_constant_interrupts(void **state)
{
    struct world *w = *state;
    unsigned tries = 1;

    augment(w, AREA, LEVEL_2M);
    interrupt_next(w, "TDG.MEM.PAGE.ACCEPT", TDXSIM_FOREVER);
    while (tries < 1000 && !accept_completes(w))
        tries++;
    assert_int_equal(tries, 512);
    assert_int_equal(load(w, 0, AREA + SIZE_2M - 8), 0);
}

static void blocking_forgets_how_far_an_accept_had_got(void **state)
{
    struct world *w = *state;
    uint64_t hpa = augment(w, AREA, LEVEL_2M);

    interrupt_next(w, "TDG.MEM.PAGE.ACCEPT", 1);
    assert_false(accept_completes(w));
    block(w, AREA | LEVEL_2M);
    assert_ok(w->sim, tdxsim_clear(w->sim, HOST_LP, hpa, SIZE_4K));
    assert_works(w, HOST(w, MEM_RANGE_UNBLOCK, AREA | LEVEL_2M));

    /* Had the first page not been zeroed again under the TD's key, this would be a machine check.
     */
    assert_true(accept_completes(w));
    assert_int_equal(load(w, 0, AREA), 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, running_vcpu, destroy_world)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(relocation_keeps_contents_and_aliases),
        TEST(demotion_and_promotion_keep_contents),
        TEST(a_gibibyte_keeps_its_contents_when_merged_and_split),
        TEST(promotion_names_the_page_that_is_out_of_place),
        TEST(an_interrupted_demotion_changes_nothing_and_can_be_repeated),
        TEST(an_interrupted_accept_goes_on_where_it_stopped),
        TEST(accept_zeroes_4_kib_for_each_try_under_constant_interrupts),
        TEST(blocking_forgets_how_far_an_accept_had_got),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
