/* The table of a guest's instructions, the simple ones among them, and how one retires. */
#include "cpu/guest_ops.h"

#include <inttypes.h>

#include "cpu/insn.h"

#define MAX_INSN_LENGTH 15
#define LAST_EXCEPTION  31
#define SHADOWS         (BLOCKING_BY_STI | BLOCKING_BY_MOV_SS)

struct op_rule {
    uint8_t length;
    bool privileged;   /* #GP above CPL 0, ahead of any VM exit. */
    uint8_t exit;      /* The exit reason of an instruction with no `run`, or 0. */
    uint32_t if_proc2; /* It exits only under this control, if one is named. */
    guest_op_fn *run;
};

static enum tdxsim_result halt(const struct guest_op *op)
{
    if (guest_has_control(op, PROC_HLT_EXITING))
        return guest_exit(op, EXIT_HLT, 0);
    vmcs_set(op->vmcs, VMCS_GUEST_ACTIVITY, ACTIVITY_HLT);
    return TDXSIM_OK;
}

static enum tdxsim_result set_interrupt_flag(const struct guest_op *op)
{
    uint64_t rflags = vmcs_get(op->vmcs, VMCS_GUEST_RFLAGS);
    bool enable = op->insn->op == TDXSIM_OP_STI;

    if (vmx_guest_cpl(op->vmcs) > field_get(rflags, RFLAGS_IOPL))
        return guest_fault(op, VECTOR_GP);
    vmcs_change(op->vmcs, VMCS_GUEST_RFLAGS, RFLAGS_IF, enable ? RFLAGS_IF : 0);
    if (enable && !(rflags & RFLAGS_IF))
        vmcs_change(op->vmcs, VMCS_GUEST_INTERRUPTIBILITY, 0, BLOCKING_BY_STI);
    return TDXSIM_OK;
}

static enum tdxsim_result iret(const struct guest_op *op)
{
    vmcs_change(op->vmcs, VMCS_GUEST_INTERRUPTIBILITY, BLOCKING_BY_NMI, 0);
    return TDXSIM_OK;
}

static enum tdxsim_result raise_exception(const struct guest_op *op)
{
    return vmx_raise(op->lp, op->insn->address, op->insn->count, 0);
}

static enum tdxsim_result monitor_or_mwait(const struct guest_op *op)
{
    bool monitor = op->insn->op == TDXSIM_OP_MONITOR;

    if (vmx_guest_cpl(op->vmcs) != 0)
        return guest_fault(op, VECTOR_UD);
    if (guest_has_control(op, monitor ? PROC_MONITOR_EXITING : PROC_MWAIT_EXITING))
        return guest_exit(op, monitor ? EXIT_MONITOR : EXIT_MWAIT, 0);
    return TDXSIM_OK;
}

/* A loop is a run of PAUSEs at CPL 0, none more than PLE_Gap after the one before. */
static bool is_long_pause_loop(const struct guest_op *op)
{
    struct lp_pause_loop *loop = &op->lp->state.pause_loop;
    uint64_t now = cpu_rdtsc(op->lp);

    if (!(vmcs_proc2(op->vmcs) & PROC2_PAUSE_LOOP_EXITING) || vmx_guest_cpl(op->vmcs) != 0)
        return false;
    if (!loop->open || now - loop->last > vmcs_get(op->vmcs, VMCS_PLE_GAP))
        loop->first = now;
    loop->open = true;
    loop->last = now;
    return now - loop->first > vmcs_get(op->vmcs, VMCS_PLE_WINDOW);
}

static enum tdxsim_result pause_or_exit(const struct guest_op *op)
{
    if (guest_has_control(op, PROC_PAUSE_EXITING) || is_long_pause_loop(op))
        return guest_exit(op, EXIT_PAUSE, 0);
    return TDXSIM_OK;
}

