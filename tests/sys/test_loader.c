/* P-SEAMLDR's leaves, called raw. */
#include "platform.h"

#define INFO_HPA (SPARE_RAM + 4 * SIZE_2M)

#define LOADER(w, lp, leaf, ...) SEAMCALL((w)->sim, lp, .rax = TDXSIM_SEAMLDR_##leaf, __VA_ARGS__)

static struct tdxsim_seamldr_info loader_info(struct world *w)
{
    struct tdxsim_seamldr_info info;

    assert_works(w, LOADER(w, 0, INFO, .rcx = INFO_HPA));
    assert_ok(w->sim, tdxsim_read(w->sim, 0, INFO_HPA, &info, sizeof(info)));
    return info;
}

static unsigned running_svn(struct world *w)
{
    struct tdxsim_tee_tcb_info tcb = {0};
    struct tdxsim_seamldr_info info = loader_info(w);

    memcpy(&tcb, info.seam_info, sizeof(info.seam_info));
    return tcb.tee_tcb_svn[0] | tcb.tee_tcb_svn[1] << 8;
}

static enum tdxsim_result call_module(struct world *w)
{
    return tdxsim_seamcall(w->sim, 0, REGS(.rax = TDXSIM_TDH_SYS_RD, .rdx = UINT64_MAX));
}

static void flip_byte(struct world *w, uint64_t hpa)
{
    uint8_t byte = 0;

    assert_ok(w->sim, tdxsim_read(w->sim, 0, hpa, &byte, 1));
    byte ^= 0x40;
    assert_ok(w->sim, tdxsim_write(w->sim, 0, hpa, &byte, 1));
}

static struct world *handed_off(void **state)
{
    struct world *w = *state;

    *w = world_boot(NULL);
    assert_works(w, HOST(w, SYS_SHUTDOWN, .rcx = global_field(w, TDXSIM_MD_SYS_MODULE_HV)));
    return w;
}

static void info_describes_the_loader_and_the_module(void **state)
{
    struct world *w = *state;

    power_on(w, NULL);

    struct tdxsim_seamldr_info info = loader_info(w);
    assert_int_equal(info.vendor_id, 0x8086);
    assert_true(info.seam_ready && info.p_seamldr_ready);
    assert_int_equal(info.num_remaining_updates, 254);
    assert_int_equal(running_svn(w), TDXSIM_BOOT_SVN);
}

static void seaminfo_lists_the_lps_and_cmrs(void **state)
{
    struct world *w = *state;
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};
    struct tdxsim_seamldr_seaminfo info;

    power_on(w, NULL);
    assert_ok(w->sim, tdxsim_platform_info(w->sim, &platform));
    assert_works(w, LOADER(w, 0, SEAMINFO, .rcx = INFO_HPA));
    assert_ok(w->sim, tdxsim_read(w->sim, 0, INFO_HPA, &info, sizeof(info)));
    assert_int_equal(info.num_lps, platform.lp_count);
    assert_int_equal(info.num_packages, platform.package_count);
    assert_memory_equal(info.cmrs, platform.cmrs, platform.cmr_count * sizeof(info.cmrs[0]));
}

static void a_buffer_must_be_aligned_shared_memory(void **state)
{
    struct world *w = *state;
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};
    uint64_t seamrr = 0;

    power_on(w, NULL);
    assert_ok(w->sim, tdxsim_platform_info(w->sim, &platform));
    assert_ok(w->sim, tdxsim_rdmsr(w->sim, 0, 0x1400, &seamrr));

    const uint64_t bad[] = {
        INFO_HPA + 128,
        INFO_HPA | (uint64_t)platform.first_private_keyid << platform.keyid_shift,
        seamrr & ~(SIZE_4K - 1),
        UINT64_C(1) << 60,
    };
    for (size_t i = 0; i < sizeof(bad) / sizeof(bad[0]); i++)
        assert_gives(w, LOADER(w, 0, INFO, .rcx = bad[i]), TDXSIM_PSEAMLDR_EBADPARAM);
    assert_gives(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_SEAMLDR_INFO + 99),
                 TDXSIM_PSEAMLDR_EBADPARAM);
}

