/* What happens to a guest: interrupts, VM exits of every reason, and changes of its VMCS. */
#include <tdxsim/abi/vcpu.h>
#include <tdxsim/host.h>

#include "diff/gen/guest.h"
#include "diff/gen/host.h"

#define EVENT_VALID 0x80000000U

static void step_nop(struct world *w, struct vcpu *vcpu)
{
    guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_NOP), NULL);
}

static void send_interrupt(struct world *w, struct vcpu *vcpu)
{
    uint64_t kind = ONE_OF(w->dice, TDXSIM_IPI_FIXED, TDXSIM_IPI_FIXED, TDXSIM_IPI_FIXED,
                           TDXSIM_IPI_NMI, TDXSIM_IPI_NMI, TDXSIM_IPI_SMI, TDXSIM_IPI_INIT);

    bench_do(w->bench, &(struct op){OP_SEND_IPI, .lp = vcpu->lp, .address = kind,
                                    .value = ONE_OF(w->dice, 0x30, 0xec, POSTED_VECTOR)});
    step_nop(w, vcpu);
}

static void post_interrupt(struct world *w, struct vcpu *vcpu)
{
    uint64_t descriptor[5] = {[4] = chance(w->dice, 90)}; /* The requests, and "outstanding". */
    uint8_t vector = ONE_OF(w->dice, 0x1e, 0x1f, 0x20, 0x41, 0x80, 0xff);

    descriptor[vector / 64] = maybe(w->dice, 90, BIT(vector % 64));
    host_write(w, AT_POSTED, descriptor, sizeof(descriptor));
    if (chance(w->dice, 80))
        bench_do(w->bench, &(struct op){OP_SEND_IPI, .lp = vcpu->lp, .address = TDXSIM_IPI_FIXED,
                                        .value = POSTED_VECTOR});
    step_nop(w, vcpu);
    host_read(w, AT_POSTED, NULL, sizeof(descriptor));
    if (chance(w->dice, 50))
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_WRMSR, .regs.rcx = MSR_EOI), NULL);
}

uint32_t any_event(struct world *w)
{
    return EVENT_VALID | maybe(w->dice, 15, BIT(12)) |
           ONE_OF(w->dice, 0x202, 0x202, 0x312, 0x301, 0x603, 0x306, 0xb0e, 0xb0d, 0xb08, 0x314,
                  0x0ec, POSTED_VECTOR, 0x480);
}

static struct op any_exit(struct world *w)
{
    struct op op = INSN(.insn = {.op = TDXSIM_OP_VMEXIT, .length = below(w->dice, 5)});
    uint32_t reason =
        chance(w->dice, 55)
            ? below(w->dice, EXIT_REASONS)
            : ONE_OF(w->dice, EXIT_EXCEPTION, EXIT_EXCEPTION, EXIT_INTERRUPT, EXIT_OTHER_SMI,
                     EXIT_CR_ACCESS, EXIT_CR_ACCESS, EXIT_EPT_VIOLATION, EXIT_NOTIFY, 3, 8);

    op.insn.exit.reason = reason | maybe(w->dice, 6, TDXSIM_EXIT_BUS_LOCK_PREEMPTED);
    if (chance(w->dice, 3))
        op.insn.exit.reason =
            TDXSIM_EXIT_ENTRY_FAILED | ONE_OF(w->dice, EXIT_ENTRY_FAILED, 34, 41, 1);
    op.insn.exit.reason |= maybe(w->dice, 2, BIT(16 + below(w->dice, 15)));
    op.insn.exit.qualification =
        ONE_OF(w->dice, 0, 1, BIT(12), any_bit(w->dice, 17), below(w->dice, 0x2000));
    if (reason == EXIT_CR_ACCESS)
        op.insn.exit.qualification = ONE_OF(w->dice, 0, 0, 4, 4, 3, 8) | (roll(w->dice) & 0xf0f00) |
                                     ONE_OF(w->dice, 0, 0, 0x10, 0x20, 0x30);
    if (reason == EXIT_EXCEPTION || reason == EXIT_INTERRUPT || chance(w->dice, 5))
        op.insn.exit.intr_info = any_event(w);
    op.insn.exit.retired = ONE_OF(w->dice, 0, 0, 1, 2, 100);
    if (chance(w->dice, reason == EXIT_EPT_VIOLATION ? 40 : 8)) {
        op.insn.vectoring = any_event(w);
        op.insn.vectoring_error_code = below(w->dice, 32);
    }

    /* RAX stays out of the leaves' range, for an exit that claims to be a TDCALL. */
    for (unsigned i = 1; i < COUNT_OF(op.regs.gpr); i++)
        op.regs.gpr[i] = i == REGISTER_RSP
                             ? 0
                             : ONE_OF(w->dice, 0, 0x80000031, 0x2060, 0x2060 ^ any_bit(w->dice, 33),
                                      0x80000031 ^ any_bit(w->dice, 32), i);
    op.regs.rax = ONE_OF(w->dice, 0x80000031, 0x42060);
    return op;
}