static enum tdxsim_result seamcall(const struct guest_op *op)
{
    if (!vmx_guest_is_64bit(op->vmcs))
        return guest_fault(op, VECTOR_UD);
    return guest_exit(op, EXIT_SEAMCALL, 0);
}

/* The VM exit is trap-like. */
static enum tdxsim_result bus_lock(const struct guest_op *op)
{
    if (vmcs_proc2(op->vmcs) & PROC2_BUS_LOCK_DETECTION)
        guest_exit(op, EXIT_BUS_LOCK | EXIT_REASON_BUS_LOCK_SEEN, 0);
    return TDXSIM_OK;
}

static const struct op_rule rules[] = {
    [TDXSIM_OP_NOP] = {1},
    [TDXSIM_OP_TDCALL] = {4, true, EXIT_TDCALL},
    [TDXSIM_OP_CPUID] = {2, false, EXIT_CPUID},
    [TDXSIM_OP_RDMSR] = {2, true, .run = guest_rdmsr},
    [TDXSIM_OP_WRMSR] = {2, true, .run = guest_wrmsr},
    [TDXSIM_OP_READ] = {3, .run = guest_access},
    [TDXSIM_OP_WRITE] = {3, .run = guest_access},
    [TDXSIM_OP_FETCH] = {1, .run = guest_access},
    [TDXSIM_OP_IN] = {1, .run = guest_io},
    [TDXSIM_OP_OUT] = {1, .run = guest_io},
    [TDXSIM_OP_HLT] = {1, true, .run = halt},
    [TDXSIM_OP_MOV_TO_CR] = {3, true, .run = guest_mov_to_cr},
    [TDXSIM_OP_MOV_FROM_CR] = {3, true, .run = guest_mov_from_cr},
    [TDXSIM_OP_XSETBV] = {3, .run = guest_xsetbv},
    [TDXSIM_OP_RDTSC] = {2, .run = guest_rdtsc},
    [TDXSIM_OP_STI] = {1, .run = set_interrupt_flag},
    [TDXSIM_OP_CLI] = {1, .run = set_interrupt_flag},
    [TDXSIM_OP_IRET] = {2, .run = iret},
    [TDXSIM_OP_VMEXIT] = {0},
    [TDXSIM_OP_LONG_MODE] = {0, true, .run = guest_long_mode},
    [TDXSIM_OP_SET_CPL] = {2, .run = guest_set_cpl},
    [TDXSIM_OP_EXCEPTION] = {1, .run = raise_exception},
    [TDXSIM_OP_VMCALL] = {3, false, EXIT_VMCALL},
    [TDXSIM_OP_WBINVD] = {2, true, EXIT_WBINVD, .if_proc2 = PROC2_WBINVD_EXITING},
    [TDXSIM_OP_INVD] = {2, true, EXIT_INVD},
    [TDXSIM_OP_MONITOR] = {3, .run = monitor_or_mwait},
    [TDXSIM_OP_MWAIT] = {3, .run = monitor_or_mwait},
    [TDXSIM_OP_PAUSE] = {2, .run = pause_or_exit},
    [TDXSIM_OP_RDPMC] = {2, .run = guest_rdpmc},
    [TDXSIM_OP_XGETBV] = {3, .run = guest_xgetbv},
    [TDXSIM_OP_MOV_TO_DR] = {3, .run = guest_mov_dr},
    [TDXSIM_OP_MOV_FROM_DR] = {3, .run = guest_mov_dr},
    [TDXSIM_OP_SEAMCALL] = {4, .run = seamcall},
    [TDXSIM_OP_BUS_LOCK] = {4, .run = bus_lock},
    [TDXSIM_OP_BOUNDARY] = {0},
};

