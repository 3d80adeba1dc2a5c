/* A VCPU's state apart from the host's: registers, MSRs, time, counters and topology. */
#include "cpu/msr.h"
#include "guest/stage.h"
#include "sim/platform.h"

#define CTL_ENUM_TOPOLOGY BIT(1)
#define CTL_REDUCE_VE     BIT(3)

static void set_xmm(struct world *w, unsigned index, uint64_t value)
{
    assert_ok(w->sim, tdxsim_set_xmm(w->sim, 0, index, (uint64_t[]){value, value}));
}

static uint64_t xmm(struct world *w, unsigned index)
{
    uint64_t halves[2];

    assert_ok(w->sim, tdxsim_get_xmm(w->sim, 0, index, halves));
    assert_int_equal(halves[0], halves[1]);
    return halves[0];
}

static void test_a_vmcall_exchanges_only_the_xmm_registers_in_its_mask(void **state)
{
    struct world *w = stage_guest(state, NULL);
    const uint64_t mask = TDXSIM_VMCALL_XMM(0) | TDXSIM_VMCALL_XMM(15);

    for (unsigned i = 0; i < 16; i++)
        set_xmm(w, i, 100 + i);
    assert_int_equal(STEP_WITH(w, EXITED, REGS(.rcx = mask), TDCALL).rcx, mask);
    for (unsigned i = 0; i < 16; i++) {
        assert_int_equal(xmm(w, i), i % 15 == 0 ? 100 + i : 0);
        set_xmm(w, i, 200 + i);
    }
    RESUME(w);
    for (unsigned i = 0; i < 16; i++)
        assert_int_equal(xmm(w, i), i % 15 == 0 ? 200 + i : 100 + i);

    world_leave(w, 0);
    assert_int_equal(xmm(w, 0), 0);
}

static void test_a_td_exit_resets_or_restores_the_hosts_msrs(void **state)
{
    static const struct {
        uint32_t msr;
        uint64_t host, guest, after;
    } cases[] = {
        {MSR_STAR, 1, 2, 0},
        {MSR_LSTAR, 1, 2, 0},
        {MSR_FMASK, 1, 2, 0x20200},
        {MSR_KERNEL_GS_BASE, 1, 2, 0},
        {MSR_TSC_AUX, 1, 2, 0},
        {MSR_DS_AREA, 0x1000, 0x2000, 0x1000},
        {MSR_FS_BASE, 1, 2, 1},
        {MSR_SYSENTER_EIP, 1, 2, 1},
        {MSR_PAT, 6, 4, 6},
        {MSR_SPEC_CTRL, SPEC_CTRL_STIBP, SPEC_CTRL_SSBD, SPEC_CTRL_STIBP},
    };
    struct world *w = stage(state, NULL, NULL);

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_ok(w->sim, tdxsim_wrmsr(w->sim, 0, cases[i].msr, cases[i].host));
    world_enter(w, 0, 0);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_not_equal(guest_msr(w, cases[i].msr), cases[i].host);
        WRMSR(w, OK, cases[i].msr, cases[i].guest);
    }
    world_leave(w, 0);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(host_msr(w, 0, cases[i].msr), cases[i].after);
    RESUME(w);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(guest_msr(w, cases[i].msr), cases[i].guest);
}

static void test_a_td_exit_resets_the_hosts_registers(void **state)
{
    static const uint64_t after[][2] = {
        {TDXSIM_REG_CR2, 0},         {TDXSIM_REG_DR0, 0},         {TDXSIM_REG_DR3, 0},
        {TDXSIM_REG_DR6, DR6_RESET}, {TDXSIM_REG_DR7, DR7_RESET}, {TDXSIM_REG_XCR0, 7},
    };
    struct world *w = stage(state, NULL, NULL);
    uint64_t value;

    for (size_t i = 0; i < COUNT_OF(after); i++)
        assert_ok(w->sim, tdxsim_set_register(w->sim, 0, after[i][0], 1));
    world_enter(w, 0, 0);
    assert_int_equal(STEP(w, OK, MOV_FROM_DR, .address = 0).rax, 0);
    MOV_TO_CR(w, OK, 2, 0xc2);
    STEP_WITH(w, OK, REGS(.rax = 0xd3), MOV_TO_DR, .address = 3);
    STEP_WITH(w, OK, REGS(.rax = 0x4), MOV_TO_DR, .address = 7);
    world_leave(w, 0);
    for (size_t i = 0; i < COUNT_OF(after); i++) {
        assert_ok(w->sim, tdxsim_get_register(w->sim, 0, after[i][0], &value));
        assert_int_equal(value, after[i][1]);
    }
    RESUME(w);
    assert_int_equal(STEP(w, OK, MOV_FROM_CR, .address = 2).rax, 0xc2);
    assert_int_equal(STEP(w, OK, MOV_FROM_DR, .address = 3).rax, 0xd3);
    assert_int_equal(STEP(w, OK, MOV_FROM_DR, .address = 7).rax, DR7_RESET | 0x4);
}

