/* Injected faults: what each gives, and which calls it strikes. */
#include <math.h>

#include "race/stage.h"

#define TRACK(w)         ((struct tdxsim_regs){.rax = TDXSIM_TDH_MEM_TRACK, .rcx = (w).tdr})
#define inject(sim, ...) assert_ok(sim, tdxsim_inject(sim, &TDXSIM_FAULT(__VA_ARGS__)))

static void a_busy_fault_names_the_operand_and_changes_nothing(void **state)
{
    static const uint32_t operands[] = {TDXSIM_OPERAND_RDX, TDXSIM_OPERAND_OP_STATE,
                                        TDXSIM_OPERAND_SEPT_TREE, TDXSIM_OPERAND_RCX,
                                        TDXSIM_OPERAND_R8};
    struct world w = stage_create(NULL);
    const struct tdxsim_regs aug = stage_aug(&w, STAGE_GPA);

    (void)state;
    for (size_t i = 0; i < sizeof(operands) / sizeof(*operands); i++) {
        inject(w.sim, .kind = TDXSIM_FAULT_BUSY, .operand = operands[i]);
        assert_status(w.sim, status_of(&w, 0, aug), TDXSIM_TDX_OPERAND_BUSY | operands[i]);
    }
    assert_status(w.sim, status_of(&w, 0, aug), TDXSIM_TDX_SUCCESS);
    world_destroy(&w);
}

static void a_busy_fault_strikes_a_guest_too(void **state)
{
    struct world w = stage_create(NULL);

    (void)state;
    world_enter(&w, 0, 0);
    inject(w.sim, .kind = TDXSIM_FAULT_BUSY, .leaf = "TDG.MR.RTMR.EXTEND");
    assert_status(w.sim, TDCALL(w.sim, 0, .rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA).rax,
                  BUSY(RTMR));
    assert_status(w.sim, TDCALL(w.sim, 0, .rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA).rax,
                  TDXSIM_TDX_SUCCESS);
    world_destroy(&w);
}

/* One bit for each of 64 calls that was struck. */
static uint64_t pattern_of(struct world *w, struct tdxsim_fault fault)
{
    uint64_t struck = 0;

    assert_ok(w->sim, tdxsim_inject(w->sim, &fault));
    for (unsigned i = 0; i < 64; i++) {
        SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_SYS_RD, .rdx = UINT64_MAX);
        struck |= (uint64_t)(status_of(w, 0, TRACK(*w)) != TDXSIM_TDX_SUCCESS) << i;
    }
    tdxsim_clear_faults(w->sim);
    return struck;
}

#define PATTERN(w, ...)                                                                            \
    pattern_of(w, TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .leaf = "tdh.mem.track", __VA_ARGS__))

static void faults_strike_the_nth_call_or_at_a_seeded_rate(void **state)
{
    struct world w = stage_create(NULL);

    (void)state;
    assert_int_equal(PATTERN(&w, .nth = 3), 0x4);
    assert_int_equal(PATTERN(&w, .nth = 5, .count = 3), 0x70);
    assert_int_equal(tdxsim_faults_struck(w.sim), 4);
    assert_int_equal(PATTERN(&w, .count = TDXSIM_FOREVER), UINT64_MAX);

    uint64_t drawn = PATTERN(&w, .rate = 0.25, .seed = 7);
    assert_in_range(__builtin_popcountll(drawn), 6, 28);
    assert_int_equal(PATTERN(&w, .rate = 0.25, .seed = 7), drawn);
    assert_int_not_equal(PATTERN(&w, .rate = 0.25, .seed = 8), drawn);
    world_destroy(&w);
}

