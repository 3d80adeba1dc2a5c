/* What an input can have a guest do. Registers that an instruction has no use for hold secrets. */
#include "abi/cpuid.h"
#include "abi/msrs.h"
#include "cpu/vmx_defs.h"
#include "fuzz/invariants/invariants.h"
#include "fuzz/rig/operands.h"
#include "fuzz/rig/play.h"

#define EXIT_REASONS 80U
#define XMM_COUNT    16U

/* Enters the move's VCPU. False if that fails. */
static bool begin(struct rig *rig, const struct move *move, struct deed *deed)
{
    uint64_t tdvpr = pick_page(&rig->book.tdvprs, field_get(move->place, PLACE_VCPU));

    *deed = (struct deed){.lp = pick_lp(move, rig_home(rig, tdvpr))};
    if (!rig_enter(rig, deed->lp, tdvpr))
        return false;
    load_secrets(rig, deed->lp, &deed->regs);
    pick_conditions(rig, move, deed);
    return true;
}

static void execute(struct rig *rig, struct deed *deed, struct tdxsim_insn insn)
{
    deed->insn = &insn;
    rig_do(rig, deed);
    deed->insn = NULL;
}

/* A guest does not keep secrets in the registers that it shows to its host. */
static void declassify(struct rig *rig, struct deed *deed)
{
    const uint64_t mask = deed->regs.rcx;

    for (unsigned i = 0; i < COUNT_OF(deed->regs.gpr); i++) {
        if (mask & TDXSIM_VMCALL_GPR(i))
            deed->regs.gpr[i] = not_secret(deed->regs.gpr[i]);
    }
    for (unsigned i = 0; i < XMM_COUNT; i++) {
        if (mask & TDXSIM_VMCALL_XMM(i))
            tdxsim_set_xmm(rig->sim, deed->lp, i, (uint64_t[]){i, i});
    }
}

void move_tdcall(struct rig *rig, const struct move *move)
{
    const struct tdxsim_leaf_info *leaf = pick_leaf(TDXSIM_SIDE_GUEST, move);
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;
    pick_operands(rig, leaf, move, &deed.regs);
    if (leaf->number == TDXSIM_TDG_VP_VMCALL)
        declassify(rig, &deed);
    /* A report in shared memory shows the data that the guest chose for it. */
    if (leaf->number == TDXSIM_TDG_MR_REPORT && deed.regs.rcx >= BIT(47))
        rig->book.disclosed = true;
    execute(rig, &deed, TDXSIM_INSN(.op = TDXSIM_OP_TDCALL));
}

void move_cpuid(struct rig *rig, const struct move *move)
{
    const struct abi_cpuid_rule *rule = &abi_cpuid_rules[move->leaf % ABI_CPUID_ROWS];
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;
    deed.regs.rax = rule->leaf + pick_number(rig, move, move->pick[0]);
    deed.regs.rcx = (rule->subleaf == ABI_CPUID_NO_SUBLEAF ? 0 : rule->subleaf) + move->pick[1];
    execute(rig, &deed, TDXSIM_INSN(.op = TDXSIM_OP_CPUID));
}

void move_msr(struct rig *rig, const struct move *move)
{
    const struct abi_msr_rule *rule = &abi_msr_rules[move->leaf % ABI_MSR_RULES];
    bool write = move->pick[MOVE_PICKS - 1] % 2;
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;

    /* The MSR after a rule's last often has no rule. */
    uint64_t value = rig_expose(rig, pick_number(rig, move, move->pick[1]));
    deed.regs.rcx = rule->first + move->pick[0] % (rule->last - rule->first + 2);
    deed.regs.rax = (uint32_t)value;
    deed.regs.rdx = value >> 32;
    execute(rig, &deed, TDXSIM_INSN(.op = write ? TDXSIM_OP_WRMSR : TDXSIM_OP_RDMSR));
}

