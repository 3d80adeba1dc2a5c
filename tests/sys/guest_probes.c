/* The features that a guest sees. */
#include <inttypes.h>
#include <stdio.h>

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/virt/cpuid.h"
#include "probes.h"
#include "vmm/host.h"

#define PENDING_GPA  SIZE_1G
#define L2_APIC_GPA  (WORLD_GPA + 2 * SIZE_4K)
#define L2_STATE_GPA (WORLD_GPA + 3 * SIZE_4K)

enum td_control {
    PENDING_VE_DISABLE = 1,
    ENUM_TOPOLOGY = 2,
    VIRT_CPUID2 = 4,
    REDUCE_VE = 8,
};

struct world *running_td(void **state, uint32_t extensions, const struct tdxsim_td_config *config)
{
    struct world *w = *state;

    *w = world_create(&TDXSIM_CONFIG(.extensions = extensions), config);
    world_enter(w, 0, 0);
    return w;
}

static struct tdxsim_td_params boot(struct world *w, const struct tdxsim_td_config *config)
{
    struct tdxsim_td_params params;

    *w = world_boot(NULL);
    assert_ok(w->sim, tdxsim_td_params(w->vmm, config, &params));
    return params;
}

static void run_with(struct world *w, const struct tdxsim_td_params *params)
{
    add_td(w, &TDXSIM_TD_CONFIG(.params = params));
    world_enter(w, 0, 0);
}

static struct tdxsim_cpuid *cpuid_slot(struct world *w, struct tdxsim_td_params *params,
                                       uint32_t leaf)
{
    unsigned slot = 0;

    while (w->vmm->module.cpuid_config[slot].leaf != leaf)
        assert_true(++slot < w->vmm->module.num_cpuid_config);
    return &params->cpuid_config[slot];
}

static enum tdxsim_result execute(struct world *w, enum tdxsim_op op, struct tdxsim_regs *regs)
{
    return tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = op), regs);
}

static struct tdxsim_regs completes(struct world *w, enum tdxsim_op op, struct tdxsim_regs *regs)
{
    assert_ok(w->sim, execute(w, op, regs));
    return *regs;
}

#define CPUID(w, leaf) completes(w, TDXSIM_OP_CPUID, REGS(.rax = (leaf)))
#define RDMSR(w, msr)  completes(w, TDXSIM_OP_RDMSR, REGS(.rcx = (msr))).rax

static void cpuid_raises_ve(struct world *w, uint32_t leaf)
{
    assert_result(w->sim, execute(w, TDXSIM_OP_CPUID, REGS(.rax = leaf)), TDXSIM_EVENT);
    assert_int_equal(GUEST(w, VP_VEINFO_GET, .rcx = 0).rcx, EXIT_CPUID);
}

static void set_control(struct world *w, enum td_control control)
{
    assert_works(w, GUEST(w, VM_WR, .rdx = TDXSIM_MD_TD_TD_CTLS, .r8 = control, .r9 = control));
}

static enum tdxsim_result touch(struct world *w, uint64_t gpa)
{
    uint8_t byte = 0;

    return tdxsim_step(
        w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .count = 1, .into = &byte),
        REGS(0));
}

static enum tdxsim_result enter_l2(struct world *w, enum tdxsim_l2_flush flush)
{
    return tdxsim_tdcall(
        w->sim, 0,
        REGS(.rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(1) | flush, .rdx = L2_STATE_GPA));
}

static struct world *running_l2(void **state)
{
    struct world *w = running_td(state, 0, &TDXSIM_TD_CONFIG(.l2_vms = 1));
    const struct tdxsim_l2_state registers = {.rflags = RFLAGS_FIXED};

    assert_works(w, GUEST(w, VP_WR, .rdx = TDXSIM_MD_VP_L2(1, TDXSIM_MD_VP_VMCS_VIRTUAL_APIC_ADDR),
                          .r8 = L2_APIC_GPA, .r9 = UINT64_MAX));
    guest_store(w, L2_STATE_GPA, &registers, sizeof(registers));
    assert_result(w->sim, enter_l2(w, TDXSIM_L2_FLUSH_NONE), TDXSIM_ENTERED);
    return w;
}

