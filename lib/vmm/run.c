/* The run loop: entering a VCPU, and serving every exit but a hypercall. */
#include "vmm/run.h"

#include "cpu/vmx_defs.h"

#define MAX_STALLS     8U
#define ENTRY_ATTEMPTS 2000U

/* In the extended qualification of TDG.MEM.PAGE.ACCEPT and TDG.MEM.PAGE.ATTR.WR. */
#define WANTED_LEVEL(eeq) (TDXSIM_EEQ_INFO(eeq) & 7U)

static enum tdxsim_result enter_once(struct run *run)
{
    struct tdxsim *sim = td_platform(run->td);
    struct vmm_vcpu *vcpu = run->vcpu;
    bool outstanding = false;

    run->stop.regs = vcpu->answer;
    run->stop.regs.rax = TDXSIM_TDH_VP_ENTER;
    run->stop.regs.rcx = vcpu->tdvpr;
    vcpu->last_lp = run->lp;
    vcpu->running = true;

    /* The CPU looks at the descriptor only when it is notified, and in the guest. */
    enum tdxsim_result result = vmm_vcpu_outstanding(run->td, vcpu, &outstanding);
    if (outstanding)
        result = tdxsim_send_ipi(sim, run->lp, TDXSIM_IPI_FIXED, POSTED_VECTOR);
    if (result == TDXSIM_OK)
        result = tdxsim_seamcall(sim, run->lp, &run->stop.regs);
    vcpu->running = false;

    if (result == TDXSIM_ENTERED)
        return sim_fail(
            sim, TDXSIM_E_STATE,
            "VCPU %u has no guest function to run; LP %u is now in the guest, for stepping",
            run->index, run->lp);
    return vmm_expect(run->td->vmm, result, "TDH.VP.ENTER");
}

static enum tdxsim_result enter(struct run *run)
{
    if (run->vcpu->last_lp != run->lp && run->vcpu->last_lp != NO_LP)
        PASS(vmm_vcpu_flush(run->td, run->vcpu));

    for (unsigned attempt = 0; attempt < ENTRY_ATTEMPTS; attempt++) {
        PASS(enter_once(run));

        uint64_t code = TDXSIM_STATUS_CODE(run->stop.regs.rax);
        if (code == TDXSIM_TDX_VCPU_ASSOCIATED && attempt == 0)
            PASS(vmm_vcpu_flush(run->td, run->vcpu));
        else if (code == TDXSIM_TDX_OPERAND_BUSY)
            turn_give_way(td_platform(run->td), attempt);
        else
            break;
    }
    return TDXSIM_OK;
}

/* Sets `*stalled` if the memory is there already, so that only the guest can help itself. */
static enum tdxsim_result provide(struct run *run, uint64_t gpa, bool *stalled)
{
    struct tdxsim_td *td = run->td;
    uint64_t eeq = run->stop.regs.rdx;
    bool sized =
        TDXSIM_EEQ_TYPE(eeq) == TDXSIM_EEQ_ACCEPT || TDXSIM_EEQ_TYPE(eeq) == TDXSIM_EEQ_ATTR_WR;
    unsigned level = 0;

    if (gpa & td->shared_bit) {
        /* Marking MMIO helps only a guest that can take the #VE. */
        *stalled = run->ops.mmio || vmm_td_lookup(td, gpa);
        return run->ops.mmio ? vmm_td_mark_mmio(td, gpa)
                             : vmm_td_map_shared(td, gpa, gpa + PAGE_BYTES);
    }

    enum fault_cause cause = FAULT_OTHER;
    PASS(vmm_migration_fault(td, gpa, &cause));
    if (cause == FAULT_MISSING_PAGE)
        run_stop(run, TDXSIM_STOP_MIGRATING);
    if (cause != FAULT_OTHER)
        return TDXSIM_OK;
    if (!slot_in_use(mirror_find(&td->private_ept, gpa, &level)))
        return vmm_td_map_private(td, gpa, gpa + level_bytes(sized && WANTED_LEVEL(eeq) == 1));
    if (sized && WANTED_LEVEL(eeq) < level)
        return vmm_td_split(td, gpa);
    *stalled = true;
    return TDXSIM_OK;
}

