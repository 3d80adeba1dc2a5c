#include "race/stage.h"

struct world stage_create(const struct tdxsim_config *config)
{
    struct world world =
        world_create(config ? config : &TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE),
                     &TDXSIM_TD_CONFIG(.vcpus = 2));

    assert_ok(world.sim, tdxsim_td_add_tables(world.td, STAGE_GPA, 0));
    return world;
}

struct tdxsim_regs stage_aug(struct world *world, uint64_t gpa)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = gpa, .rdx = world->tdr};

    assert_ok(world->sim, tdxsim_td_alloc(world->td, TDXSIM_PAGE_SIZE, &regs.r8));
    return regs;
}

uint64_t status_of(struct world *world, unsigned lp, struct tdxsim_regs regs)
{
    assert_ok(world->sim, tdxsim_seamcall(world->sim, lp, &regs));
    return regs.rax;
}
