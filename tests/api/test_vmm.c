/* The host helpers: bring-up, the pool, and a TD from its creation to its teardown. */
#include <openssl/sha.h>
#include <stdio.h>
#include <string.h>

#include <tdxsim/check.h>
#include <tdxsim/fault.h>

#include "api/refusal.h"

#define PAGE  UINT64_C(0x1000)
#define LARGE UINT64_C(0x200000)
#define GIB   UINT64_C(0x40000000)

/* Takes all that the pool has, and gives it back. */
static uint64_t free_bytes(struct world *world)
{
    static struct tdxsim_range taken[4096];
    uint64_t total = 0;
    size_t count = 0;

    for (uint64_t size = 64 * GIB; size >= PAGE; size /= 2) {
        for (; tdxsim_vmm_alloc(world->vmm, size, &taken[count].base) == TDXSIM_OK; total += size) {
            taken[count++].size = size;
            assert_true(count < sizeof(taken) / sizeof(*taken));
        }
    }
    assert_contains(tdxsim_last_error(world->sim), "no 4 KiB of convertible memory");
    while (count--)
        assert_ok(world->sim, tdxsim_vmm_free(world->vmm, taken[count].base, taken[count].size));
    return total;
}

static uint64_t page_type(struct world *world, uint64_t hpa)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = hpa};

    assert_ok(world->sim, tdxsim_vmm_call(world->vmm, TDXSIM_ANY_LP, &regs));
    return regs.rcx;
}

static void assert_real_layout(const char *profile, unsigned first_keyid, uint64_t pamt_kib)
{
    struct world world = world_create(&TDXSIM_CONFIG(.profile = profile), NULL);
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    uint64_t convertible = 0, high;

    assert_ok(world.sim, tdxsim_platform_info(world.sim, &info));
    assert_int_equal(info.first_private_keyid, first_keyid);
    assert_int_equal(info.private_keyid_count, first_keyid);
    for (unsigned i = 0; i < info.cmr_count; i++) {
        /* The module answers for a page only once its part of the TDMR is initialised. */
        page_type(&world, info.cmrs[i].base + info.cmrs[i].size - PAGE);
        convertible += info.cmrs[i].size;
    }

    assert_ok(world.sim, tdxsim_td_map(world.td, GIB, LARGE));
    assert_ok(world.sim, tdxsim_td_translate(world.td, GIB, &high));
    assert_true(high >= info.cmrs[2].base);
    assert_ok(world.sim, tdxsim_td_destroy(world.td));
    assert_int_equal((convertible - free_bytes(&world)) / 1024, pamt_kib);
    world_destroy(&world);
}

static void test_two_real_servers_get_the_pamt_that_linux_logs_on_them(void **state)
{
    (void)state;
    assert_real_layout("2s-256g", 64, 1050636);
    assert_real_layout("2s-512g", 32, 2101260);
}

static void test_bring_up_enters_vmx_operation_where_it_must(void **state)
{
    struct world world = world_create(&TDXSIM_CONFIG(.flags = TDXSIM_VMX_OFF), NULL);

    (void)state;
    world_enter(&world, 0, 3);
    world_destroy(&world);
}

static void test_a_bring_up_that_fails_says_why(void **state)
{
    struct world world = world_boot(NULL);
    struct tdxsim_vmm *second = world.vmm;
    struct tdxsim *sim;

    (void)state;
    assert_refused(world.sim, tdxsim_vmm_create(world.sim, &second), TDXSIM_E_CALL,
                   "TDH.SYS.LP.INIT gave TDX_SYS_LP_INIT_NOT_PENDING");
    assert_null(second);
    world_destroy(&world);

    assert_int_equal(tdxsim_create(&TDXSIM_CONFIG(.flags = TDXSIM_NO_MODULE), &sim, NULL), 0);
    assert_refused(sim, tdxsim_vmm_create(sim, &second), TDXSIM_E_CALL, "VMfailInvalid");
    tdxsim_destroy(sim);
}

