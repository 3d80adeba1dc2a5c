#include "stress/scene.h"

#define EXIT_INTERRUPT  1
#define TIMER_INTR_INFO (0x80000000U | TDXSIM_TIMER_VECTOR)

void scenes_visit(struct rig *rig, bool dynamic_pamt, scene_visitor *visit, void *arg)
{
    struct tour tour = {.rig = rig, .visit = visit, .arg = arg};

    RIG(&rig, .vcpus = 2, .l2_vms = 1, .options = dynamic_pamt ? DYNAMIC_PAMT : 0);
    tour_td(&tour);
    tour_migration(&tour);
}

void scene_rewind(const struct scene *scene)
{
    assert_ok(scene->host->sim, tdxsim_snapshot_restore(scene->host->sim, scene->start));
}

struct act *tour_add(struct tour *tour, const char *name, const struct raw_td *guest,
                     struct tdxsim_regs regs)
{
    assert_true(tour->scene.count < SCENE_MAX_ACTS);

    struct act *act = &tour->scene.acts[tour->scene.count++];

    *act = (struct act){name, regs, guest};
    return act;
}

void tour_show(struct tour *tour, const char *name, struct host *host)
{
    struct scene *scene = &tour->scene;

    scene->name = name;
    scene->host = host;
    assert_ok(host->sim, tdxsim_snapshot_take(host->sim, &scene->start));
    tour->visit(scene, tour->arg);
    scene_rewind(scene);
    tdxsim_snapshot_free(host->sim, scene->start);
    scene->count = 0;
}

struct outcome act_enter(struct tdxsim *sim, const struct act *act, unsigned lp)
{
    struct outcome outcome = {.result = TDXSIM_ENTERED};

    if (!act->guest)
        return outcome;
    outcome.regs.rax = TDXSIM_TDH_VP_ENTER;
    outcome.regs.rcx = act->guest->tdvpr[lp % act->guest->vcpus];
    outcome.result = tdxsim_seamcall(sim, lp, &outcome.regs);
    if (outcome.result == TDXSIM_ENTERED &&
        tdxsim_step(sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &outcome.regs) != TDXSIM_OK)
        outcome.result = TDXSIM_EXITED;
    return outcome;
}

struct outcome act_run(struct tdxsim *sim, const struct act *act, unsigned lp)
{
    struct outcome outcome = {.regs = act->regs};

    outcome.result = act->guest ? tdxsim_tdcall(sim, lp, &outcome.regs)
                                : tdxsim_seamcall(sim, lp, &outcome.regs);
    return outcome;
}

void act_leave(struct tdxsim *sim, unsigned lp)
{
    const struct tdxsim_insn interrupt =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT,
                    .exit = {.reason = EXIT_INTERRUPT, .intr_info = TIMER_INTR_INFO});
    struct tdxsim_lp_info info = {.size = sizeof(info)};

    assert_ok(sim, tdxsim_lp_info(sim, lp, &info));
    if (!info.in_guest)
        return;
    /* An exit straight after the entry would look like single-stepping. */
    if (tdxsim_step(sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_NOP), REGS(0)) != TDXSIM_EXITED)
        tdxsim_step(sim, lp, &interrupt, REGS(0));
}

struct outcome act_play(struct tdxsim *sim, const struct act *act, unsigned lp)
{
    struct outcome outcome = act_enter(sim, act, lp);

    if (outcome.result == TDXSIM_ENTERED)
        outcome = act_run(sim, act, lp);
    act_leave(sim, lp);
    return outcome;
}