static void test_rbp_is_the_hosts_own_only_with_no_rbp_mod(void **state)
{
    for (unsigned keep = 0; keep < 2; keep++) {
        struct world *w = stage(
            state, NULL, &TDXSIM_TD_CONFIG(.config_flags = keep ? TDXSIM_CONFIG_NO_RBP_MOD : 0));

        assert_int_equal(ENTER(w, ENTERED, .rbp = 0xb9).rbp, 0);
        assert_int_equal(STEP_WITH(w, EXITED, REGS(.rbp = 5), FETCH, .address = ABSENT_GPA).rbp,
                         keep ? 0xb9 : 0);
    }
}

static void test_the_tsc_starts_at_zero_and_has_the_tds_frequency(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_td_params params;

    assert_ok(w->sim, tdxsim_td_params(w->vmm, NULL, &params));
    params.tsc_frequency /= 4;
    assert_ok(w->sim, tdxsim_advance_tsc(w->sim, GIB));
    assert_ok(w->sim, tdxsim_td_create(w->vmm, &TDXSIM_TD_CONFIG(.params = &params), &w->td));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    assert_ok(w->sim, tdxsim_set_pace(w->sim, 0, 1000));
    world_enter(w, 0, 0);

    assert_int_equal(edx_eax(STEP(w, OK, RDTSC)), 0);
    assert_ok(w->sim, tdxsim_advance_tsc(w->sim, 4000));
    assert_int_equal(edx_eax(STEP(w, OK, RDTSC)), 1000);
    assert_int_equal(guest_msr(w, MSR_TSC), 1000);
    WRMSR(w, EVENT, MSR_TSC, 0);
    assert_int_equal(take_ve(w).rcx, TDXSIM_REASON_WRMSR);
}

static void test_time_does_not_go_back_when_a_vcpu_moves(void **state)
{
    struct world *w = stage_guest(state, NULL);
    struct tdxsim_regs regs = {0};

    for (unsigned i = 0; i < 50; i++)
        regs = STEP(w, OK, RDTSC);

    uint64_t before = edx_eax(regs);

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_flush(w->td, 0));
    world_enter(w, 0, 2);
    assert_ok(w->sim, tdxsim_step(w->sim, 2, &TDXSIM_INSN(.op = TDXSIM_OP_RDTSC), &regs));
    assert_true(edx_eax(regs) > before);
}

static void test_a_host_that_moved_its_tsc_cannot_enter(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    assert_ok(w->sim, tdxsim_wrmsr(w->sim, 0, MSR_TSC, GIB));
    assert_status(w->sim, ENTER(w, OK, 0).rax, TDXSIM_TDX_INCONSISTENT_MSR | MSR_TSC_ADJUST);
}

static void test_a_perfmon_td_has_the_counters_to_itself(void **state)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_PERFMON));

    WRMSR(w, OK, MSR_A_PMC0 + 1, 55);
    WRMSR(w, OK, MSR_FIXED_CTR_CTRL, 3);
    WRMSR(w, OK, MSR_PERF_GLOBAL_CTRL, PERF_GLOBAL_FIXED_CTR0);
    world_leave(w, 0);
    assert_int_equal(host_msr(w, 0, MSR_A_PMC0 + 1), 0);
    RESUME(w);
    assert_int_equal(STEP_WITH(w, OK, REGS(.rcx = 1), RDPMC).rax, 55);

    uint64_t retired = guest_msr(w, MSR_FIXED_CTR0);

    assert_int_equal(STEP_WITH(w, OK, REGS(.rcx = BIT(30)), RDPMC).rax, retired + 1000);
    STEP_WITH(w, EVENT, REGS(.rcx = 8), RDPMC);
}

/* A TD that TDH.MNG.INIT has given two filters: the helpers pass none. */
static struct world *stage_filtered(void **state)
{
    static const uint64_t filters[] = {TDXSIM_EVENT_FILTER(0xc0, 0), TDXSIM_EVENT_FILTER(0x2e, 1)};
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_td_params params;
    uint64_t shared;

    assert_ok(w->sim, tdxsim_td_params(w->vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_PERFMON),
                                       &params));
    assert_ok(w->sim, tdxsim_td_create_empty(w->vmm, 0, &w->td));
    assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, 2 * PAGE_BYTES, &shared));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, shared, &params, sizeof(params)));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, shared + PAGE_BYTES, filters, sizeof(filters)));
    w->tdr = tdxsim_td_tdr(w->td);
    host_call(w, REGS(.rax = TDXSIM_TDH_MNG_INIT, .rcx = w->tdr | TDXSIM_MNG_INIT_EVENT_FILTERS,
                      .rdx = shared, .r8 = shared + PAGE_BYTES + COUNT_OF(filters)));

    uint64_t size =
        host_call(w, REGS(.rax = TDXSIM_TDH_SYS_RD, .rdx = TDXSIM_MD_SYS_TDVPS_BASE_SIZE)).r8;

    assert_ok(w->sim, tdxsim_td_alloc(w->td, size, &w->tdvpr));
    host_call(w, REGS(.rax = TDXSIM_TDH_VP_CREATE, .rcx = w->tdvpr, .rdx = w->tdr));
    for (uint64_t page = w->tdvpr + PAGE_BYTES; page < w->tdvpr + size; page += PAGE_BYTES)
        host_call(w, REGS(.rax = TDXSIM_TDH_VP_ADDCX, .rcx = page, .rdx = w->tdvpr));
    SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_INIT, .rcx = w->tdvpr);
    host_call(w, REGS(.rax = TDXSIM_TDH_MR_FINALIZE, .rcx = w->tdr));
    RESUME(w);
    STEP(w, OK, LONG_MODE);
    return w;
}