static void a_host_can_load_the_first_module_itself(void **state)
{
    struct world *w = *state;

    power_on(w, &TDXSIM_CONFIG(.flags = TDXSIM_NO_MODULE));
    assert_false(loader_info(w).seam_ready);
    assert_result(w->sim, call_module(w), TDXSIM_VMFAIL_INVALID);

    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_EBADPARAM);
    stage_package(w, &TDXSIM_PACKAGE_CONFIG(.svn = 0x0107), TDXSIM_SEAMLDR_LOAD);
    assert_works(w, install(w));

    add_td(w, NULL);
    world_enter(w, 0, 0);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn[0], 7);
}

static void the_module_is_closed_from_the_first_lp_to_the_last(void **state)
{
    struct world *w = handed_off(state);

    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    assert_works(w, LOADER(w, 1, INSTALL, .rcx = SPARE_RAM));
    assert_result(w->sim, call_module(w), TDXSIM_VMFAIL_INVALID);
    assert_gives(w, LOADER(w, 1, INSTALL, .rcx = SPARE_RAM), TDXSIM_PSEAMLDR_EBADCALL);
    assert_gives(w, LOADER(w, 0, CLEANUP, .rcx = 0), TDXSIM_PSEAMLDR_EBADCALL);

    assert_works(w, LOADER(w, 3, INSTALL, .rcx = SPARE_RAM));
    assert_works(w, LOADER(w, 2, INSTALL, .rcx = SPARE_RAM));
    assert_works(w, LOADER(w, 0, INSTALL, .rcx = SPARE_RAM));
    assert_ok(w->sim, call_module(w));
    assert_int_equal(running_svn(w), TDXSIM_BOOT_SVN + 1);
    assert_int_equal(loader_info(w).num_remaining_updates, 253);
}

static void an_update_needs_handoff_data_that_the_new_module_reads(void **state)
{
    struct world *w = *state;

    *w = world_boot(NULL);
    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_EBADHANDOFF);
    assert_contains(tdxsim_why(w->sim), "TDH.SYS.SHUTDOWN comes first");

    /* The old module still serves. */
    uint32_t version = global_field(w, TDXSIM_MD_SYS_MODULE_HV);
    assert_works(w, HOST(w, SYS_SHUTDOWN, .rcx = version));
    stage_package(
        w,
        &TDXSIM_PACKAGE_CONFIG(.handoff_version = version + 1, .min_handoff_version = version + 1),
        TDXSIM_SEAMLDR_UPDATE);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_EBADHANDOFF);
}

static void a_damaged_request_is_refused_and_can_be_made_again(void **state)
{
    static const struct {
        uint64_t hpa, status;
    } damage[] = {
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, version), TDXSIM_PSEAMLDR_EBADPARAM},
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, scenario), TDXSIM_PSEAMLDR_EBADPARAM},
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, reserved), TDXSIM_PSEAMLDR_EBADPARAM},
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, sigstruct_pa),
         TDXSIM_PSEAMLDR_EBADPARAM},
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, num_module_pages) + 1,
         TDXSIM_PSEAMLDR_EBADPARAM},
        {SPARE_RAM + offsetof(struct tdxsim_seamldr_params, module_pages),
         TDXSIM_PSEAMLDR_EBADPARAM},
        {STAGED_SIGSTRUCT, TDXSIM_PSEAMLDR_EBADSIG},       /* The header. */
        {STAGED_SIGSTRUCT + 128, TDXSIM_PSEAMLDR_EBADSIG}, /* The signer. */
        {STAGED_SIGSTRUCT + 516, TDXSIM_PSEAMLDR_EBADSIG}, /* The signature. */
        {STAGED_SIGSTRUCT + 900, TDXSIM_PSEAMLDR_EBADSIG}, /* MRSEAM */
    };
    struct world *w = handed_off(state);

    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    for (size_t i = 0; i < sizeof(damage) / sizeof(damage[0]); i++) {
        flip_byte(w, damage[i].hpa);

        struct tdxsim_regs last = install(w);
        assert_gives(w, last, damage[i].status);
        assert_int_equal(last.rdx, 0);
        flip_byte(w, damage[i].hpa);
    }
    assert_works(w, install(w));
}

