#include "sim/quote/bytes.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "mem/bits.h"

#define GROWTH 1024U

void bytes_free(struct bytes *bytes)
{
    free(bytes->data);
    *bytes = (struct bytes){0};
}

static void insert(struct bytes *bytes, size_t at, const void *data, size_t size)
{
    uint8_t *grown =
        bytes->failed ? NULL : realloc(bytes->data, align_up(bytes->size + size + 1, GROWTH));

    bytes->failed = !grown;
    if (!grown)
        return;
    memmove(grown + at + size, grown + at, bytes->size - at);
    if (size)
        memcpy(grown + at, data, size);
    bytes->data = grown;
    bytes->size += size;
    grown[bytes->size] = '\0';
}

void bytes_add(struct bytes *bytes, const void *data, size_t size)
{
    insert(bytes, bytes->size, data, size);
}

void bytes_print(struct bytes *bytes, const char *format, ...)
{
    va_list args;
    char *text;

    va_start(args, format);
    int length = vasprintf(&text, format, args);
    va_end(args);
    bytes->failed |= length < 0;
    if (length < 0)
        return;
    bytes_add(bytes, text, length);
    free(text);
}

void bytes_add_hex(struct bytes *bytes, const void *data, size_t size)
{
    static const char digits[] = "0123456789ABCDEF";
    const uint8_t *from = data;

    for (size_t i = 0; i < size; i++)
        bytes_add(bytes, (char[]){digits[from[i] / 16], digits[from[i] % 16]}, 2);
}

void bytes_add_number(struct bytes *bytes, uint64_t number, size_t size)
{
    bytes_add(bytes, &number, size);
}

void bytes_prefix_size(struct bytes *bytes, size_t start)
{
    uint32_t size = bytes->size - start;

    insert(bytes, start, &size, sizeof(size));
}

enum tdxsim_result bytes_deliver(struct tdxsim *sim, struct bytes *bytes, const char *what,
                                 void *data, size_t room, size_t *size)
{
    enum tdxsim_result result = TDXSIM_OK;

    *size = bytes->failed ? 0 : bytes->size;
    if (bytes->failed)
        result = sim_out_of_memory(sim);
    else if (bytes->size > room)
        result = sim_fail(sim, TDXSIM_E_LIMIT, "%s has %zu bytes, but there is room for %zu", what,
                          bytes->size, room);
    else if (data)
        memcpy(data, bytes->data, min_u64(bytes->size + 1, room));
    bytes_free(bytes);
    return result;
}

/* Nothing here comes near 64 KiB. */
void der_wrap(struct bytes *bytes, uint8_t tag, size_t start)
{
    size_t size = bytes->size - start;

    if (size < 0x80)
        insert(bytes, start, (uint8_t[]){tag, size}, 2);
    else if (size < 0x100)
        insert(bytes, start, (uint8_t[]){tag, 0x81, size}, 3);
    else
        insert(bytes, start, (uint8_t[]){tag, 0x82, size >> 8, size}, 4);
}

void der_add(struct bytes *bytes, uint8_t tag, const void *data, size_t size)
{
    DER (bytes, tag)
        bytes_add(bytes, data, size);
}

void der_add_text(struct bytes *bytes, uint8_t tag, const char *text)
{
    der_add(bytes, tag, text, strlen(text));
}

void der_add_integer(struct bytes *bytes, const uint8_t *number, size_t size)
{
    for (; size > 1 && number[0] == 0; size--)
        number++;
    DER (bytes, DER_INTEGER) {
        bytes_add_number(bytes, 0, number[0] >= 0x80);
        bytes_add(bytes, number, size);
    }
}

static void add_arc(struct bytes *bytes, unsigned long arc)
{
    for (unsigned shift = 28; shift; shift -= 7) {
        if (arc >> shift)
            bytes_add_number(bytes, 0x80 | arc >> shift, 1);
    }
    bytes_add_number(bytes, arc & 0x7f, 1);
}

void der_add_oid(struct bytes *bytes, const char *oid)
{
    char *rest;
    unsigned long first = strtoul(oid, &rest, 10);

    DER (bytes, DER_OID) {
        add_arc(bytes, 40 * first + strtoul(rest + 1, &rest, 10));
        while (*rest)
            add_arc(bytes, strtoul(rest + 1, &rest, 10));
    }
}

/* RFC 5280 wants two digits of the year until 2049, and four after. */
void der_add_time(struct bytes *bytes, int64_t seconds)
{
    char text[32];
    struct tm time;

    gmtime_r(&(time_t){seconds}, &time);
    strftime(text, sizeof(text), "%Y%m%d%H%M%SZ", &time);
    if (1900 + time.tm_year < 2050)
        der_add_text(bytes, DER_UTC_TIME, text + 2);
    else
        der_add_text(bytes, DER_GENERALIZED_TIME, text);
}
