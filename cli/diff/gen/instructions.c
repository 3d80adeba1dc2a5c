/* A guest's instructions, TDCALL aside. */
#include "diff/gen/audit.h"
#include "diff/gen/guest.h"
#include "diff/gen/host.h"

uint32_t any_msr(struct world *w)
{
    static const struct {
        unsigned weight;
        uint32_t first, count;
    } ranges[] = {
        {6, 0x0, 0x200},    {2, 0x30, 0x20},    {2, 0x170, 0x40},   {2, 0x200, 0x200},
        {1, 0x300, 0x100},  {2, 0x480, 0x14},   {2, 0x400, 0x300},  {2, 0x800, 0x50},
        {1, 0x980, 0x10},   {1, 0xc80, 0x130},  {1, 0x1200, 0x500}, {1, 0x0, 0x2100},
        {1, 0xc0000080, 8}, {1, 0xc0000100, 8}, {1, 0x186, 8},      {1, 0x1900, 0x100},
    };

    if (chance(w->dice, 25))
        return any_switched_msr(w->dice);
    if (chance(w->dice, 20))
        return ONE_OF(w->dice, 0x34, 0x3a, 0x8b, 0xce, 0xcf, 0xfe, 0x10a, 0x122, 0x140, 0x179,
                      0x1a0, 0x1a0, 0x1d9, 0x2ff, 0x345, 0x6e0, 0xda0, 0xc0000080, 0x40000000,
                      0xc0002000);

    size_t range = CHOOSE(w->dice, ranges) - ranges;
    return ranges[range].first + below(w->dice, ranges[range].count);
}

/* The upper halves count for nothing, and are at times not zero. */
static uint64_t with_upper_half(struct world *w, uint32_t value)
{
    return value | maybe(w->dice, 10, roll(w->dice) << 32);
}

static void access_msr(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn.op = TDXSIM_OP_RDMSR, .regs.rcx = with_upper_half(w, any_msr(w)));
    struct tdxsim_regs old = {0};

    if (chance(w->dice, 80))
        guest_do(w, vcpu, op, &old);
    if (chance(w->dice, 30))
        return;

    uint64_t value = old.rdx << 32 | (uint32_t)old.rax;
    value =
        ONE_OF(w->dice, value, value ^ any_bit(w->dice, 24), value ^ any_bit(w->dice, 64),
               edgy_value(w->dice), 0x43003c + below(w->dice, 4) * 0x100, roll(w->dice) & 0xdd00);
    op.insn.op = TDXSIM_OP_WRMSR;
    op.regs.rax = with_upper_half(w, value);
    op.regs.rdx = with_upper_half(w, value >> 32);
    if (guest_do(w, vcpu, op, NULL) == TDXSIM_OK) {
        op.insn.op = TDXSIM_OP_RDMSR;
        guest_do(w, vcpu, op, NULL);
    }
}

static void cpuid(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn.op = TDXSIM_OP_CPUID);

    for (uint64_t left = 1 + below(w->dice, 3); left > 0; left--) {
        op.regs.rax = with_upper_half(
            w, ONE_OF(w->dice, below(w->dice, 0x28), below(w->dice, 0x28), below(w->dice, 0x28), 1,
                      7, 0xd, 0xb, 0x1f, 4, 0x80000000 + below(w->dice, 11),
                      ONE_OF(w->dice, 0x40000000, 0x80000008, edgy_value(w->dice))));
        op.regs.rcx = with_upper_half(w, ONE_OF(w->dice, 0, 0, 1, below(w->dice, 5),
                                                below(w->dice, 22), edgy_value(w->dice)));
        op.regs.rbx = op.regs.rdx = maybe(w->dice, 30, UINT64_MAX);
        guest_do(w, vcpu, op, NULL);
    }
}

static void access_memory(struct world *w, struct vcpu *vcpu)
{
    uint64_t gpa = ONE_OF(w->dice, any_gpa(w, 0), any_gpa(w, 0), any_gpa(w, 0), any_gpa(w, 0),
                          GPA_DATA, shared_gpa(w, vcpu->td), any_bit(w->dice, 52));
    uint64_t data = roll(w->dice);

    if (chance(w->dice, 6)) /* As if an event's stack or gate lay there. */
        guest_do(w, vcpu,
                 INSN(.insn = {.op = TDXSIM_OP_READ,
                               .address = gpa,
                               .count = 8,
                               .vectoring = any_event(w),
                               .vectoring_error_code = 2}),
                 NULL);
    else if (chance(w->dice, 10))
        guest_do(w, vcpu, INSN(.insn = {.op = TDXSIM_OP_FETCH, .address = gpa}), NULL);
    else if (chance(w->dice, 50))
        guest_write(w, vcpu, gpa + ONE_OF(w->dice, 0, 8, PAGE - 8), &data, sizeof(data));
    else
        guest_read(w, vcpu, gpa, ONE_OF(w->dice, 16, PAGE));
}

/* Faults at one instruction again and again, as a host that stalls the guest would have it. */
static void stall(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn = {.op = TDXSIM_OP_READ, .count = 8});

    for (uint64_t left = below(w->dice, ONE_OF(w->dice, 12, 12, 48)); left > 0 && enter(w, vcpu);
         left--) {
        if (!op.insn.address || chance(w->dice, 40))
            op.insn.address = 12 * MIB + (16 + below(w->dice, 64)) * PAGE;
        op.lp = vcpu->lp;
        perform(w, &op);
    }
}

