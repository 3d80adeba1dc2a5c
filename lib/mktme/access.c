/* Loads, stores, fills and copies of any length, by a CPU or a device, a page at a time. */
#include "mktme/visit.h"

#define PATTERN_BYTES sizeof(((struct mem_content *)0)->pattern)

/* ---- Loads ---- */

static enum mktme_result read_in_page(const struct agent *agent, uint64_t hpa, uint8_t *to,
                                      size_t size)
{
    struct visit visit;

    if (!reaches_ram(agent->mktme, hpa)) {
        memset(to, UINT8_MAX, size);
        return MKTME_OK;
    }
    if (visit_begin(&visit, agent, hpa, lines_of(hpa, size)) != MKTME_OK) {
        memset(to, 0, size);
        return MKTME_NO_MEMORY;
    }

    enum mktme_result result = lines_read(&visit, hpa % PAGE_BYTES, to, size);

    visit_end(&visit);
    return result;
}

/* An access that starts beyond the address space stays there, and does not wrap around. */
static uint64_t advance(const struct agent *agent, uint64_t hpa, uint64_t size)
{
    return is_addressable(agent->mktme, hpa) ? hpa + size : hpa;
}

static enum mktme_result read_range(const struct agent *agent, uint64_t hpa, uint8_t *to,
                                    size_t size)
{
    for (size_t part; size; hpa = advance(agent, hpa, part), to += part, size -= part) {
        enum mktme_result result = MKTME_OK;
        const uint8_t *leased = agent->port ? mktme_port_find(agent->port, hpa, false) : NULL;

        part = bytes_in_page(hpa, size);
        if (leased)
            memcpy(to, leased, part);
        else
            result = read_in_page(agent, hpa, to, part);
        /* Whole pages tend to come in runs, and the next can load while its call is checked. */
        if (agent->port && part == PAGE_BYTES)
            mktme_port_prefetch(agent->port, hpa + PAGE_BYTES);
        if (result != MKTME_OK) {
            memset(to + part, 0, size - part);
            return result;
        }
    }
    return MKTME_OK;
}

APART enum mktme_result mktme_read_slow(struct mktme_port *port, uint64_t hpa, void *to,
                                        size_t size)
{
    struct agent agent = port_agent(port, false);

    return read_range(&agent, hpa, to, size);
}

struct mktme_fault mktme_peek(struct mktme *mktme, uint64_t hpa, void *to, size_t size)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);

    agent.traceless = true;
    read_range(&agent, hpa, to, size);
    return fault;
}

/* ---- Stores ---- */

/* Whether a pattern over the whole page can be recorded without a frame. */
static bool can_stay_frameless(const struct visit *visit)
{
    const struct mktme_config *config = &visit->agent->mktme->config;

    return !mem_frame_of(&visit->page) && !config->eager &&
           (visit->agent->direct || !config->dirty_lines);
}

static enum mktme_result set_pattern(struct visit *visit, const void *pattern, bool whole_block)
{
    struct mem_content content = {.stamp = visit->stamp};

    memcpy(content.pattern, pattern, PATTERN_BYTES);
    if (!(whole_block ? mem_fill_block : mem_fill_page)(&visit->page, &content))
        return agent_fail(visit->agent, MKTME_NO_MEMORY);
    visit->changed = true;
    return MKTME_OK;
}

static enum mktme_result store(struct visit *visit, size_t offset, const uint8_t *from, size_t size)
{
    if (size == PAGE_BYTES && can_stay_frameless(visit) &&
        !memcmp(from, from + PATTERN_BYTES, PAGE_BYTES - PATTERN_BYTES))
        return set_pattern(visit, from, false);