static void test_the_pool_gives_aligned_zeroed_memory_and_checks_what_comes_back(void **state)
{
    struct world world = world_boot(NULL);
    struct tdxsim *sim = world.sim;
    uint64_t small, large, again, value;

    (void)state;
    assert_ok(sim, tdxsim_vmm_alloc(world.vmm, 1, &small));
    assert_ok(sim, tdxsim_vmm_alloc(world.vmm, GIB, &large));
    assert_int_equal(small % PAGE | large % GIB, 0);
    assert_ok(sim, tdxsim_fill(sim, 0, small, 0xff, PAGE));
    assert_ok(sim, tdxsim_poison(sim, small + PAGE - 8));
    assert_ok(sim, tdxsim_vmm_free(world.vmm, small, 1));
    assert_refused(sim, tdxsim_vmm_free(world.vmm, small, 1), TDXSIM_E_ARGUMENT, "freed twice");
    assert_ok(sim, tdxsim_vmm_alloc(world.vmm, PAGE, &again));
    assert_int_equal(again, small);
    assert_ok(sim, tdxsim_read(sim, 0, again + PAGE - 8, &value, 8));
    assert_int_equal(value, 0);

    assert_refused(sim, tdxsim_vmm_alloc(world.vmm, 0, &again), TDXSIM_E_ARGUMENT, "0 bytes");
    assert_refused(sim, tdxsim_vmm_alloc(world.vmm, UINT64_MAX, &again), TDXSIM_E_ARGUMENT,
                   "bytes");
    assert_refused(sim, tdxsim_vmm_alloc(world.vmm, 4 * GIB, &again), TDXSIM_E_MEMORY, "one piece");
    assert_refused(sim, tdxsim_vmm_free(world.vmm, 2 * GIB, PAGE), TDXSIM_E_ARGUMENT,
                   "did not come");
    assert_refused(sim, tdxsim_vmm_free(world.vmm, large, UINT64_MAX), TDXSIM_E_ARGUMENT, "0xffff");
    world_destroy(&world);
}

static void test_the_pool_takes_back_only_what_it_lent(void **state)
{
    struct world world = world_boot(NULL);
    struct tdxsim *sim = world.sim;
    struct tdxsim_snapshot *before;
    struct tdxsim_td *td;
    uint64_t lent, given;

    (void)state;
    assert_ok(sim, tdxsim_vmm_alloc(world.vmm, 3 * PAGE, &lent));
    assert_ok(sim, tdxsim_td_create(world.vmm, NULL, &td));
    assert_ok(sim, tdxsim_td_alloc(td, PAGE, &given));
    assert_ok(sim, tdxsim_snapshot_take(sim, &before));

    const struct tdxsim_range others[] = {
        {tdxsim_td_tdr(td), PAGE}, {given, PAGE}, {lent, 4 * PAGE}};
    for (size_t i = 0; i < sizeof(others) / sizeof(*others); i++)
        assert_refused(sim, tdxsim_vmm_free(world.vmm, others[i].base, others[i].size),
                       TDXSIM_E_ARGUMENT, "did not come");
    assert_ok(sim, tdxsim_vmm_free(world.vmm, lent + PAGE, PAGE));
    assert_refused(sim, tdxsim_vmm_free(world.vmm, lent, 3 * PAGE), TDXSIM_E_ARGUMENT,
                   "did not come");
    assert_ok(sim, tdxsim_td_finalize(td));

    assert_ok(sim, tdxsim_snapshot_restore(sim, before));
    assert_ok(sim, tdxsim_vmm_free(world.vmm, lent, 3 * PAGE));
    assert_ok(sim, tdxsim_td_destroy(td));
    world_destroy(&world);
}

static void test_a_call_is_retried_only_while_that_can_help(void **state)
{
    struct world world = world_boot(NULL);
    struct tdxsim *sim = world.sim;
    struct tdxsim_fault drought =
        TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY, .leaf = "TDH.MNG.CREATE", .count = 3);

    (void)state;
    assert_ok(sim, tdxsim_inject(sim, &drought));
    assert_ok(sim, tdxsim_td_create(world.vmm, NULL, &world.td));
    assert_int_equal(tdxsim_faults_struck(sim), 3);

    drought.count = TDXSIM_FOREVER;
    assert_ok(sim, tdxsim_inject(sim, &drought));
    assert_refused(sim, tdxsim_td_create(world.vmm, NULL, &world.td), TDXSIM_E_CALL,
                   "TDH.MNG.CREATE gave TDX_RND_NO_ENTROPY");
    assert_refused(sim, tdxsim_vmm_call(world.vmm, 0, REGS(.rax = TDXSIM_TDH_VP_ENTER)),
                   TDXSIM_E_ARGUMENT, "tdxsim_td_run()");
    world_destroy(&world);
}