static void change_control_register(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn = {.op = TDXSIM_OP_MOV_FROM_CR,
                                 .address = ONE_OF(w->dice, 0, 0, 4, 4, 4, 2, 3, 8)});
    struct tdxsim_regs old;

    guest_do(w, vcpu, op, &old);
    op.insn.op = TDXSIM_OP_MOV_TO_CR;
    op.regs.rax = old.rax ^ any_bit(w->dice, ONE_OF(w->dice, 8, 33, 33, 64));
    op.regs.rax ^= maybe(w->dice, 20, any_bit(w->dice, 32));
    guest_do(w, vcpu, op, NULL);
}

static void set_xcr0(struct world *w, struct vcpu *vcpu)
{
    const uint64_t osxsave = BIT(18);
    struct tdxsim_regs cr4;
    uint64_t value = ONE_OF(w->dice, 1, 3, 7, 0xe7, 0x207, 0x60003, 0x602e7);

    value ^= maybe(w->dice, 40, any_bit(w->dice, ONE_OF(w->dice, 20, 64)));
    if (guest_do(w, vcpu, INSN(.insn = {.op = TDXSIM_OP_MOV_FROM_CR, .address = 4}), &cr4) ==
            TDXSIM_OK &&
        !(cr4.rax & osxsave))
        guest_do(
            w, vcpu,
            INSN(.insn = {.op = TDXSIM_OP_MOV_TO_CR, .address = 4}, .regs.rax = cr4.rax | osxsave),
            NULL);
    guest_do(
        w, vcpu,
        INSN(.insn.op = TDXSIM_OP_XSETBV, .regs = {.rax = with_upper_half(w, value),
                                                   .rdx = value >> 32,
                                                   .rcx = with_upper_half(w, chance(w->dice, 5))}),
        NULL);
    guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_XGETBV), NULL);
}

static void simple_instruction(struct world *w, struct vcpu *vcpu)
{
    static const uint32_t ops[] = {
        TDXSIM_OP_NOP,         TDXSIM_OP_IN,        TDXSIM_OP_OUT,       TDXSIM_OP_HLT,
        TDXSIM_OP_RDTSC,       TDXSIM_OP_STI,       TDXSIM_OP_STI,       TDXSIM_OP_CLI,
        TDXSIM_OP_IRET,        TDXSIM_OP_VMCALL,    TDXSIM_OP_WBINVD,    TDXSIM_OP_INVD,
        TDXSIM_OP_MONITOR,     TDXSIM_OP_MWAIT,     TDXSIM_OP_PAUSE,     TDXSIM_OP_RDPMC,
        TDXSIM_OP_XGETBV,      TDXSIM_OP_SEAMCALL,  TDXSIM_OP_BUS_LOCK,  TDXSIM_OP_MOV_TO_DR,
        TDXSIM_OP_MOV_FROM_DR, TDXSIM_OP_EXCEPTION, TDXSIM_OP_LONG_MODE, TDXSIM_OP_BOUNDARY,
    };
    struct op op = INSN(.insn.op = PICK(w->dice, ops));

    op.regs.rax = edgy_value(w->dice);
    /* Not 1: XGETBV may then call a component in use that is in its initial state. */
    op.regs.rcx = ONE_OF(w->dice, 0, 2, BIT(30));
    op.regs.rdx = 0x3f8;
    if (op.insn.op == TDXSIM_OP_IN || op.insn.op == TDXSIM_OP_OUT)
        op.insn.count = any_bit(w->dice, 3);
    if (op.insn.op == TDXSIM_OP_MOV_TO_DR || op.insn.op == TDXSIM_OP_MOV_FROM_DR)
        op.insn.address = ONE_OF(w->dice, 0, 1, 2, 3, 6, 7);
    if (op.insn.op == TDXSIM_OP_EXCEPTION) {
        op.insn.address = ONE_OF(w->dice, 0, 1, 3, 6, 8, 13, 14, 14, 17, 21);
        op.insn.count = below(w->dice, 32);
    }
    guest_do(w, vcpu, op, NULL);
}

static void in_user_mode(struct world *w, struct vcpu *vcpu)
{
    guest_do(w, vcpu, INSN(.insn = {.op = TDXSIM_OP_SET_CPL, .address = 3}), NULL);
    cpuid(w, vcpu);
    simple_instruction(w, vcpu);
    guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_SET_CPL), NULL);
}

static void change_xmm(struct world *w, struct vcpu *vcpu)
{
    bench_do(w->bench, &(struct op){OP_SET_XMM, .lp = vcpu->lp, .address = below(w->dice, 16),
                                    .value = roll(w->dice)});
}

void guest_instruction(struct world *w, struct vcpu *vcpu)
{
    static const struct {
        unsigned weight;
        void (*run)(struct world *w, struct vcpu *vcpu);
    } actions[] = {
        {20, access_msr}, {12, cpuid},       {20, access_memory},          {1, stall},
        {3, set_xcr0},    {1, in_user_mode}, {6, change_control_register}, {14, simple_instruction},
        {2, change_xmm},  {20, guest_event},
    };

    CHOOSE(w->dice, actions)->run(w, vcpu);
}
