/*
 * Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and with any kind of
 * line end. It comes out as lines of UTF-8, read as they are asked for.
 */
#ifndef SIM_TEXT_H
#define SIM_TEXT_H

#include <stdio.h>

#include <tdxsim/base.h>

#define TEXT_MAX_LINE (16U << 20)

struct text {
    FILE *file;
    unsigned unit; /* Bytes in a code unit: 1, or 2 for UTF-16. */
    bool big_endian;
    bool after_cr;
    uint8_t ahead[4]; /* What was read to tell the encoding. */
    unsigned ahead_at, ahead_count;

    uint64_t number; /* Of the line, from 1. */
    char *line;      /* Ends in a NUL, and has none inside. */
    size_t length, room;
};

/* From `size` bytes at `data`, or if that is NULL from the file `path`. `kind` is for messages. */
enum tdxsim_result text_open(struct text *text, const char *path, const void *data, size_t size,
                             const char *kind, struct tdxsim_error *error);

/* Reads the next line, or sets `*end`. A message names neither file nor line. */
enum tdxsim_result text_next(struct text *text, bool *end, struct tdxsim_error *error);

void text_close(struct text *text);

#endif