static const char *operand_fault(const struct tdxsim_insn *insn)
{
    switch (insn->op) {
    case TDXSIM_OP_READ:
        return insn->count && !insn->into ? "`into` is NULL" : NULL;
    case TDXSIM_OP_WRITE:
        return insn->count && !insn->from ? "`from` is NULL" : NULL;
    case TDXSIM_OP_IN:
    case TDXSIM_OP_OUT:
        return insn->count == 1 || insn->count == 2 || insn->count == 4
                   ? NULL
                   : "port I/O moves 1, 2 or 4 bytes";
    case TDXSIM_OP_SET_CPL:
        return insn->address > 3 ? "the CPL is from 0 to 3" : NULL;
    case TDXSIM_OP_EXCEPTION:
        return insn->address > LAST_EXCEPTION || insn->address == VECTOR_NMI
                   ? "an exception has a vector from 0 to 31, other than 2"
                   : NULL;
    default:
        return NULL;
    }
}

enum tdxsim_result guest_check_insn(struct lp *lp, const struct tdxsim_insn *insn)
{
    const char *fault;

    if (unlikely(insn->op >= COUNT_OF(rules)))
        return lp_refuse(lp, TDXSIM_E_ARGUMENT, "%" PRIu32 " is not an enum tdxsim_op", insn->op);
    if (unlikely(insn->length > MAX_INSN_LENGTH))
        fault = "an instruction is at most 15 bytes long";
    else if (unlikely(insn->vectoring) && !(insn->vectoring & INTR_VALID))
        fault = "`vectoring` is interruption information, with bit 31 set; or 0";
    else
        fault = operand_fault(insn);
    return likely(!fault) ? TDXSIM_OK : lp_refuse(lp, TDXSIM_E_ARGUMENT, "%s", fault);
}

unsigned guest_insn_length(const struct tdxsim_insn *insn)
{
    return insn->length || insn->op >= COUNT_OF(rules) ? insn->length : rules[insn->op].length;
}

static void retire(const struct guest_op *op, uint64_t old_shadows)
{
    struct vmcs *vmcs = op->vmcs;
    uint64_t rip = vmcs_get(vmcs, VMCS_GUEST_RIP) + op->length;

    vmcs_set(vmcs, VMCS_GUEST_RIP, vmx_guest_is_64bit(vmcs) ? rip : (uint32_t)rip);
    vmcs_change(vmcs, VMCS_GUEST_INTERRUPTIBILITY, old_shadows, 0);
    vmcs_change(vmcs, VMCS_GUEST_RFLAGS, RFLAGS_RF, 0);
    if ((vmcs_get(vmcs, VMCS_GUEST_RFLAGS) & RFLAGS_TF) &&
        !(vmcs_get(vmcs, VMCS_GUEST_DEBUGCTL) & DEBUGCTL_BTF))
        vmcs_change(vmcs, VMCS_GUEST_PENDING_DEBUG, 0, PENDING_DEBUG_BS);
    if (guest_has_control(op, PROC_MONITOR_TRAP_FLAG) && op->lp->state.mode == LP_GUEST)
        vmx_exit(op->lp, EXIT_MONITOR_TRAP, 0, 0);
}

enum tdxsim_result guest_execute(struct lp *lp, const struct tdxsim_insn *insn)
{
    const struct op_rule *rule = &rules[insn->op];
    const struct guest_op op = {lp, lp->vmcs, &lp->state.gprs, insn, guest_insn_length(insn)};
    uint64_t shadows = vmcs_get(op.vmcs, VMCS_GUEST_INTERRUPTIBILITY) & SHADOWS;
    enum tdxsim_result result = TDXSIM_OK;

    if (rule->privileged && vmx_guest_cpl(op.vmcs) != 0)
        return guest_fault(&op, VECTOR_GP);
    if (rule->run)
        result = rule->run(&op);
    else if (rule->exit && (!rule->if_proc2 || (vmcs_proc2(op.vmcs) & rule->if_proc2)))
        return guest_exit(&op, rule->exit, 0);
    if (result == TDXSIM_OK && op.length && !insn->vectoring)
        retire(&op, shadows);
    return result;
}
