/* The RD and WR leaves, where the recorded traces do not go. */
#include "support/support.h"

#include "mem/bits.h"

#define ALL UINT64_MAX
#define V1  BIT(16)

static struct world world;

static int destroy(void **state)
{
    (void)state;
    world_destroy(&world);
    return 0;
}

static struct tdxsim_regs host_read(uint64_t leaf, uint64_t page, uint64_t id)
{
    return SEAMCALL(world.sim, 0, .rax = leaf, .rcx = page, .rdx = id);
}

static uint64_t host_write(uint64_t leaf, uint64_t page, uint64_t id, uint64_t value)
{
    return SEAMCALL(world.sim, 0, .rax = leaf, .rcx = page, .rdx = id, .r8 = value, .r9 = ALL).rax;
}

static uint64_t guest_write(uint64_t leaf, uint64_t id, uint64_t value)
{
    return TDCALL(world.sim, 0, .rax = leaf, .rdx = id, .r8 = value, .r9 = ALL).rax;
}

static uint64_t guest_read(uint64_t leaf, uint64_t id)
{
    struct tdxsim_regs regs = TDCALL(world.sim, 0, .rax = leaf, .rdx = id);

    assert_status(world.sim, regs.rax, TDXSIM_TDX_SUCCESS);
    return regs.r8;
}

static void assert_refused(uint64_t status, uint64_t expected, const char *why)
{
    assert_status(world.sim, status, expected);

    /* Only the built-in core gives reasons. */
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    assert_ok(world.sim, tdxsim_platform_info(world.sim, &info));
    if (!info.module)
        assert_contains(tdxsim_why(world.sim), why);
}

static void enumeration_gives_each_element_that_the_catalog_promises(void **state)
{
    (void)state;
    world = world_create(NULL, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_DEBUG, .l2_vms = 2));

    uint64_t next = host_read(TDXSIM_TDH_VP_RD | V1, world.tdvpr, ALL).rdx;
    for (size_t i = 0; tdxsim_field_at(TDXSIM_SCOPE_VCPU, i); i++) {
        const struct tdxsim_field_info *field = tdxsim_field_at(TDXSIM_SCOPE_VCPU, i);
        bool present = field->read_mask[TDXSIM_ACTOR_DEBUG_HOST] && field->vm <= 2;

        for (unsigned n = 0; present && n < field->count; n++) {
            struct tdxsim_regs regs = host_read(TDXSIM_TDH_VP_RD | V1, world.tdvpr, next);

            assert_int_equal(next, field->id + n * field->stride);
            assert_status(world.sim, regs.rax, TDXSIM_TDX_SUCCESS);
            next = regs.rdx;
        }
    }
    assert_int_equal(next, ALL);
}

static void refusals_say_what_to_change(void **state)
{
    const uint64_t rip = TDXSIM_MD_VP_VMCS_GUEST_RIP;

    (void)state;
    world = world_create(NULL, NULL);
    assert_refused(host_read(TDXSIM_TDH_VP_RD, world.tdvpr, rip).rax,
                   TDXSIM_TDX_METADATA_FIELD_NOT_READABLE, "ATTRIBUTES.DEBUG");
    assert_refused(host_read(TDXSIM_TDH_VP_RD, world.tdvpr, TDXSIM_MD_VP_L2(1, rip)).rax,
                   TDXSIM_TDX_METADATA_FIELD_ID_INCORRECT, "L2 VM 1");
    assert_refused(SEAMCALL(world.sim, 0, .rax = TDXSIM_TDH_VP_WR, .rcx = world.tdvpr,
                            .rdx = TDXSIM_MD_VP_PEND_NMI, .r8 = 1)
                       .rax,
                   TDXSIM_TDX_METADATA_FIELD_NOT_WRITABLE, "write mask");
    assert_refused(host_write(TDXSIM_TDH_VP_WR, world.tdvpr, TDXSIM_MD_VP_PEND_NMI, 0x101),
                   TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID, "0x100");
}

static void a_long_lock_timeout_wraps(void **state)
{
    const uint64_t id = TDXSIM_MD_TD_HP_LOCK_TIMEOUT;

    (void)state;
    world = world_create(NULL, NULL);
    assert_status(world.sim, host_write(TDXSIM_TDH_MNG_WR, world.tdr, id, 10000), 0);
    assert_int_equal(host_read(TDXSIM_TDH_MNG_RD, world.tdr, id).r8, 10000);
    assert_status(world.sim, host_write(TDXSIM_TDH_MNG_WR, world.tdr, id, 100000000), 0);
    assert_true(host_read(TDXSIM_TDH_MNG_RD, world.tdr, id).r8 < 5000000);
    assert_refused(host_write(TDXSIM_TDH_MNG_WR, world.tdr, id, 9999),
                   TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID, "10 ms");
}

