/* Building a TD, and the first steps of its guest. */
#include "fuzz/rig/build.h"

#include <tdxsim/abi/sealing.h>
#include <tdxsim/abi/sys.h>

#include "abi/cpuid.h"
#include "cpu/vmx_defs.h"
#include "fuzz/invariants/invariants.h"

#define TDCS_PAGES         6U
#define TDVPS_PAGES        6U
#define TDVPS_PAGES_PER_L2 3U
#define TSC_FREQUENCY      80U
#define EVENT_FILTERS      3U
#define RFLAGS_FIXED       2U
#define ALL_RIGHTS         UINT64_C(0x000f)
#define ALIAS_VALID        UINT64_C(0x8000)

uint64_t vmcs_field(unsigned vm, uint32_t encoding)
{
    return (uint64_t)(vm ? 28 + 8 * vm : 0) << 56 | encoding;
}

static void allow_every_feature(struct tdxsim_td_params *params)
{
    for (unsigned slot = 0; slot < ABI_CPUID_CONFIGS; slot++) {
        const struct abi_cpuid_rule *rule = &abi_cpuid_rules[abi_cpuid_config_rows[slot]];

        if (rule->leaf == 1 || rule->leaf == 7)
            params->cpuid_config[slot] = (struct tdxsim_cpuid){rule->allow[0], rule->allow[1],
                                                               rule->allow[2], rule->allow[3]};
    }
}

void prepare_td_params(struct rig *rig, const struct td_plan *plan)
{
    bool wide = plan->config_flags & TDXSIM_CONFIG_GPAW;
    struct tdxsim_td_params params = {
        .attributes = plan->attributes,
        .xfam = plan->xfam | TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE,
        .max_vcpus = plan->vcpus + 1,
        .num_l2_vms = plan->l2_vms,
        .eptp_controls = TDXSIM_EPTP_WB | (wide ? TDXSIM_EPTP_5_LEVEL : TDXSIM_EPTP_4_LEVEL),
        .config_flags = plan->config_flags,
        .tsc_frequency = TSC_FREQUENCY,
    };

    if (plan->every_feature)
        allow_every_feature(&params);
    rig_write(rig, buffer_hpa(BUFFER_TD_PARAMS), &params, sizeof(params));
    rig->book.shared_bit = BIT(wide ? 51 : 47);
    rig->book.l2_vms = plan->l2_vms;
}

uint64_t create_td(struct rig *rig, const struct td_plan *plan)
{
    uint64_t tdr = rig_new_page(rig);

    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_CREATE, .rcx = tdr,
              .rdx = RIG_MODULE_KEYID + 1 + rig->book.tdrs.count);
    for (unsigned lp = 1; lp < RIG_LPS; lp += RIG_LPS_PER_PACKAGE)
        MUST_CALL(rig, lp, .rax = TDXSIM_TDH_MNG_KEY_CONFIG, .rcx = tdr);
    for (unsigned i = 0; i < TDCS_PAGES + plan->l2_vms; i++)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_ADDCX, .rcx = rig_new_page(rig), .rdx = tdr);
    prepare_td_params(rig, plan);
    return tdr;
}

uint64_t create_vcpu(struct rig *rig, uint64_t tdr, const struct td_plan *plan)
{
    uint64_t tdvpr = rig_new_page(rig);

    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_VP_CREATE, .rcx = tdvpr, .rdx = tdr);
    for (unsigned i = 1; i < TDVPS_PAGES + plan->l2_vms * TDVPS_PAGES_PER_L2; i++)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_VP_ADDCX, .rcx = rig_new_page(rig), .rdx = tdvpr);
    return tdvpr;
}

void add_table(struct rig *rig, uint64_t tdr, uint64_t mapping, unsigned l2_vms)
{
    struct tdxsim_regs regs = {
        .rax = WITH_VERSION(TDXSIM_TDH_MEM_SEPT_ADD, 1), .rcx = mapping, .rdx = tdr};

    for (unsigned vm = 0; vm <= 3; vm++)
        regs.gpr[TDXSIM_OPERAND_R8 + vm] = vm <= l2_vms ? rig_new_page(rig) : UINT64_MAX;
    rig_must(rig, HOST_LP, regs);
}

void add_tables(struct rig *rig, uint64_t tdr, const struct td_plan *plan)
{
    for (unsigned level = plan->config_flags & TDXSIM_CONFIG_GPAW ? 4 : 3; level > 0; level--)
        add_table(rig, tdr, level, plan->l2_vms);
}