static void test_a_creation_that_fails_gives_everything_back(void **state)
{
    const struct tdxsim_td_config bad[] = {
        TDXSIM_TD_CONFIG(.vcpus = 65536),
        TDXSIM_TD_CONFIG(.l2_vms = 4),
        TDXSIM_TD_CONFIG(.order = 2),
        TDXSIM_TD_CONFIG(.attributes = 2),
        TDXSIM_TD_CONFIG(.xfam = TDXSIM_XFAM_AVX),
        TDXSIM_TD_CONFIG(.params = &(struct tdxsim_td_params){.num_l2_vms = 200}),
    };
    static const char *const causes[] = {"65536", "3 L2 VMs", "order", "ATTRIBUTES", "XFAM", "200"};
    struct world world = world_boot(NULL);
    uint64_t before = free_bytes(&world);
    unsigned tds = 0;

    (void)state;
    for (size_t i = 0; i < sizeof(bad) / sizeof(*bad); i++) {
        assert_true(tdxsim_td_create(world.vmm, &bad[i], &world.td) < TDXSIM_OK);
        assert_contains(tdxsim_last_error(world.sim), causes[i]);
        assert_null(world.td);
    }
    assert_int_equal(free_bytes(&world), before);
    while (tdxsim_td_create_empty(world.vmm, 0, &world.td) == TDXSIM_OK)
        tds++;
    assert_contains(tdxsim_last_error(world.sim), "all 32 private KeyIDs are in use");
    assert_int_equal(tds, 31);
    world_destroy(&world);
}

static void test_the_configuration_reaches_the_td(void **state)
{
    struct world world = world_boot(NULL);
    struct tdxsim_td_config config =
        TDXSIM_TD_CONFIG(.vcpus = 3, .initial_rcx = 0x1234, .attributes = TDXSIM_ATTR_DEBUG,
                         .config_flags = TDXSIM_CONFIG_GPAW);
    struct tdxsim_td_params params;
    uint64_t value;

    (void)state;
    assert_ok(world.sim, tdxsim_td_params(world.vmm, &config, &params));
    params.mrowner[0] = 0x5a;
    config.params = &params;
    assert_ok(world.sim, tdxsim_td_create(world.vmm, &config, &world.td));
    assert_ok(world.sim, tdxsim_td_finalize(world.td));
    assert_int_equal(tdxsim_td_shared_bit(world.td), UINT64_C(1) << 51);
    assert_int_equal(tdxsim_td_tdvpr(world.td, 3), 0);
    assert_ok(world.sim, tdxsim_td_read_field(world.td, TDXSIM_MD_TD_MROWNER, &value, 1));
    assert_int_equal(value, 0x5a);

    struct tdxsim_regs regs = {.rcx = tdxsim_td_tdvpr(world.td, 2)};
    assert_result(world.sim, tdxsim_seamcall(world.sim, 0, &regs), TDXSIM_ENTERED);
    assert_int_equal(regs.rcx, 0x1234);
    assert_int_equal(regs.rsi, 2);
    world_destroy(&world);
}

/* The 128 bytes with which the specification has a leaf extend the MRTD. */
static uint8_t *put_record(uint8_t *at, const char *leaf, uint64_t gpa)
{
    memcpy(at, leaf, strlen(leaf) + 1);
    memcpy(at + 16, &gpa, sizeof(gpa));
    return at + 128;
}

static void test_added_data_is_padded_and_measured_as_asked(void **state)
{
    uint8_t measured[2 * 128 + 16 * (128 + 256)] = {0}, expected[48], mrtd[48];
    struct world world = world_boot(NULL);
    uint8_t *at = put_record(put_record(measured, "MEM.PAGE.ADD", 0), "MEM.PAGE.ADD", PAGE);

    (void)state;
    memcpy(at + 128, "abc", 4);
    for (uint64_t gpa = PAGE; gpa < 2 * PAGE; gpa += 256)
        at = put_record(at, "MR.EXTEND", gpa) + 256;
    SHA384(measured, sizeof(measured), expected);

    assert_ok(world.sim, tdxsim_td_create(world.vmm, NULL, &world.td));
    assert_ok(world.sim, tdxsim_td_add(world.td, 0, measured, PAGE, false));
    assert_ok(world.sim, tdxsim_td_add(world.td, PAGE, "abc", 3, true));
    assert_refused(world.sim, tdxsim_td_add(world.td, PAGE, NULL, 1, true), TDXSIM_E_CALL,
                   "TDX_EPT_ENTRY_STATE_INCORRECT");
    assert_ok(world.sim, tdxsim_td_finalize(world.td));
    assert_ok(world.sim, tdxsim_td_mrtd(world.td, mrtd));
    assert_memory_equal(mrtd, expected, sizeof(mrtd));
    world_destroy(&world);
}