static void damaged_pages_are_found_only_once_the_old_module_is_gone(void **state)
{
    struct world *w = handed_off(state);

    stage_package(w, NULL, TDXSIM_SEAMLDR_UPDATE);
    flip_byte(w, STAGED_PAGES + 100);

    struct tdxsim_regs last = install(w);
    assert_gives(w, last, TDXSIM_PSEAMLDR_EBADHASH);
    assert_int_equal(last.rdx, 1);
    assert_false(loader_info(w).seam_ready);
    assert_result(w->sim, call_module(w), TDXSIM_VMFAIL_INVALID);
}

static void an_update_cannot_lower_the_svn_or_change_its_major(void **state)
{
    struct world *w = handed_off(state);

    stage_package(w, &TDXSIM_PACKAGE_CONFIG(.svn = TDXSIM_BOOT_SVN - 1), TDXSIM_SEAMLDR_UPDATE);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_EBADSIG);
    stage_package(w, &TDXSIM_PACKAGE_CONFIG(.svn = TDXSIM_BOOT_SVN + 0x100), TDXSIM_SEAMLDR_UPDATE);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_EUNSUPPORTED);
}

static void an_older_module_loads_only_after_cleanup(void **state)
{
    struct world *w = *state;

    power_on(w, NULL);
    stage_package(w, &TDXSIM_PACKAGE_CONFIG(.svn = TDXSIM_BOOT_SVN - 1), TDXSIM_SEAMLDR_LOAD);
    assert_gives(w, install(w), TDXSIM_PSEAMLDR_ECLEANUPREQ);
    for (unsigned lp = 0; lp <= LAST_LP; lp++)
        assert_works(w, LOADER(w, lp, CLEANUP, .rcx = 0));
    assert_works(w, install(w));
    assert_int_equal(running_svn(w), TDXSIM_BOOT_SVN - 1);
}

static void a_fresh_load_leaves_nothing_to_take_over(void **state)
{
    struct world *w = handed_off(state);

    stage_package(w, NULL, TDXSIM_SEAMLDR_LOAD);
    assert_works(w, install(w));
    init_processors(w);
    assert_gives(w, HOST(w, SYS_UPDATE, .rcx = 0), TDXSIM_TDX_SYS_INVALID_HANDOFF);
}

static void the_loader_shuts_down_for_good_after_cleanup(void **state)
{
    struct world *w = *state;

    power_on(w, NULL);
    assert_gives(w, LOADER(w, 0, SHUTDOWN, .rcx = 0), TDXSIM_PSEAMLDR_ECLEANUPREQ);
    for (unsigned lp = 0; lp <= LAST_LP; lp++)
        assert_works(w, LOADER(w, lp, CLEANUP, .rcx = 0));
    for (unsigned lp = 0; lp <= LAST_LP; lp++)
        assert_works(w, LOADER(w, LAST_LP - lp, SHUTDOWN, .rcx = 0));
    assert_result(w->sim, tdxsim_seamcall(w->sim, 0, REGS(.rax = TDXSIM_SEAMLDR_INFO)),
                  TDXSIM_VMFAIL_INVALID);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(info_describes_the_loader_and_the_module),
        TEST(seaminfo_lists_the_lps_and_cmrs),
        TEST(a_buffer_must_be_aligned_shared_memory),
        TEST(a_host_can_load_the_first_module_itself),
        TEST(the_module_is_closed_from_the_first_lp_to_the_last),
        TEST(an_update_needs_handoff_data_that_the_new_module_reads),
        TEST(a_damaged_request_is_refused_and_can_be_made_again),
        TEST(damaged_pages_are_found_only_once_the_old_module_is_gone),
        TEST(an_update_cannot_lower_the_svn_or_change_its_major),
        TEST(an_older_module_loads_only_after_cleanup),
        TEST(a_fresh_load_leaves_nothing_to_take_over),
        TEST(the_loader_shuts_down_for_good_after_cleanup),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
