/*
 * SEAMCALLs and guest steps. They are what hosts do most, so while nothing watches the platform
 * they go straight to the CPU, without being described as actions.
 */
#include "sim/calls.h"

#include "sim/caller.h"
#include "sim/guest.h"
#include "sim/sized.h"

#define TDVPR_MASK   BITS(51, PAGE_SHIFT)
#define LEAF_VERSION BITS(23, 16)

static void note_exit(struct sim_lp *own, const struct lp *lp)
{
    if (lp->state.mode != LP_GUEST)
        atomic_store_explicit(&own->vcpu, own->vcpu & ~VCPU_RUNNING, memory_order_relaxed);
}

static enum tdxsim_result enter_td(struct sim_lp *own, struct lp *lp, struct tdxsim_regs *regs)
{
    /* Before the module counts the VCPU in an epoch, so that no shootdown can overlook the LP. */
    atomic_store_explicit(&own->tracked, false, memory_order_relaxed);
    atomic_store_explicit(&own->vcpu, (regs->rcx & TDVPR_MASK) | VCPU_RUNNING,
                          memory_order_relaxed);

    enum tdxsim_result result = seam_seamcall(lp, regs);
    note_exit(own, lp);
    return result;
}

enum tdxsim_result sim_seamcall(struct tdxsim *sim, struct lp *lp, struct tdxsim_regs *regs)
{
    /* The roster and the reason for a failure want operands that the call may overwrite. */
    const struct roster_call call = {regs->rax & ~LEAF_VERSION, regs->rcx, regs->rdx};
    enum tdxsim_result result;

    if (call.leaf == TDXSIM_TDH_VP_ENTER && !sim_lp_in_guest(&sim->lps[lp->index]))
        result = enter_td(&sim->lps[lp->index], lp, regs);
    else
        result = seam_seamcall(lp, regs);

    if (result == TDXSIM_OK && likely(regs->rax == TDXSIM_TDX_SUCCESS)) {
        roster_follow(sim, call);
    } else if (result != TDXSIM_ENTERED) {
        struct caller *caller = caller_remember(sim, lp, result);

        if (caller && result == TDXSIM_OK)
            roster_explain(sim, call, regs->rax, caller->context, sizeof(caller->context));
    }
    return result;
}

static bool needs_explaining(const struct tdxsim_insn *insn, const struct tdxsim_regs *regs,
                             enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return insn->op == TDXSIM_OP_TDCALL && regs->rax != TDXSIM_TDX_SUCCESS;
    return result == TDXSIM_EXITED ? regs->rax != TDXSIM_REASON_TDCALL : result != TDXSIM_ENTERED;
}

enum tdxsim_result sim_step(struct tdxsim *sim, struct lp *lp, const struct tdxsim_insn *insn,
                            struct tdxsim_regs *regs)
{
    enum tdxsim_result result = seam_step(lp, insn, regs);

    note_exit(&sim->lps[lp->index], lp);
    if (needs_explaining(insn, regs, result))
        caller_remember(sim, lp, result);
    return result;
}

/* `insn` is NULL for a SEAMCALL. */
static struct action describe(unsigned lp, const struct tdxsim_insn *insn, struct tdxsim_regs *regs)
{
    return (struct action){
        .op = insn ? ACTION_STEP : ACTION_SEAMCALL, .lp = lp, .regs = regs, .insn = insn};
}

APART static enum tdxsim_result call_watched(struct tdxsim *sim, unsigned lp,
                                             const struct tdxsim_insn *insn,
                                             struct tdxsim_regs *regs)
{
    struct action action = describe(lp, insn, regs);

    return watched_perform(sim, &action);
}

APART static enum tdxsim_result follow(struct tdxsim *sim, unsigned lp,
                                       const struct tdxsim_insn *insn, struct tdxsim_regs *regs)
{
    struct action action = describe(lp, insn, regs);

    return guest_follow(sim, &action);
}

/* A SEAMCALL or step, and then whatever guest functions it leads into. */
static inline enum tdxsim_result call(struct tdxsim *sim, unsigned lp,
                                      const struct tdxsim_insn *insn, struct tdxsim_regs *regs)
{
    enum tdxsim_result result;

    PASS(sim_take_lp(sim, &lp));
    if (unlikely(sim->watched))
        result = call_watched(sim, lp, insn, regs);
    else if (insn)
        result = sim_step(sim, machine_lp(sim->machine, lp), insn, regs);
    else
        result = sim_seamcall(sim, machine_lp(sim->machine, lp), regs);

    if (result == TDXSIM_ENTERED &&
        atomic_load_explicit(&sim->roster.has_programs, memory_order_relaxed))
        result = follow(sim, lp, insn, regs);
    sim_end_turn(sim, lp);
    return result;
}

FLAT enum tdxsim_result tdxsim_seamcall(struct tdxsim *sim, unsigned lp, struct tdxsim_regs *regs)
{
    NEED(sim, sim && regs);
    if (unlikely(lp == TDXSIM_ANY_LP) && regs->rax == TDXSIM_TDH_VP_ENTER)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "TDH.VP.ENTER needs a particular LP");
    return call(sim, lp, NULL, regs);
}

APART static enum tdxsim_result step_resized(struct tdxsim *sim, unsigned lp,
                                             const struct tdxsim_insn *insn,
                                             struct tdxsim_regs *regs)
{
    struct tdxsim_insn copy;

    PASS(sim_sized_read(sim, &copy, sizeof(copy), insn, "tdxsim_insn"));
    copy.size = sizeof(copy);
    return tdxsim_step(sim, lp, &copy, regs);
}

FLAT enum tdxsim_result tdxsim_step(struct tdxsim *sim, unsigned lp, const struct tdxsim_insn *insn,
                                    struct tdxsim_regs *regs)
{
    NEED(sim, sim && insn && regs);
    PASS(sim_check_lp(sim, lp));
    if (unlikely(insn->size != sizeof(*insn)))
        return step_resized(sim, lp, insn, regs);
    return call(sim, lp, insn, regs);
}

FLAT enum tdxsim_result tdxsim_tdcall(struct tdxsim *sim, unsigned lp, struct tdxsim_regs *regs)
{
    static const struct tdxsim_insn tdcall = {.size = sizeof(tdcall), .op = TDXSIM_OP_TDCALL};

    NEED(sim, sim && regs);
    PASS(sim_check_lp(sim, lp));
    return call(sim, lp, &tdcall, regs);
}
