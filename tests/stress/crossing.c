/* The scheduler would find the same orders, but its threads cost far more than the calls. */
#include "stress/crossing.h"

#include "cpu/machine.h"
#include "sim/platform.h"

struct intrusion {
    struct tdxsim *sim;
    const struct act *act;
    unsigned point;
    unsigned seen;
    struct outcome *outcome;
};

static void at_lock(void *context, struct lp *lp, int event, const struct hw_lock *lock)
{
    struct intrusion *intrusion = context;

    (void)event;
    (void)lock;
    if (lp->index == 0 && ++intrusion->seen == intrusion->point)
        *intrusion->outcome = act_run(intrusion->sim, intrusion->act, 1);
}

bool cross(const struct scene *scene, const struct act *outer, const struct act *inner,
           unsigned point, struct crossing *crossing)
{
    struct tdxsim *sim = scene->host->sim;
    struct intrusion intrusion = {sim, inner, point, 0, &crossing->inner};

    scene_rewind(scene);

    const bool entered = act_enter(sim, outer, 0).result == TDXSIM_ENTERED &&
                         act_enter(sim, inner, 1).result == TDXSIM_ENTERED;

    if (entered) {
        if (point == 0)
            crossing->inner = act_run(sim, inner, 1);
        sim->machine->observer = (struct machine_observer){.context = &intrusion, .lock = at_lock};
        crossing->outer = act_run(sim, outer, 0);
        sim->machine->observer = (struct machine_observer){0};
    }
    act_leave(sim, 0);
    act_leave(sim, 1);
    return entered && intrusion.seen >= point;
}
