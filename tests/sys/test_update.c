/* TD-preserving update, by the helper and by raw calls. */
#include <stdlib.h>
#include <unistd.h>

#include "platform.h"

#define MSR_LSTAR 0xc0000082U

#define WATCHFUL (&TDXSIM_UPDATE_CONFIG(.flags = TDXSIM_UPDATE_AVOID_SENSITIVE))

static struct world *with_td(void **state)
{
    struct world *w = *state;

    *w = world_create(NULL, &TDXSIM_TD_CONFIG(.l2_vms = 1));
    return w;
}

/* Enters VCPU 0 on LP 0 again, as it stands. */
static struct tdxsim_regs resume(struct world *w)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr};

    assert_result(w->sim, tdxsim_seamcall(w->sim, 0, &regs), TDXSIM_ENTERED);
    return regs;
}

static void a_td_runs_on_with_its_memory_and_registers(void **state)
{
    struct world *w = with_td(state);
    struct tdxsim_regs regs = {.rcx = MSR_LSTAR, .rax = 0x1234000};
    char text[8] = "";

    world_enter(w, 0, 0);
    guest_store(w, IN_GPA, "secret", 7);
    assert_ok(w->sim, tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_WRMSR), &regs));
    regs = (struct tdxsim_regs){.rax = TDXSIM_TDG_VP_VMCALL, .rbx = 0xb0b, .r15 = 0xf1f};
    assert_result(w->sim, tdxsim_tdcall(w->sim, 0, &regs), TDXSIM_EXITED);

    assert_ok(w->sim, update_to(w, NULL, NULL));

    regs = resume(w);
    assert_int_equal(regs.rbx, 0xb0b);
    assert_int_equal(regs.r15, 0xf1f);
    regs.rcx = MSR_LSTAR;
    assert_ok(w->sim, tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_RDMSR), &regs));
    assert_int_equal(regs.rax, 0x1234000);
    guest_load(w, IN_GPA, text, 7);
    assert_string_equal(text, "secret");

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_map(w->td, SIZE_1G, SIZE_2M));
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void a_report_names_the_creating_module_and_the_current_one(void **state)
{
    struct world *w = with_td(state);

    world_enter(w, 0, 0);
    struct tdxsim_tdreport before = guest_report(w);
    assert_int_equal(before.tee_tcb_info.tee_tcb_svn2[0], 3);
    world_leave(w, 0);

    assert_ok(w->sim, update_to(w, &TDXSIM_PACKAGE_CONFIG(.svn = 0x0105), NULL));
    assert_ok(w->sim, update_to(w, &TDXSIM_PACKAGE_CONFIG(.svn = 0x0109), NULL));

    resume(w);
    struct tdxsim_tdreport after = guest_report(w);
    assert_int_equal(after.tee_tcb_info.tee_tcb_svn[0], 3);
    assert_int_equal(after.tee_tcb_info.tee_tcb_svn2[0], 9);
    assert_memory_equal(after.tee_tcb_info.mrseam, before.tee_tcb_info.mrseam, 48);
    assert_memory_equal(&after.tdinfo, &before.tdinfo, sizeof(after.tdinfo));
    guest_store(w, IN_GPA, &before.reportmac, sizeof(before.reportmac));
    assert_works(w, GUEST(w, MR_VERIFYREPORT, .rcx = IN_GPA));
    world_leave(w, 0);

    add_td(w, NULL);
    world_enter(w, 0, 0);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn[0], 9);
}

static void keyids_and_pages_stay_owned(void **state)
{
    struct world *w = with_td(state);
    uint64_t page = 0;

    assert_ok(w->sim, update_to(w, NULL, NULL));
    assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, SIZE_4K, &page));
    assert_gives(w, HOST(w, MNG_CREATE, .rcx = page, .rdx = tdxsim_td_keyid(w->td)),
                 TDXSIM_TDX_HKID_NOT_FREE);
    assert_int_equal(HOST(w, PHYMEM_PAGE_RDMD, .rcx = w->tdr).rcx, TDXSIM_PT_TDR);
}

