/* Starting a call, and ending its holds out of order. */
#include "module/call.h"

#include "module/state.h"

void call_begin(struct call *c, struct lp *lp)
{
    const struct hw_context *hw = hw_context(lp);

    c->lp = lp;
    c->hw = hw;
    c->global = hw_map_rw(lp, hw->global_hpa, sizeof(*c->global));
    c->local = hw_map_rw(lp, hw->local_hpa, sizeof(*c->local));
    c->in = *hw->gprs;
    c->out = hw->gprs;
    c->leaf = NULL;
    c->version = 0;
    c->td = NULL;
    c->vcpu = NULL;
    c->then = NULL;
    c->held_count = 0;
}

/* Takes the newest record of `word` out of the list, and returns how to release it. */
static call_release_fn *take_record(struct call *c, const void *word)
{
    unsigned at = c->held_count;

    while (at > 0 && c->held[at - 1].word != word)
        at--;
    if (at == 0)
        hw_shutdown(c->lp);

    call_release_fn *release = c->held[at - 1].release;
    for (; at < c->held_count; at++)
        c->held[at - 1] = c->held[at];
    c->held_count--;
    return release;
}

void call_release(struct call *c, const void *word)
{
    take_record(c, word)(c, (void *)word);
}

void call_forget(struct call *c, const void *word)
{
    take_record(c, word);
}
