/* Frames over a caller's byte stream, which may move any number of bytes at a time. */
#ifndef VMM_MIGRATE_LINK_H
#define VMM_MIGRATE_LINK_H

#include <tdxsim/migrate.h>

#include "mem/bits.h"

#define LINK_MAGIC       UINT32_C(0x6d786474) /* "tdxm" */
#define LINK_MAX_PAYLOAD (3 * MIB)

/*
 * The checks find damage, not forgery: against that there are the module's MACs. Those make a
 * second pass over an in-order bundle needless, so its `payload_check` is 0.
 */
struct frame_header {
    uint32_t magic;
    uint32_t type;
    uint32_t sequence; /* From 0 in each direction of each transport. */
    uint32_t size;     /* Of the payload. */
    uint64_t payload_check;
    uint64_t header_check;
};

/* docs/migration.md has the conversation, and protocol.h the payloads. */
enum frame_type {
    FRAME_BUNDLE = 0,
    FRAME_HELLO = 1,
    FRAME_WELCOME = 2,
    FRAME_KEY = 3,
    FRAME_SYNC = 4,
    FRAME_SHARED = 5,
    FRAME_MISSING = 6,
    FRAME_VCPU = 7,
    FRAME_REQUEST = 8,
    FRAME_LATE_BUNDLE = 9,
    FRAME_DONE = 10,
    FRAME_FAILED = 11,
    FRAME_PHASE = 12,
};

/* It lasts until the next is received. */
struct frame {
    uint32_t type;
    uint32_t size;
    const void *payload;
};

struct bytes {
    uint8_t *data;
    size_t size, room;
};

/*
 * Frames gather in `queued`, which the TD's turn guards, and go out from `sending`. So a thread
 * that changes the TD's memory can add some while another waits for the transport.
 */
struct link {
    struct tdxsim *sim;
    struct tdxsim_transport transport;
    struct bytes queued, sending, arriving;
    size_t sent; /* Of `sending`. */
    uint32_t next_out, next_in;
    bool broken;
    uint64_t bytes_sent, bytes_received;
};

/* Starts afresh on `transport`, dropping whatever was under way. */
void link_connect(struct link *link, const struct tdxsim_transport *transport);
void link_free(struct link *link);

/* Room for a payload of up to `size` bytes. It is queued only if link_commit() follows. */
enum tdxsim_result link_reserve(struct link *link, size_t size, void **payload);
void link_commit(struct link *link, enum frame_type type, size_t size);
enum tdxsim_result link_queue(struct link *link, enum frame_type type, const void *payload,
                              size_t size);

static inline bool link_is_sending(const struct link *link)
{
    return !link->broken && link->sent < link->sending.size;
}

/* Makes the queued frames the ones to send, unless some are still going out. */
void link_take_queue(struct link *link);

/* Sends as much as the transport takes. */
enum tdxsim_result link_send(struct link *link);

/* Receives as much as there is of the next frame. Its `payload` is NULL until it is whole. */
enum tdxsim_result link_receive(struct link *link, struct frame *frame);

/* Fills in the checks of a header whose other members are set. */
void frame_seal(struct frame_header *header, const void *payload);

#endif
