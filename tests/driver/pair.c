#include "pair.h"

#include <stdio.h>
#include <stdlib.h>

#define PAGE_WORDS (SIZE_4K / sizeof(uint64_t))
#define GOLDEN     UINT64_C(0x9e3779b97f4a7c15)

/* ---- The transport ---- */

static size_t at_most(size_t size, size_t limit)
{
    return limit && limit < size ? limit : size;
}

static ptrdiff_t pipe_send(void *arg, const void *data, size_t size)
{
    struct pipe *pipe = &((struct host *)arg)->out;
    size_t unread = pipe->written - pipe->read;

    if (*pipe->cut)
        return -1;
    if (pipe->capacity && unread == pipe->capacity)
        return 0;
    size = at_most(at_most(size, pipe->piece), pipe->capacity ? pipe->capacity - unread : 0);
    pipe->data = realloc(pipe->data, pipe->written + size);
    assert_non_null(pipe->data);
    memcpy(pipe->data + pipe->written, data, size);
    pipe->written += size;
    return (ptrdiff_t)size;
}

static ptrdiff_t pipe_receive(void *arg, void *data, size_t size)
{
    struct pipe *pipe = ((struct host *)arg)->in;

    *pipe->cut |= pipe->read == pipe->cut_at && pipe->written > pipe->read;
    if (*pipe->cut)
        return -1;
    if (pipe->written == pipe->read)
        return 0;
    size = at_most(at_most(size, pipe->piece), pipe->written - pipe->read);
    size = at_most(size, pipe->cut_at - pipe->read);
    memcpy(data, pipe->data + pipe->read, size);
    if (pipe->flip_at - pipe->read < size)
        ((uint8_t *)data)[pipe->flip_at - pipe->read] ^= 1U << pipe->flip_at % 8;
    pipe->read += size;
    return (ptrdiff_t)size;
}

struct frame_header *next_frame(const struct pipe *pipe)
{
    return pipe->read < pipe->written ? (struct frame_header *)(pipe->data + pipe->read) : NULL;
}

static struct tdxsim_transport connect_host(struct pair *p, struct host *host)
{
    free(host->out.data);
    host->out = (struct pipe){.cut_at = NEVER, .flip_at = NEVER, .cut = &p->cut};
    host->in = host == &p->source ? &p->destination.out : &p->source.out;
    p->cut = false;
    return (struct tdxsim_transport){pipe_send, pipe_receive, host};
}

/* ---- The guest. Its state is all in its memory, so it can start again anywhere. ---- */

static unsigned page_of(uint64_t write, unsigned pages)
{
    return (write * GOLDEN >> 32) % pages;
}

static void fill(uint64_t words[PAGE_WORDS], uint64_t write)
{
    for (size_t i = 0; i < PAGE_WORDS; i++)
        words[i] = write * (GOLDEN + 2 * i);
}

static uint64_t write_once(struct tdxsim_guest *guest, unsigned pages)
{
    uint64_t words[PAGE_WORDS];
    uint64_t count = 0;

    tdxsim_guest_read(guest, WORLD_GPA, &count, sizeof(count));
    fill(words, ++count);
    tdxsim_guest_write(guest, DATA_GPA + page_of(count, pages) * SIZE_4K, words, sizeof(words));
    tdxsim_guest_write(guest, WORLD_GPA, &count, sizeof(count));
    return count;
}

static void writer(struct tdxsim_guest *guest, void *arg)
{
    for (;;) {
        write_once(guest, ((const struct pair *)arg)->pages);
        tdxsim_ghci_call(guest, REGS(.r11 = TDXSIM_GHCI_HLT));
    }
}

struct audit {
    unsigned pages;
    uint64_t count;
    unsigned wrong;
};

/* It writes once first, which finishes a write that was stopped half-way. */
static void auditor(struct tdxsim_guest *guest, void *arg)
{
    struct audit *audit = arg;
    uint64_t expected[PAGE_WORDS];
    uint64_t found[PAGE_WORDS];

    audit->count = write_once(guest, audit->pages);
    for (unsigned page = 0; page < audit->pages; page++) {
        uint64_t last = audit->count;

        while (last && page_of(last, audit->pages) != page)
            last--;
        fill(expected, last);
        tdxsim_guest_read(guest, DATA_GPA + page * SIZE_4K, found, sizeof(found));
        audit->wrong += memcmp(found, expected, sizeof(found)) != 0;
    }
}

void attach_writer(struct pair *p, struct host *host)
{
    struct world *w = &host->world;

    w->tdr = tdxsim_td_tdr(w->td);
    w->tdvpr = tdxsim_td_tdvpr(w->td, 0);
    assert_ok(w->sim, tdxsim_guest_attach(
                          w->sim, w->tdvpr,
                          &TDXSIM_PROGRAM(.main = writer, .on_ve = tdxsim_ghci_on_ve, .arg = p)));
}

void let_write(struct host *host, unsigned writes)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    for (unsigned i = 0; host->world.td && i < writes; i++) {
        assert_ok(host->world.sim, tdxsim_td_run(host->world.td, 0, 0, NULL, &stop));
        if (stop.reason == TDXSIM_STOP_MIGRATING)
            return;
        assert_int_equal(stop.reason, TDXSIM_STOP_HALTED);
    }
}

