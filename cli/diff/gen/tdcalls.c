/* A guest's TDCALLs, but for those of partitioning and of service TDs. */
#include "diff/gen/fields.h"
#include "diff/gen/guest.h"
#include "diff/gen/host.h"
#include "diff/gen/operands.h"
#include "diff/gen/servtd.h"

void guest_vmcall(struct world *w, struct vcpu *vcpu)
{
    struct tdxsim_regs in = {0};

    for (unsigned i = 2; i < COUNT_OF(in.gpr); i++)
        in.gpr[i] = i == REGISTER_RSP ? 0 : roll(w->dice);
    in.rcx = ONE_OF(w->dice, 0xfc00, 0xffcc, roll(w->dice) & 0xffffffcc, roll(w->dice) & 0xffec,
                    0xfc00 ^ any_bit(w->dice, 64));
    guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_TDCALL, .regs = in), NULL);
}

static void accept_page(struct world *w, struct vcpu *vcpu)
{
    /* Zeroing 2 MiB is slow work for an interpreter. */
    unsigned level = chance(w->dice, 10);

    tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = any_gpa(w, level) | level));
}

static void read_attributes(struct world *w, struct vcpu *vcpu)
{
    tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_RD, .rcx = any_gpa(w, 0)));
}

static uint64_t some_buffer(struct world *w, const struct vcpu *vcpu, uint64_t usual)
{
    return ONE_OF(w->dice, usual, usual, usual, usual, any_gpa(w, 0), shared_gpa(w, vcpu->td));
}

static void extend_rtmr(struct world *w, struct vcpu *vcpu)
{
    tdcall(w, vcpu,
           REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = some_buffer(w, vcpu, GPA_DATA),
                .rdx = below(w->dice, 4)));
}

/*
 * A report measures the module, so each core's differs in TEE_TCB_INFO, in its hash and in the MAC.
 * The rest is compared, and the detour takes the report out of memory again.
 */
static void make_report(struct world *w, struct vcpu *vcpu)
{
    uint64_t report = some_buffer(w, vcpu, GPA_OUTPUT);
    uint8_t byte = 0x5a;
    struct detour detour;

    detour_begin(w, &detour);
    tdcall(w, vcpu,
           REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = report,
                .rdx = some_buffer(w, vcpu, GPA_DATA) + 2048));
    guest_read(w, vcpu, report, 32);
    guest_read(w, vcpu, report + 80, 144);
    guest_read(w, vcpu, report + 512, 512);
    if (chance(w->dice, 50))
        guest_write(w, vcpu, report + ONE_OF(w->dice, 0, 1, 2, 3, 8, 16, 31, 100, 150, 200), &byte,
                    1);
    tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_MR_VERIFYREPORT, .rcx = report));
    detour_end(w, &detour);
}

static void access_field(struct world *w, struct vcpu *vcpu)
{
    bool of_td = chance(w->dice, 35);
    bool write = chance(w->dice, 50);
    uint64_t id =
        field_for(w, of_td ? TDXSIM_SCOPE_TD : TDXSIM_SCOPE_VCPU, TDXSIM_ACTOR_GUEST, write);
    struct tdxsim_regs read = REGS(.rax = of_td ? TDXSIM_TDG_VM_RD : TDXSIM_TDG_VP_RD, .rdx = id);
    struct tdxsim_regs change = REGS(.rax = of_td ? TDXSIM_TDG_VM_WR : TDXSIM_TDG_VP_WR, .rdx = id);

    read.rax |= VERSION(of_td && chance(w->dice, 50));

    struct tdxsim_regs out = tdcall(w, vcpu, read);
    if (write) {
        choose_write(w, out.r8, &change);
        tdcall(w, vcpu, change);
    } else {
        read.rdx = out.rdx;
    }
    tdcall(w, vcpu, read);
}

/* The fields that change how CPUID and MSRs behave. */
static void set_controls(struct world *w, struct vcpu *vcpu)
{
    uint64_t bits = roll(w->dice);

    if (chance(w->dice, 15))
        tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_VP_CPUIDVE_SET, .rcx = bits & bits >> 2 & 3));
    else if (chance(w->dice, 15))
        tdcall(w, vcpu,
               REGS(.rax = TDXSIM_TDG_VP_WR, .r8 = bits & 3, .r9 = 3,
                    .rdx = TDXSIM_MD_VP_CPUID_CONTROL + below(w->dice, 80)));
    else if (chance(w->dice, 15))
        tdcall(w, vcpu,
               REGS(.rax = TDXSIM_TDG_VM_WR, .rdx = TDXSIM_MD_TD_NOTIFY_ENABLES, .r8 = 1, .r9 = 1));
    else if (chance(w->dice, 35))
        tdcall(w, vcpu,
               REGS(.rax = TDXSIM_TDG_VM_WR, .rdx = TDXSIM_MD_TD_FEATURE_PARAVIRT_CTLS,
                    .r8 = bits & 0xfff, .r9 = 0xfff));
    else
        tdcall(w, vcpu,
               REGS(.rax = TDXSIM_TDG_VM_WR, .rdx = TDXSIM_MD_TD_TD_CTLS,
                    .r8 = ONE_OF(w->dice, UINT64_MAX, UINT64_MAX, bits),
                    .r9 = ONE_OF(w->dice, 1, 2, 4, 8, 8, 8, 0xf, BIT(63))));
}

static void read_globals(struct world *w, struct vcpu *vcpu)
{
    uint64_t id = field_for(w, TDXSIM_SCOPE_GLOBAL, TDXSIM_ACTOR_GUEST, false);
    uint64_t list = some_buffer(w, vcpu, GPA_OUTPUT);

    if (chance(w->dice, 70)) {
        tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_SYS_RD, .rdx = id));
        return;
    }
    tdcall(w, vcpu,
           REGS(.rax = TDXSIM_TDG_SYS_RDALL, .rdx = list,
                .r8 = chance(w->dice, 50) ? FIRST_FIELD : id));
    guest_read(w, vcpu, list, PAGE);
}

static void wild_tdcall(struct world *w, struct vcpu *vcpu)
{
    const struct tdxsim_leaf_info *leaf = any_leaf(w, TDXSIM_SIDE_GUEST);

    if (chance(w->dice, 5))
        tdcall(w, vcpu, REGS(.rax = unknown_leaf(w, TDXSIM_SIDE_GUEST)));
    else if (leaf->number != TDXSIM_TDG_MR_REPORT)
        tdcall(w, vcpu, plausible_operands(w, vcpu->td, leaf));
}

void guest_call(struct world *w, struct vcpu *vcpu)
{
    static const struct {
        unsigned weight;
        void (*run)(struct world *w, struct vcpu *vcpu);
    } actions[] = {
        {8, guest_vmcall}, {16, accept_page},  {4, read_attributes}, {3, extend_rtmr},
        {2, make_report},  {14, access_field}, {10, set_controls},   {4, read_globals},
        {10, wild_tdcall}, {3, serve_some_td},
    };

    CHOOSE(w->dice, actions)->run(w, vcpu);
}