static void set_alias(struct world *w, uint64_t rights)
{
    assert_works(w, GUEST(w, MEM_PAGE_ATTR_WR, .rcx = WORLD_GPA,
                          .rdx = TDXSIM_ALIAS(1, TDXSIM_ALIAS_VALID | rights),
                          .r8 = TDXSIM_ALIAS(1, TDXSIM_ALIAS_ALL)));
}

static void a_guest_reads_global_fields(void **state)
{
    struct world *w = running_td(state, 0, NULL);

    assert_int_equal(GUEST(w, SYS_RD, .rdx = TDXSIM_MD_SYS_TDX_FEATURES0).r8,
                     global_field(w, TDXSIM_MD_SYS_TDX_FEATURES0));
}

static void a_guest_asks_for_ve_on_one_cpuid_leaf(void **state)
{
    struct world *w = running_td(state, 0, NULL);

    assert_works(w, GUEST(w, VP_WR, .rdx = TDXSIM_MD_VP_CPUID_CONTROL + virt_cpuid_row(1, 0),
                          .r8 = 1, .r9 = 1));
    cpuid_raises_ve(w, 1);
    CPUID(w, 0);
}

static void an_l2_vm_exits_to_l1(void **state)
{
    struct world *w = running_l2(state);
    struct tdxsim_regs regs = {0};

    assert_result(w->sim, execute(w, TDXSIM_OP_CPUID, &regs), TDXSIM_ENTERED);
    assert_int_equal(regs.rax, EXIT_CPUID);
}

static void a_guest_verifies_a_report(void **state)
{
    struct world *w = running_td(state, 0, NULL);

    guest_report(w);
    assert_works(w, GUEST(w, MR_VERIFYREPORT, .rcx = OUT_GPA));
    guest_store(w, OUT_GPA + offsetof(struct tdxsim_reportmac, reportdata), "x", 1);
    assert_gives(w, GUEST(w, MR_VERIFYREPORT, .rcx = OUT_GPA), TDXSIM_TDX_INVALID_REPORTMACSTRUCT);
}

static void the_host_resumes_l1_in_place_of_l2(void **state)
{
    struct world *w = running_l2(state);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER,
                               .rcx = w->tdvpr | TDXSIM_ENTER_RESUME_L1};

    world_leave(w, 0);
    assert_result(w->sim, tdxsim_seamcall(w->sim, 0, &regs), TDXSIM_ENTERED);
    assert_status(w->sim, TDXSIM_STATUS_CODE(regs.rax), TDXSIM_TDX_L2_EXIT_HOST_ROUTED_ASYNC);
}

static void the_host_hides_or_shows_an_immunity(void **state)
{
    const uint64_t ssb_no = BIT(4);
    struct world *w = *state;
    struct tdxsim_td_params params = boot(w, NULL);
    uint64_t native = 0;
    char profile[64];

    assert_ok(w->sim, tdxsim_rdmsr(w->sim, 0, MSR_ARCH_CAPABILITIES, &native));
    snprintf(profile, sizeof(profile), "{\"msrs\": {\"0x10a\": \"0x%" PRIx64 "\"}}",
             native | ssb_no);
    world_destroy(w);
    power_on(w, &TDXSIM_CONFIG(.profile_json = profile));

    params.msr_config_ctls = TDXSIM_MSR_CONFIG_ARCH_CAPABILITIES;
    for (uint64_t shown = 0; shown <= ssb_no; shown += ssb_no) {
        params.ia32_arch_capabilities_config = shown;
        run_with(w, &params);
        assert_int_equal(RDMSR(w, MSR_ARCH_CAPABILITIES) & ssb_no, shown);
        world_leave(w, 0);
    }
}