static void entropy_and_key_faults_fail_the_calls_that_need_them(void **state)
{
    struct world w = world_boot(NULL);
    struct tdxsim_regs create = {.rax = TDXSIM_TDH_MNG_CREATE, .rdx = 40};

    (void)state;
    assert_ok(w.sim, tdxsim_vmm_alloc(w.vmm, TDXSIM_PAGE_SIZE, &create.rcx));
    inject(w.sim, .kind = TDXSIM_FAULT_NO_ENTROPY);
    assert_status(w.sim, status_of(&w, 0, create), TDXSIM_TDX_RND_NO_ENTROPY);
    assert_status(w.sim, status_of(&w, 0, create), TDXSIM_TDX_SUCCESS);

    const struct tdxsim_regs key = {.rax = TDXSIM_TDH_MNG_KEY_CONFIG, .rcx = create.rcx};
    inject(w.sim, .kind = TDXSIM_FAULT_NO_ENTROPY);
    assert_status(w.sim, status_of(&w, 0, key), TDXSIM_TDX_KEY_GENERATION_FAILED);
    inject(w.sim, .kind = TDXSIM_FAULT_KEY_PROGRAMMING);
    assert_status(w.sim, status_of(&w, 0, key), BUSY(KET));
    assert_status(w.sim, status_of(&w, 0, key), TDXSIM_TDX_SUCCESS);
    world_destroy(&w);
}

static void a_pending_interrupt_stops_only_leaves_that_can_be_interrupted(void **state)
{
    struct world w = stage_create(&TDXSIM_CONFIG());

    (void)state;
    inject(w.sim, .kind = TDXSIM_FAULT_PENDING_INTERRUPT, .count = 2);
    SEAMCALL(w.sim, 0, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = w.tdr);
    assert_status(w.sim, SEAMCALL(w.sim, 0, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB).rax,
                  TDXSIM_TDX_INTERRUPTED_RESUMABLE);
    assert_status(w.sim, SEAMCALL(w.sim, 0, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB, .rcx = 1).rax,
                  TDXSIM_TDX_SUCCESS);
    world_destroy(&w);
}

static void poison_waits_at_its_address_for_a_load(void **state)
{
    struct world w = stage_create(&TDXSIM_CONFIG());
    uint64_t page;
    uint8_t byte;

    (void)state;
    assert_ok(w.sim, tdxsim_vmm_alloc(w.vmm, TDXSIM_PAGE_SIZE, &page));
    inject(w.sim, .kind = TDXSIM_FAULT_POISON, .address = page + 64, .nth = 2);
    assert_status(w.sim, status_of(&w, 0, TRACK(w)), TDXSIM_TDX_SUCCESS);
    assert_ok(w.sim, tdxsim_read(w.sim, 0, page + 64, &byte, 1));
    assert_status(w.sim, status_of(&w, 0, TRACK(w)), TDXSIM_TDX_SUCCESS);
    assert_ok(w.sim, tdxsim_read(w.sim, 0, page, &byte, 1));
    assert_result(w.sim, tdxsim_read(w.sim, 0, page + 64, &byte, 1), TDXSIM_MC);
    world_destroy(&w);
}

static void a_missing_or_shut_down_module_fails_every_later_call(void **state)
{
    struct world w = stage_create(&TDXSIM_CONFIG());
    struct tdxsim_snapshot *before;

    (void)state;
    assert_ok(w.sim, tdxsim_snapshot_take(w.sim, &before));
    for (uint32_t kind = TDXSIM_FAULT_NO_MODULE; kind <= TDXSIM_FAULT_SHUTDOWN; kind++) {
        inject(w.sim, .kind = kind, .nth = 2);
        assert_status(w.sim, status_of(&w, 0, TRACK(w)), TDXSIM_TDX_SUCCESS);
        for (unsigned lp = 0; lp < 2; lp++)
            assert_result(w.sim, tdxsim_seamcall(w.sim, lp, &TRACK(w)), TDXSIM_VMFAIL_INVALID);
        assert_contains(tdxsim_why(w.sim), kind == TDXSIM_FAULT_SHUTDOWN ? "shut" : "module");
        assert_ok(w.sim, tdxsim_snapshot_restore(w.sim, before));
    }
    world_destroy(&w);
}