static void test_unmapping_part_of_a_large_page_keeps_the_rest(void **state)
{
    struct world world = world_create(NULL, NULL);
    struct tdxsim *sim = world.sim;
    uint64_t large, hpa;

    (void)state;
    assert_ok(sim, tdxsim_td_map(world.td, GIB - PAGE, LARGE + 2 * PAGE));
    assert_ok(sim, tdxsim_td_translate(world.td, GIB, &large));
    assert_int_equal(large % LARGE, 0);
    assert_refused(sim, tdxsim_td_add_tables(world.td, GIB, 0), TDXSIM_E_STATE, "large page");

    assert_ok(sim, tdxsim_td_unmap(world.td, GIB + PAGE, PAGE));
    assert_refused(sim, tdxsim_td_translate(world.td, GIB + PAGE, &hpa), TDXSIM_E_ARGUMENT,
                   "no memory");
    assert_int_equal(page_type(&world, large + PAGE), TDXSIM_PT_NDA);
    assert_int_equal(page_type(&world, large + 2 * PAGE), TDXSIM_PT_REG);

    assert_ok(sim, tdxsim_td_map(world.td, GIB, LARGE));
    assert_ok(sim, tdxsim_td_translate(world.td, GIB + 2 * PAGE + 5, &hpa));
    assert_int_equal(hpa, large + 2 * PAGE + 5);
    assert_ok(sim, tdxsim_td_unmap(world.td, 0, tdxsim_td_shared_bit(world.td)));
    assert_int_equal(page_type(&world, large), TDXSIM_PT_NDA);
    world_destroy(&world);
}

static void test_the_guest_and_the_host_meet_in_shared_memory(void **state)
{
    struct world world = world_create(NULL, NULL);
    uint64_t gpa = tdxsim_td_shared_bit(world.td) | GIB;
    char text[3];

    (void)state;
    assert_ok(world.sim, tdxsim_td_map(world.td, gpa - PAGE, 2 * PAGE));
    assert_ok(world.sim, tdxsim_td_write_shared(world.td, gpa - 1, "ab", 3));
    world_enter(&world, 0, 0);
    assert_ok(world.sim, tdxsim_step(world.sim, 0,
                                     &TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = gpa,
                                                  .from = "c", .count = 1),
                                     REGS(0)));
    assert_ok(world.sim, tdxsim_td_read_shared(world.td, gpa - 1, text, 3));
    assert_string_equal(text, "ac");
    world_destroy(&world);
}

#define BAD_RANGE(call, words) assert_refused(world.sim, call, TDXSIM_E_ARGUMENT, words)

