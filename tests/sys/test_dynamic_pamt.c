/* Lending pages to the dynamic PAMT and getting them back. A conformance trace has a TD's life. */
#include "dynamic_pamt.h"

#define RANGE  (TDMR_BASE + SIZE_2M)
#define FIRST  (TDMR_BASE + 5 * SIZE_4K)
#define SECOND (TDMR_BASE + 9 * SIZE_4K)

#define LAST_OF_RANGE (UINT64_C(1) << 62)

#define ON_RCX(status) ((status) | TDXSIM_OPERAND_RCX)

#define LEND(w, first, second)                                                                     \
    HOST(w, PHYMEM_PAMT_ADD, .rcx = RANGE | LEVEL_2M, .rdx = (first), .r8 = (second))
#define TAKE_BACK(w)  HOST(w, PHYMEM_PAMT_REMOVE, .rcx = RANGE | LEVEL_2M)
#define CREATE(w, at) HOST(w, MNG_CREATE, .rcx = (at), .rdx = TD_KEYID)

static struct world *start(void **state)
{
    boot_with_dynamic_pamt(*state);
    return *state;
}

static struct tdxsim_regs destroy_td(struct world *w, uint64_t tdr)
{
    assert_works(w, HOST(w, MNG_VPFLUSHDONE, .rcx = tdr));
    SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB);
    SEAMCALL(w->sim, LAST_LP, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB);
    assert_works(w, HOST(w, MNG_KEY_FREEID, .rcx = tdr));
    return HOST(w, PHYMEM_PAGE_RECLAIM, .rcx = tdr);
}

static void the_leaves_need_the_flag_in_sys_config(void **state)
{
    struct world *w = *state;

    *w = world_boot(NULL);
    assert_gives(w, LEND(w, FIRST, SECOND), TDXSIM_TDX_OPERAND_INVALID);
    assert_gives(w, TAKE_BACK(w), TDXSIM_TDX_OPERAND_INVALID);
}

static void a_pair_is_held_while_a_page_of_its_range_is_in_use(void **state)
{
    struct world *w = start(state);

    assert_gives(w, CREATE(w, RANGE), ON_RCX(TDXSIM_TDX_MISSING_PAMT_PAGE_PAIR));
    assert_works(w, LEND(w, FIRST, SECOND));
    assert_works(w, CREATE(w, RANGE));
    assert_gives(w, TAKE_BACK(w), TDXSIM_TDX_PAMT_PAGE_NOT_EMPTY);

    struct tdxsim_regs regs = destroy_td(w, RANGE);
    assert_works(w, regs);
    assert_true(regs.r9 & LAST_OF_RANGE);

    regs = TAKE_BACK(w);
    assert_works(w, regs);
    assert_int_equal(regs.rdx, FIRST);
    assert_int_equal(regs.r8, SECOND);
    assert_gives(w, TAKE_BACK(w), ON_RCX(TDXSIM_TDX_NO_PAMT_PAGE_PAIR));
}

static void a_range_has_one_pair_and_a_page_is_lent_once(void **state)
{
    struct world *w = start(state);

    assert_works(w, LEND(w, FIRST, SECOND));
    assert_gives(w, LEND(w, FIRST + SIZE_4K, SECOND + SIZE_4K),
                 ON_RCX(TDXSIM_TDX_HPA_RANGE_NOT_FREE));
    assert_gives(w,
                 HOST(w, PHYMEM_PAMT_ADD, .rcx = (RANGE + SIZE_2M) | LEVEL_2M,
                      .rdx = FIRST + SIZE_4K, .r8 = SECOND),
                 TDXSIM_TDX_PAGE_NOT_FREE | TDXSIM_OPERAND_R8);

    struct tdxsim_regs regs = HOST(w, PHYMEM_PAGE_RDMD, .rcx = RANGE | LEVEL_2M);
    assert_int_equal(regs.r10, FIRST);
    assert_int_equal(regs.r11, SECOND);
    assert_int_equal(HOST(w, PHYMEM_PAGE_RDMD, .rcx = SECOND).rcx, TDXSIM_PT_PAMT);
}

static void a_pair_may_lie_in_its_own_range_but_no_td_gets_it(void **state)
{
    struct world *w = start(state);

    assert_works(w, LEND(w, RANGE, RANGE + SIZE_4K));
    assert_gives(w, CREATE(w, RANGE), ON_RCX(TDXSIM_TDX_PAGE_METADATA_INCORRECT));
    assert_works(w, CREATE(w, RANGE + 2 * SIZE_4K));
}

static void an_update_keeps_the_pairs(void **state)
{
    struct world *w = start(state);

    assert_works(w, LEND(w, FIRST, SECOND));
    assert_works(w, CREATE(w, RANGE));
    assert_works(w, HOST(w, SYS_SHUTDOWN, .rcx = global_field(w, TDXSIM_MD_SYS_MODULE_HV)));
    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    assert_works(w, install(w));
    init_processors(w);
    assert_works(w, HOST(w, SYS_UPDATE, .rcx = 0));

    assert_works(w, destroy_td(w, RANGE));
    assert_int_equal(TAKE_BACK(w).rdx, FIRST);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_leaves_need_the_flag_in_sys_config),
        TEST(a_pair_is_held_while_a_page_of_its_range_is_in_use),
        TEST(a_range_has_one_pair_and_a_page_is_lent_once),
        TEST(a_pair_may_lie_in_its_own_range_but_no_td_gets_it),
        TEST(an_update_keeps_the_pairs),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