static void a_build_that_an_update_interrupts_measures_the_same(void **state)
{
    struct world *w = *state;
    uint8_t mrtd[2][48];

    *w = world_boot(NULL);
    for (unsigned updated = 0; updated < 2; updated++) {
        assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &w->td));
        assert_ok(w->sim, tdxsim_td_add(w->td, 0, "first", 5, true));
        if (updated)
            assert_ok(w->sim, update_to(w, NULL, NULL));
        assert_ok(w->sim, tdxsim_td_add(w->td, SIZE_4K, "second", 6, true));
        assert_ok(w->sim, tdxsim_td_finalize(w->td));
        assert_ok(w->sim, tdxsim_td_mrtd(w->td, mrtd[updated]));
    }
    assert_memory_equal(mrtd[0], mrtd[1], sizeof(mrtd[0]));
}

static void a_watchful_host_waits_for_builds_to_finish(void **state)
{
    struct world *w = *state;

    *w = world_boot(NULL);
    assert_ok(w->sim, update_to(w, NULL, WATCHFUL));
    assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &w->td));
    assert_result(w->sim, update_to(w, NULL, WATCHFUL), TDXSIM_E_CALL);
    assert_contains(tdxsim_last_error(w->sim), "TDX_UPDATE_COMPATIBILITY_SENSITIVE");

    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    assert_ok(w->sim, update_to(w, NULL, WATCHFUL));
}

static void shutdown_needs_every_lp_and_a_version_that_it_writes(void **state)
{
    struct world *w = with_td(state);
    uint64_t version = global_field(w, TDXSIM_MD_SYS_MODULE_HV);

    assert_gives(w, HOST(w, SYS_SHUTDOWN, .rcx = version + 1),
                 TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_RCX);
    world_enter(w, 0, 0);
    assert_gives(w, HOST(w, SYS_SHUTDOWN, .rcx = version), TDXSIM_TDX_SYS_BUSY);
    world_leave(w, 0);

    assert_works(w, HOST(w, SYS_SHUTDOWN, .rcx = version));
    assert_gives(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr),
                 TDXSIM_TDX_SYS_SHUTDOWN);
}

static void the_new_module_takes_over_once_and_only_on_every_lp(void **state)
{
    struct world *w = with_td(state);

    assert_works(w, HOST(w, SYS_SHUTDOWN, .rcx = global_field(w, TDXSIM_MD_SYS_MODULE_HV)));
    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    assert_works(w, install(w));

    assert_works(w, HOST(w, SYS_INIT, .rcx = 0));
    for (unsigned lp = 0; lp < LAST_LP; lp++)
        assert_works(w, SEAMCALL(w->sim, lp, .rax = TDXSIM_TDH_SYS_LP_INIT));
    assert_gives(w, HOST(w, SYS_UPDATE, .rcx = 0), TDXSIM_TDX_SYS_STATE_INCORRECT);
    assert_gives(w, HOST(w, MEM_TRACK, .rcx = w->tdr), TDXSIM_TDX_SYS_NOT_READY);

    assert_works(w, SEAMCALL(w->sim, LAST_LP, .rax = TDXSIM_TDH_SYS_LP_INIT));
    assert_works(w, HOST(w, SYS_UPDATE, .rcx = 0));
    assert_gives(w, HOST(w, SYS_UPDATE, .rcx = 0), TDXSIM_TDX_SYS_STATE_INCORRECT);
    world_enter(w, 0, 0);
}

