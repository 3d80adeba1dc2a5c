/* A port's leases: granting them, and testing them again when an epoch has ended. */
#include "mktme/visit.h"

#define READ_AHEAD_PAGES 15

#define NO_PAGE UINT64_MAX

void mktme_port_init(struct mktme_port *port, struct mktme *mktme, unsigned package)
{
    memset(port, 0, sizeof(*port));
    memset(port->open, UINT8_MAX, sizeof(port->open));
    port->mktme = mktme;
    port->generation = &mktme->mem.generation;
    port->epoch = &mktme->mem.heap.pool.epoch;
    port->package = package;
}

static void close_slot(struct mktme_port *port, size_t slot)
{
    port->open[false][slot] = port->open[true][slot] = NO_PAGE;
}

void mktme_port_close_slots(struct mktme_port *port)
{
    /* Whatever voids a lease after it has been tested also ends the epoch that is read here. */
    port->opened_in = atomic_load_explicit(port->epoch, memory_order_acquire);
    for (size_t word = 0; word < COUNT_OF(port->ever_opened); word++) {
        for (uint64_t left = port->ever_opened[word]; left; left &= left - 1)
            close_slot(port, word * 64 + __builtin_ctzll(left));
        port->ever_opened[word] = 0;
    }
}

static uint64_t tag_of(uint64_t hpa)
{
    return hpa | (PAGE_BYTES - 1);
}

/* Moves a slot's lease to its spare, where it stays open if it was. */
static void demote(struct mktme_port *port, size_t slot)
{
    size_t spare = mktme_spare_for(slot);

    port->leases[spare] = port->leases[slot];
    port->bias[spare] = port->bias[slot];
    port->open[false][spare] = port->open[false][slot];
    port->open[true][spare] = port->open[true][slot];
    port->ever_opened[spare / 64] |= BIT(spare % 64);
}

static void install(struct mktme_port *port, struct mktme_lease lease)
{
    size_t slot = mktme_slot_of(lease.tag);

    if (port->leases[slot].tag != lease.tag)
        demote(port, slot);
    port->leases[slot] = lease;
    close_slot(port, slot);
}

/* Opens the page's own slot, if the port has a good lease for it. */
static bool open_slot(struct mktme_port *port, uint64_t hpa, bool write)
{
    const size_t slot = mktme_slot_of(hpa);
    const struct mktme_lease *lease = &port->leases[slot];

    if (lease->tag != tag_of(hpa)) {
        if (port->leases[mktme_spare_for(slot)].tag != tag_of(hpa))
            return false;
        install(port, port->leases[mktme_spare_for(slot)]);
    }
    mktme_port_catch_up(port);
    if (!mktme_lease_readable(lease))
        return false;

    const bool writable = mktme_lease_writable(port, lease);
    const bool fenced = is_fenced(port, hpa);

    port->ever_opened[slot / 64] |= BIT(slot % 64);
    port->open[false][slot] = mktme_page_number(hpa, false);
    port->open[true][slot] = writable ? mktme_page_number(hpa, fenced) : NO_PAGE;
    port->bias[slot] = (uintptr_t)mktme_lease_bytes(lease) - align_down(hpa, PAGE_BYTES);
    return !write || (writable && (!fenced || port->past_fence));
}

uint8_t *mktme_port_find(struct mktme_port *port, uint64_t hpa, bool write)
{
    return open_slot(port, hpa, write) ? mktme_port_bytes(port, hpa) : NULL;
}

void mktme_port_prefetch(const struct mktme_port *port, uint64_t hpa)
{
    const struct mktme_lease *lease = &port->leases[mktme_slot_of(hpa)];

    if (lease->tag != tag_of(hpa) || !mktme_lease_readable(lease))
        return;
    for (size_t line = 0; line < PAGE_LINES; line++)
        __builtin_prefetch(mktme_lease_bytes(lease) + line * LINE_BYTES);
}

/* Other threads have the descriptor in their caches, so an equal value is not stored again. */
static void publish(_Atomic uint64_t *word, uint64_t value)
{
    if (atomic_load_explicit(word, memory_order_relaxed) != value)
        atomic_store_explicit(word, value, memory_order_release);
}

/* Offers the port the frame of the page so many pages ahead. Returns the lease's page ticket. */
static uint64_t offer(const struct visit *visit, unsigned ahead, struct mem_frame *frame)
{
    struct mktme_port *port = visit->agent->port;
    uint64_t hpa = visit->hpa + ahead * PAGE_BYTES;
    struct mktme_lease lease = {
        .tag = tag_of(hpa),
        .page_ticket = ((visit->pa >> PAGE_SHIFT) + ahead) << STAMP_BITS,
        .stamp = &visit->slot->stamp,
        .frame = frame,
    };

    install(port, lease);
    return lease.page_ticket;
}

/* Spares a run of whole pages most of its locking, which waits for the previous copy to drain. */
static void read_ahead(const struct visit *visit)
{
    const struct mem_slot *slot = &visit->page.block->leaf->slots[visit->page.index];
    unsigned count = min_u64(READ_AHEAD_PAGES, BLOCK_PAGES - 1 - visit->page.index);

    for (unsigned i = 1; i <= count && slot[i].content.framed; i++)
        offer(visit, i, slot[i].content.frame);
}

void visit_grant_lease(const struct visit *visit, struct mem_frame *frame)
{
    const struct mktme *mktme = visit->agent->mktme;
    struct mktme_port *port = visit->agent->port;
    bool in_a_run = visit->lines == ALL_LINES &&
                    port->leases[mktme_slot_of(visit->hpa - 1)].tag == visit->hpa - 1;
    bool offered = port->leases[mktme_slot_of(visit->hpa)].frame == frame;

    if (visit->changed && !mktme->config.dirty_lines)
        publish(&frame->writable_in, mktme->mem.generation);
    publish(&frame->ticket, offer(visit, 0, frame) + visit->stamp);
    if (in_a_run && !offered)
        read_ahead(visit);
}

static void seek_lease(struct mktme_port *port, uint64_t hpa, bool write)
{
    const struct mktme_config *config = &port->mktme->config;
    struct agent agent = port_agent(port, false);
    struct visit visit;

    if (config->eager || (write && config->dirty_lines) || !reaches_ram(port->mktme, hpa) ||
        visit_begin(&visit, &agent, hpa, 0) != MKTME_OK)
        return;
    if (!visit.pin && visit_is_plain(&visit) && (write || !mem_frame_of(&visit.page)))
        visit_edit(&visit, true);
    visit_end(&visit);
}

bool mktme_lease(struct mktme_port *port, uint64_t hpa, bool write, struct mktme_lease *lease)
{
    if (!open_slot(port, hpa, write)) {
        seek_lease(port, hpa, write);
        if (!open_slot(port, hpa, write))
            return false;
    }
    *lease = port->leases[mktme_slot_of(hpa)];
    return true;
}
