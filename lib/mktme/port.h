/* One LP's way to memory, and the leases that spare it the slow path. Part of mktme/mktme.h. */
#ifndef MKTME_PORT_H
#define MKTME_PORT_H

#include "mem/frame.h"

struct mktme;

enum mktme_result {
    MKTME_OK,
    MKTME_POISON,    /* The access consumed poison, old or new: a machine check. */
    MKTME_NO_MEMORY, /* The process is out of memory. */
    MKTME_REFUSED,   /* DMA with a private KeyID, or an argument that the function rules out. */
};

enum mktme_poison_cause {
    MKTME_WAS_POISONED, /* The line held poison already. */
    MKTME_NOT_OWNED,    /* New poison: a private KeyID read a line that a shared one wrote. */
    MKTME_BAD_MAC,      /* New poison: another key wrote the line, or it was tampered with. */
};

struct mktme_fault {
    enum mktme_result result;
    enum mktme_poison_cause cause; /* For MKTME_POISON, as is `hpa`. */
    uint64_t hpa;                  /* Of the line. */
};

/* A cached pointer that knows when it is void. */
struct mktme_lease {
    uint64_t tag;                  /* The page's last hpa. */
    uint64_t page_ticket;          /* The frame's ticket, but for the stamp. */
    const _Atomic uint32_t *stamp; /* The KeyID's entry in the key table. */
    struct mem_frame *frame;
};

/* A page hashes to one slot. When another page takes that, the lease moves to a spare slot. */
#define MKTME_SLOT_BITS    9
#define MKTME_HASHED_SLOTS (1U << MKTME_SLOT_BITS)
#define MKTME_SPARE_SLOTS  64U
#define MKTME_SLOTS        (MKTME_HASHED_SLOTS + MKTME_SPARE_SLOTS)

/* A port is no part of a snapshot, and needs no flush after one or after PCONFIG. */
struct mktme_port {
    struct mktme *mktme;
    const uint64_t *generation;
    struct mktme_hold *holds;
    unsigned package;
    struct mktme_fault fault; /* Why the latest access that failed did so. */

    /* Stores to these pages are dropped, as outside RAM, except while `past_fence` is set. */
    struct tdxsim_range fence;
    bool past_fence;

    /* While memory's epoch stands still, a good lease stays good. Such a slot is *open*. */
    const _Atomic uint64_t *epoch;
    uint64_t opened_in;
    uint8_t spare_hits;
    uint64_t ever_opened[MKTME_SLOTS / 64]; /* In that epoch. */
    uint64_t open[2][MKTME_SLOTS];          /* The page's number: for loads, and for stores. */
    uintptr_t bias[MKTME_SLOTS];            /* Turns an hpa in that page into a pointer. */
    struct mktme_lease leases[MKTME_SLOTS];
};

void mktme_port_init(struct mktme_port *port, struct mktme *mktme, unsigned package);

/*
 * Fills `lease` and returns true if every line of the page can be loaded (with `write`: and stored)
 * through a plain pointer. It never generates poison. On false, use mktme_read() and mktme_write():
 * that is always so in eager mode and for pinned pages, and for stores when dirty lines are on.
 * Keep a lease as long as you like, and test it with one of the two functions below before use.
 */
bool mktme_lease(struct mktme_port *port, uint64_t hpa, bool write, struct mktme_lease *lease);

static inline bool mktme_lease_readable(const struct mktme_lease *lease)
{
    return atomic_load_explicit(&lease->frame->ticket, memory_order_acquire) ==
           lease->page_ticket + atomic_load_explicit(lease->stamp, memory_order_relaxed);
}

static inline bool mktme_lease_writable(const struct mktme_port *port,
                                        const struct mktme_lease *lease)
{
    return mktme_lease_readable(lease) &&
           atomic_load_explicit(&lease->frame->writable_in, memory_order_acquire) ==
               *port->generation;
}

/* The first byte of the page. */
static inline uint8_t *mktme_lease_bytes(const struct mktme_lease *lease)
{
    return lease->frame->bytes;
}

/* ---- Open slots ---- */

APART void mktme_port_close_slots(struct mktme_port *port);

static inline bool mktme_port_is_current(const struct mktme_port *port)
{
    return likely(port->opened_in == atomic_load_explicit(port->epoch, memory_order_relaxed));
}

/* Closes the slots if their epoch has ended. */
static inline void mktme_port_catch_up(struct mktme_port *port)
{
    if (!mktme_port_is_current(port))
        mktme_port_close_slots(port);
}

/* Hashed, since tables that are used together tend to start at equally aligned addresses. */
static inline size_t mktme_slot_of(uint64_t hpa)
{
    return (uint32_t)(hpa >> PAGE_SHIFT) * UINT32_C(0x6a09e667) >> (32 - MKTME_SLOT_BITS);
}

/* A fenced page is open for stores under a number that no address has. */
static inline uint64_t mktme_page_number(uint64_t hpa, bool fenced)
{
    return hpa >> PAGE_SHIFT | (fenced ? BIT(63) : 0);
}

/* Whether the page was open when the port last caught up. */
static inline bool mktme_port_was_open(const struct mktme_port *port, uint64_t hpa, bool write)
{
    return likely(port->open[write][mktme_slot_of(hpa)] == mktme_page_number(hpa, false));
}

static inline bool mktme_port_was_open_past_fence(const struct mktme_port *port, uint64_t hpa)
{
    return likely(port->open[true][mktme_slot_of(hpa)] == mktme_page_number(hpa, true));
}

static inline bool mktme_port_hit(const struct mktme_port *port, uint64_t hpa, bool write)
{
    return mktme_port_was_open(port, hpa, write) && mktme_port_is_current(port);
}

/* For a page that is open. */
static inline uint8_t *mktme_port_bytes(const struct mktme_port *port, uint64_t hpa)
{
    uint8_t *bytes = (uint8_t *)(port->bias[mktme_slot_of(hpa)] + hpa);

    if (!bytes)
        __builtin_unreachable(); /* Spares callers their test for failure. */
    return bytes;
}

static inline size_t mktme_spare_for(size_t slot)
{
    return MKTME_HASHED_SLOTS + slot % MKTME_SPARE_SLOTS;
}

/*
 * The page's bytes, if it was open in its spare slot. Now and then the answer is NULL all the same,
 * so that the page gets its own slot back from one that is no longer used.
 */
static inline uint8_t *mktme_port_try_spare(struct mktme_port *port, uint64_t hpa, bool write)
{
    size_t spare = mktme_spare_for(mktme_slot_of(hpa));

    if (port->open[write][spare] != mktme_page_number(hpa, port->past_fence) ||
        ++port->spare_hits == 0)
        return NULL;
    return (uint8_t *)(port->bias[spare] + hpa);
}

/* After a miss: tests the page's lease afresh, wherever it is. NULL if none is good. */
uint8_t *mktme_port_find(struct mktme_port *port, uint64_t hpa, bool write);

/* Brings the page into the real caches, if the port has a good lease for it. */
void mktme_port_prefetch(const struct mktme_port *port, uint64_t hpa);

#endif
