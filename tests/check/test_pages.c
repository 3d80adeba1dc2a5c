/* The checker on pages: stores to those that the module has, reuse of those it gave back, leaks. */
#include <tdxsim/fault.h>

#include "check/scene.h"

#define PAGE  UINT64_C(0x1000)
#define LARGE UINT64_C(0x200000)

static const uint8_t line[TDXSIM_LINE_SIZE] = {1};

static void write_back(struct world *w, uint64_t page)
{
    SUCCEED(w, .rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD,
            .rcx = with_keyid(w, page, tdxsim_td_keyid(w->td)));
}

static void every_way_to_store_to_a_private_page_is_found(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);
    uint8_t *pointer;

    (void)state;
    assert_ok(w.sim, tdxsim_read(w.sim, 0, page, &(uint64_t){0}, sizeof(uint64_t)));
    assert_ok(w.sim, tdxsim_write(w.sim, 0, page + PAGE, line, 1));
    expect_nothing(&w);

    tdxsim_write(w.sim, 0, page + PAGE - 1, line, 2);
    tdxsim_write(w.sim, 0, with_keyid(&w, page, 1), line, 1);
    tdxsim_write_uncached(w.sim, 0, page, line, 1);
    tdxsim_fill(w.sim, 0, page, 0, 64 * PAGE);
    tdxsim_movdir64b(w.sim, 0, page, line);
    tdxsim_clear(w.sim, 0, page, PAGE);
    tdxsim_lock_or(w.sim, 0, page, 1, NULL);
    tdxsim_dma_write(w.sim, page, line, 1);
    assert_ok(w.sim, tdxsim_pin(w.sim, page, PAGE, (void **)&pointer));
    pointer[200] = 1;
    assert_int_equal(tdxsim_check_count(w.sim, TDXSIM_CHECK_PRIVATE_WRITE), 9);
    assert_int_equal(tdxsim_check_finding(w.sim, 0)->address, page + PAGE - 1);
    assert_int_equal(tdxsim_check_finding(w.sim, 0)->tdr, w.tdr);
    assert_contains(tdxsim_check_finding(w.sim, 0)->summary, "private page at GPA 0x40000000");
    assert_contains(tdxsim_check_finding(w.sim, 8)->summary, "through a pointer");
    tdxsim_check_forget(w.sim);
    scene_finish(&w);
}

static void check_page_against_module(struct tdxsim *sim, uint64_t page, uint64_t *held)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = page};
    uint64_t before = tdxsim_check_count(sim, TDXSIM_CHECK_PRIVATE_WRITE);
    struct tdxsim_snapshot *intact;

    if (tdxsim_seamcall(sim, TDXSIM_ANY_LP, &regs) != TDXSIM_OK || regs.rax ||
        regs.rcx == TDXSIM_PT_RSVD)
        return;
    assert_ok(sim, tdxsim_snapshot_take(sim, &intact));
    assert_ok(sim, tdxsim_dma_write(sim, page, line, sizeof(line)));
    assert_ok(sim, tdxsim_snapshot_restore(sim, intact));
    tdxsim_snapshot_free(sim, intact);
    if (tdxsim_check_count(sim, TDXSIM_CHECK_PRIVATE_WRITE) - before != (regs.rcx != TDXSIM_PT_NDA))
        fail_msg("the checker is wrong about %#llx, which is %s", (unsigned long long)page,
                 tdxsim_page_type_name(regs.rcx));
    *held += regs.rcx != TDXSIM_PT_NDA;
}

static void control_pages_of_every_kind_are_known(void **state)
{
    struct world w = scene_create(NULL, &TDXSIM_TD_CONFIG(.vcpus = 2, .l2_vms = 2));
    uint64_t held = 0;

    (void)state;
    assert_ok(w.sim, tdxsim_td_map(w.td, SCENE_GPA + LARGE, LARGE));
    assert_ok(w.sim, tdxsim_td_unmap(w.td, SCENE_GPA + LARGE, PAGE));
    for (uint64_t page = w.tdr; page < w.tdr + 128 * PAGE; page += PAGE)
        check_page_against_module(w.sim, page, &held);
    assert_true(held > 40);
    assert_contains(tdxsim_check_finding(w.sim, 0)->summary, "in the TDR page of TD");
    tdxsim_check_forget(w.sim);
    scene_finish(&w);
}

static void a_store_to_the_pamt_is_found(void **state)
{
    struct world w = scene_create(NULL, NULL);
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    (void)state;
    assert_ok(w.sim, tdxsim_platform_info(w.sim, &info));
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, info.cmrs[1].base, info.cmrs[1].size));
    expect_finding(&w, TDXSIM_CHECK_PRIVATE_WRITE, "given away by TDH.SYS.CONFIG");
    world_destroy(&w);
}

