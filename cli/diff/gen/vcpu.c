#include "diff/gen/vcpu.h"

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/fault.h>
#include <tdxsim/host.h>

#include "diff/gen/guest.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"
#include "diff/gen/operands.h"

#define EPT_RWX         UINT64_C(0x07)
#define EPT_WRITE_BACK  UINT64_C(0x30)
#define EPT_SUPPRESS_VE BIT(63)
#define PIN_POSTED      BIT(7)
#define EVENT_VALID     0x80000000U
#define VECTOR_NMI      2
#define VECTOR_VE       20
#define HOST_VECTOR     0xec

#define MSR_MISC_ENABLE   0x1a0
#define USUAL_MISC_ENABLE 0x850089

void write_shared_ept(struct world *w)
{
    const uint64_t page = AT_SHARED_DATA | EPT_WRITE_BACK;
    const uint64_t leaves[] = {
        page | EPT_RWX,
        page | EPT_RWX | EPT_SUPPRESS_VE,
        page | 1,
        page | 1 | EPT_SUPPRESS_VE,
        0,
        EPT_SUPPRESS_VE,
        page | 2,
        page | EPT_RWX | (uint64_t)FIRST_PRIVATE_KEYID << KEYID_SHIFT,
    };

    for (unsigned level = 0; level < 4; level++) {
        uint64_t table = AT_SHARED_EPT + level * PAGE;
        uint64_t entry = (table + PAGE) | EPT_RWX;

        /* The shared bit selects entry 8 of the fifth level, or entry 256 of the fourth. */
        host_write(w, table, &entry, sizeof(entry));
        if (level < 2)
            host_write(w, table + sizeof(entry) * (level ? 256 : 8), &entry, sizeof(entry));
    }
    host_write(w, AT_SHARED_EPT + 4 * PAGE, leaves, sizeof(leaves));
}

static void write_field(struct world *w, struct vcpu *vcpu, uint64_t id, uint64_t value,
                        uint64_t mask)
{
    vcpu_call(w, vcpu, REGS(.rax = TDXSIM_TDH_VP_WR, .rdx = id, .r8 = value, .r9 = mask));
}

void configure_vcpu(struct world *w, struct vcpu *vcpu)
{
    uint64_t root = AT_SHARED_EPT + (vcpu->td->ept_levels == 5 ? 0 : PAGE);

    for (unsigned vm = 0; vm <= vcpu->td->l2_vms; vm++) {
        if (chance(w->dice, 70))
            write_field(w, vcpu, VMCS_OF(vm, TDXSIM_MD_VP_VMCS_SHARED_EPTP), root, UINT64_MAX);
    }
    if (chance(w->dice, 60)) {
        write_field(w, vcpu, TDXSIM_MD_VP_VMCS_POSTED_INTR_VECTOR, POSTED_VECTOR, UINT16_MAX);
        write_field(w, vcpu, TDXSIM_MD_VP_VMCS_POSTED_INTR_DESC_ADDR, AT_POSTED, UINT64_MAX);
        write_field(w, vcpu, TDXSIM_MD_VP_VMCS_PIN_CONTROLS, PIN_POSTED, PIN_POSTED);
    }
    if (vcpu->td->l2_vms && chance(w->dice, 40))
        seamcall(w, REGS(.rax = TDXSIM_TDH_MNG_WR, .rcx = vcpu->td->tdr,
                         .rdx = TDXSIM_MD_TD_VM_CTLS + 1 + below(w->dice, vcpu->td->l2_vms),
                         .r8 = 1, .r9 = 1));
    if (chance(w->dice, 20))
        write_field(w, vcpu, TDXSIM_MD_VP_VMCS_PROC2_CONTROLS, roll(w->dice), BIT(30) | BIT(31));
}

static void take_interrupts(struct world *w, unsigned lp)
{
    const struct op take = {OP_TAKE_INTERRUPT, .lp = lp};

    /* Taking none changes nothing, so that need not be in the script. */
    for (unsigned left = 4; left > 0 && !w->now.lps[lp].vcpu; left--) {
        size_t count = w->bench->script.count;

        if ((int)bench_do(w->bench, &take)->value < 0) {
            script_remove(&w->bench->script, count, 1);
            return;
        }
    }
}