void move_access(struct rig *rig, const struct move *move)
{
    static uint64_t words[RIG_LPS]; /* A held instruction outlives this call. */
    static const enum tdxsim_op ops[] = {TDXSIM_OP_WRITE, TDXSIM_OP_WRITE, TDXSIM_OP_READ,
                                         TDXSIM_OP_FETCH};
    /* The access may be part of delivering an interrupt, an NMI, a page fault or INT3. */
    static const uint32_t events[] = {0x80000030, 0x80000202, 0x80000b0e, 0x80000603};
    uint64_t gpa = pick_gpa(rig, move->pick[0]) + move->pick[1] % 32 * sizeof(*words);
    uint32_t vectoring = 0;
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;
    if (move->flip_operand)
        gpa ^= BIT(move->flip_bit % 52);

    if (move->pick[3] >= 0xc0) {
        vectoring = events[move->pick[3] % COUNT_OF(events)];
        rig->book.forged = true;
    }

    /* A guest may keep tables of its own in shared memory, but never secrets. */
    uint64_t *word = &words[deed.lp];
    *word = rig_expose(rig, pick_number(rig, move, move->pick[2]));
    if (move->pick[2] == 0 && gpa < BIT(47) && gpa % sizeof(*word) == 0)
        *word = guest_secret(rig, deed.lp);
    execute(rig, &deed,
            TDXSIM_INSN(.op = ops[move->leaf % COUNT_OF(ops)], .address = gpa,
                        .count = sizeof(*word), .into = word, .from = word,
                        .vectoring = vectoring));
}

/* Changes one bit of a control register, since few values that are drawn at random are legal. */
static void write_cr(struct rig *rig, const struct move *move, struct deed *deed)
{
    static const uint32_t fields[] = {VMCS_GUEST_CR0, VMCS_GUEST_CR4, VMCS_GUEST_CR3};
    static const unsigned numbers[] = {0, 4, 3, 8};
    unsigned which = move->pick[0] % COUNT_OF(numbers);

    deed->regs.rax = 0;
    if (which < COUNT_OF(fields))
        tdxsim_get_guest_field(rig->sim, deed->lp, fields[which], &deed->regs.rax);
    deed->regs.rax ^= BIT(move->flip_bit % 40);
    execute(rig, deed, TDXSIM_INSN(.op = TDXSIM_OP_MOV_TO_CR, .address = numbers[which]));
}

/* What code that is not stepped could do: jump, set the trap flag, or block events. */
static void change_state(struct rig *rig, const struct move *move, unsigned lp)
{
    static const uint32_t fields[] = {VMCS_GUEST_RIP, VMCS_GUEST_RFLAGS,
                                      VMCS_GUEST_INTERRUPTIBILITY, VMCS_GUEST_DEBUGCTL,
                                      VMCS_GUEST_CS_AR};
    uint32_t field = fields[move->pick[0] % COUNT_OF(fields)];
    uint64_t value = 0;

    tdxsim_get_guest_field(rig->sim, lp, field, &value);
    tdxsim_set_guest_field(rig->sim, lp, field, value ^ BIT(move->flip_bit % 16));
}

void move_instruction(struct rig *rig, const struct move *move)
{
    const unsigned op = move->leaf % (TDXSIM_OP_BOUNDARY + 8);
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;
    if (op == TDXSIM_OP_MOV_TO_CR || op > TDXSIM_OP_BOUNDARY) {
        write_cr(rig, move, &deed);
    } else if (op == TDXSIM_OP_VMEXIT || (op >= TDXSIM_OP_TDCALL && op <= TDXSIM_OP_FETCH)) {
        change_state(rig, move, deed.lp);
    } else {
        deed.regs.rax = pick_number(rig, move, move->pick[0]);
        deed.regs.rcx = pick_number(rig, move, move->pick[1]);
        deed.regs.rdx = pick_number(rig, move, move->pick[2]);
        execute(
            rig, &deed,
            TDXSIM_INSN(.op = op, .address = move->pick[3] % 32, .count = 1U << move->pick[4] % 3));
    }
}

void move_vm_exit(struct rig *rig, const struct move *move)
{
    struct tdxsim_insn insn = TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT);
    struct deed deed;

    if (!begin(rig, move, &deed))
        return;
    insn.exit.reason = move->leaf % EXIT_REASONS;
    if (move->flip_operand)
        insn.exit.reason |= BIT(16 + move->flip_bit % 16);
    insn.exit.qualification = pick_number(rig, move, move->pick[0]);
    insn.exit.intr_info = INTR_VALID | move->pick[1] % 8 << 8 | move->pick[2];
    insn.exit.retired = move->pick[3];

    /* The module takes these for the operands of an instruction that it then carries out. */
    deed.regs = (struct tdxsim_regs){.rax = move->pick[4], .rcx = move->pick[5]};
    if (insn.exit.reason % BIT(16) != EXIT_TDCALL)
        execute(rig, &deed, insn);
}
