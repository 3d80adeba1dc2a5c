/* Building binary data, DER and text in a buffer that grows. A failure sticks, to be tested once.
 */
#ifndef SIM_QUOTE_BYTES_H
#define SIM_QUOTE_BYTES_H

#include "sim/error.h"

/* Zero is empty. Once there is data, a NUL follows it. */
struct bytes {
    uint8_t *data;
    size_t size;
    bool failed;
};

void bytes_free(struct bytes *bytes);
void bytes_add(struct bytes *bytes, const void *data, size_t size);
PRINTF_LIKE(2) void bytes_print(struct bytes *bytes, const char *format, ...);
void bytes_add_hex(struct bytes *bytes, const void *data, size_t size);

/* A little-endian number of `size` bytes. */
void bytes_add_number(struct bytes *bytes, uint64_t number, size_t size);

/* Puts before the data from `start` on its size, as a 32-bit little-endian number. */
void bytes_prefix_size(struct bytes *bytes, size_t start);

/* Hands the data to a caller of the API, and frees it. `what` is for messages. */
enum tdxsim_result bytes_deliver(struct tdxsim *sim, struct bytes *bytes, const char *what,
                                 void *data, size_t room, size_t *size);

enum der_tag {
    DER_BOOLEAN = 0x01,
    DER_INTEGER = 0x02,
    DER_BIT_STRING = 0x03,
    DER_OCTET_STRING = 0x04,
    DER_OID = 0x06,
    DER_ENUMERATED = 0x0a,
    DER_UTF8_STRING = 0x0c,
    DER_UTC_TIME = 0x17,
    DER_GENERALIZED_TIME = 0x18,
    DER_SEQUENCE = 0x30,
    DER_SET = 0x31,
    DER_IMPLICIT = 0x80, /* Plus a number. */
    DER_EXPLICIT = 0xa0, /* Likewise. */
};

/* Makes an element of the data from `start` on. */
void der_wrap(struct bytes *bytes, uint8_t tag, size_t start);

/* Makes an element of what the statement after it adds. */
#define DER(bytes, tag) DER_FROM(bytes, tag, DER_NAME(__LINE__))
#define DER_FROM(bytes, tag, start)                                                                \
    for (size_t start = (bytes)->size; (start) != SIZE_MAX;                                        \
         der_wrap(bytes, tag, start), (start) = SIZE_MAX)
#define DER_NAME(line)        DER_NAME_PASTED(line)
#define DER_NAME_PASTED(line) der_start_##line

void der_add(struct bytes *bytes, uint8_t tag, const void *data, size_t size);
void der_add_text(struct bytes *bytes, uint8_t tag, const char *text);
/* From an unsigned big-endian number. */
void der_add_integer(struct bytes *bytes, const uint8_t *number, size_t size);
/* From dotted numbers. */
void der_add_oid(struct bytes *bytes, const char *oid);
void der_add_time(struct bytes *bytes, int64_t seconds);

#endif