void leave_guest(struct world *w, unsigned lp)
{
    for (unsigned attempt = 0; attempt < 4 && w->now.lps[lp].vcpu; attempt++) {
        struct op op = INSN(.lp = lp);

        /* An exit that comes too soon looks like single-stepping, and is not passed on. */
        if (attempt > 0)
            bench_do(w->bench, &(struct op){OP_ADVANCE_TSC, .value = 100000});
        op.insn.op = TDXSIM_OP_VMEXIT;
        op.insn.exit.reason = attempt < 3 ? EXIT_INTERRUPT : EXIT_BUS_LOCK;
        op.insn.exit.intr_info = attempt < 3 ? EVENT_VALID | HOST_VECTOR : 0;
        op.insn.exit.retired = attempt ? 100 : ONE_OF(w->dice, 0, 1, 100);
        perform(w, &op);
    }
    w->bench->stuck |= w->now.lps[lp].vcpu != NULL;
    take_interrupts(w, lp);
}

static bool runs(const struct world *w, const struct vcpu *vcpu)
{
    return w->now.lps[vcpu->lp].vcpu == vcpu && is_live(w);
}

static void before_entry(struct world *w, struct vcpu *vcpu)
{
    if (chance(w->dice, 4)) {
        vcpu_call(w, vcpu, REGS(.rax = TDXSIM_TDH_VP_FLUSH));
        vcpu->lp = below(w->dice, LPS);
    }
    if (chance(w->dice, 4))
        write_field(w, vcpu, TDXSIM_MD_VP_PEND_NMI, 1, UINT8_MAX);
    if (chance(w->dice, 10))
        disturb_host_state(w, vcpu->lp);
    if (chance(w->dice, 90))
        take_interrupts(w, vcpu->lp);
}

/* Puts back an MSR for which the module has refused the entry. */
static void restore_host_state(struct world *w, unsigned lp, struct tdxsim_regs out)
{
    struct op op = {OP_WRMSR, .lp = lp, .address = (uint32_t)out.rax};

    if (is_status(out, TDXSIM_TDX_LIMIT_CPUID_MAXVAL_SET))
        op.address = MSR_MISC_ENABLE;
    else if (!is_status(out, TDXSIM_TDX_INCONSISTENT_MSR) &&
             !is_status(out, TDXSIM_TDX_INCORRECT_MSR_VALUE))
        return;
    op.value = op.address == MSR_MISC_ENABLE ? USUAL_MISC_ENABLE : 0;
    bench_do(w->bench, &op);
}

bool enter(struct world *w, struct vcpu *vcpu)
{
    for (unsigned attempt = 0; attempt < 2 && !runs(w, vcpu) && is_live(w); attempt++) {
        uint64_t flags = maybe(w->dice, 2, TDXSIM_ENTER_RECOVERABILITY_HINT);

        flags |= maybe(w->dice, vcpu->td->l2_vms ? 15 : 0, TDXSIM_ENTER_RESUME_L1);
        before_entry(w, vcpu);

        struct tdxsim_regs out = vcpu_call(w, vcpu, REGS(.rax = TDXSIM_TDH_VP_ENTER, .rcx = flags));
        if (!runs(w, vcpu) && TDXSIM_EXIT_REASON(out.rax) == EXIT_EPT_VIOLATION)
            resolve_violation(w, vcpu->td, out.r8 & ADDRESS_BITS);
        else if (out.rax & TDXSIM_STATUS_ERROR)
            restore_host_state(w, vcpu->lp, out);
    }
    if (runs(w, vcpu) && !vcpu->booted && chance(w->dice, 85)) {
        vcpu->booted = true;
        perform(w, &INSN(.lp = vcpu->lp, .insn.op = TDXSIM_OP_LONG_MODE));
    }
    return runs(w, vcpu);
}

bool enter_l1(struct world *w, struct vcpu *vcpu)
{
    for (unsigned attempt = 0; attempt < 3 && enter(w, vcpu); attempt++) {
        if (w->now.lps[vcpu->lp].vm == 0)
            return true;
        perform(w, &INSN(.lp = vcpu->lp, .insn.op = TDXSIM_OP_CPUID));
    }
    return false;
}