    for (size_t part; size; offset += part, from += part, size -= part) {
        if (offset % LINE_BYTES || size < LINE_BYTES) {
            part = min_u64(size, LINE_BYTES - offset % LINE_BYTES);

            enum mktme_result result = line_merge(visit, offset, from, part);

            if (result != MKTME_OK)
                return result;
            continue;
        }
        part = align_down(size, LINE_BYTES);

        uint8_t *bytes = lines_claim(visit, lines_of(offset, part));

        if (!bytes)
            return MKTME_NO_MEMORY;
        memcpy(bytes + offset, from, part);
    }
    return MKTME_OK;
}

static enum mktme_result write_in_page(const struct agent *agent, uint64_t hpa, const uint8_t *from,
                                       size_t size)
{
    uint8_t *leased = agent->port ? mktme_port_find(agent->port, hpa, true) : NULL;
    struct visit visit;

    if (leased) {
        memcpy(leased, from, size);
        return MKTME_OK;
    }
    if (!reaches_ram(agent->mktme, hpa) || is_fenced_off(agent, hpa))
        return MKTME_OK;
    if (visit_begin(&visit, agent, hpa, lines_of(hpa, size)) != MKTME_OK)
        return MKTME_NO_MEMORY;

    enum mktme_result result = store(&visit, hpa % PAGE_BYTES, from, size);

    visit_end(&visit);
    return result;
}

static enum mktme_result write_range(const struct agent *agent, uint64_t hpa, const uint8_t *from,
                                     size_t size)
{
    enum mktme_result result = MKTME_OK;

    for (size_t part; size && result == MKTME_OK; from += part, size -= part) {
        part = bytes_in_page(hpa, size);
        result = write_in_page(agent, hpa, from, part);
        hpa = advance(agent, hpa, part);
    }
    return result;
}

APART enum mktme_result mktme_write_slow(struct mktme_port *port, uint64_t hpa, const void *from,
                                         size_t size)
{
    struct agent agent = port_agent(port, false);

    return write_range(&agent, hpa, from, size);
}

enum mktme_result mktme_movdir64b(struct mktme_port *port, uint64_t hpa, const void *line)
{
    struct agent agent = port_agent(port, true);
    uint8_t bytes[LINE_BYTES];

    memcpy(bytes, line, LINE_BYTES); /* The source may be a mapping of the same line. */
    return write_in_page(&agent, align_down(hpa, LINE_BYTES), bytes, LINE_BYTES);
}

enum mktme_result mktme_copy_page(struct mktme_port *port, uint64_t to_hpa, uint64_t from_hpa)
{
    struct agent agent = port_agent(port, true);
    const uint8_t *leased = mktme_port_find(port, align_down(from_hpa, PAGE_BYTES), false);

    if (leased && pa_of(port->mktme, to_hpa ^ from_hpa) >= PAGE_BYTES)
        return write_in_page(&agent, align_down(to_hpa, PAGE_BYTES), leased, PAGE_BYTES);

    _Alignas(LINE_BYTES) uint8_t bytes[PAGE_BYTES];
    enum mktme_result result =
        read_range(&agent, align_down(from_hpa, PAGE_BYTES), bytes, PAGE_BYTES);

    if (result != MKTME_OK)
        return result;
    return write_in_page(&agent, align_down(to_hpa, PAGE_BYTES), bytes, PAGE_BYTES);
}

/* ---- Fills ---- */

static bool covers_uniform_block(const struct visit *visit, uint64_t size)
{
    const struct mem_block *block = visit->page.block;

    return size >= BLOCK_BYTES && visit->page.index == 0 && !block->leaf && !block->attachments &&
           mem_is_ram(visit->page.mem, visit->pa, BLOCK_BYTES) &&
           !is_fenced_off(visit->agent, visit->pa + BLOCK_BYTES - 1);
}

/* Fills whole lines up to the end of the page, or of the block, and says in `done` how many bytes.
 */
