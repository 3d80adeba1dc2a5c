/* The walk of the shared EPT, and the TLB that keeps what both EPTs once said. */
#include "guest/stage.h"

#define LEAF_WB  (EPT_SUPPRESS_VE | field_set(EPT_RWX, EPT_MEMORY_TYPE, MEMORY_TYPE_WB))
#define TOP_SLOT 256 /* Of the shared bit. */
#define GPA      BIT(47)

/* A shared EPT of the test's own: `tables[level]` leads towards GPA, and `page` is 2 MiB. */
struct ept {
    struct world *w;
    uint64_t tables[4];
    uint64_t page;
};

static void put(struct world *w, uint64_t hpa, uint64_t value)
{
    assert_ok(w->sim, tdxsim_write(w->sim, HOST_LP, hpa, &value, sizeof(value)));
}

/* Changes an entry, and lets the TLB forget. */
static void set_entry(const struct ept *ept, unsigned level, uint64_t entry)
{
    put(ept->w, ept->tables[level] + (level == 3 ? TOP_SLOT * sizeof(entry) : 0), entry);
    assert_ok(ept->w->sim, tdxsim_drop_tlb(ept->w->sim, 0));
}

static struct ept stage_ept(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct ept ept = {w};

    assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, 2 * MIB, &ept.page));
    for (unsigned level = 0; level < 4; level++) {
        assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, PAGE_BYTES, &ept.tables[level]));
        set_entry(&ept, level, level ? ept.tables[level - 1] | EPT_RWX : ept.page | LEAF_WB);
    }
    host_vp_wr(w, TDXSIM_MD_VP_VMCS_SHARED_EPTP, ept.tables[3], UINT64_MAX);
    put(w, ept.page, 1);
    put(w, ept.page + PAGE_BYTES, 2);
    world_enter(w, 0, 0);
    return ept;
}

static void test_pages_of_each_size(void **state)
{
    struct ept ept = stage_ept(state);

    assert_int_equal(guest_load(ept.w, GPA), 1);
    set_entry(&ept, 1, ept.page | LEAF_WB | EPT_LEAF);
    assert_int_equal(guest_load(ept.w, GPA + PAGE_BYTES), 2);
    set_entry(&ept, 2, align_down(ept.page, GIB) | LEAF_WB | EPT_LEAF);
    assert_int_equal(guest_load(ept.w, GPA + ept.page % GIB + PAGE_BYTES), 2);
}

static void test_rights_are_those_of_every_level_together(void **state)
{
    struct ept ept = stage_ept(state);

    set_entry(&ept, 2, ept.tables[1] | EPT_READ);
    assert_int_equal(guest_load(ept.w, GPA), 1);

    struct tdxsim_regs exit = STORE(ept.w, EXITED, GPA + 8, 5);

    assert_int_equal(exit.rax, TDXSIM_REASON_EPT_VIOLATION);
    assert_int_equal(exit.rcx, field_set(EPT_QUAL_WRITE, EPT_QUAL_RIGHTS, EPT_READ));
    assert_int_equal(exit.r8, GPA);
}

static void test_a_violation_is_a_ve_unless_suppressed_or_one_is_uncollected(void **state)
{
    struct ept ept = stage_ept(state);
    struct world *w = ept.w;

    set_entry(&ept, 0, EPT_SUPPRESS_VE);
    LOAD(w, EXITED, GPA);
    RESUME(w);

    set_entry(&ept, 0, 0);
    LOAD(w, EVENT, GPA + 8);
    assert_int_equal(where(w).vm_exits, 0);
    assert_int_equal(take_ve(w).r9, GPA + 8);

    LOAD(w, EVENT, GPA);
    assert_int_equal(LOAD(w, EXITED, GPA).rax, TDXSIM_REASON_EPT_VIOLATION);
}

