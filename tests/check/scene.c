#include "check/scene.h"

struct world scene_create(const struct tdxsim_config *config, const struct tdxsim_td_config *td)
{
    struct world w = {0};

    assert_int_equal(tdxsim_create(config, &w.sim, NULL), TDXSIM_OK);
    assert_ok(w.sim, tdxsim_check_start(w.sim, NULL));
    assert_ok(w.sim, tdxsim_vmm_create(w.sim, &w.vmm));
    assert_ok(w.sim, tdxsim_td_create(w.vmm, td, &w.td));
    assert_ok(w.sim, tdxsim_td_add(w.td, WORLD_GPA, NULL, WORLD_PAGES * TDXSIM_PAGE_SIZE, false));
    assert_ok(w.sim, tdxsim_td_finalize(w.td));
    assert_ok(w.sim, tdxsim_td_add_tables(w.td, SCENE_GPA, 0));
    w.tdr = tdxsim_td_tdr(w.td);
    w.tdvpr = tdxsim_td_tdvpr(w.td, 0);
    return w;
}

void scene_finish(struct world *world)
{
    assert_ok(world->sim, tdxsim_td_destroy(world->td));
    assert_ok(world->sim, tdxsim_check_leaks(world->sim));
    expect_nothing(world);
    world_destroy(world);
}

uint64_t scene_augment(struct world *world, uint64_t gpa)
{
    uint64_t page;

    assert_ok(world->sim, tdxsim_td_alloc(world->td, TDXSIM_PAGE_SIZE, &page));
    SUCCEED(world, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = gpa, .rdx = world->tdr, .r8 = page);
    return page;
}

void scene_block_and_track(struct world *world, uint64_t mapping)
{
    SUCCEED(world, .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = mapping, .rdx = world->tdr);
    SUCCEED(world, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = world->tdr);
}

void scene_remove(struct world *world, uint64_t mapping)
{
    scene_block_and_track(world, mapping);
    SUCCEED(world, .rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = mapping, .rdx = world->tdr);
}

uint64_t with_keyid(struct world *world, uint64_t pa, unsigned keyid)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    assert_ok(world->sim, tdxsim_platform_info(world->sim, &info));
    return pa | (uint64_t)keyid << info.keyid_shift;
}

const struct tdxsim_finding *sole_finding(struct world *world, uint32_t check, const char *words)
{
    const struct tdxsim_finding *finding = tdxsim_check_finding(world->sim, 0);

    if (tdxsim_check_finding(world->sim, 1))
        fail_msg("%s%s", finding->text, tdxsim_check_finding(world->sim, 1)->text);
    assert_non_null(finding);
    assert_contains(finding->text, words);
    assert_int_equal(finding->check, check);
    assert_int_equal(tdxsim_check_count(world->sim, check), 1);
    return finding;
}

void expect_finding(struct world *world, uint32_t check, const char *words)
{
    sole_finding(world, check, words);
    tdxsim_check_forget(world->sim);
}

void expect_nothing(struct world *world)
{
    if (tdxsim_check_count(world->sim, TDXSIM_CHECK_ALL))
        fail_msg("%s", tdxsim_check_finding(world->sim, 0)->text);
}

void assert_blames(const struct tdxsim_call_site *site, const char *function)
{
    assert_non_null(site);
    assert_true(site->place_count > 0);
    assert_contains(site->places[0].function, function);
}
