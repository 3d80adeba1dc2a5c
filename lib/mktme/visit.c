/* The start and end of a slow-path access: locking, eager sealing and pinned pages. */
#include "mktme/visit.h"

#include <stdlib.h>

#include "mktme/pin.h"

enum mktme_result visit_begin(struct visit *visit, const struct agent *agent, uint64_t hpa,
                              uint64_t lines)
{
    struct mktme *mktme = agent->mktme;

    visit->agent = agent;
    visit->hpa = align_down(hpa, PAGE_BYTES);
    visit->pa = pa_of(mktme, visit->hpa);
    visit->lines = lines;
    visit->slot = key_slot(mktme, home_of(mktme, visit->pa), keyid_of(mktme, hpa));
    visit->stamp = atomic_load_explicit(&visit->slot->stamp, memory_order_acquire);
    visit->wants_lease = agent->port;
    visit->changed = false;
    if (!mem_lock(&mktme->mem, visit->pa, &visit->page))
        return agent_fail(agent, MKTME_NO_MEMORY);
    visit->pin = pin_of(&visit->page);
    if (unlikely(visit->pin) && !pin_take_stores(visit)) {
        visit_end(visit);
        return agent_fail(agent, MKTME_NO_MEMORY);
    }
    return MKTME_OK;
}

static bool add_line_metadata(struct mem_frame *frame)
{
    if (frame->lines)
        return true;
    frame->lines = malloc(PAGE_LINES * sizeof(*frame->lines));
    if (!frame->lines)
        return false;
    mem_frame_revoke(frame);
    for (unsigned i = 0; i < PAGE_LINES; i++)
        frame->lines[i] = (struct mem_line){.stamp = frame->stamp};
    return true;
}

static struct mem_frame *edit(struct visit *visit, bool keep, bool by_line)
{
    struct mem_frame *frame = mem_edit(&visit->page, keep);

    if (!frame || (by_line && !add_line_metadata(frame))) {
        agent_fail(visit->agent, MKTME_NO_MEMORY);
        return NULL;
    }
    visit->changed = true;
    return frame;
}

struct mem_frame *visit_edit(struct visit *visit, bool keep)
{
    const struct mktme_config *config = &visit->agent->mktme->config;

    /* These modes allocate more before the store, and a failure must leave the old bytes. */
    return edit(visit, keep || config->eager || config->dirty_lines, config->eager);
}

struct mem_frame *visit_edit_lines(struct visit *visit)
{
    return edit(visit, true, true);
}

static void seal_page(const struct visit *visit, struct mem_frame *frame)
{
    for (unsigned i = 0; i < PAGE_LINES; i++) {
        if (!frame->lines[i].sealed)
            engine_seal(visit->agent->mktme->engine, visit->pa + i * LINE_BYTES, &frame->lines[i],
                        frame->bytes + i * LINE_BYTES);
    }
}

/* Looks from the top, where a page that is being converted upward differs first. */
static void drop_uniform_metadata(struct mem_frame *frame)
{
    uint32_t stamp = frame->lines[0].stamp;

    for (unsigned i = PAGE_LINES; i-- > 0;) {
        if (frame->lines[i].stamp != stamp || frame->lines[i].sealed || frame->lines[i].poison)
            return;
    }
    free(frame->lines);
    frame->lines = NULL;
    frame->stamp = stamp;
}

void visit_end(struct visit *visit)
{
    struct mem_frame *frame = mem_frame_of(&visit->page);
    bool eager = visit->agent->mktme->config.eager;

    if (unlikely(visit->pin) && visit->changed)
        pin_show_changes(visit);
    if (frame && frame->lines && visit->changed) {
        if (!eager)
            drop_uniform_metadata(frame);
        else if (!frame->holds)
            seal_page(visit, frame);
    }
    if (frame && visit->wants_lease && !eager && !visit->pin && visit_is_plain(visit))
        visit_grant_lease(visit, frame);
    mem_unlock(&visit->page);
}
