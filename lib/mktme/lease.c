/* A port's leases: granting them, and testing them again when an epoch has ended. */
#include "mktme/visit.h"

#define READ_AHEAD_PAGES 15

static struct mktme_slot *evicted_from(struct mktme_port *port, const struct mktme_slot *slot)
{
    return &port->evicted[(size_t)(slot - port->slots) % MKTME_PORT_EVICTED];
}

static bool test_afresh(struct mktme_port *port, struct mktme_slot *slot, bool write)
{
    /* Read first: whatever voids the lease after the test below also ends this epoch. */
    uint64_t epoch = atomic_load_explicit(port->epoch, memory_order_acquire);

    if (!slot->lease.frame || !mktme_lease_readable(&slot->lease))
        return false;

    bool writable = mktme_lease_writable(port, &slot->lease);

    slot->bias = (uintptr_t)mktme_lease_bytes(&slot->lease) - (slot->page << PAGE_SHIFT);
    slot->good_in[false] = epoch;
    slot->good_in[true] = writable ? epoch : 0;
    return writable || !write;
}

static inline struct mktme_slot *find_slot(struct mktme_port *port, uint64_t hpa, bool write)
{
    struct mktme_slot *slot = mktme_port_slot(port, hpa);

    if (slot->page != hpa >> PAGE_SHIFT)
        slot = evicted_from(port, slot);
    if (slot->page != hpa >> PAGE_SHIFT)
        return NULL;
    if (slot->good_in[write] == atomic_load_explicit(port->epoch, memory_order_relaxed))
        return slot;
    return test_afresh(port, slot, write) ? slot : NULL;
}

uint8_t *mktme_port_find(struct mktme_port *port, uint64_t hpa, bool write)
{
    const struct mktme_slot *slot = find_slot(port, hpa, write);

    return slot ? (uint8_t *)(slot->bias + hpa) : NULL;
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
    struct mktme_slot *slot = mktme_port_slot(port, hpa);
    struct mktme_lease lease = {
        .tag = hpa + PAGE_BYTES - 1,
        .page_ticket = ((visit->pa >> PAGE_SHIFT) + ahead) << STAMP_BITS,
        .stamp = &visit->slot->stamp,
        .frame = frame,
    };

    if (slot->page != hpa >> PAGE_SHIFT)
        *evicted_from(port, slot) = *slot;
    *slot = (struct mktme_slot){.page = hpa >> PAGE_SHIFT, .lease = lease};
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
                    mktme_port_slot(port, visit->hpa - 1)->lease.tag == visit->hpa - 1;
    bool offered = mktme_port_slot(port, visit->hpa)->lease.frame == frame;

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
    const struct mktme_slot *slot = find_slot(port, hpa, write);

    if (!slot) {
        seek_lease(port, hpa, write);
        slot = find_slot(port, hpa, write);
    }
    if (slot)
        *lease = slot->lease;
    return slot;
}