uint64_t check_memory(struct pair *p, struct host *host)
{
    struct audit audit = {p->pages};

    assert_int_equal(world_run(&host->world, auditor, &audit, NULL).reason, TDXSIM_STOP_FINISHED);
    assert_int_equal(audit.wrong, 0);
    attach_writer(p, host);
    return audit.count;
}

bool can_run(const struct host *host)
{
    uint64_t state = 0;

    if (!host->world.td)
        return false;
    assert_ok(host->world.sim,
              tdxsim_td_read_field(host->world.td, TDXSIM_MD_TD_OP_STATE, &state, 1));
    return state == TDXSIM_OP_STATE_RUNNABLE || state == TDXSIM_OP_STATE_LIVE_EXPORT ||
           state == TDXSIM_OP_STATE_LIVE_IMPORT;
}

/* ---- The hosts ---- */

static void shut_host(struct host *host)
{
    world_destroy(&host->world);
    free(host->out.data);
    memset(host, 0, sizeof(*host));
}

void boot_host(struct host *host, const struct tdxsim_config *config,
               const struct tdxsim_migtd_config *policy)
{
    shut_host(host);
    host->world = world_boot(config);
    assert_ok(host->world.sim, tdxsim_migtd_create(host->world.vmm, policy, &host->migtd));
}

int new_pair(void **state)
{
    struct pair *p = *state = calloc(1, sizeof(*p));

    assert_non_null(p);
    boot_host(&p->source, &TDXSIM_CONFIG(.seed = 1), NULL);
    boot_host(&p->destination, &TDXSIM_CONFIG(.seed = 2), NULL);
    return 0;
}

int free_pair(void **state)
{
    struct pair *p = *state;

    shut_host(&p->source);
    shut_host(&p->destination);
    free(p);
    return 0;
}

void build_td(struct pair *p, struct tdxsim_td_config config, unsigned pages)
{
    struct world *w = &p->source.world;

    config.attributes |= TDXSIM_ATTR_MIGRATABLE;
    p->pages = pages;
    assert_ok(w->sim, tdxsim_td_create(w->vmm, &config, &w->td));
    assert_ok(w->sim, tdxsim_td_add(w->td, WORLD_GPA, NULL, 2 * SIZE_4K, true));
    assert_ok(w->sim, tdxsim_migtd_bind(p->source.migtd, w->td));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    assert_ok(w->sim, tdxsim_td_map(w->td, DATA_GPA, pages * SIZE_4K));
    attach_writer(p, &p->source);
}

void begin(struct pair *p, struct tdxsim_migration_config config)
{
    struct host *from = &p->source;
    struct host *to = &p->destination;

    from->progress = to->progress = TDXSIM_PROGRESS_INIT;
    config.migtd = from->migtd;
    config.transport = connect_host(p, from);
    assert_ok(from->world.sim, tdxsim_migration_export(from->world.td, &config, &from->migration));
    config = MIGRATION(.migtd = to->migtd, .transport = connect_host(p, to));
    assert_ok(to->world.sim, tdxsim_migration_import(to->world.vmm, &config, &to->migration));
}

bool step(struct pair *p, struct host *host)
{
    host->result = tdxsim_migration_step(host->migration, &host->progress);
    snprintf(host->error, sizeof(host->error), "%s",
             host->result == TDXSIM_OK ? "" : tdxsim_last_error(host->world.sim));
    if (!host->world.td && host->progress.td) {
        host->world.td = host->progress.td;
        attach_writer(p, host);
    }
    return !host->progress.waiting;
}

static bool step_both(struct pair *p, unsigned writes)
{
    bool moved = step(p, &p->source);

    moved |= step(p, &p->destination);
    assert_false(can_run(&p->source) && can_run(&p->destination));
    let_write(&p->source, writes);
    let_write(&p->destination, writes);
    return moved;
}

void settle(struct pair *p, unsigned writes)
{
    while (step_both(p, writes))
        continue;
}

void settle_until(struct pair *p, unsigned writes, const struct host *host, enum tdxsim_phase phase)
{
    while (host->progress.phase != phase) {
        if (!step_both(p, writes))
            fail_msg("no %s: %s", tdxsim_phase_name(phase), host->error);
    }
}

void reconnect(struct pair *p)
{
    struct host *from = &p->source;
    struct host *to = &p->destination;
    struct tdxsim_transport ends[] = {connect_host(p, from), connect_host(p, to)};

    assert_ok(from->world.sim, tdxsim_migration_reconnect(from->migration, &ends[0]));
    assert_ok(to->world.sim, tdxsim_migration_reconnect(to->migration, &ends[1]));
}

void conclude(struct pair *p)
{
    struct host *from = &p->source;

    assert_ok(from->world.sim, tdxsim_migration_free(from->migration));
    assert_ok(p->destination.world.sim, tdxsim_migration_free(p->destination.migration));
    from->migration = p->destination.migration = NULL;
    if (from->progress.phase == TDXSIM_PHASE_DONE) {
        assert_ok(from->world.sim, tdxsim_td_destroy(from->world.td));
        from->world.td = NULL;
    }
}

void swap_hosts(struct pair *p)
{
    struct host source = p->source;

    p->source = p->destination;
    p->destination = source;
}

void migrate(struct pair *p, struct tdxsim_migration_config config, unsigned writes)
{
    begin(p, config);
    settle(p, writes);
    assert_phase(&p->source, DONE);
    assert_phase(&p->destination, DONE);
    conclude(p);
    swap_hosts(p);
}