static void test_misconfigured_entries_exit_to_the_host(void **state)
{
    struct ept ept = stage_ept(state);
    const uint64_t private_keyid = (uint64_t)tdxsim_td_keyid(ept.w->td) << 46;
    const struct {
        unsigned level;
        uint64_t entry;
    } cases[] = {
        {0, (ept.page | LEAF_WB) & ~EPT_READ},
        {0, field_set(ept.page | LEAF_WB, EPT_MEMORY_TYPE, 2)},
        {0, field_set(ept.page | LEAF_WB, EPT_MEMORY_TYPE, 7)},
        {0, hpa_of(ept.w, PAGE(0)) | private_keyid | LEAF_WB},
        {1, ept.tables[0] | LEAF_WB},
        {1, ept.tables[0] | private_keyid | EPT_RWX},
        {1, (ept.page + PAGE_BYTES) | LEAF_WB | EPT_LEAF},
        {3, LEAF_WB | EPT_LEAF},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        set_entry(&ept, cases[i].level, cases[i].entry);

        struct tdxsim_regs exit = LOAD(ept.w, EXITED, GPA);

        assert_int_equal(exit.rax, TDXSIM_REASON_EPT_MISCONFIG);
        assert_int_equal(exit.r8, GPA);
        RESUME(ept.w);
    }
}

static void test_a_shared_mapping_gives_no_way_into_private_memory_or_seam(void **state)
{
    struct ept ept = stage_ept(state);
    uint64_t seam = host_msr(ept.w, HOST_LP, MSR_SEAMRR_BASE) & SEAMRR_ADDRESS;

    STORE(ept.w, OK, PAGE(0), 0x5ec4e7);
    set_entry(&ept, 0, hpa_of(ept.w, PAGE(0)) | LEAF_WB);
    assert_int_equal(guest_load(ept.w, GPA), 0);
    set_entry(&ept, 0, seam | LEAF_WB);
    STORE(ept.w, OK, GPA, 0);
    assert_int_equal(guest_load(ept.w, GPA), UINT64_MAX);
}

static void test_code_in_shared_memory_and_bits_above_gpaw_are_page_faults(void **state)
{
    struct world *w = stage_ept(state).w;

    STEP(w, OK, FETCH, .address = PAGE(0));
    STEP(w, EVENT, FETCH, .address = GPA);
    assert_int_equal(where(w).error_code, PF_ERROR_PRESENT | PF_ERROR_FETCH);

    STORE(w, EVENT, BIT(50), 0);
    assert_event(w, EXCEPTION(VECTOR_PF) | INTR_HAS_ERROR_CODE);
    assert_int_equal(where(w).error_code, PF_ERROR_PRESENT | PF_ERROR_WRITE | PF_ERROR_RESERVED);
    assert_int_equal(STEP(w, OK, MOV_FROM_CR, .address = 2).rax, BIT(50));
}

static void test_a_store_that_faults_on_its_second_page_writes_nothing(void **state)
{
    struct world *w = stage_guest(state, NULL);

    assert_int_equal(STORE(w, EXITED, PAGE(WORLD_PAGES) - 4, UINT64_MAX).r8, PAGE(WORLD_PAGES));
    RESUME(w);
    assert_int_equal(guest_load(w, PAGE(WORLD_PAGES) - 8), 0);
}

static void test_five_levels_put_the_shared_bit_at_51(void **state)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_GPAW));

    assert_ok(w->sim, tdxsim_td_map(w->td, BIT(51) | BIT(48), PAGE_BYTES));
    assert_ok(w->sim, tdxsim_td_write_shared(w->td, BIT(51) | BIT(48), "\x07", 1));
    assert_int_equal(guest_load(w, BIT(51) | BIT(48)), 7);
    assert_ok(w->sim, tdxsim_td_map(w->td, BIT(47), PAGE_BYTES));
    guest_call(w, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = BIT(47)));
    STEP(w, OK, FETCH, .address = BIT(47));
}