static enum tdxsim_result provide_in_turn(struct run *run, uint64_t gpa, bool *stalled)
{
    RETURN_IN_TURN(run->td, provide(run, gpa, stalled));
}

static enum tdxsim_result serve_fault(struct run *run)
{
    uint64_t gpa = align_down(run->stop.regs.r8, PAGE_BYTES);
    bool stalled = !vmm_td_range_fits(run->td, gpa, PAGE_BYTES);

    if (!stalled)
        PASS(provide_in_turn(run, gpa, &stalled));
    run->stalls = stalled && gpa == run->stalled_gpa ? run->stalls + 1 : stalled;
    run->stalled_gpa = gpa;
    if (run->stalls == MAX_STALLS)
        run_stop(run, TDXSIM_STOP_NO_PROGRESS);
    return TDXSIM_OK;
}

static void tell_of_interrupt(struct run *run, uint8_t vector)
{
    if (run->ops.interrupt && run->ops.interrupt(run->ops.arg, run->index, vector) == TDXSIM_STOP)
        run_stop(run, TDXSIM_STOP_REQUESTED);
}

static enum tdxsim_result take_interrupts(struct run *run)
{
    for (int vector = 0;;) {
        PASS(tdxsim_take_interrupt(td_platform(run->td), run->lp, &vector));
        if (vector < 0)
            return TDXSIM_OK;
        tell_of_interrupt(run, vector);
    }
}

/* One that a debugger has intercepted. Left alone, it would only be raised again. */
static bool is_exception(const struct tdxsim_regs *regs)
{
    return TDXSIM_EXIT_REASON(regs->rax) == EXIT_EXCEPTION_OR_NMI &&
           field_get(regs->r9, INTR_TYPE) != INTR_TYPE_NMI;
}

static enum tdxsim_result serve_exit(struct run *run)
{
    const struct tdxsim_regs *regs = &run->stop.regs;
    uint64_t code = TDXSIM_STATUS_CODE(regs->rax);

    if (code != TDXSIM_TDX_SUCCESS || is_exception(regs)) {
        run_stop(run, TDXSIM_STOP_STATUS);
        return TDXSIM_OK;
    }

    switch (TDXSIM_EXIT_REASON(regs->rax)) {
    case EXIT_TDCALL:
        run->stalls = 0;
        return run_hypercall(run);
    case EXIT_EPT_VIOLATION:
        return serve_fault(run);
    case EXIT_EXTERNAL_INTERRUPT:
    case EXIT_EXCEPTION_OR_NMI:
        if (regs->r9 & INTR_VALID)
            tell_of_interrupt(run, regs->r9);
        return take_interrupts(run);
    case EXIT_INIT:
    case EXIT_IO_SMI:
    case EXIT_OTHER_SMI:
    case EXIT_BUS_LOCK:
    case EXIT_NOTIFY:
        return take_interrupts(run);
    default:
        run_stop(run, TDXSIM_STOP_STATUS);
        return TDXSIM_OK;
    }
}

static enum tdxsim_result loop(struct run *run)
{
    while (!run->stopped && !run->td->paused) {
        PASS(enter(run));
        run->stop.exits++;
        PASS(serve_exit(run));
        if (!run->stopped && run->stop.exits == run->ops.max_exits)
            run_stop(run, TDXSIM_STOP_MAX_EXITS);
    }
    if (!run->stopped)
        run_stop(run, TDXSIM_STOP_MIGRATING);
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_run(struct tdxsim_td *td, unsigned vcpu, unsigned lp,
                                 const struct tdxsim_run_ops *ops, struct tdxsim_stop *stop)
{
    struct run run = {.td = td, .index = vcpu, .lp = lp};
    struct tdxsim_lp_info exists = {.size = sizeof(exists)};

    NEED(NULL, td);
    PASS(vmm_vcpu_find(td, vcpu, &run.vcpu));
    PASS(tdxsim_lp_info(td_platform(td), lp, &exists));
    PASS(sim_sized_read(td_platform(td), &run.ops, sizeof(run.ops), ops, "tdxsim_run_ops"));

    td->run_loops++;

    enum tdxsim_result result = loop(&run);
    td->run_loops--;
    PASS(result);
    return stop ? sim_sized_write(td_platform(td), stop, &run.stop, sizeof(run.stop), "tdxsim_stop")
                : TDXSIM_OK;
}
