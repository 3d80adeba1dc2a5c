/* Memory integrity from end to end: from a stray store to the machine check and the teardown. */
#include "guest/stage.h"

#define SECRET     UINT64_C(0x5ec4e75ec4e7)
#define KEYID_BIT  46
#define MSR_MC1    (MSR_MC0_CTL + 4) /* The data cache's bank: CTL, STATUS, ADDR and MISC. */
#define TD_IS_LOST TDXSIM_TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE

/* Each test runs once in either mode. */
static enum tdxsim_integrity mode;

static int use_cryptographic(void **state)
{
    (void)state;
    mode = TDXSIM_INTEGRITY_CRYPTOGRAPHIC;
    return 0;
}

static int use_logical(void **state)
{
    (void)state;
    mode = TDXSIM_INTEGRITY_LOGICAL;
    return 0;
}

#define BOTH_MODES(test)                                                                           \
    {#test " (Ci)", test, use_cryptographic, stage_clear, NULL},                                   \
    {                                                                                              \
#test " (Li)", test, use_logical, stage_clear, NULL                                        \
    }

/* VCPU 0 of two is running, and has stored its secret at the start of page 0. */
static struct world *stage_secret(void **state, const char *profile_json, uint32_t flags)
{
    struct world *w = stage(
        state, &TDXSIM_CONFIG(.integrity = mode, .profile_json = profile_json, .flags = flags),
        &TDXSIM_TD_CONFIG(.vcpus = 2));

    world_enter(w, 0, 0);
    STORE(w, OK, PAGE(0), SECRET);
    return w;
}

static uint64_t with_keyid(struct world *w, uint64_t pa)
{
    return pa | (uint64_t)tdxsim_td_keyid(w->td) << KEYID_BIT;
}

static uint64_t host_load(struct world *w, uint64_t hpa)
{
    uint64_t value = 1;

    assert_ok(w->sim, tdxsim_read(w->sim, HOST_LP, hpa, &value, sizeof(value)));
    return value;
}

static void scribble(struct world *w, uint64_t hpa)
{
    assert_ok(w->sim, tdxsim_write(w->sim, HOST_LP, hpa, "\x2a", 1));
}

static struct tdxsim_line probe(struct world *w, uint64_t pa)
{
    struct tdxsim_line line;

    assert_ok(w->sim, tdxsim_probe(w->sim, pa, &line));
    return line;
}

static void assert_machine_check(struct world *w, struct tdxsim_regs exit)
{
    assert_status(w->sim, exit.rax, TD_IS_LOST | TDXSIM_REASON_EXCEPTION_OR_NMI);
    assert_int_equal(exit.r9, EXCEPTION(VECTOR_MC));
}

static void assert_seam_is_down(struct world *w)
{
    for (unsigned lp = 0; lp <= HOST_LP; lp++) {
        assert_result(w->sim, tdxsim_seamcall(w->sim, lp, REGS(.rax = TDXSIM_TDH_SYS_RD)),
                      TDXSIM_VMFAIL_INVALID);
        assert_contains(tdxsim_why(w->sim), "shut down");
    }
}

static void test_a_host_read_gives_zeros_and_does_no_harm(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);
    uint64_t page = hpa_of(w, PAGE(0));

    assert_int_equal(host_load(w, page), 0);
    assert_int_equal(host_load(w, w->tdr), 0);
    assert_result(w->sim, tdxsim_read(w->sim, HOST_LP, with_keyid(w, page), &page, 8), TDXSIM_PF);
    assert_int_equal(guest_load(w, PAGE(0)), SECRET);
}

static void test_a_host_write_ends_the_td_at_its_next_read_of_that_line(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);
    uint64_t page = hpa_of(w, PAGE(0));

    scribble(w, page + 63);
    assert_int_equal(host_load(w, page), 0);
    assert_false(probe(w, page).poison);
    LOAD(w, OK, PAGE(0) + LINE_BYTES);

    assert_machine_check(w, LOAD(w, EXITED, PAGE(0)));
    assert_status(w->sim, TDXSIM_STATUS_CODE(ENTER(w, OK, 0).rax), TDXSIM_TDX_TD_FATAL);
    assert_result(w->sim, tdxsim_read(w->sim, HOST_LP, page, &(char){0}, 1), TDXSIM_MC);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
    assert_int_equal(host_load(w, page), 0);
}

static void test_the_reason_for_the_machine_check_names_the_line(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    scribble(w, hpa_of(w, PAGE(0)));
    LOAD(w, EXITED, PAGE(0));
    assert_contains(tdxsim_why(w->sim), "last written under a shared KeyID");
}