/* Most end the VCPU, the TD or SEAM, so what follows is looked at on a detour. */
static void force_exit(struct world *w, struct vcpu *vcpu)
{
    struct detour detour;

    detour_begin(w, &detour);
    if (chance(w->dice, 30))
        bench_do(w->bench, &(struct op){OP_ADVANCE_TSC, .value = 100000});
    guest_do(w, vcpu, any_exit(w), NULL);
    if (chance(w->dice, 15))
        any_wild_seamcall(w, vcpu->td);
    run_guest(w, vcpu, 1 + below(w->dice, 2));
    detour_end(w, &detour);
}

/* Interrupts in quick succession, which the module takes for single-stepping. */
static void single_step(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn = {.op = TDXSIM_OP_VMEXIT});

    for (uint64_t left = 1 + below(w->dice, 6); left > 0; left--) {
        op.insn.exit.reason = ONE_OF(w->dice, EXIT_INTERRUPT, EXIT_INTERRUPT, EXIT_EXCEPTION, 3, 6);
        op.insn.exit.intr_info = op.insn.exit.reason == EXIT_EXCEPTION   ? EVENT_VALID | 0x202
                                 : op.insn.exit.reason == EXIT_INTERRUPT ? EVENT_VALID | 0xec
                                                                         : 0;
        op.insn.exit.retired = below(w->dice, 3);
        guest_do(w, vcpu, op, NULL);
        while (chance(w->dice, 70))
            step_nop(w, vcpu);
    }
}

static void change_state(struct world *w, struct vcpu *vcpu)
{
    static const struct {
        uint32_t field;
        uint64_t values[4];
    } changes[] = {
        {0x4824, {1, 2, 8, 0}},                                   /* Interruptibility */
        {0x6820, {0x202, 0x102, 0x10002, 0x2}},                   /* RFLAGS */
        {0x681e, {0xfffffffe, 0x7ffffffffffe, 0xfffe, 0x100000}}, /* RIP */
        {0x4816, {0xc09b, 0x009b, 0xa09b, 0xa09b}},               /* CS rights */
        {0x2802, {2, 1, 0, 0x2000}},                              /* IA32_DEBUGCTL */
        {0x6822, {0x4000, 0x1001, 0, 0}},                         /* Pending debug exceptions */
        {0x0810, {0x30, 0x3000, 0x4130, 0}},                      /* RVI and SVI */
        {0x6802, {GPA_DATA, GPA_OUTPUT, 12 * MIB, 0}},            /* CR3 */
    };
    size_t change = below(w->dice, COUNT_OF(changes));
    struct detour detour;

    detour_begin(w, &detour);
    bench_do(w->bench, &(struct op){OP_SET_FIELD, .lp = vcpu->lp, .address = changes[change].field,
                                    .value = PICK(w->dice, changes[change].values)});
    run_guest(w, vcpu, 1 + below(w->dice, 3));
    detour_end(w, &detour);
}

/* The defence against single-stepping needs an x2APIC. */
static void single_step_without_x2apic(struct world *w, struct vcpu *vcpu)
{
    struct detour detour;

    detour_begin(w, &detour);
    leave_guest(w, vcpu->lp);
    bench_do(w->bench,
             &(struct op){OP_WRMSR, .lp = vcpu->lp, .address = 0x1b, .value = 0xfee00000});
    single_step(w, vcpu);
    detour_end(w, &detour);
}

/* A fault that the module raises while another event is on its way may become a double fault. */
static void fault_during_delivery(struct world *w, struct vcpu *vcpu)
{
    struct op op = INSN(.insn = {.op = TDXSIM_OP_READ, .count = 8}, .regs.rcx = any_msr(w));
    struct detour detour;

    op.insn.address = BIT(45 + below(w->dice, 7));
    op.insn.vectoring = EVENT_VALID | ONE_OF(w->dice, 0xb08, 0xb0e, 0xb0d, 0x314, 0x300, 0x202);
    if (w->now.lps[vcpu->lp].vm && chance(w->dice, 50))
        op.insn.op = TDXSIM_OP_WRMSR;
    detour_begin(w, &detour);
    guest_do(w, vcpu, op, NULL);
    run_guest(w, vcpu, 1);
    detour_end(w, &detour);
}

static void pass_time(struct world *w, struct vcpu *vcpu)
{
    bench_do(w->bench, &(struct op){OP_ADVANCE_TSC, .value = any_bit(w->dice, 36)});
    if (chance(w->dice, 50))
        bench_do(w->bench, &(struct op){OP_DROP_TLB, .lp = vcpu->lp});
    guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_RDTSC), NULL);
}

void guest_event(struct world *w, struct vcpu *vcpu)
{
    static const struct {
        unsigned weight;
        void (*run)(struct world *w, struct vcpu *vcpu);
    } actions[] = {
        {12, send_interrupt},
        {10, post_interrupt},
        {30, force_exit},
        {3, single_step},
        {9, change_state},
        {3, pass_time},
        {1, single_step_without_x2apic},
        {3, fault_during_delivery},
    };

    CHOOSE(w->dice, actions)->run(w, vcpu);
}