static void write_vmcs(struct rig *rig, uint64_t tdvpr, uint64_t field, uint64_t value,
                       uint64_t mask)
{
    MUST_CALL(rig, rig_home(rig, tdvpr), .rax = TDXSIM_TDH_VP_WR, .rcx = tdvpr, .rdx = field,
              .r8 = value, .r9 = mask);
}

static void init_vcpu(struct rig *rig, uint64_t tdvpr, unsigned index, const struct td_plan *plan)
{
    uint64_t shared_ept = BUFFER_SHARED_EPT + !(plan->config_flags & TDXSIM_CONFIG_GPAW);

    MUST_CALL(rig, rig_home(rig, tdvpr), .rax = WITH_VERSION(TDXSIM_TDH_VP_INIT, 1), .rcx = tdvpr,
              .r8 = index);
    for (unsigned vm = 0; vm <= plan->l2_vms; vm++)
        write_vmcs(rig, tdvpr, vmcs_field(vm, VMCS_SHARED_EPTP), buffer_hpa(shared_ept),
                   UINT64_MAX);
    write_vmcs(rig, tdvpr, VMCS_POSTED_INTR_VECTOR, POSTED_VECTOR, UINT16_MAX);
    write_vmcs(rig, tdvpr, VMCS_POSTED_INTR_DESC_ADDR, buffer_hpa(BUFFER_DESCRIPTOR), UINT64_MAX);
    write_vmcs(rig, tdvpr, VMCS_PIN_CONTROLS, PIN_POSTED_INTERRUPTS, PIN_POSTED_INTERRUPTS);
}

uint64_t build_td(struct rig *rig, const struct td_plan *plan)
{
    uint64_t tdr = create_td(rig, plan);

    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_INIT,
              .rcx = tdr |
                     (plan->attributes & TDXSIM_ATTR_PERFMON ? TDXSIM_MNG_INIT_EVENT_FILTERS : 0),
              .rdx = buffer_hpa(BUFFER_TD_PARAMS),
              .r8 = buffer_hpa(BUFFER_EVENT_FILTERS) | EVENT_FILTERS);
    for (unsigned i = 0; i < plan->vcpus; i++)
        init_vcpu(rig, create_vcpu(rig, tdr, plan), i, plan);
    add_tables(rig, tdr, plan);
    for (uint64_t gpa = 0; gpa < GPA_ADDED_END; gpa += PAGE_BYTES)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_PAGE_ADD, .rcx = gpa, .rdx = tdr,
                  .r8 = rig_new_page(rig), .r9 = buffer_hpa(BUFFER_SCRATCH));
    return tdr;
}

static void execute(struct rig *rig, unsigned lp, struct tdxsim_insn insn, uint64_t rax)
{
    struct deed deed = {.lp = lp, .insn = &insn, .regs.rax = rax};

    REQUIRE(rig_do(rig, &deed) == TDXSIM_OK, "a scene's guest did not get past instruction %u: %s",
            insn.op, tdxsim_why(rig->sim));
}

static void guest_write(struct rig *rig, unsigned lp, uint64_t gpa, const void *data, size_t size)
{
    execute(rig, lp,
            TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = gpa, .from = data, .count = size), 0);
}

static void give_aliases(struct rig *rig, unsigned lp, uint64_t mapping, unsigned l2_vms)
{
    for (unsigned vm = 1; vm <= l2_vms; vm++)
        GUEST_CALL(rig, lp, .rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR, .rcx = mapping,
                   .rdx = (ALIAS_VALID | ALL_RIGHTS) << 16 * vm, .r8 = ALL_RIGHTS << 16 * vm);
}

static void set_up_memory(struct rig *rig, unsigned lp, const struct td_plan *plan)
{
    const struct tdxsim_tdkeyrequest request = {.keysize_bitmap = TDXSIM_KEYSIZE_128};
    const struct tdxsim_l2_state state = {.rflags = RFLAGS_FIXED};
    uint64_t secrets[PAGE_BYTES / sizeof(uint64_t)];

    for (unsigned i = 0; i < COUNT_OF(secrets); i++)
        secrets[i] = guest_secret(rig, lp);
    guest_write(rig, lp, GPA_SCRATCH, &request, sizeof(request));
    guest_write(rig, lp, GPA_SECRET, secrets, sizeof(secrets));
    guest_write(rig, lp, GPA_L2_STATE, &state, sizeof(state));
    give_aliases(rig, lp, GPA_SECRET, plan->l2_vms);
    give_aliases(rig, lp, GPA_PENDING, plan->l2_vms);
    if (!plan->large_pages)
        return;
    GUEST_CALL(rig, lp, .rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = GPA_LARGE | 1);
    guest_write(rig, lp, GPA_LARGE, secrets, sizeof(secrets));
    give_aliases(rig, lp, GPA_LARGE | 1, plan->l2_vms);
}