static void use_memory(struct tdxsim_guest *guest, void *sum)
{
    for (uint64_t i = 1; i <= 8; i++) {
        uint64_t back = 0;

        tdxsim_guest_write(guest, STAGE_GPA + i * 0x101000, &i, sizeof(i));
        tdxsim_guest_read(guest, STAGE_GPA + i * 0x101000, &back, sizeof(back));
        *(uint64_t *)sum += back;
    }
}

/* A lock that no other LP could hold at that point would stop the module, or the helpers. */
static void a_careful_host_lives_through_a_storm_of_faults(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < 8; seed++) {
        struct world w = world_boot(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE));
        uint64_t sum = 0;

        for (uint32_t kind = TDXSIM_FAULT_BUSY; kind <= TDXSIM_FAULT_KEY_PROGRAMMING; kind++)
            inject(w.sim, .kind = kind, .rate = 0.1, .seed = seed * 16 + kind);
        inject(w.sim, .kind = TDXSIM_FAULT_BUSY, .operand = TDXSIM_OPERAND_RCX, .rate = 0.1);
        assert_ok(w.sim, tdxsim_td_create(w.vmm, NULL, &w.td));
        assert_ok(w.sim, tdxsim_td_finalize(w.td));
        w.tdvpr = tdxsim_td_tdvpr(w.td, 0);
        assert_int_equal(world_run(&w, use_memory, &sum, NULL).reason, TDXSIM_STOP_FINISHED);
        assert_int_equal(sum, 36);
        assert_ok(w.sim, tdxsim_td_unmap(w.td, STAGE_GPA, 0x1000000));
        assert_ok(w.sim, tdxsim_td_destroy(w.td));
        assert_true(tdxsim_faults_struck(w.sim) > 20);
        world_destroy(&w);
    }
}

static void bad_faults_are_refused(void **state)
{
    struct world w = stage_create(NULL);
    const struct {
        struct tdxsim_fault fault;
        const char *message;
    } cases[] = {
        {TDXSIM_FAULT(), "not a tdxsim_fault_kind"},
        {TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .leaf = "TDH.NONE"), "no leaf called"},
        {TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .rate = NAN), "from 0 to 1"},
        {TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .operand = 9999), "not the ID of an operand"},
        {TDXSIM_FAULT(.kind = TDXSIM_FAULT_POISON, .address = UINT64_C(1) << 40), "not in RAM"},
    };

    (void)state;
    for (size_t i = 0; i < sizeof(cases) / sizeof(*cases); i++) {
        assert_result(w.sim, tdxsim_inject(w.sim, &cases[i].fault), TDXSIM_E_ARGUMENT);
        assert_contains(tdxsim_last_error(w.sim), cases[i].message);
    }
    for (unsigned i = 0; i < TDXSIM_MAX_FAULTS; i++)
        inject(w.sim, .kind = TDXSIM_FAULT_NO_ENTROPY);
    assert_result(w.sim, tdxsim_inject(w.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY)),
                  TDXSIM_E_LIMIT);
    status_of(&w, 0, TRACK(w));
    inject(w.sim, .kind = TDXSIM_FAULT_NO_ENTROPY);
    world_destroy(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_busy_fault_names_the_operand_and_changes_nothing),
        cmocka_unit_test(a_busy_fault_strikes_a_guest_too),
        cmocka_unit_test(faults_strike_the_nth_call_or_at_a_seeded_rate),
        cmocka_unit_test(entropy_and_key_faults_fail_the_calls_that_need_them),
        cmocka_unit_test(a_pending_interrupt_stops_only_leaves_that_can_be_interrupted),
        cmocka_unit_test(poison_waits_at_its_address_for_a_load),
        cmocka_unit_test(a_missing_or_shut_down_module_fails_every_later_call),
        cmocka_unit_test(a_careful_host_lives_through_a_storm_of_faults),
        cmocka_unit_test(bad_faults_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
