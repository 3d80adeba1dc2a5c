#include "input/saved.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

enum encoding {
    BYTES,
    LITTLE_UTF16,
    BIG_UTF16
};

static const struct way {
    const char *how;
    const char *mark, *before, *line_end, *after;
    enum encoding encoding;
    bool upper_hex;
} ways[] = {
    {"clean", "", "", "\n", ""},
    {"UTF-8 with a mark", "\xef\xbb\xbf", "", "\n", ""},
    {"CRLF", "", "", "\r\n", ""},
    {"CR", "", "", "\r", ""},
    {"blank lines", "", "\n \n", " \n\t\n", "\n\n"},
    {"Ctrl-Z", "", "", "\r\n", "\x1a"},
    {"comments", "", "// caf\xe9 {\n# \"\n", " // ]\n", ""},
    {"Markdown", "", "```json\n", "\n", "```\n"},
    {"upper-case hex", "", "", "\n", "", BYTES, true},
    {"UTF-16LE with a mark", "\xff\xfe", "", "\r\n", "", LITTLE_UTF16},
    {"UTF-16BE with a mark", "\xfe\xff", "", "\n", "", BIG_UTF16},
    {"UTF-16LE", "", "", "\n", "", LITTLE_UTF16},
    {"UTF-16BE", "", "", "\r\n", "", BIG_UTF16},
};

static void put(FILE *out, const struct way *way, const char *text)
{
    for (; *text; text++) {
        if (way->encoding == BIG_UTF16)
            fputc(0, out);
        fputc(*text, out);
        if (way->encoding == LITTLE_UTF16)
            fputc(0, out);
    }
}

struct saved saved_as(const char *text, unsigned index)
{
    struct saved saved = {0};
    bool in_hex = false;

    if (index >= sizeof(ways) / sizeof(*ways))
        return saved;

    const struct way *way = &ways[index];
    FILE *out = open_memstream(&saved.bytes, &saved.size);
    saved.how = way->how;
    fputs(way->mark, out);
    put(out, way, way->before);
    for (; *text; text++) {
        in_hex = strncmp(text, "0x", 2) == 0 || (in_hex && isalnum(*text));

        const char one[] = {in_hex && way->upper_hex ? toupper(*text) : *text, 0};
        put(out, way, *text == '\n' ? way->line_end : one);
    }
    put(out, way, way->after);
    fclose(out);
    return saved;
}

char *repeated(const char *head, const char *unit, size_t count, const char *tail)
{
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);

    fputs(head, out);
    while (count--)
        fputs(unit, out);
    fputs(tail, out);
    fclose(out);
    return text;
}