static void test_the_machine_check_msrs_say_what_and_where(void **state)
{
    const uint64_t flags = MC_STATUS_VAL | MC_STATUS_UC | MC_STATUS_ADDRV | MC_STATUS_AR;
    struct world *w = stage_secret(state, NULL, 0);
    uint64_t line = hpa_of(w, PAGE(0)) + 3 * LINE_BYTES;

    scribble(w, line);
    LOAD(w, EXITED, PAGE(0) + 3 * LINE_BYTES + 8);
    assert_true(host_msr(w, 0, MSR_MCG_CAP) & MCG_CAP_SEAM_NR);
    assert_int_equal(host_msr(w, 0, MSR_MCG_STATUS) & ~(MCG_STATUS_RIPV | MCG_STATUS_EIPV),
                     MCG_STATUS_MCIP | MCG_STATUS_LMCE | MCG_STATUS_SEAM_NR);
    assert_int_equal(host_msr(w, 0, MSR_MC1 + 1) & (flags | MC_STATUS_OVER), flags);
    assert_int_equal(host_msr(w, 0, MSR_MC1 + 2), with_keyid(w, line));
    assert_int_equal(host_msr(w, 1, MSR_MCG_STATUS), 0);

    /* A second error before the log is cleared overflows it. The host's has no SEAM_NR. */
    assert_result(w->sim, tdxsim_read(w->sim, 0, line, &(char){0}, 1), TDXSIM_MC);
    assert_true(host_msr(w, 0, MSR_MC1 + 1) & MC_STATUS_OVER);
    assert_false(host_msr(w, 0, MSR_MCG_STATUS) & MCG_STATUS_SEAM_NR);
}

static void test_a_fetch_is_logged_in_the_bank_of_the_fetch_unit(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    assert_ok(w->sim, tdxsim_poison(w->sim, hpa_of(w, PAGE(1))));
    assert_machine_check(w, STEP(w, EXITED, FETCH, .address = PAGE(1)));
    assert_true(host_msr(w, 0, MSR_MC0_CTL + 1) & MC_STATUS_VAL);
    assert_int_equal(host_msr(w, 0, MSR_MC1 + 1), 0);
}

static void test_a_guests_store_of_a_whole_line_heals_it_and_one_of_a_part_does_not(void **state)
{
    static const uint8_t line[LINE_BYTES] = {9};
    struct world *w = stage_secret(state, NULL, 0);

    scribble(w, hpa_of(w, PAGE(0)));
    scribble(w, hpa_of(w, PAGE(1)));
    STEP(w, OK, WRITE, .address = PAGE(0), .count = sizeof(line), .from = line);
    assert_int_equal(guest_load(w, PAGE(0)), 9);
    assert_machine_check(w, STORE(w, EXITED, PAGE(1), 0));
}

static void test_only_a_mac_catches_a_change_in_the_dimm(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);
    uint64_t page = hpa_of(w, PAGE(0));
    struct tdxsim_line line = probe(w, page);

    line.ciphertext[0] ^= 1;
    assert_ok(w->sim, tdxsim_tamper(w->sim, page, &line));
    if (mode == TDXSIM_INTEGRITY_LOGICAL)
        assert_int_not_equal(guest_load(w, PAGE(0)), SECRET);
    else
        assert_machine_check(w, LOAD(w, EXITED, PAGE(0)));
}

static void test_neither_mode_catches_a_replayed_line(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);
    struct tdxsim_line old = probe(w, hpa_of(w, PAGE(0)));

    STORE(w, OK, PAGE(0), 1);
    assert_ok(w->sim, tdxsim_tamper(w->sim, hpa_of(w, PAGE(0)), &old));
    assert_int_equal(guest_load(w, PAGE(0)), SECRET);
}

/* Starts a second TD on LP 1, and VCPU 1 of the first on LP 2. Then VCPU 0 reads a bad line. */
static struct tdxsim_regs fail_among_others(struct world *w)
{
    struct world other = *w;

    assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &other.td));
    assert_ok(w->sim, tdxsim_td_finalize(other.td));
    world_enter(&other, 0, 1);
    world_enter(w, 1, 2);
    scribble(w, hpa_of(w, PAGE(0)));
    return LOAD(w, EXITED, PAGE(0));
}

static struct tdxsim_regs cpuid_on(struct world *w, unsigned lp, enum tdxsim_result expected)
{
    struct tdxsim_regs regs = {0};

    assert_result(w->sim, tdxsim_step(w->sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_CPUID), &regs),
                  expected);
    return regs;
}

