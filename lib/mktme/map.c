/* Host pointers into simulated memory: mappings, which last for a step. */
#include <stdlib.h>

#include "mktme/visit.h"

/* What a mapping leaves to be done at its end: a copy to free, or a page to seal or to show. */
struct mktme_hold {
    struct mktme_hold *next;
    uint64_t hpa;
    uint64_t lines; /* 0 for a copy. */
    _Alignas(LINE_BYTES) uint8_t copy[];
};

static struct mktme_hold *add_hold(const struct agent *agent, size_t copy_size)
{
    struct mktme_hold *hold = aligned_alloc(LINE_BYTES, sizeof(*hold) + copy_size);

    if (!hold) {
        agent_fail(agent, MKTME_NO_MEMORY);
        return NULL;
    }
    *hold = (struct mktme_hold){.next = agent->port->holds};
    agent->port->holds = hold;
    return hold;
}

/* A page of all ones that belongs to this mapping alone. */
static uint8_t *new_copy(const struct agent *agent)
{
    struct mktme_hold *hold = add_hold(agent, PAGE_BYTES);

    return hold ? memset(hold->copy, UINT8_MAX, PAGE_BYTES) : NULL;
}

/* The frame's bytes, which eager mode leaves in plaintext until the mapping ends. */
static uint8_t *hold_frame(struct visit *visit)
{
    bool eager = visit->agent->mktme->config.eager;
    struct mem_frame *frame = mem_frame_of(&visit->page);

    if (!frame || eager || visit->pin)
        frame = visit_edit(visit, true);
    if (!frame)
        return NULL;
    if (eager || visit->pin) {
        struct mktme_hold *hold = add_hold(visit->agent, 0);

        if (!hold)
            return NULL;
        hold->hpa = visit->hpa;
        hold->lines = visit->lines;
        frame->holds++;
    }
    return frame->bytes;
}

/* What the lines load as is not what is stored, and a load must not change that. */
static uint8_t *map_copy(struct visit *visit)
{
    uint8_t *copy = new_copy(visit->agent);

    for (uint64_t rest = copy ? visit->lines : 0; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);

        if (load_result(line_load(visit, line, copy + line * LINE_BYTES)) != MKTME_OK)
            return NULL;
    }
    return copy;
}

static uint8_t *map_pattern(const struct visit *visit)
{
    struct mktme_hold *hold = add_hold(visit->agent, PAGE_BYTES);

    if (!hold)
        return NULL;
    mem_pattern_expand(hold->copy, mem_content(&visit->page)->pattern, 0, PAGE_BYTES);
    return hold->copy;
}

static uint8_t *map_for_load(struct visit *visit)
{
    for (uint64_t rest = visit_is_plain(visit) ? 0 : visit->lines; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);
        uint8_t bytes[LINE_BYTES];

        if (line_is_plain(visit, line))
            continue;

        enum line_load load = line_load(visit, line, bytes);

        if (load == LOAD_FOREIGN)
            return map_copy(visit);

        struct mem_frame *frame = load == LOAD_UNSEALED ? visit_edit_lines(visit) : NULL;

        if (!frame)
            return NULL;
        frame->lines[line] = (struct mem_line){.stamp = visit->stamp};
        memcpy(frame->bytes + line * LINE_BYTES, bytes, LINE_BYTES);
    }
    return hold_frame(visit);
}

/* DEPARTURE: a line counts as stored when it is mapped, even if the mapper leaves it alone. */
static uint8_t *map_for_update(struct visit *visit)
{
    if (visit_is_plain(visit))
        return visit_edit(visit, true) && lines_claim(visit, visit->lines) ? hold_frame(visit)
                                                                           : NULL;

    for (uint64_t rest = visit->lines; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);
        bool plain = line_is_plain(visit, line);
        uint8_t old[LINE_BYTES];

        if (!plain && load_result(line_load(visit, line, old)) != MKTME_OK)
            return NULL;

        uint8_t *bytes = lines_claim(visit, BIT(line));

        if (!bytes)
            return NULL;
        if (!plain)
            memcpy(bytes + line * LINE_BYTES, old, LINE_BYTES);
    }
    return hold_frame(visit);
}

static uint8_t *map_for_overwrite(struct visit *visit)
{
    if (!lines_claim(visit, ALL_LINES))
        return NULL;

    uint8_t *bytes = hold_frame(visit);

    /* Until the mapper has written, the bytes are another key's plaintext, which no pin may show.
     */
    visit->lines = 0;
    return bytes;
}

static bool stores(enum mktme_access access)
{
    return access == MKTME_UPDATE || access == MKTME_OVERWRITE;
}

static uint8_t *map_page(const struct agent *agent, uint64_t hpa, uint64_t lines,
                         enum mktme_access access)
{
    struct visit visit;
    uint8_t *bytes;

    if (!reaches_ram(agent->mktme, hpa) || (stores(access) && is_fenced_off(agent, hpa)))
        return new_copy(agent);
    if (visit_begin(&visit, agent, hpa, lines) != MKTME_OK)
        return NULL;
    if (access == MKTME_GLANCE && !mem_frame_of(&visit.page) && visit_is_plain(&visit))
        bytes = map_pattern(&visit);
    else if (!stores(access))
        bytes = map_for_load(&visit);
    else if (access == MKTME_UPDATE)
        bytes = map_for_update(&visit);
    else
        bytes = map_for_overwrite(&visit);
    visit_end(&visit);
    return bytes;
}

APART static void *map_by_visit(struct mktme_port *port, uint64_t hpa, size_t size,
                                enum mktme_access access)
{
    struct agent agent = port_agent(port, access == MKTME_OVERWRITE);

    if (!mktme_within_page(hpa, size)) {
        agent_fail(&agent, MKTME_REFUSED);
        return NULL;
    }

    uint8_t *bytes = map_page(&agent, hpa, lines_of(hpa, max_u64(size, 1)), access);

    return bytes ? bytes + hpa % PAGE_BYTES : NULL;
}

APART void *mktme_map_slow(struct mktme_port *port, uint64_t hpa, size_t size,
                           enum mktme_access access)
{
    void *bytes = mktme_port_find(port, hpa, stores(access));

    return bytes ? bytes : map_by_visit(port, hpa, size, access);
}

/*
 * The visit starts with no lines, so it takes in no store from a pin and cannot fail. Such stores
 * stay in the pin for the next access.
 */
static void end_hold(struct mktme *mktme, const struct mktme_hold *hold)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);
    struct visit visit;

    if (visit_begin(&visit, &agent, hold->hpa, 0) != MKTME_OK)
        return;
    mem_frame_of(&visit.page)->holds--;
    visit.lines = hold->lines;
    visit.changed = true;
    visit_end(&visit);
}

APART void mktme_release_slow(struct mktme_port *port)
{
    while (port->holds) {
        struct mktme_hold *hold = port->holds;

        port->holds = hold->next;
        if (hold->lines)
            end_hold(port->mktme, hold);
        free(hold);
    }
}