static void a_guest_turns_ve_on_pending_pages_off(void **state)
{
    struct world *w =
        running_td(state, 0, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_FLEXIBLE_PENDING_VE));

    assert_ok(w->sim, tdxsim_td_map(w->td, PENDING_GPA, SIZE_4K));
    assert_result(w->sim, touch(w, PENDING_GPA), TDXSIM_EVENT);
    assert_works(w, GUEST(w, VP_VEINFO_GET, .rcx = 0));
    set_control(w, PENDING_VE_DISABLE);
    assert_result(w->sim, touch(w, PENDING_GPA), TDXSIM_EXITED);
}

static void a_migratable_td_sees_an_older_model(void **state)
{
    const uint32_t sapphire_rapids = 0x806f8;
    struct world *w = *state;
    struct tdxsim_td_params params =
        boot(w, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_MIGRATABLE));

    cpuid_slot(w, &params, 1)->eax = sapphire_rapids;
    run_with(w, &params);
    assert_int_equal(CPUID(w, 1).rax, sapphire_rapids);
}

static void the_hosts_rbp_survives_a_td_entry(void **state)
{
    struct world *w = *state;

    *w = world_create(NULL, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_NO_RBP_MOD));

    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr, .rbp = 0xb9};
    assert_result(w->sim, tdxsim_seamcall(w->sim, 0, &regs), TDXSIM_ENTERED);
    completes(w, TDXSIM_OP_LONG_MODE, &regs);
    regs = (struct tdxsim_regs){.rax = TDXSIM_TDG_VP_VMCALL, .rbp = 1};
    assert_result(w->sim, tdxsim_tdcall(w->sim, 0, &regs), TDXSIM_EXITED);
    assert_int_equal(regs.rbp, 0xb9);
}

static void entry_to_l2_can_drop_its_translations(void **state)
{
    struct world *w = running_l2(state);

    assert_result(w->sim, execute(w, TDXSIM_OP_CPUID, REGS(0)), TDXSIM_ENTERED);
    set_alias(w, TDXSIM_ALIAS_R);
    assert_result(w->sim, enter_l2(w, TDXSIM_L2_FLUSH_NONE), TDXSIM_ENTERED);
    assert_ok(w->sim, touch(w, WORLD_GPA));
    assert_result(w->sim, execute(w, TDXSIM_OP_CPUID, REGS(0)), TDXSIM_ENTERED);

    set_alias(w, 0);
    assert_result(w->sim, enter_l2(w, TDXSIM_L2_FLUSH_NONE), TDXSIM_ENTERED);
    assert_ok(w->sim, touch(w, WORLD_GPA));
    assert_result(w->sim, execute(w, TDXSIM_OP_CPUID, REGS(0)), TDXSIM_ENTERED);
    assert_result(w->sim, enter_l2(w, TDXSIM_L2_FLUSH_EPT), TDXSIM_ENTERED);
    assert_int_not_equal(touch(w, WORLD_GPA), TDXSIM_OK);
}

/* One thread in a core, and one core. */
static struct world *running_with_topology(void **state)
{
    struct world *w = *state;
    struct tdxsim_td_params params = boot(w, NULL);
    struct tdxsim_cpuid *levels = cpuid_slot(w, &params, 0x1f);

    levels[0] = (struct tdxsim_cpuid){.ebx = 1, .ecx = 0x100};
    levels[1] = (struct tdxsim_cpuid){.eax = 4, .ebx = 1, .ecx = 0x201};
    levels[2] = (struct tdxsim_cpuid){.ecx = 2};
    run_with(w, &params);
    return w;
}

static void a_guest_gets_the_topology_that_the_host_gave(void **state)
{
    struct world *w = running_with_topology(state);

    cpuid_raises_ve(w, 0x1f);
    set_control(w, ENUM_TOPOLOGY);
    assert_int_equal(completes(w, TDXSIM_OP_CPUID, REGS(.rax = 0x1f, .rcx = 1)).rax, 4);
}

