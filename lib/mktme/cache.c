/*
 * Dirty cache lines per KeyID. Caches keep no coherence between KeyIDs, so a line can be dirty
 * under one while memory is reused under another, and its write-back then destroys the new data.
 *
 * DEPARTURE: stores reach DRAM at once, and loads never hit the cache. A dirty line is only a mark
 * until another KeyID stores to it; then it keeps a copy, which is what a write-back puts in DRAM.
 */
#include "mktme/cache.h"

#include <stdlib.h>

/* Which dirty lines a write-back is for. */
struct selection {
    unsigned package;
    unsigned first_keyid;
    unsigned last_keyid;
};

static void drop_clean(struct mem_frame *frame)
{
    for (struct mem_cached **link = &frame->cached; *link;) {
        struct mem_cached *cached = *link;

        if (cached->dirty) {
            link = &cached->next;
        } else {
            *link = cached->next;
            free(cached);
        }
    }
}

static void mark_clean(struct mem_cached *cached, uint64_t lines)
{
    cached->dirty &= ~lines;
    cached->stale &= ~lines;
}

static struct mem_cached *find_or_add(struct mem_frame *frame, unsigned keyid, unsigned package)
{
    struct mem_cached *cached = frame->cached;

    while (cached && (cached->keyid != keyid || cached->package != package))
        cached = cached->next;
    if (cached)
        return cached;
    cached = calloc(1, sizeof(*cached));
    if (!cached)
        return NULL;
    cached->keyid = keyid;
    cached->package = package;
    cached->next = frame->cached;
    frame->cached = cached;
    return cached;
}

static void keep_copies(const struct visit *visit, const struct mem_frame *frame,
                        struct mem_cached *cached, uint64_t lines)
{
    for (uint64_t rest = lines & cached->dirty & ~cached->stale; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);

        cached->lines[line] = line_metadata(&visit->page, line);
        memcpy(cached->bytes + line * LINE_BYTES, frame->bytes + line * LINE_BYTES, LINE_BYTES);
        cached->stale |= BIT(line);
    }
}

bool cache_note_store(const struct visit *visit, struct mem_frame *frame, uint64_t lines)
{
    const struct agent *agent = visit->agent;
    unsigned keyid = keyid_of(agent->mktme, visit->hpa);
    struct mem_cached *own = agent->direct ? NULL : find_or_add(frame, keyid, agent->port->package);

    if (!agent->direct && !own) {
        agent_fail(agent, MKTME_NO_MEMORY);
        return false;
    }
    for (struct mem_cached *cached = frame->cached; cached; cached = cached->next) {
        if (cached->keyid == keyid)
            mark_clean(cached, lines);
        else
            keep_copies(visit, frame, cached, lines);
    }
    if (own)
        own->dirty |= lines;
    drop_clean(frame);
    return true;
}

static bool is_selected(const struct mem_cached *cached, const struct selection *selection)
{
    return cached->keyid >= selection->first_keyid && cached->keyid <= selection->last_keyid &&
           (selection->package == MKTME_ALL_PACKAGES || selection->package == cached->package);
}

/* Takes the worst order that hardware allows: newer data left the caches just before. */
static void overwrite_with_stale(struct mem_frame *frame, const struct mem_cached *from,
                                 uint64_t lines)
{
    for (uint64_t rest = lines; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);

        frame->lines[line] = from->lines[line];
        memcpy(frame->bytes + line * LINE_BYTES, from->bytes + line * LINE_BYTES, LINE_BYTES);
    }
    for (struct mem_cached *cached = frame->cached; cached; cached = cached->next)
        mark_clean(cached, lines & ~cached->stale);
}

static enum mktme_result write_back_page(struct visit *visit, const struct selection *selection,
                                         uint64_t *overwritten)
{
    struct mem_frame *frame = mem_frame_of(&visit->page);
    enum mktme_result result = MKTME_OK;

    for (struct mem_cached *cached = frame->cached; cached; cached = cached->next) {
        uint64_t stale = cached->stale & visit->lines;

        if (!is_selected(cached, selection) || !(cached->dirty & visit->lines))
            continue;
        if (!(stale ? visit_edit_lines(visit) : visit_edit(visit, true))) {
            result = MKTME_NO_MEMORY;
            break;
        }
        overwrite_with_stale(frame, cached, stale);
        mark_clean(cached, visit->lines);
        *overwritten += __builtin_popcountll(stale);
    }
    drop_clean(frame);
    return result;
}

static enum mktme_result write_back(struct mktme *mktme, uint64_t pa, uint64_t size,
                                    const struct selection *selection, uint64_t *overwritten)
{
    uint64_t end = pa + min_u64(size, BIT(mktme->keyid_shift) - pa);
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);

    *overwritten = 0;
    while (mktme->config.dirty_lines && fault.result == MKTME_OK) {
        struct visit visit;

        pa = max_u64(pa, mem_next_frame(&mktme->mem, pa, end));
        if (pa >= end)
            break;

        size_t part = bytes_in_page(pa, end - pa);

        if (visit_begin(&visit, &agent, pa, lines_of(pa, part)) != MKTME_OK)
            break;
        fault.result = write_back_page(&visit, selection, overwritten);
        visit_end(&visit);
        pa += part;
    }
    return fault.result;
}

enum mktme_result mktme_clflush(struct mktme *mktme, uint64_t hpa, uint64_t size)
{
    struct selection selection = {MKTME_ALL_PACKAGES, keyid_of(mktme, hpa), keyid_of(mktme, hpa)};
    uint64_t overwritten;

    if (!mktme->config.dirty_lines || !is_addressable(mktme, hpa))
        return MKTME_OK;
    return write_back(mktme, pa_of(mktme, hpa), size, &selection, &overwritten);
}

enum mktme_result mktme_write_back(struct mktme *mktme, unsigned package, unsigned first,
                                   unsigned last)
{
    uint64_t overwritten;

    return write_back(mktme, 0, UINT64_MAX, &(struct selection){package, first, last},
                      &overwritten);
}

enum mktme_result mktme_evict(struct mktme *mktme, uint64_t pa, uint64_t size,
                              uint64_t *overwritten)
{
    struct selection everything = {MKTME_ALL_PACKAGES, 0, UINT16_MAX};
    uint64_t ignored;

    return write_back(mktme, pa_of(mktme, pa), is_addressable(mktme, pa) ? size : 0, &everything,
                      overwritten ? overwritten : &ignored);
}

int mktme_dirty_keyid(struct mktme *mktme, uint64_t pa, unsigned first)
{
    struct mem_page page;
    int lowest = -1;

    if (!mktme->config.dirty_lines || !reaches_ram(mktme, pa) ||
        !mem_lock(&mktme->mem, pa_of(mktme, pa), &page))
        return -1;

    const struct mem_frame *frame = mem_frame_of(&page);

    for (const struct mem_cached *at = frame ? frame->cached : NULL; at; at = at->next) {
        if (at->keyid >= first && (lowest < 0 || at->keyid < lowest))
            lowest = at->keyid;
    }
    mem_unlock(&page);
    return lowest;
}