static void test_a_local_machine_check_spares_other_tds_and_the_host(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    assert_machine_check(w, fail_among_others(w));
    cpuid_on(w, 1, TDXSIM_OK);
    assert_int_equal(host_interrupt(w, HOST_LP), -1);
    assert_status(w->sim, cpuid_on(w, 2, TDXSIM_EXITED).rax, TD_IS_LOST | TDXSIM_REASON_CPUID);
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void test_a_broadcast_machine_check_ends_every_td_that_runs(void **state)
{
    struct world *w = stage_secret(state, "{\"broadcast_mce\": true}", 0);

    assert_machine_check(w, fail_among_others(w));
    assert_false(host_msr(w, 0, MSR_MCG_STATUS) & MCG_STATUS_LMCE);
    assert_machine_check(w, cpuid_on(w, 1, TDXSIM_EXITED));
    assert_true(host_msr(w, 1, MSR_MCG_STATUS) & MCG_STATUS_SEAM_NR);
    assert_int_equal(host_interrupt(w, HOST_LP), VECTOR_MC);
    assert_int_equal(host_interrupt(w, HOST_LP), -1);
}

static void test_the_host_can_turn_local_machine_checks_on(void **state)
{
    struct world *w = stage_secret(state, "{\"broadcast_mce\": true}", 0);

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, 0, MSR_MCG_EXT_CTL, MCG_EXT_CTL_LMCE));
    RESUME(w);
    fail_among_others(w);
    cpuid_on(w, 1, TDXSIM_OK);
}

static void test_with_emca_it_is_an_smi_and_then_the_hosts_machine_check(void **state)
{
    struct world *w = stage_secret(state, "{\"msmi\": true}", 0);
    struct tdxsim_regs exit = fail_among_others(w);

    assert_status(w->sim, exit.rax, TD_IS_LOST | TDXSIM_REASON_OTHER_SMI);
    assert_int_equal(exit.rcx, SMI_QUAL_MSMI);
    assert_int_equal(host_msr(w, 0, MSR_SMI_COUNT), 1);
    assert_true(host_msr(w, 0, MSR_MCG_STATUS) & MCG_STATUS_SEAM_NR);
    assert_int_equal(host_interrupt(w, 0), VECTOR_MC);
    cpuid_on(w, 1, TDXSIM_OK);
}

static void test_a_broadcast_smi_ends_every_td_that_runs(void **state)
{
    struct world *w = stage_secret(state, "{\"msmi\": true, \"broadcast_mce\": true}", 0);

    fail_among_others(w);
    assert_status(w->sim, cpuid_on(w, 1, TDXSIM_EXITED).rax, TD_IS_LOST | TDXSIM_REASON_OTHER_SMI);
    assert_int_equal(host_interrupt(w, 1), VECTOR_MC);
    assert_int_equal(host_interrupt(w, HOST_LP), VECTOR_MC);
}

static void test_a_host_write_to_a_tdr_shuts_seam_down(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_clear(w->sim, 0, w->tdr, PAGE_BYTES));
    ENTER(w, SHUTDOWN, 0);
    assert_contains(tdxsim_why(w->sim), "machine check");
    assert_seam_is_down(w);
}

static void test_poison_in_an_operand_of_a_tdcall_shuts_seam_down(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    scribble(w, hpa_of(w, PAGE(0)));
    STEP_WITH(w, SHUTDOWN, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = PAGE(0)), TDCALL);
    assert_seam_is_down(w);
}

static void test_poison_in_the_shared_ept_is_the_tds_machine_check(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);

    world_leave(w, 0);

    uint64_t root = host_vp_rd(w, TDXSIM_MD_VP_VMCS_SHARED_EPTP);

    assert_ok(w->sim, tdxsim_poison(w->sim, root + PAGE_BYTES / 2));
    RESUME(w);
    assert_machine_check(w, LOAD(w, EXITED, SHARED_GPA));
}

static void test_a_partial_uncached_write_poisons_only_with_the_erratum(void **state)
{
    for (unsigned erratum = 0; erratum < 2; erratum++) {
        struct world *w =
            stage_secret(state, erratum ? "{\"partial_write_erratum\": true}" : NULL, 0);
        uint64_t page = hpa_of(w, PAGE(0));

        assert_ok(w->sim, tdxsim_write_uncached(w->sim, HOST_LP, page, "x", 1));
        assert_result(w->sim, tdxsim_read(w->sim, HOST_LP, page, &(char){0}, 1),
                      erratum ? TDXSIM_MC : TDXSIM_OK);
        assert_ok(w->sim, tdxsim_clear(w->sim, HOST_LP, page, LINE_BYTES));
        assert_int_equal(host_load(w, page), 0);
    }
}

/* Takes page 0 from the TD by the fewest calls, with its secret still dirty in LP 0's package. */
static uint64_t remove_dirty_page(struct world *w)
{
    uint64_t page = hpa_of(w, PAGE(0));

    world_leave(w, 0);
    block(w, PAGE(0));
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr));
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = PAGE(0), .rdx = w->tdr));
    return page;
}