static void asking_what_follows_an_unlisted_cpuid_leaf_shuts_seam_down(void **state)
{
    const uint64_t leaf_9 = TDXSIM_MD_TD_CPUID_VALUES | 9 << 9 | BITS(8, 0);

    (void)state;
    world = world_create(NULL, NULL);
    assert_status(world.sim, host_read(TDXSIM_TDH_MNG_RD, world.tdr, leaf_9).rax, 0);
    assert_result(
        world.sim,
        tdxsim_seamcall(world.sim, 0,
                        REGS(.rax = TDXSIM_TDH_MNG_RD | V1, .rcx = world.tdr, .rdx = leaf_9)),
        TDXSIM_SHUTDOWN);
}

static void the_lock_bit_freezes_the_guests_controls(void **state)
{
    (void)state;
    world = world_create(NULL, NULL);
    world_enter(&world, 0, 0);
    assert_status(world.sim, guest_write(TDXSIM_TDG_VP_WR, TDXSIM_MD_VP_CPUID_USER_VE, 1), 0);
    assert_status(world.sim, guest_write(TDXSIM_TDG_VM_WR, TDXSIM_MD_TD_TD_CTLS, BIT(63)), 0);

    assert_status(world.sim, guest_write(TDXSIM_TDG_VM_WR, TDXSIM_MD_TD_TD_CTLS, BIT(63)), 0);
    assert_refused(guest_write(TDXSIM_TDG_VM_WR, TDXSIM_MD_TD_FEATURE_PARAVIRT_CTLS, 1),
                   TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID, "TD_CTLS.LOCK");
    assert_status(world.sim, guest_write(TDXSIM_TDG_VP_WR, TDXSIM_MD_VP_CPUID_USER_VE, 0), 0);
    assert_int_equal(guest_read(TDXSIM_TDG_VP_RD, TDXSIM_MD_VP_CPUID_USER_VE), 1);
}

static void an_extension_adds_its_feature_bit_and_its_control(void **state)
{
    for (unsigned on = 0; on < 2; on++) {
        world = world_create(&TDXSIM_CONFIG(.extensions = on ? TDXSIM_EXT_SEALING : 0), NULL);
        world_enter(&world, 0, 0);

        uint64_t features = guest_read(TDXSIM_TDG_SYS_RD, TDXSIM_MD_SYS_TDX_FEATURES0);
        assert_int_equal(features & TDXSIM_FEATURE_HW_SEALING, on ? BIT(12) : 0);
        assert_status(world.sim, guest_write(TDXSIM_TDG_VM_WR, TDXSIM_MD_TD_TD_CTLS, BIT(4)),
                      on ? TDXSIM_TDX_SUCCESS : TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID);
        assert_int_equal(guest_read(TDXSIM_TDG_VM_RD, TDXSIM_MD_TD_TD_CTLS), on ? BIT(4) : 0);
        destroy(state);
    }
}

static void l1_gives_times_in_the_tds_ticks(void **state)
{
    const uint64_t window = TDXSIM_MD_VP_L2(1, TDXSIM_MD_VP_VMCS_PLE_WINDOW);
    const uint64_t ticks = 123456789;
    struct tdxsim_td_config config = TDXSIM_TD_CONFIG(.l2_vms = 1);
    struct tdxsim_td_params params;

    world = world_boot(NULL);
    assert_ok(world.sim, tdxsim_td_params(world.vmm, &config, &params));
    destroy(state);
    params.tsc_frequency = 7;
    config.params = &params;
    world = world_create(NULL, &config);

    world_enter(&world, 0, 0);
    assert_status(world.sim, guest_write(TDXSIM_TDG_VP_WR, window, ticks), 0);
    assert_int_equal(guest_read(TDXSIM_TDG_VP_RD, window), ticks);
    assert_refused(guest_write(TDXSIM_TDG_VP_WR, window, UINT32_MAX),
                   TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID, "32 bits");
    assert_refused(guest_write(TDXSIM_TDG_VP_WR, TDXSIM_MD_VP_TSC_DEADLINE + 1, BIT(62)),
                   TDXSIM_TDX_OPERAND_INVALID, "too far");
    world_leave(&world, 0);

    uint64_t multiplier = host_read(TDXSIM_TDH_MNG_RD, world.tdr, TDXSIM_MD_TD_TSC_MULTIPLIER).r8;
    assert_int_equal(host_read(TDXSIM_TDH_VP_RD, world.tdvpr, window).r8,
                     (uint64_t)(((__uint128_t)ticks << 48) / multiplier));
}

#define TEST(name) cmocka_unit_test_teardown(name, destroy)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(enumeration_gives_each_element_that_the_catalog_promises),
        TEST(refusals_say_what_to_change),
        TEST(a_long_lock_timeout_wraps),
        TEST(asking_what_follows_an_unlisted_cpuid_leaf_shuts_seam_down),
        TEST(the_lock_bit_freezes_the_guests_controls),
        cmocka_unit_test(an_extension_adds_its_feature_bit_and_its_control),
        TEST(l1_gives_times_in_the_tds_ticks),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