static enum mktme_result fill_lines(const struct agent *agent, uint64_t hpa, uint64_t size,
                                    const uint64_t pattern[2], uint64_t *done)
{
    enum mktme_result result = MKTME_OK;
    uint8_t *leased = mktme_port_find(agent->port, hpa, true);
    struct visit visit;

    *done = bytes_in_page(hpa, size);
    if (leased) {
        mem_pattern_expand(leased, pattern, 0, *done);
        return MKTME_OK;
    }
    if (is_fenced_off(agent, hpa))
        return MKTME_OK;
    if (visit_begin(&visit, agent, hpa, lines_of(hpa, *done)) != MKTME_OK)
        return MKTME_NO_MEMORY;

    struct mem_content wanted = {.pattern = {pattern[0], pattern[1]}, .stamp = visit.stamp};
    bool whole_page = *done == PAGE_BYTES;

    if (can_stay_frameless(&visit) &&
        (whole_page || mem_same_pattern(mem_content(&visit.page), &wanted))) {
        if (whole_page && covers_uniform_block(&visit, size))
            *done = BLOCK_BYTES;
        result = set_pattern(&visit, pattern, *done == BLOCK_BYTES);
    } else {
        uint8_t *bytes = lines_claim(&visit, visit.lines);

        if (bytes)
            mem_pattern_expand(bytes + hpa % PAGE_BYTES, pattern, 0, *done);
        else
            result = MKTME_NO_MEMORY;
    }
    /* A page is cleared for its next owner, whose first store would only have to revoke a lease. */
    visit.wants_lease = false;
    visit_end(&visit);
    return result;
}

/* How far it is from an address outside RAM to the next RAM, or to the next KeyID. */
static uint64_t hole_size(const struct mktme *mktme, uint64_t hpa)
{
    uint64_t pa = pa_of(mktme, hpa);
    const struct tdxsim_range *next = mem_range_from(&mktme->mem, pa);

    return (next ? next->base : BIT(mktme->keyid_shift)) - pa;
}

enum mktme_result mktme_fill(struct mktme_port *port, uint64_t hpa, uint64_t size, uint64_t low,
                             uint64_t high)
{
    const uint64_t pattern[2] = {low, high};
    struct agent agent = port_agent(port, true);
    enum mktme_result result = MKTME_OK;

    while (size && result == MKTME_OK && is_addressable(port->mktme, hpa)) {
        uint64_t done;

        if (!reaches_ram(port->mktme, hpa)) {
            done = min_u64(size, hole_size(port->mktme, hpa));
        } else if (hpa % LINE_BYTES || size < LINE_BYTES) {
            uint8_t bytes[LINE_BYTES];

            done = min_u64(size, LINE_BYTES - hpa % LINE_BYTES);
            mem_pattern_expand(bytes, pattern, hpa, done);
            result = mktme_write_slow(port, hpa, bytes, done);
        } else {
            result = fill_lines(&agent, hpa, align_down(size, LINE_BYTES), pattern, &done);
        }
        hpa += done;
        size -= done;
    }
    return result;
}

/* ---- Devices ---- */

static bool touches_private_keyid(const struct mktme *mktme, uint64_t hpa, size_t size)
{
    const struct mktme_config *config = &mktme->config;
    uint64_t first = (config->shared_keyids + UINT64_C(1)) << mktme->keyid_shift;
    uint64_t end = first + ((uint64_t)config->private_keyids << mktme->keyid_shift);

    return size && first < end && hpa < end && (hpa >= first || size > first - hpa);
}

struct mktme_fault mktme_dma_read(struct mktme *mktme, uint64_t hpa, void *to, size_t size)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);

    if (touches_private_keyid(mktme, hpa, size))
        agent_fail(&agent, MKTME_REFUSED);
    else
        read_range(&agent, hpa, to, size);
    return fault;
}

struct mktme_fault mktme_dma_write(struct mktme *mktme, uint64_t hpa, const void *from, size_t size)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);

    if (touches_private_keyid(mktme, hpa, size))
        agent_fail(&agent, MKTME_REFUSED);
    else
        write_range(&agent, hpa, from, size);
    return fault;
}