static void a_host_whose_bring_up_fails_may_clear_the_pamt(void **state)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    struct world w = {0};

    (void)state;
    assert_int_equal(tdxsim_create(NULL, &w.sim, NULL), TDXSIM_OK);
    assert_ok(w.sim, tdxsim_check_start(w.sim, NULL));
    assert_ok(w.sim, tdxsim_inject(w.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY,
                                                        .leaf = "TDH.SYS.KEY.CONFIG",
                                                        .count = TDXSIM_FOREVER)));
    assert_result(w.sim, tdxsim_vmm_create(w.sim, &w.vmm), TDXSIM_E_CALL);
    assert_ok(w.sim, tdxsim_platform_info(w.sim, &info));
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, info.cmrs[1].base, info.cmrs[1].size));
    expect_nothing(&w);
    world_destroy(&w);
}

static void a_removed_page_needs_a_write_back_under_its_own_keyid(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);

    (void)state;
    scene_remove(&w, SCENE_GPA);
    SUCCEED(&w, .rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD, .rcx = page);
    assert_ok(w.sim, tdxsim_clflush(w.sim, 0, page, PAGE));
    assert_ok(w.sim, tdxsim_wbinvd(w.sim, 0));
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, page, PAGE));

    const struct tdxsim_finding *finding = sole_finding(&w, TDXSIM_CHECK_NO_WRITE_BACK, "KeyID 33");
    assert_blames(finding->giver, "scene_augment");
    assert_contains(finding->related->title, "taken back by TDH.MEM.PAGE.REMOVE");
    tdxsim_check_forget(w.sim);
    scene_finish(&w);
}

static void wbinvd_on_every_package_or_freeing_the_key_writes_back_too(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);

    (void)state;
    scene_remove(&w, SCENE_GPA);
    assert_ok(w.sim, tdxsim_wbinvd(w.sim, 1));
    assert_ok(w.sim, tdxsim_wbinvd(w.sim, 2));
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, page, PAGE));
    scene_augment(&w, SCENE_GPA);
    scene_remove(&w, SCENE_GPA);
    scene_finish(&w);
}

static void only_the_lines_that_were_cleared_may_be_used(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);

    (void)state;
    scene_remove(&w, SCENE_GPA);
    write_back(&w, page);
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, page, PAGE / 2));
    assert_ok(w.sim, tdxsim_fill(w.sim, 0, page, 1, PAGE / 2));
    expect_nothing(&w);
    assert_ok(w.sim, tdxsim_write(w.sim, 0, page + PAGE / 2, line, 8));
    assert_ok(w.sim, tdxsim_write(w.sim, 0, page + PAGE / 2, line, 8));
    expect_finding(&w, TDXSIM_CHECK_NO_CLEARING, "MOVDIR64B");
    scene_finish(&w);
}

static void a_dirty_page_may_go_back_to_its_own_td_alone(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page = scene_augment(&w, SCENE_GPA);

    (void)state;
    scene_remove(&w, SCENE_GPA);
    SUCCEED(&w, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = SCENE_GPA, .rdx = w.tdr, .r8 = page);
    scene_remove(&w, SCENE_GPA);
    expect_nothing(&w);
    SUCCEED(&w, .rax = TDXSIM_TDH_MNG_CREATE, .rcx = page, .rdx = 40);
    expect_finding(&w, TDXSIM_CHECK_NO_WRITE_BACK, "The host gave the module");
    world_destroy(&w);
}

static void relocation_and_promotion_give_pages_back(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t old = scene_augment(&w, SCENE_GPA);
    uint64_t fresh;

    (void)state;
    assert_ok(w.sim, tdxsim_td_alloc(w.td, PAGE, &fresh));
    scene_block_and_track(&w, SCENE_GPA);
    SUCCEED(&w, .rax = TDXSIM_TDH_MEM_PAGE_RELOCATE, .rcx = SCENE_GPA, .rdx = w.tdr, .r8 = fresh);
    tdxsim_clear(w.sim, 0, old, PAGE);
    expect_finding(&w, TDXSIM_CHECK_NO_WRITE_BACK, "taken back by TDH.MEM.PAGE.RELOCATE");
    tdxsim_clear(w.sim, 0, fresh, PAGE);
    expect_finding(&w, TDXSIM_CHECK_PRIVATE_WRITE, "given away by TDH.MEM.PAGE.RELOCATE");

    struct tdxsim_regs promote = {
        .rax = TDXSIM_TDH_MEM_PAGE_PROMOTE, .rcx = (SCENE_GPA + LARGE) | 1, .rdx = w.tdr};
    assert_ok(w.sim, tdxsim_td_map(w.td, SCENE_GPA + LARGE, LARGE));
    assert_ok(w.sim, tdxsim_td_split(w.td, SCENE_GPA + LARGE));
    scene_block_and_track(&w, promote.rcx);
    assert_ok(w.sim, tdxsim_vmm_call(w.vmm, 0, &promote));
    tdxsim_clear(w.sim, 0, promote.rcx, PAGE);
    expect_finding(&w, TDXSIM_CHECK_NO_WRITE_BACK, "which was a Secure EPT page");
    scene_finish(&w);
}