static void test_a_shared_translation_lasts_until_invept_of_the_tds_eptp(void **state)
{
    struct ept ept = stage_ept(state);
    struct world *w = ept.w;

    assert_int_equal(guest_load(w, GPA), 1);
    put(w, ept.tables[0], (ept.page + PAGE_BYTES) | LEAF_WB);
    world_leave(w, 0);

    uint64_t eptp = host_vp_rd(w, TDXSIM_MD_VP_VMCS_EPTP);

    assert_ok(w->sim, tdxsim_invept(w->sim, 1, INVEPT_ALL_CONTEXTS, 0));
    assert_ok(w->sim, tdxsim_invept(w->sim, 0, INVEPT_SINGLE_CONTEXT,
                                    ept.tables[3] | (eptp & ~EPT_ADDRESS)));
    RESUME(w);
    assert_int_equal(guest_load(w, GPA), 1);

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_invept(w->sim, 0, INVEPT_SINGLE_CONTEXT, eptp));
    RESUME(w);
    assert_int_equal(guest_load(w, GPA), 2);
}

static void test_a_blocked_page_stays_usable_until_an_entry_in_a_new_epoch(void **state)
{
    struct world *w = stage_guest(state, NULL);
    const struct tdxsim_regs remove = {
        .rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = PAGE(0), .rdx = w->tdr};
    struct tdxsim_regs regs = remove;

    STORE(w, OK, PAGE(0), 1);
    block(w, PAGE(0));
    block(w, PAGE(1));
    LOAD(w, EXITED, PAGE(1));
    RESUME(w);
    STORE(w, OK, PAGE(0), 2);

    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr));
    assert_int_equal(guest_load(w, PAGE(0)), 2);
    assert_ok(w->sim, tdxsim_seamcall(w->sim, HOST_LP, &regs));
    assert_status(w->sim, TDXSIM_STATUS_CODE(regs.rax), TDXSIM_TDX_TLB_TRACKING_NOT_DONE);

    world_leave(w, 0);
    RESUME(w);
    LOAD(w, EXITED, PAGE(0));
    regs = remove;
    host_call(w, &regs);
}

static void test_each_lp_has_a_tlb_of_its_own(void **state)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.vcpus = 2));
    const struct tdxsim_insn fetch = TDXSIM_INSN(.op = TDXSIM_OP_FETCH, .address = PAGE(0));

    world_enter(w, 1, 1);
    STEP(w, OK, FETCH, .address = PAGE(0));
    block(w, PAGE(0));
    assert_result(w->sim, tdxsim_step(w->sim, 1, &fetch, REGS(0)), TDXSIM_EXITED);
    STEP(w, OK, FETCH, .address = PAGE(0));
}

static void test_flushing_a_vcpu_empties_the_tlb(void **state)
{
    struct world *w = stage_guest(state, NULL);

    LOAD(w, OK, PAGE(0));
    block(w, PAGE(0));
    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_flush(w->td, 0));
    RESUME(w);
    LOAD(w, EXITED, PAGE(0));
}

static void test_a_violation_drops_the_translation_that_it_hit(void **state)
{
    struct ept ept = stage_ept(state);

    set_entry(&ept, 0, (ept.page | LEAF_WB) & ~EPT_WRITE);
    LOAD(ept.w, OK, GPA);
    put(ept.w, ept.tables[0], EPT_SUPPRESS_VE);
    STORE(ept.w, EXITED, GPA, 0);
    RESUME(ept.w);
    LOAD(ept.w, EXITED, GPA);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_pages_of_each_size),
        TEST(test_rights_are_those_of_every_level_together),
        TEST(test_a_violation_is_a_ve_unless_suppressed_or_one_is_uncollected),
        TEST(test_misconfigured_entries_exit_to_the_host),
        TEST(test_a_shared_mapping_gives_no_way_into_private_memory_or_seam),
        TEST(test_code_in_shared_memory_and_bits_above_gpaw_are_page_faults),
        TEST(test_a_store_that_faults_on_its_second_page_writes_nothing),
        TEST(test_five_levels_put_the_shared_bit_at_51),
        TEST(test_a_shared_translation_lasts_until_invept_of_the_tds_eptp),
        TEST(test_a_blocked_page_stays_usable_until_an_entry_in_a_new_epoch),
        TEST(test_each_lp_has_a_tlb_of_its_own),
        TEST(test_flushing_a_vcpu_empties_the_tlb),
        TEST(test_a_violation_drops_the_translation_that_it_hit),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
