#include "vmm/migrate/link.h"

#include <stdlib.h>
#include <string.h>

#include "seam/hw_crypto.h"
#include "sim/error.h"

#define HEADER_BYTES sizeof(struct frame_header)

static uint64_t checksum(const void *data, size_t size)
{
    uint8_t digest[HW_SHA384_SIZE];
    uint64_t check;

    hw_sha384(data, size, digest);
    memcpy(&check, digest, sizeof(check));
    return check;
}

static uint64_t payload_check(const struct frame_header *header, const void *payload)
{
    return header->type == FRAME_BUNDLE ? 0 : checksum(payload, header->size);
}

static uint64_t header_check(const struct frame_header *header)
{
    return checksum(header, offsetof(struct frame_header, header_check));
}

void frame_seal(struct frame_header *header, const void *payload)
{
    header->payload_check = payload_check(header, payload);
    header->header_check = header_check(header);
}

static enum tdxsim_result make_room(struct link *link, struct bytes *bytes, size_t size)
{
    if (size <= bytes->room)
        return TDXSIM_OK;

    size_t room = max_u64(size, 2 * bytes->room);
    uint8_t *data = realloc(bytes->data, room);
    if (!data)
        return sim_out_of_memory(link->sim);
    bytes->data = data;
    bytes->room = room;
    return TDXSIM_OK;
}

void link_connect(struct link *link, const struct tdxsim_transport *transport)
{
    link->transport = *transport;
    link->queued.size = link->sending.size = link->arriving.size = link->sent = 0;
    link->next_out = link->next_in = 0;
    link->broken = false;
}

void link_free(struct link *link)
{
    free(link->queued.data);
    free(link->sending.data);
    free(link->arriving.data);
}

enum tdxsim_result link_reserve(struct link *link, size_t size, void **payload)
{
    PASS(make_room(link, &link->queued, link->queued.size + HEADER_BYTES + size));
    *payload = link->queued.data + link->queued.size + HEADER_BYTES;
    return TDXSIM_OK;
}

void link_commit(struct link *link, enum frame_type type, size_t size)
{
    uint8_t *start = link->queued.data + link->queued.size;
    struct frame_header header = {
        .magic = LINK_MAGIC, .type = type, .sequence = link->next_out++, .size = size};

    frame_seal(&header, start + HEADER_BYTES);
    memcpy(start, &header, sizeof(header));
    link->queued.size += HEADER_BYTES + size;
}

enum tdxsim_result link_queue(struct link *link, enum frame_type type, const void *payload,
                              size_t size)
{
    void *room;

    PASS(link_reserve(link, size, &room));
    if (size)
        memcpy(room, payload, size);
    link_commit(link, type, size);
    return TDXSIM_OK;
}

void link_take_queue(struct link *link)
{
    struct bytes spent = link->sending;

    if (link_is_sending(link) || !link->queued.size)
        return;
    link->sending = link->queued;
    link->sent = 0;
    link->queued = spent;
    link->queued.size = 0;
}

static enum tdxsim_result count_moved(struct link *link, ptrdiff_t moved, size_t asked,
                                      const char *doing, uint64_t *total)
{
    if (moved >= 0 && (size_t)moved <= asked) {
        *total += moved;
        return TDXSIM_OK;
    }
    link->broken = true;
    if (moved > 0)
        return sim_fail(link->sim, TDXSIM_E_IO,
                        "the transport claims to have moved %td bytes of %zu", moved, asked);
    return sim_fail(link->sim, TDXSIM_E_IO, "the transport ended after %s %llu bytes", doing,
                    (unsigned long long)*total);
}

enum tdxsim_result link_send(struct link *link)
{
    for (ptrdiff_t moved = 1; moved && link_is_sending(link); link->sent += moved) {
        size_t left = link->sending.size - link->sent;

        moved = link->transport.send(link->transport.arg, link->sending.data + link->sent, left);
        PASS(count_moved(link, moved, left, "sending", &link->bytes_sent));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result receive_up_to(struct link *link, size_t size)
{
    struct bytes *in = &link->arriving;

    PASS(make_room(link, in, size));
    for (ptrdiff_t moved = 1; moved && in->size < size; in->size += moved) {
        moved = link->transport.receive(link->transport.arg, in->data + in->size, size - in->size);
        PASS(count_moved(link, moved, size - in->size, "receiving", &link->bytes_received));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result check_header(struct link *link, const struct frame_header *header)
{
    if (header->magic != LINK_MAGIC)
        return sim_fail(link->sim, TDXSIM_E_FORMAT,
                        "what came in place of frame %u is not from a libtdxsim migration",
                        link->next_in);
    if (header->header_check != header_check(header))
        return sim_fail(link->sim, TDXSIM_E_FORMAT, "the header of frame %u is damaged",
                        link->next_in);
    if (header->sequence != link->next_in)
        return sim_fail(link->sim, TDXSIM_E_FORMAT, "frame %u came in place of frame %u",
                        header->sequence, link->next_in);
    if (header->size > LINK_MAX_PAYLOAD)
        return sim_fail(link->sim, TDXSIM_E_FORMAT, "frame %u claims %u bytes, more than any has",
                        link->next_in, header->size);
    return TDXSIM_OK;
}

enum tdxsim_result link_receive(struct link *link, struct frame *frame)
{
    struct bytes *in = &link->arriving;
    struct frame_header header;

    *frame = (struct frame){0};
    PASS(receive_up_to(link, HEADER_BYTES));
    if (in->size < HEADER_BYTES)
        return TDXSIM_OK;
    memcpy(&header, in->data, sizeof(header));
    PASS(check_header(link, &header));
    PASS(receive_up_to(link, HEADER_BYTES + header.size));
    if (in->size < HEADER_BYTES + header.size)
        return TDXSIM_OK;
    if (header.payload_check != payload_check(&header, in->data + HEADER_BYTES))
        return sim_fail(link->sim, TDXSIM_E_FORMAT, "frame %u is damaged", link->next_in);

    *frame = (struct frame){header.type, header.size, in->data + HEADER_BYTES};
    in->size = 0;
    link->next_in++;
    return TDXSIM_OK;
}