static void an_event_that_the_host_did_not_list_is_filtered(void **state)
{
    const uint64_t allowed = TDXSIM_EVENT_FILTER(0x3c, 0);
    const uint64_t enable = BIT(22);
    struct world *w = *state;
    struct tdxsim_td_params params = boot(w, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_PERFMON));
    uint64_t filtered = 0;
    uint64_t page = 0;

    assert_ok(w->sim, tdxsim_td_create_empty(w->vmm, 0, &w->td));
    w->tdr = tdxsim_td_tdr(w->td);
    assert_ok(w->sim, tdxsim_write(w->sim, 0, SPARE_RAM, &params, sizeof(params)));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, SPARE_RAM + SIZE_4K, &allowed, sizeof(allowed)));
    assert_works(w, HOST(w, MNG_INIT, .rcx = w->tdr | TDXSIM_MNG_INIT_EVENT_FILTERS,
                         .rdx = SPARE_RAM, .r8 = SPARE_RAM + SIZE_4K + 1));

    assert_ok(w->sim, tdxsim_td_alloc(w->td, w->vmm->module.tdvps_base_size, &w->tdvpr));
    assert_works(w, HOST(w, VP_CREATE, .rcx = w->tdvpr, .rdx = w->tdr));
    for (page = SIZE_4K; page < w->vmm->module.tdvps_base_size; page += SIZE_4K)
        assert_works(w, HOST(w, VP_ADDCX, .rcx = w->tdvpr + page, .rdx = w->tdvpr));
    assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_INIT, .rcx = w->tdvpr));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    assert_result(w->sim,
                  tdxsim_seamcall(w->sim, 0, REGS(.rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr)),
                  TDXSIM_ENTERED);

    completes(w, TDXSIM_OP_WRMSR, REGS(.rcx = MSR_PERFEVTSEL0, .rax = enable | 0x3c));
    completes(w, TDXSIM_OP_WRMSR, REGS(.rcx = MSR_PERFEVTSEL0, .rax = enable | 0xc0));
    assert_ok(w->sim,
              tdxsim_td_read_field(w->td, TDXSIM_MD_TD_FILTERED_EVENTS_COUNT, &filtered, 1));
    assert_int_equal(filtered, 1);
}

static void an_interrupt_before_any_progress_is_held_back(void **state)
{
    struct world *w = *state;
    const struct tdxsim_insn interrupt =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT,
                    .exit = {.reason = EXIT_EXTERNAL_INTERRUPT,
                             .intr_info = INTR_VALID | TDXSIM_TIMER_VECTOR});

    *w = world_create(NULL, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_ICSSD));
    assert_ok(w->sim, tdxsim_set_pace(w->sim, 1000000, 0));
    world_enter(w, 0, 0);
    assert_result(w->sim, tdxsim_step(w->sim, 0, &interrupt, REGS(0)), TDXSIM_RETRY);
}

static void the_hosts_cycle_counters_stay_enabled_in_a_td(void **state)
{
    const uint64_t counters = BITS(34, 33);
    struct world *w = *state;
    uint64_t enabled = 0;

    *w = world_create(NULL, NULL);
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, 0, MSR_PERF_GLOBAL_CTRL, counters));
    world_enter(w, 0, 0);
    assert_ok(w->sim, tdxsim_get_guest_field(w->sim, 0, VMCS_GUEST_PERF_GLOBAL_CTRL, &enabled));
    assert_int_equal(enabled & counters, counters);
}

static void the_host_narrows_physical_addresses(void **state)
{
    struct world *w = *state;
    struct tdxsim_td_params params =
        boot(w, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_MAXPA_VIRT));

    cpuid_slot(w, &params, 0x80000008)->eax = 46;
    run_with(w, &params);
    assert_int_equal(CPUID(w, 0x80000008).rax & 0xff, 46);
}

static void cpuid_2_needs_no_ve(void **state)
{
    struct world *w = running_td(state, 0, NULL);

    cpuid_raises_ve(w, 2);
    set_control(w, VIRT_CPUID2);
    assert_int_equal(CPUID(w, 2).rax & 0xff, 1);
}