/* What the CPU holds, behind the module's back. */
static uint64_t hardware_msr(struct world *w, uint32_t msr)
{
    return msr_value(machine_lp(w->sim->machine, 0), msr);
}

static void test_an_event_outside_the_filter_looks_enabled_and_is_not(void **state)
{
    const uint64_t enable = BIT(22);
    struct world *w = stage_filtered(state);

    WRMSR(w, OK, MSR_PERFEVTSEL0, enable | 0x012e);
    WRMSR(w, OK, MSR_PERFEVTSEL0 + 1, enable | 0x002e);
    world_leave(w, 0);
    assert_int_equal(host_call(w, REGS(.rax = TDXSIM_TDH_MNG_RD, .rcx = w->tdr,
                                       .rdx = TDXSIM_MD_TD_FILTERED_EVENTS_COUNT))
                         .r8,
                     1);
    RESUME(w);
    assert_int_equal(guest_msr(w, MSR_PERFEVTSEL0 + 1), enable | 0x002e);
    assert_int_equal(hardware_msr(w, MSR_PERFEVTSEL0), enable | 0x012e);
    assert_int_equal(hardware_msr(w, MSR_PERFEVTSEL0 + 1), 0x002e);
}

static void test_topology_is_a_ve_until_the_guest_enables_it(void **state)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.vcpus = 2));
    struct tdxsim_regs regs = {.rax = 0x1f};

    STEP_WITH(w, EVENT, REGS(.rax = 0x1f), CPUID);
    take_ve(w);
    RDMSR(w, EVENT, MSR_X2APIC(APIC_ID));
    take_ve(w);

    guest_vm_wr(w, TDXSIM_MD_TD_TD_CTLS, CTL_ENUM_TOPOLOGY);
    assert_int_equal(guest_msr(w, MSR_X2APIC(APIC_ID)), 0);
    /* LP 2 has the x2APIC ID 128, and the helpers give VCPU 1 the ID 1. */
    world_enter(w, 1, 2);
    assert_ok(w->sim, tdxsim_step(w->sim, 2, &TDXSIM_INSN(.op = TDXSIM_OP_CPUID), &regs));
    assert_int_equal(regs.rdx, 1);
}

static void test_ve_reduction_answers_what_was_a_ve(void **state)
{
    struct world *w = stage_guest(state, NULL);

    STEP_WITH(w, EVENT, REGS(.rax = 2), CPUID);
    take_ve(w);
    WRMSR(w, EVENT, MSR_MTRR_DEF_TYPE, 0);
    take_ve(w);

    guest_vm_wr(w, TDXSIM_MD_TD_TD_CTLS, CTL_REDUCE_VE);
    assert_int_equal(STEP_WITH(w, OK, REGS(.rax = 2), CPUID).rax, 0x00feff01);
    WRMSR(w, EVENT, MSR_MTRR_DEF_TYPE, 0);
    assert_event(w, EVENT_GP);
}

static void test_a_guest_has_cpuid_raise_ve_in_user_mode_alone(void **state)
{
    struct world *w = stage_guest(state, NULL);

    guest_vp_wr(w, TDXSIM_MD_VP_CPUID_USER_VE, 1, UINT8_MAX);
    STEP(w, OK, CPUID);
    STEP(w, OK, SET_CPL, .address = 3);
    STEP(w, EVENT, CPUID);
    assert_event(w, EXCEPTION(VECTOR_VE));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_a_vmcall_exchanges_only_the_xmm_registers_in_its_mask),
        TEST(test_a_td_exit_resets_or_restores_the_hosts_msrs),
        TEST(test_a_td_exit_resets_the_hosts_registers),
        TEST(test_rbp_is_the_hosts_own_only_with_no_rbp_mod),
        TEST(test_the_tsc_starts_at_zero_and_has_the_tds_frequency),
        TEST(test_time_does_not_go_back_when_a_vcpu_moves),
        TEST(test_a_host_that_moved_its_tsc_cannot_enter),
        TEST(test_a_perfmon_td_has_the_counters_to_itself),
        TEST(test_an_event_outside_the_filter_looks_enabled_and_is_not),
        TEST(test_topology_is_a_ve_until_the_guest_enables_it),
        TEST(test_ve_reduction_answers_what_was_a_ve),
        TEST(test_a_guest_has_cpuid_raise_ve_in_user_mode_alone),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