static void test_ranges_and_vcpus_that_a_td_lacks_are_refused(void **state)
{
    struct world world = world_create(NULL, NULL);
    uint64_t shared = tdxsim_td_shared_bit(world.td), hpa;
    struct tdxsim_td *unfinished;

    (void)state;
    BAD_RANGE(tdxsim_td_map(world.td, 1, PAGE), "not whole pages");
    BAD_RANGE(tdxsim_td_map(world.td, shared - PAGE, 2 * PAGE), "leave the TD's");
    BAD_RANGE(tdxsim_td_unmap(world.td, 0, 1), "not whole pages");
    BAD_RANGE(tdxsim_td_unmap(world.td, PAGE, -PAGE), "leave the TD's");
    BAD_RANGE(tdxsim_td_split(world.td, shared), "is shared");
    BAD_RANGE(tdxsim_td_add_tables(world.td, 0, 4), "no level 4");
    BAD_RANGE(tdxsim_td_translate(world.td, UINT64_MAX, &hpa), "leave the TD's");
    BAD_RANGE(tdxsim_td_read_shared(world.td, WORLD_GPA, &hpa, 8), "not shared");
    BAD_RANGE(tdxsim_td_write_shared(world.td, shared, &hpa, 8), "no memory");
    BAD_RANGE(tdxsim_td_flush(world.td, 1), "no VCPU 1");
    BAD_RANGE(tdxsim_td_interrupt(world.td, 2, 32), "no VCPU 2");
    BAD_RANGE(tdxsim_td_run(world.td, 3, 0, NULL, NULL), "no VCPU 3");
    BAD_RANGE(tdxsim_td_run(world.td, 0, 4, NULL, NULL), "no LP 4");

    assert_ok(world.sim, tdxsim_td_create(world.vmm, NULL, &unfinished));
    BAD_RANGE(tdxsim_td_add(unfinished, 0, NULL, UINT64_MAX, false), "leave the TD's");

    assert_ok(world.sim, tdxsim_td_destroy(unfinished));
    assert_ok(world.sim, tdxsim_td_create_empty(world.vmm, 0, &unfinished));
    assert_refused(world.sim, tdxsim_td_map(unfinished, 0, PAGE), TDXSIM_E_STATE, "address space");
    world_destroy(&world);
}

static void test_a_vcpu_moves_to_another_lp_once_it_is_flushed(void **state)
{
    struct world world = world_create(NULL, NULL);

    (void)state;
    world_enter(&world, 0, 2);
    world_leave(&world, 2);
    assert_status(world.sim, SEAMCALL(world.sim, 1, .rcx = world.tdvpr).rax,
                  TDXSIM_TDX_VCPU_ASSOCIATED);
    assert_ok(world.sim, tdxsim_td_flush(world.td, 0));
    world_enter(&world, 0, 1);
    world_destroy(&world);
}

static void test_teardown_waits_for_the_guest_and_then_leaves_nothing(void **state)
{
    struct world world = world_boot(&TDXSIM_CONFIG(.flags = TDXSIM_DIRTY_LINES));
    struct tdxsim *sim = world.sim;
    uint64_t before = free_bytes(&world), raw;

    (void)state;
    assert_ok(sim, tdxsim_check_start(sim, &TDXSIM_CHECKER(.print = 1)));
    for (unsigned l2_vms = 0; l2_vms < 2; l2_vms++) {
        assert_ok(sim, tdxsim_td_create(world.vmm, &TDXSIM_TD_CONFIG(.l2_vms = l2_vms), &world.td));
        assert_ok(sim, tdxsim_td_finalize(world.td));
        assert_ok(sim, tdxsim_td_map(world.td, 0, 2 * LARGE + PAGE));
        assert_ok(sim, tdxsim_td_split(world.td, LARGE));
        assert_ok(sim, tdxsim_td_map(world.td, tdxsim_td_shared_bit(world.td), PAGE));
        assert_ok(sim, tdxsim_td_add_tables(world.td, GIB, 0));
        assert_ok(sim, tdxsim_td_alloc(world.td, PAGE, &raw));
        assert_status(sim,
                      SEAMCALL(sim, 0, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = GIB,
                               .rdx = tdxsim_td_tdr(world.td), .r8 = raw)
                          .rax,
                      0);

        world_enter(&world, 0, 1);
        if (l2_vms == 0)
            assert_refused(sim, tdxsim_td_destroy(world.td), TDXSIM_E_CALL, "TDX_OPERAND_BUSY");
        world_leave(&world, 1);
        assert_ok(sim, tdxsim_td_destroy(world.td));
        assert_int_equal(page_type(&world, raw), TDXSIM_PT_NDA);
    }
    assert_ok(sim, tdxsim_check_leaks(sim));
    assert_int_equal(tdxsim_check_count(sim, TDXSIM_CHECK_ALL), 0);
    assert_int_equal(free_bytes(&world), before);
    world_destroy(&world);
}

static void touch_memory(struct tdxsim_guest *guest, void *arg)
{
    uint8_t *byte = arg;

    tdxsim_guest_read(guest, GIB, byte, 1);
    tdxsim_guest_write(guest, GIB, "x", 1);
    tdxsim_guest_write(guest, tdxsim_ghci_shared_bit(guest) | LARGE, "y", 1);
}