static void a_guest_gets_fewer_ve(void **state)
{
    struct world *w = running_with_topology(state);

    cpuid_raises_ve(w, 6);
    set_control(w, REDUCE_VE);
    CPUID(w, 6);
}

static void a_guest_learns_the_width_of_its_gpas(void **state)
{
    struct world *w =
        running_td(state, 0, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_MAXGPA_VIRT));

    assert_int_equal(CPUID(w, 0x80000008).rax >> 16 & 0xff, 48);
}

static void the_host_sees_a_pending_nmi(void **state)
{
    const uint64_t nmi_pending_in_l1 = BIT(8);
    struct world *w = running_td(state, 0, NULL);

    world_leave(w, 0);
    assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_WR, .rcx = w->tdvpr,
                             .rdx = TDXSIM_MD_VP_PEND_NMI, .r8 = 1, .r9 = 1));
    world_enter(w, 0, 0); /* This one is delivered, and blocks the next. */
    world_leave(w, 0);
    for (uint64_t pending = 0; pending < 2; pending++) {
        assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_WR, .rcx = w->tdvpr,
                                 .rdx = TDXSIM_MD_VP_PEND_NMI, .r8 = pending, .r9 = 1));
        world_enter(w, 0, 0);
        world_leave(w, 0);
        assert_int_equal(SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_VP_RD, .rcx = w->tdvpr,
                                  .rdx = TDXSIM_MD_VP_VCPU_STATE_DETAILS)
                                 .r8 &
                             nmi_pending_in_l1,
                         pending ? nmi_pending_in_l1 : 0);
    }
}

static void ve_information_has_the_sti_shadow(void **state)
{
    struct world *w = running_td(state, 0, NULL);

    completes(w, TDXSIM_OP_STI, REGS(0));
    assert_result(w->sim, execute(w, TDXSIM_OP_HLT, REGS(0)), TDXSIM_EVENT);
    assert_int_equal(GUEST(w, VP_VEINFO_GET | VERSION(2), .rcx = 0).r12, BLOCKING_BY_STI);
}

const struct probe guest_probes[] = {
    PROBE(ENHANCED_METADATA, a_guest_reads_global_fields),
    PROBE(CPUID_VIRT_GUEST_CTRL, a_guest_asks_for_ve_on_one_cpuid_leaf),
    PROBE(TD_PARTITIONING, an_l2_vm_exits_to_l1),
    PROBE(LOCAL_ATTESTATION, a_guest_verifies_a_report),
    PROBE(TD_ENTRY_ENHANCEMENTS, the_host_resumes_l1_in_place_of_l2),
    PROBE(CONFIG_IA32_ARCH_CAP, the_host_hides_or_shows_an_immunity),
    PROBE(PENDING_EPT_VIOLATION_V2, a_guest_turns_ve_on_pending_pages_off),
    PROBE(FMS_CONFIG, a_migratable_td_sees_an_older_model),
    PROBE(NO_RBP_MOD, the_hosts_rbp_survives_a_td_entry),
    PROBE(L2_TLB_INVD_OPT, entry_to_l2_can_drop_its_translations),
    PROBE(TOPOLOGY_ENUM, a_guest_gets_the_topology_that_the_host_gave),
    PROBE(EVENT_FILTERING, an_event_that_the_host_did_not_list_is_filtered),
    PROBE(ICSSD, an_interrupt_before_any_progress_is_held_back),
    PROBE(FIXED_CTR12_PROF, the_hosts_cycle_counters_stay_enabled_in_a_td),
    PROBE(MAXPA_VIRT, the_host_narrows_physical_addresses),
    PROBE(CPUID2_VIRT, cpuid_2_needs_no_ve),
    PROBE(VE_REDUCTION, a_guest_gets_fewer_ve),
    PROBE(MAXGPA_VIRT, a_guest_learns_the_width_of_its_gpas),
    PROBE(ENHANCED_INTR_STATE, the_host_sees_a_pending_nmi),
    PROBE(VE_INFO_INTR_STATE, ve_information_has_the_sti_shadow),
    {0},
};