static void set_up_registers(struct rig *rig, unsigned lp, const struct td_plan *plan)
{
    const uint64_t secret = guest_secret(rig, lp);

    execute(rig, lp, TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), 0);
    execute(rig, lp, TDXSIM_INSN(.op = TDXSIM_OP_MOV_TO_DR), secret);
    for (unsigned xmm = 0; xmm < 16; xmm++)
        tdxsim_set_xmm(rig->sim, lp, xmm, (uint64_t[]){secret, secret});
    for (unsigned vm = 1; vm <= plan->l2_vms; vm++)
        GUEST_CALL(rig, lp, .rax = TDXSIM_TDG_VP_WR, .rdx = vmcs_field(vm, VMCS_VIRTUAL_APIC_ADDR),
                   .r8 = GPA_L2_APIC, .r9 = UINT64_MAX);
}

void start_td(struct rig *rig, uint64_t tdr, const struct td_plan *plan)
{
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MR_FINALIZE, .rcx = tdr);
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = GPA_PENDING, .rdx = tdr,
              .r8 = rig_new_page(rig));
    if (plan->large_pages) {
        for (uint64_t gpa = GPA_LARGE; gpa <= GPA_LARGE_PENDING; gpa += level_bytes(1))
            MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = gpa | 1, .rdx = tdr,
                      .r8 = rig_new_block(rig));
        add_table(rig, tdr, GPA_EMPTY_TABLE | 1, 0);
    }

    for (unsigned i = 0; i < plan->vcpus; i++) {
        uint64_t tdvpr = rig->book.tdvprs.items[rig->book.tdvprs.count - plan->vcpus + i];
        unsigned lp = rig_home(rig, tdvpr);

        REQUIRE(rig_enter(rig, lp, tdvpr), "a scene's VCPU did not start: %s",
                tdxsim_why(rig->sim));
        set_up_registers(rig, lp, plan);
        if (i == 0)
            set_up_memory(rig, lp, plan);
        rig_kick(rig, lp);
    }
}

void block_and_track(struct rig *rig, uint64_t tdr, uint64_t mapping)
{
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = mapping, .rdx = tdr);
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = tdr);
}

void add_giant(struct rig *rig, uint64_t tdr, const struct td_plan *plan)
{
    const uint64_t tdvpr = rig->book.tdvprs.items[rig->book.tdvprs.count - plan->vcpus];
    const unsigned lp = rig_home(rig, tdvpr);

    add_table(rig, tdr, GPA_GIANT | 2, plan->l2_vms);
    rig_enter(rig, lp, tdvpr);
    for (uint64_t offset = 0; offset < GIB; offset += level_bytes(1)) {
        const uint64_t mapping = (GPA_GIANT + offset) | 1;

        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = mapping, .rdx = tdr,
                  .r8 = GIANT + offset);
        GUEST_CALL(rig, lp, .rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = mapping);
        give_aliases(rig, lp, mapping, plan->l2_vms);
    }
    rig_kick(rig, lp);
    block_and_track(rig, tdr, GPA_GIANT | 2);
    MUST_CALL(rig, HOST_LP, .rax = WITH_VERSION(TDXSIM_TDH_MEM_PAGE_PROMOTE, 1),
              .rcx = GPA_GIANT | 2, .rdx = tdr);
}

void enter_l2(struct rig *rig, unsigned lp, unsigned vm)
{
    struct deed deed = {
        .lp = lp,
        .insn = &TDXSIM_INSN(.op = TDXSIM_OP_TDCALL),
        .regs = {.rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(vm), .rdx = GPA_L2_STATE},
    };

    REQUIRE(rig_do(rig, &deed) == TDXSIM_ENTERED, "a scene's L2 VM did not start: %s",
            tdxsim_why(rig->sim));
    execute(rig, lp, TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), 0);
}