static void test_the_run_loop_starts_afresh_after_each_restore(void **state)
{
    struct world world = world_create(NULL, NULL);
    struct tdxsim_snapshot *start;
    uint64_t before = free_bytes(&world), hpa;

    (void)state;
    assert_ok(world.sim, tdxsim_snapshot_take(world.sim, &start));
    for (unsigned round = 0; round < 3; round++) {
        uint8_t byte = 1;

        assert_int_equal(world_run(&world, touch_memory, &byte, NULL).reason, TDXSIM_STOP_FINISHED);
        assert_int_equal(byte, 0);
        assert_ok(world.sim, tdxsim_td_unmap(world.td, WORLD_GPA, PAGE));

        assert_ok(world.sim, tdxsim_snapshot_restore(world.sim, start));
        assert_ok(world.sim, tdxsim_td_translate(world.td, WORLD_GPA, &hpa));
        assert_result(world.sim, tdxsim_td_translate(world.td, GIB, &hpa), TDXSIM_E_ARGUMENT);
    }
    assert_int_equal(free_bytes(&world), before);
    assert_ok(world.sim, tdxsim_td_destroy(world.td));
    world_destroy(&world);
}

static void test_a_restore_brings_back_the_handles_of_its_tds_and_empties_the_rest(void **state)
{
    struct world world = world_create(NULL, NULL);
    struct tdxsim *sim = world.sim;
    struct tdxsim_snapshot *first, *second;
    struct tdxsim_td *later, *brief;

    (void)state;
    assert_ok(sim, tdxsim_snapshot_take(sim, &first));
    assert_ok(sim, tdxsim_td_destroy(world.td));
    assert_ok(sim, tdxsim_td_create(world.vmm, NULL, &later));
    assert_ok(sim, tdxsim_snapshot_take(sim, &second));

    for (unsigned round = 0; round < 3; round++) {
        assert_ok(sim, tdxsim_td_create(world.vmm, NULL, &brief));
        assert_ok(sim, tdxsim_snapshot_restore(sim, first));
        assert_int_equal(tdxsim_td_tdr(brief) | tdxsim_td_tdr(later), 0);
        assert_result(sim, tdxsim_td_map(later, 0, PAGE), TDXSIM_E_STATE);
        if (round == 1)
            assert_ok(sim, tdxsim_td_destroy(brief) | tdxsim_td_destroy(later));
        assert_ok(sim, tdxsim_td_map(world.td, GIB, PAGE));
        assert_ok(sim, tdxsim_td_destroy(world.td));

        assert_ok(sim, tdxsim_snapshot_restore(sim, second));
        assert_ok(sim, tdxsim_td_finalize(later));
    }
    tdxsim_snapshot_free(sim, first);
    assert_ok(sim, tdxsim_td_destroy(later));
    /* A host's records can be freed after its platform, as well as before. */
    tdxsim_destroy(sim);
    tdxsim_vmm_destroy(world.vmm);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_two_real_servers_get_the_pamt_that_linux_logs_on_them),
        cmocka_unit_test(test_bring_up_enters_vmx_operation_where_it_must),
        cmocka_unit_test(test_a_bring_up_that_fails_says_why),
        cmocka_unit_test(test_the_pool_gives_aligned_zeroed_memory_and_checks_what_comes_back),
        cmocka_unit_test(test_the_pool_takes_back_only_what_it_lent),
        cmocka_unit_test(test_a_call_is_retried_only_while_that_can_help),
        cmocka_unit_test(test_a_creation_that_fails_gives_everything_back),
        cmocka_unit_test(test_the_configuration_reaches_the_td),
        cmocka_unit_test(test_added_data_is_padded_and_measured_as_asked),
        cmocka_unit_test(test_unmapping_part_of_a_large_page_keeps_the_rest),
        cmocka_unit_test(test_the_guest_and_the_host_meet_in_shared_memory),
        cmocka_unit_test(test_ranges_and_vcpus_that_a_td_lacks_are_refused),
        cmocka_unit_test(test_a_vcpu_moves_to_another_lp_once_it_is_flushed),
        cmocka_unit_test(test_teardown_waits_for_the_guest_and_then_leaves_nothing),
        cmocka_unit_test(test_the_run_loop_starts_afresh_after_each_restore),
        cmocka_unit_test(test_a_restore_brings_back_the_handles_of_its_tds_and_empties_the_rest),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
