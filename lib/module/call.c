/* Starting a call, and ending its holds out of order. */
#include "module/call.h"

#include "module/state.h"

void call_begin(struct call *c, struct lp *lp)
{
    const struct hw_context *hw = hw_context(lp);

    c->lp = lp;
    c->hw = hw;
    c->global = hw_map_own(lp, hw->global_hpa, sizeof(*c->global));
    c->local = hw_map_own(lp, hw->local_hpa, sizeof(*c->local));
    c->out = hw->gprs;
    c->in = *c->out;
    c->leaf = NULL;
    c->version = 0;
    c->td = NULL;
    c->vcpu = NULL;
    c->then = NULL;
    c->plain_end = c->held + (hw->alone ? CALL_MAX_HELD : 0);
    c->unused = c->held;
}

static struct call_record *newest_record(struct call *c, const void *word)
{
    struct call_record *record = c->unused;

    do {
        if (record == c->held)
            hw_shutdown(c->lp);
    } while ((--record)->word != word);
    return record;
}

void call_amend(struct call *c, const void *word, call_release_fn *release)
{
    newest_record(c, word)->release = release;
}

void call_forget(struct call *c, const void *word)
{
    struct call_record *record = newest_record(c, word);

    for (c->unused--; record < c->unused; record++)
        record[0] = record[1];
}

void call_release(struct call *c, const void *word)
{
    call_release_fn *release = newest_record(c, word)->release;

    call_forget(c, word);
    release(c, (void *)word);
}