/* Whether the host's data survives in the page when the caches next let go of everything. */
static bool can_be_reused(struct world *w, uint64_t page)
{
    static const uint8_t line[LINE_BYTES] = {7};
    uint64_t overwritten = 0;

    assert_ok(w->sim, tdxsim_movdir64b(w->sim, HOST_LP, page, line));
    assert_int_equal(host_load(w, page), 7);
    assert_ok(w->sim, tdxsim_evict(w->sim, page, LINE_BYTES, &overwritten));
    assert_int_equal(overwritten, host_load(w, page) != 7);
    return overwritten == 0;
}

static void test_a_dirty_private_line_lands_on_the_pages_next_use(void **state)
{
    struct world *w = stage_secret(state, NULL, TDXSIM_DIRTY_LINES);

    assert_false(can_be_reused(w, remove_dirty_page(w)));
}

static void test_wbinvd_helps_only_in_the_package_that_has_the_line(void **state)
{
    for (unsigned lp = 1; lp <= 2; lp++) {
        struct world *w = stage_secret(state, NULL, TDXSIM_DIRTY_LINES);
        uint64_t page = remove_dirty_page(w);

        assert_ok(w->sim, tdxsim_wbinvd(w->sim, lp));
        assert_int_equal(can_be_reused(w, page), lp == 1);
    }
}

static void test_the_modules_write_backs_make_a_page_safe(void **state)
{
    struct world *w = stage_secret(state, NULL, TDXSIM_DIRTY_LINES);
    uint64_t other = hpa_of(w, PAGE(1));

    STORE(w, OK, PAGE(1), SECRET);

    uint64_t page = remove_dirty_page(w);

    host_call(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD, .rcx = with_keyid(w, page)));
    assert_true(can_be_reused(w, page));
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
    assert_true(can_be_reused(w, other));
}

static void test_dma_reaches_shared_memory_alone(void **state)
{
    struct world *w = stage_secret(state, NULL, 0);
    uint64_t page = hpa_of(w, PAGE(0));
    uint64_t value = 5;

    assert_ok(w->sim, tdxsim_td_map(w->td, SHARED_GPA, PAGE_BYTES));
    assert_ok(w->sim, tdxsim_dma_write(w->sim, hpa_of(w, SHARED_GPA), &value, sizeof(value)));
    assert_int_equal(guest_load(w, SHARED_GPA), 5);

    assert_result(w->sim, tdxsim_dma_read(w->sim, with_keyid(w, page), &value, 8), TDXSIM_ABORTED);
    assert_result(w->sim, tdxsim_dma_write(w->sim, with_keyid(w, page), &value, 8), TDXSIM_ABORTED);
    assert_ok(w->sim, tdxsim_dma_read(w->sim, page, &value, sizeof(value)));
    assert_int_equal(value, 0);
    assert_int_equal(guest_load(w, PAGE(0)), SECRET);

    /* Under a shared KeyID a device does the same harm as the host. */
    assert_ok(w->sim, tdxsim_dma_write(w->sim, page, &value, sizeof(value)));
    assert_machine_check(w, LOAD(w, EXITED, PAGE(0)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_MODES(test_a_host_read_gives_zeros_and_does_no_harm),
        BOTH_MODES(test_a_host_write_ends_the_td_at_its_next_read_of_that_line),
        BOTH_MODES(test_the_reason_for_the_machine_check_names_the_line),
        BOTH_MODES(test_the_machine_check_msrs_say_what_and_where),
        BOTH_MODES(test_a_fetch_is_logged_in_the_bank_of_the_fetch_unit),
        BOTH_MODES(test_a_guests_store_of_a_whole_line_heals_it_and_one_of_a_part_does_not),
        BOTH_MODES(test_only_a_mac_catches_a_change_in_the_dimm),
        BOTH_MODES(test_neither_mode_catches_a_replayed_line),
        BOTH_MODES(test_a_local_machine_check_spares_other_tds_and_the_host),
        BOTH_MODES(test_a_broadcast_machine_check_ends_every_td_that_runs),
        BOTH_MODES(test_the_host_can_turn_local_machine_checks_on),
        BOTH_MODES(test_with_emca_it_is_an_smi_and_then_the_hosts_machine_check),
        BOTH_MODES(test_a_broadcast_smi_ends_every_td_that_runs),
        BOTH_MODES(test_a_host_write_to_a_tdr_shuts_seam_down),
        BOTH_MODES(test_poison_in_an_operand_of_a_tdcall_shuts_seam_down),
        BOTH_MODES(test_poison_in_the_shared_ept_is_the_tds_machine_check),
        BOTH_MODES(test_a_partial_uncached_write_poisons_only_with_the_erratum),
        BOTH_MODES(test_a_dirty_private_line_lands_on_the_pages_next_use),
        BOTH_MODES(test_wbinvd_helps_only_in_the_package_that_has_the_line),
        BOTH_MODES(test_the_modules_write_backs_make_a_page_safe),
        BOTH_MODES(test_dma_reaches_shared_memory_alone),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
