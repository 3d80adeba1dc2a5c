/* tdxsim_why(): the reason for a failed call, in plain words. */
#include <pthread.h>
#include <string.h>

#include "race/stage.h"

#define ON_PAGE(w, leaf) ((struct tdxsim_regs){.rax = (leaf), .rcx = WORLD_GPA, .rdx = (w).tdr})

static void expect_why(struct world *w, unsigned lp, struct tdxsim_regs regs, uint64_t code,
                       const char *words)
{
    assert_status(w->sim, TDXSIM_STATUS_CODE(status_of(w, lp, regs)), code);
    assert_contains(tdxsim_why(w->sim), words);
}

static void each_missing_step_of_a_removal_is_named(void **state)
{
    struct world w = stage_create(NULL);
    const struct tdxsim_regs remove = ON_PAGE(w, TDXSIM_TDH_MEM_PAGE_REMOVE);
    const struct tdxsim_regs track = {.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w.tdr};

    (void)state;
    world_enter(&w, 0, 2);
    world_enter(&w, 1, 1);
    expect_why(&w, 0, remove, TDXSIM_TDX_GPA_RANGE_NOT_BLOCKED, "TDH.MEM.RANGE.BLOCK");
    status_of(&w, 0, ON_PAGE(w, TDXSIM_TDH_MEM_RANGE_BLOCK));
    expect_why(&w, 0, remove, TDXSIM_TDX_TLB_TRACKING_NOT_DONE, "TDH.MEM.TRACK");
    assert_null(strstr(tdxsim_why(w.sim), "VCPU 1"));
    status_of(&w, 0, track);
    expect_why(&w, 0, remove, TDXSIM_TDX_TLB_TRACKING_NOT_DONE,
               "VCPU 1 on LP 1, VCPU 0 on LP 2 have not exited since TDH.MEM.TRACK");
    world_leave(&w, 2);
    expect_why(&w, 0, track, TDXSIM_TDX_PREVIOUS_TLB_EPOCH_BUSY, "VCPU 1 on LP 1 has not exited");
    expect_why(&w, 0, remove, TDXSIM_TDX_TLB_TRACKING_NOT_DONE,
               "VCPU 1 on LP 1 has not exited since TDH.MEM.TRACK");
    world_leave(&w, 1);
    assert_status(w.sim, status_of(&w, 0, remove), TDXSIM_TDX_SUCCESS);
    world_destroy(&w);
}

static void the_reason_names_what_is_wrong(void **state)
{
    struct world w = stage_create(NULL);
    struct tdxsim_regs aug = stage_aug(&w, 2 * STAGE_GPA);

    (void)state;
    expect_why(&w, 0, aug, TDXSIM_TDX_EPT_WALK_FAILED, "GPA 0x80000000");
    aug.rcx = STAGE_GPA;
    aug.r8 = w.tdvpr;
    expect_why(&w, 0, aug, TDXSIM_TDX_PAGE_METADATA_INCORRECT, "TDVPR");
    expect_why(&w, 0, (struct tdxsim_regs){.rax = TDXSIM_TDH_MR_FINALIZE, .rcx = w.tdr},
               TDXSIM_TDX_OP_STATE_INCORRECT, "RUNNABLE");
    world_enter(&w, 0, 1);
    world_leave(&w, 1);
    expect_why(&w, 0, (struct tdxsim_regs){.rax = TDXSIM_TDH_VP_ENTER, .rcx = w.tdvpr},
               TDXSIM_TDX_VCPU_ASSOCIATED, "LP 1");
    world_destroy(&w);
}

static void *fail_elsewhere(void *sim)
{
    tdxsim_seamcall(sim, 1, REGS(.rax = TDXSIM_TDH_SYS_INIT));
    return NULL;
}

static void each_thread_has_its_own_reason(void **state)
{
    struct world w = stage_create(NULL);
    pthread_t thread;

    (void)state;
    status_of(&w, 1, ON_PAGE(w, TDXSIM_TDH_MEM_PAGE_REMOVE));
    assert_int_equal(pthread_create(&thread, NULL, fail_elsewhere, w.sim), 0);
    pthread_join(thread, NULL);
    assert_contains(tdxsim_why(w.sim), "TDH.MEM.RANGE.BLOCK");
    world_destroy(&w);
}

static uint64_t pick(const uint64_t *values, size_t count, uint64_t *seed)
{
    *seed = *seed * UINT64_C(6364136223846793005) + 1;
    return values[(*seed >> 33) % count];
}

static void no_failure_of_any_leaf_goes_unexplained(void **state)
{
    struct world w = stage_create(NULL);
    const uint64_t values[] = {
        0, 1, w.tdr, w.tdr, w.tdvpr, WORLD_GPA, STAGE_GPA | 1, stage_aug(&w, 0).r8, UINT64_MAX};
    const struct tdxsim_leaf_info *leaf;
    struct tdxsim_snapshot *start;
    uint64_t seed = 0;

    (void)state;
    assert_ok(w.sim, tdxsim_snapshot_take(w.sim, &start));
    for (size_t call = 0; (leaf = tdxsim_leaf_at(TDXSIM_SIDE_HOST, call / 200)); call++) {
        struct tdxsim_regs regs = {.rax = leaf->number};

        for (size_t i = 0; leaf->inputs[i]; i++)
            regs.gpr[leaf->inputs[i]->reg] = pick(values, sizeof(values) / sizeof(*values), &seed);
        if (tdxsim_seamcall(w.sim, 0, &regs) != TDXSIM_OK || !(regs.rax & TDXSIM_STATUS_ERROR))
            assert_ok(w.sim, tdxsim_snapshot_restore(w.sim, start));
        else if (!*tdxsim_why(w.sim) || strchr(tdxsim_why(w.sim), '{'))
            fail_msg("%s gave %s, because \"%s\"", leaf->name, tdxsim_status_name(regs.rax),
                     tdxsim_why(w.sim));
    }
    world_destroy(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_missing_step_of_a_removal_is_named),
        cmocka_unit_test(the_reason_names_what_is_wrong),
        cmocka_unit_test(each_thread_has_its_own_reason),
        cmocka_unit_test(no_failure_of_any_leaf_goes_unexplained),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
