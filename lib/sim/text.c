#include "sim/text.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "sim/error.h"

#define BAD_UNIT (-2)

/* JSON starts with an ASCII character, so UTF-16 shows by its zero byte even without a mark. */
static enum tdxsim_result detect_encoding(struct text *text, const char *path,
                                          struct tdxsim_error *error)
{
    const uint8_t *head = text->ahead;

    text->ahead_count = fread(text->ahead, 1, sizeof(text->ahead), text->file);
    text->unit = 1;
    if (text->ahead_count < 2)
        return TDXSIM_OK;
    if (text->ahead_count == 4 &&
        (!memcmp(head, "\xff\xfe\0\0", 4) || !memcmp(head, "\0\0\xfe\xff", 4)))
        return error_set(error, TDXSIM_E_FORMAT, "%s:1: the file is in UTF-32; save it as UTF-8",
                         path);

    text->big_endian = (head[0] == 0xfe && head[1] == 0xff) || (!head[0] && head[1]);
    if (text->big_endian || (head[0] == 0xff && head[1] == 0xfe) || (head[0] && !head[1]))
        text->unit = 2;
    return TDXSIM_OK;
}

enum tdxsim_result text_open(struct text *text, const char *path, const void *data, size_t size,
                             const char *kind, struct tdxsim_error *error)
{
    /* Not every C library opens an empty buffer, and a blank line reads the same. */
    *text = (struct text){.file = data ? fmemopen(size ? (void *)data : "\n", size ? size : 1, "rb")
                                       : fopen(path, "rbe")};
    if (!text->file)
        return error_set(error, TDXSIM_E_IO, "%s: cannot open the %s: %s", path, kind,
                         strerror(errno));

    enum tdxsim_result result = detect_encoding(text, path, error);
    if (result != TDXSIM_OK)
        text_close(text);
    return result;
}

void text_close(struct text *text)
{
    if (text->file)
        fclose(text->file);
    free(text->line);
    *text = (struct text){0};
}

static int next_byte(struct text *text)
{
    return text->ahead_at < text->ahead_count ? text->ahead[text->ahead_at++]
                                              : getc_unlocked(text->file);
}

static int next_unit(struct text *text)
{
    int first = next_byte(text);

    if (text->unit == 1 || first == EOF)
        return first;

    int second = next_byte(text);
    if (second == EOF)
        return BAD_UNIT;
    return text->big_endian ? first << 8 | second : second << 8 | first;
}

/* A byte of UTF-8, or a code point of UTF-16. */
static int next_character(struct text *text)
{
    int unit = next_unit(text);

    if (unit < 0xd800 || unit > 0xdfff)
        return unit;

    int low = next_unit(text);
    if (unit > 0xdbff || low < 0xdc00 || low > 0xdfff)
        return BAD_UNIT;
    return 0x10000 + ((unit - 0xd800) << 10) + (low - 0xdc00);
}

/* There is room for it. */
static void append(struct text *text, int character)
{
    if (text->unit == 1 || character < 0x80) {
        text->line[text->length++] = (char)character;
        return;
    }

    int trailing = 1 + (character >= 0x800) + (character >= 0x10000);
    text->line[text->length++] = (char)((0xff80 >> trailing & 0xff) | character >> 6 * trailing);
    while (trailing--)
        text->line[text->length++] = (char)(0x80 | (character >> 6 * trailing & 0x3f));
}

static enum tdxsim_result make_room(struct text *text, struct tdxsim_error *error)
{
    if (text->length > TEXT_MAX_LINE)
        return error_set(error, TDXSIM_E_LIMIT, "the line is longer than the limit of %u MiB",
                         TEXT_MAX_LINE >> 20);
    if (text->length + 5 <= text->room)
        return TDXSIM_OK;

    char *line = realloc(text->line, text->room * 2 + 1024);
    if (!line)
        return error_out_of_memory(error);
    text->line = line;
    text->room = text->room * 2 + 1024;
    return TDXSIM_OK;
}

enum tdxsim_result text_next(struct text *text, bool *end, struct tdxsim_error *error)
{
    int character = next_character(text);

    if (text->after_cr && character == '\n')
        character = next_character(text);
    text->number++;
    text->length = 0;
    *end = character == EOF;

    for (;; character = next_character(text)) {
        PASS(make_room(text, error));
        if (character == EOF || character == '\n' || character == '\r')
            break;
        if (character == BAD_UNIT)
            return error_set(error, TDXSIM_E_FORMAT, "broken UTF-16; is the file truncated?");
        if (character == 0)
            return error_set(error, TDXSIM_E_FORMAT, "a NUL character; this is not a text file");
        append(text, character);
        /* Joining files leaves a mark at the start of any line. */
        if (text->length == 3 && memcmp(text->line, "\xef\xbb\xbf", 3) == 0)
            text->length = 0;
    }
    text->after_cr = character == '\r';
    text->line[text->length] = '\0';
    if (character == EOF && ferror(text->file))
        return error_set(error, TDXSIM_E_IO, "cannot read: %s", strerror(errno));
    return TDXSIM_OK;
}