static void a_table_that_the_module_declines_stays_the_hosts(void **state)
{
    struct world w = scene_create(NULL, NULL);
    uint64_t page;

    (void)state;
    assert_ok(w.sim, tdxsim_td_alloc(w.td, PAGE, &page));
    SUCCEED(&w, .rax = TDXSIM_TDH_MEM_SEPT_ADD, .rcx = SCENE_GPA | 1, .rdx = w.tdr | 1, .r8 = page);
    assert_ok(w.sim, tdxsim_fill(w.sim, 0, page, 1, PAGE));
    scene_finish(&w);
}

static void leaks_are_reported_once_for_each_td(void **state)
{
    struct world w = scene_create(NULL, NULL);

    (void)state;
    assert_ok(w.sim, tdxsim_check_leaks(w.sim));
    assert_ok(w.sim, tdxsim_check_leaks(w.sim));
    assert_int_equal(tdxsim_check_count(w.sim, TDXSIM_CHECK_ALL), 2);
    assert_int_equal(tdxsim_check_finding(w.sim, 0)->check, TDXSIM_CHECK_LEAKED_KEYID);
    assert_int_equal(tdxsim_check_finding(w.sim, 0)->address, tdxsim_td_keyid(w.td));
    assert_blames(tdxsim_check_finding(w.sim, 0)->giver, "scene_create");
    assert_contains(tdxsim_check_finding(w.sim, 1)->summary, "(8 private, 5 Secure EPT, 1 TDVPR,");
    world_destroy(&w);
}

static void count_leak(void *count, const struct tdxsim_finding *finding)
{
    *(unsigned *)count += finding->check == TDXSIM_CHECK_LEAKED_PAGES ? 1 : 100;
}

static void a_forgotten_page_is_reported_as_the_platform_ends(void **state)
{
    struct world w = scene_create(NULL, NULL);
    unsigned count = 0;
    uint64_t page;

    (void)state;
    assert_ok(w.sim,
              tdxsim_check_start(w.sim, &TDXSIM_CHECKER(.on_finding = count_leak, .arg = &count)));
    assert_ok(w.sim, tdxsim_vmm_alloc(w.vmm, PAGE, &page));
    SUCCEED(&w, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = SCENE_GPA, .rdx = w.tdr, .r8 = page);
    assert_result(w.sim, tdxsim_td_destroy(w.td), TDXSIM_E_CALL);
    world_destroy(&w);
    assert_int_equal(count, 1);
}

static void nothing_is_owed_to_a_module_that_has_shut_down(void **state)
{
    struct world w = scene_create(NULL, NULL);

    (void)state;
    assert_ok(w.sim, tdxsim_inject(w.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_SHUTDOWN)));
    tdxsim_seamcall(w.sim, 0, REGS(.rax = TDXSIM_TDH_SYS_INIT));
    assert_ok(w.sim, tdxsim_clear(w.sim, 0, w.tdr, PAGE));
    assert_ok(w.sim, tdxsim_check_leaks(w.sim));
    expect_nothing(&w);
    world_destroy(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_way_to_store_to_a_private_page_is_found),
        cmocka_unit_test(control_pages_of_every_kind_are_known),
        cmocka_unit_test(a_store_to_the_pamt_is_found),
        cmocka_unit_test(a_host_whose_bring_up_fails_may_clear_the_pamt),
        cmocka_unit_test(a_removed_page_needs_a_write_back_under_its_own_keyid),
        cmocka_unit_test(wbinvd_on_every_package_or_freeing_the_key_writes_back_too),
        cmocka_unit_test(only_the_lines_that_were_cleared_may_be_used),
        cmocka_unit_test(a_dirty_page_may_go_back_to_its_own_td_alone),
        cmocka_unit_test(relocation_and_promotion_give_pages_back),
        cmocka_unit_test(a_table_that_the_module_declines_stays_the_hosts),
        cmocka_unit_test(leaks_are_reported_once_for_each_td),
        cmocka_unit_test(a_forgotten_page_is_reported_as_the_platform_ends),
        cmocka_unit_test(nothing_is_owed_to_a_module_that_has_shut_down),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
