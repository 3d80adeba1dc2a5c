/* What an emitter has to work with: the tables, and the files that it writes. */
#ifndef GEN_H
#define GEN_H

#include <inttypes.h>
#include <jansson.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "emitters.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* The files of the emitter NAME. Their opening comments and include guards are taken care of. */
struct emit {
    FILE *h;         /* abi/NAME.h, which has included <stdbool.h>, <stddef.h> and <stdint.h> */
    FILE *c;         /* abi/NAME.c, which has included abi/NAME.h */
    FILE *constants; /* tdxsim/abi/constants.h, which all emitters share */
};

#define DECLARE_EMITTER(name) void emit_##name(const struct emit *out);
EMITTERS(DECLARE_EMITTER)

/* Ends the generator with a message, and with the row that is at fault if there is one. */
_Noreturn void fail(const json_t *row, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Like asprintf(). The text lives as long as the generator. */
const char *text(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* "TDH.MNG.RD" as TDH_MNG_RD, and as tdh_mng_rd. */
const char *upper_name(const char *name);
const char *lower_name(const char *name);

/* A C string literal. NULL gives NULL, spelt out. */
const char *quoted(const char *string);

/* Reading tables: table.c. Whatever is missing or of the wrong type is fatal. */

void tables_open(const char *folder);
const char *tables_folder(void);

/* The array `key` of the file NAME.json. */
json_t *table(const char *name, const char *key);

/* Runs over an array. NULL counts as an empty one. */
#define FOR_EACH(item, array)                                                                      \
    for (size_t item##_index = 0, item##_once = 1;                                                 \
         item##_once && item##_index < json_array_size(array); item##_index++)                     \
        for (json_t *item /* NOLINT */ = (item##_once = 0, json_array_get(array, item##_index));   \
             !item##_once; item##_once = 1)

/* The row whose `key` is the string `value`, or NULL. */
json_t *row_find(const json_t *rows, const char *key, const char *value);

bool row_has(const json_t *row, const char *key);
const char *row_string(const json_t *row, const char *key);
const char *row_string_or(const json_t *row, const char *key, const char *absent);

/* A number is a JSON integer or a "0x..." string. */
uint64_t row_number(const json_t *row, const char *key);
uint64_t row_number_or(const json_t *row, const char *key, uint64_t absent);

/* An array of names, or NULL if the row has no such key. */
json_t *row_list(const json_t *row, const char *key);
bool row_lists(const json_t *row, const char *key, const char *name);

/* The names in a list as the C expression "PREFIX_A | PREFIX_B", or "0". */
const char *row_flags(const json_t *row, const char *key, const char *prefix);

/* The enum tdxsim_extension that a row's "extension" names, as a C expression, or "0". */
const char *row_extension(const json_t *row);

/* The position of a row's `key` among the space-separated `choices`; the first if it is absent. */
unsigned row_choice(const json_t *row, const char *key, const char *choices);

/* The names in a list as "A, B". */
const char *row_joined(const json_t *row, const char *key);

/* Fails on a key that is not among the space-separated `keys`, which catches misspellings. */
void rows_check_keys(const json_t *rows, const char *keys);

/* Fails if two rows have the same value for `key`. */
void rows_check_unique(const json_t *rows, const char *key);

/* Writing: output.c */

void put(FILE *file, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Starts the file at `path` in the output folder. */
FILE *output_open(const char *path);

/* Starts the page reference/NAME.md, which is committed as docs/reference/NAME.md. */
FILE *page_open(const char *name, const char *title);

/* Writes each file that differs from what `folder` holds. */
void outputs_write(const char *folder);

/* Defines TDXSIM_name in the public constants. */
void put_public(const struct emit *out, const char *name, uint64_t value);

#endif