static void a_package_that_cannot_follow_leaves_the_module_running(void **state)
{
    struct world *w = with_td(state);
    struct tdxsim_package *good = NULL;

    assert_result(w->sim, update_to(w, &TDXSIM_PACKAGE_CONFIG(.svn = 0x0102), NULL),
                  TDXSIM_E_ARGUMENT);
    assert_contains(tdxsim_last_error(w->sim), "0x0102 cannot follow 0x0103");
    assert_result(
        w->sim,
        update_to(w, &TDXSIM_PACKAGE_CONFIG(.handoff_version = 9, .min_handoff_version = 9), NULL),
        TDXSIM_E_ARGUMENT);

    assert_ok(w->sim, tdxsim_package_create(w->sim, NULL, &good));
    struct tdxsim_package damaged = *good;
    void *zeros = calloc(good->page_count, SIZE_4K);
    damaged.pages = zeros;
    assert_result(w->sim, tdxsim_vmm_update(w->vmm, &damaged, NULL), TDXSIM_E_FORMAT);
    free(zeros);

    world_enter(w, 0, 0);
    assert_result(w->sim, tdxsim_vmm_update(w->vmm, good, NULL), TDXSIM_E_STATE);
    tdxsim_package_free(good);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn2[0], 3);
}

static void an_update_that_fails_part_way_can_be_run_again(void **state)
{
    static const char *const leaves[] = {"SEAMLDR.INSTALL", "TDH.SYS.INIT"};
    struct world *w = with_td(state);

    for (unsigned i = 0; i < 2; i++) {
        assert_ok(w->sim,
                  tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY,
                                                      .leaf = leaves[i], .count = TDXSIM_FOREVER)));
        assert_result(w->sim, update_to(w, NULL, NULL), TDXSIM_E_CALL);
        assert_contains(tdxsim_last_error(w->sim), leaves[i]);
        tdxsim_clear_faults(w->sim);
    }
    assert_ok(w->sim, update_to(w, NULL, NULL));
    world_enter(w, 0, 0);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn2[0], 4);
}

static void a_snapshot_brings_the_old_module_back(void **state)
{
    struct world *w = with_td(state);
    struct tdxsim_snapshot *snapshot = NULL;

    assert_ok(w->sim, tdxsim_snapshot_take(w->sim, &snapshot));
    assert_ok(w->sim, update_to(w, NULL, NULL));
    assert_ok(w->sim, tdxsim_snapshot_restore(w->sim, snapshot));
    world_enter(w, 0, 0);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn2[0], 3);
}

static void a_package_needs_a_module_and_sane_versions(void **state)
{
    struct world *w = *state;
    struct tdxsim_package *package = NULL;
    char path[64];

    power_on(w, NULL);
    assert_result(w->sim,
                  tdxsim_package_create(w->sim, &TDXSIM_PACKAGE_CONFIG(.svn = 0x10000), &package),
                  TDXSIM_E_ARGUMENT);
    assert_result(
        w->sim,
        tdxsim_package_create(w->sim, &TDXSIM_PACKAGE_CONFIG(.min_handoff_version = 9), &package),
        TDXSIM_E_ARGUMENT);

    scratch_file(path, "no ELF", 6);
    assert_true(tdxsim_package_create(w->sim, &TDXSIM_PACKAGE_CONFIG(.module = path), &package) <
                TDXSIM_OK);
    assert_contains(tdxsim_last_error(w->sim), path);
    assert_null(package);
    unlink(path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_td_runs_on_with_its_memory_and_registers),
        TEST(a_report_names_the_creating_module_and_the_current_one),
        TEST(keyids_and_pages_stay_owned),
        TEST(a_build_that_an_update_interrupts_measures_the_same),
        TEST(a_watchful_host_waits_for_builds_to_finish),
        TEST(shutdown_needs_every_lp_and_a_version_that_it_writes),
        TEST(the_new_module_takes_over_once_and_only_on_every_lp),
        TEST(a_package_that_cannot_follow_leaves_the_module_running),
        TEST(an_update_that_fails_part_way_can_be_run_again),
        TEST(a_snapshot_brings_the_old_module_back),
        TEST(a_package_needs_a_module_and_sane_versions),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
