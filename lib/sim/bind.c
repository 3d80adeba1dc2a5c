/*
 * A thread's LP. This and the trap's signal dispositions are the library's only state outside a
 * platform, because an opcode has no operand that could name one.
 */
#include "sim/bind.h"

#include <tdxsim/trap.h>

#include "sim/caller.h"
#include "sim/platform.h"

struct binding {
    struct tdxsim *sim;
    unsigned lp;
};

static _Thread_local struct binding binding;

enum tdxsim_result tdxsim_bind(struct tdxsim *sim, unsigned lp)
{
    NEED(sim, sim);
    PASS(sim_check_lp(sim, lp));
    binding = (struct binding){sim, lp};
    return TDXSIM_OK;
}

void tdxsim_unbind(void)
{
    binding = (struct binding){0};
}

struct tdxsim *tdxsim_bound(unsigned *lp)
{
    if (lp)
        *lp = binding.lp;
    return binding.sim;
}

/* The run loop may have entered the VCPU on any LP, so the thread's own is only tried first. */
struct tdxsim_guest *bind_current_guest(struct tdxsim *sim)
{
    if (!atomic_load_explicit(&sim->roster.has_programs, memory_order_relaxed))
        return NULL;

    for (unsigned i = 0; i < sim->lp_count; i++) {
        unsigned lp = (binding.lp + i) % sim->lp_count;
        struct sim_lp *own = &sim->lps[lp];
        struct tdxsim_guest_state state;

        if (!turn_is_mine(&own->turn) || !own->in_function)
            continue;
        seam_guest_state(machine_lp(sim->machine, lp), &state);

        struct roster_vcpu *vcpu =
            roster_find_running(&sim->roster, own->vcpu & ~VCPU_RUNNING, &own->hint);
        return vcpu ? vcpu->guests[state.vm] : NULL;
    }
    return NULL;
}

static enum tdxsim_result undefined_on_host(struct tdxsim *sim)
{
    struct caller *caller = caller_self(sim);

    if (caller) {
        caller->note = (struct lp_note){.format = "TDCALL is for a guest, and LP {d} runs the host",
                                        .args = {binding.lp}};
        caller->context[0] = '\0';
    }
    return TDXSIM_UD;
}

static enum tdxsim_result execute(enum tdxsim_op op, struct tdxsim_regs *regs)
{
    struct tdxsim *sim = binding.sim;
    struct tdxsim_guest *guest = bind_current_guest(sim);

    if (guest) {
        tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = op), regs);
        return TDXSIM_OK;
    }
    if (op == TDXSIM_OP_SEAMCALL)
        return tdxsim_seamcall(sim, binding.lp, regs);
    return sim_lp_in_guest(&sim->lps[binding.lp]) ? tdxsim_tdcall(sim, binding.lp, regs)
                                                  : undefined_on_host(sim);
}

enum tdxsim_result tdxsim_bound_seamcall(struct tdxsim_regs *regs)
{
    NEED(binding.sim, regs);
    return binding.sim ? execute(TDXSIM_OP_SEAMCALL, regs) : TDXSIM_E_STATE;
}

enum tdxsim_result tdxsim_bound_tdcall(struct tdxsim_regs *regs)
{
    NEED(binding.sim, regs);
    return binding.sim ? execute(TDXSIM_OP_TDCALL, regs) : TDXSIM_E_STATE;
}