static void handle_event(struct world *w, const struct vcpu *vcpu, uint8_t vector)
{
    if (vector == VECTOR_VE && chance(w->dice, 92))
        perform(w, &INSN(.lp = vcpu->lp, .insn.op = TDXSIM_OP_TDCALL,
                         .regs.rax = TDXSIM_TDG_VP_VEINFO_GET | VERSION(below(w->dice, 3))));
    if (vector == VECTOR_NMI && chance(w->dice, 80))
        perform(w, &INSN(.lp = vcpu->lp, .insn.op = TDXSIM_OP_IRET));
}

enum tdxsim_result guest_do(struct world *w, struct vcpu *vcpu, struct op op,
                            struct tdxsim_regs *out)
{
    struct tdxsim_regs regs = REGS(.rax = NO_ANSWER);
    enum tdxsim_result result = TDXSIM_E_STATE;

    if (enter(w, vcpu)) {
        op.lp = vcpu->lp;

        const struct outcome *outcome = perform(w, &op);
        result = outcome->result;
        regs = outcome->regs;
        if (outcome->in_guest && outcome->guest.event)
            handle_event(w, vcpu, outcome->guest.event);
    }
    if (result == TDXSIM_EXITED && TDXSIM_EXIT_REASON(regs.rax) == EXIT_EPT_VIOLATION &&
        regs.r8 < BIT(47) && chance(w->dice, 80))
        resolve_violation(w, vcpu->td, regs.r8 & ADDRESS_BITS);
    if (out)
        *out = regs;
    return result;
}

static enum tdxsim_result tdcall_once(struct world *w, struct vcpu *vcpu, struct tdxsim_regs in,
                                      uint32_t fault, struct tdxsim_regs *out)
{
    if (!enter_l1(w, vcpu))
        return TDXSIM_E_STATE;
    if (chance(w->dice, 25))
        litter_registers(w, TDXSIM_SIDE_GUEST, &in);
    return guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_TDCALL, .regs = in, .fault = fault), out);
}

struct tdxsim_regs tdcall(struct world *w, struct vcpu *vcpu, struct tdxsim_regs in)
{
    struct tdxsim_regs out;

    while (chance(w->dice, w->now.noise) && is_live(w)) {
        struct tdxsim_regs spoiled = in;
        uint32_t fault = 0;

        if (chance(w->dice, 20))
            fault = ONE_OF(w->dice, TDXSIM_FAULT_PENDING_INTERRUPT, TDXSIM_FAULT_NO_ENTROPY);
        else
            spoil_operands(w, TDXSIM_SIDE_GUEST, &spoiled);
        tdcall_once(w, vcpu, spoiled, fault, &out);
    }
    for (unsigned attempt = 0; attempt < 3; attempt++) {
        enum tdxsim_result result = tdcall_once(w, vcpu, in, 0, &out);

        if (result == TDXSIM_OK)
            return out;
        if (result != TDXSIM_RETRY &&
            (result != TDXSIM_EXITED || TDXSIM_EXIT_REASON(out.rax) == EXIT_TDCALL))
            break;
    }
    return REGS(.rax = NO_ANSWER);
}

void guest_write(struct world *w, struct vcpu *vcpu, uint64_t gpa, const void *data, uint32_t size)
{
    const struct op op = INSN(.data = data, .size = size,
                              .insn = {.op = TDXSIM_OP_WRITE, .address = gpa, .count = size});

    if (guest_do(w, vcpu, op, NULL) == TDXSIM_EXITED)
        guest_do(w, vcpu, op, NULL);
}

void guest_read(struct world *w, struct vcpu *vcpu, uint64_t gpa, uint32_t size)
{
    guest_do(w, vcpu, INSN(.insn = {.op = TDXSIM_OP_READ, .address = gpa, .count = size}), NULL);
}

void run_guest(struct world *w, struct vcpu *vcpu, unsigned count)
{
    if (!vcpu)
        return;
    for (; count > 0 && enter(w, vcpu); count--) {
        if (w->now.lps[vcpu->lp].vm != 0)
            l2_instruction(w, vcpu);
        else if (vcpu->td->l2_vms && chance(w->dice, w->focus == FOCUS_L2 ? 50 : 30))
            l1_vmm_action(w, vcpu);
        else if (chance(w->dice, 45))
            guest_call(w, vcpu);
        else
            guest_instruction(w, vcpu);
    }
    if (runs(w, vcpu) && chance(w->dice, 60))
        leave_guest(w, vcpu->lp);
}
