/* Strings and error messages. */
#include <ctype.h>
#include <stdarg.h>
#include <stdlib.h>

#include "gen.h"

void fail(const json_t *row, const char *format, ...)
{
    va_list args;

    fputs("abi-tables: ", stderr);
    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    if (row) {
        fputs(", in ", stderr);
        json_dumpf(row, stderr, JSON_ENCODE_ANY);
    }
    fputc('\n', stderr);
    exit(1);
}

/* Zeroed room for a string. The blocks are chained, so that none counts as leaked. */
static char *reserve(size_t length)
{
    static struct block {
        struct block *older;
        char chars[];
    } * newest;
    struct block *block = calloc(1, sizeof(*block) + length + 1);

    if (!block)
        fail(NULL, "out of memory");
    block->older = newest;
    newest = block;
    return block->chars;
}

const char *text(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    size_t length = (size_t)vsnprintf(NULL, 0, format, args);
    va_end(args);

    char *result = reserve(length);
    va_start(args, format);
    vsnprintf(result, length + 1, format, args);
    va_end(args);
    return result;
}

static const char *identifier(const char *name, int (*convert)(int))
{
    char *result = reserve(strlen(name));

    for (size_t i = 0; name[i]; i++)
        result[i] = isalnum((unsigned char)name[i]) ? (char)convert(name[i]) : '_';
    return result;
}

const char *upper_name(const char *name)
{
    return identifier(name, toupper);
}

const char *lower_name(const char *name)
{
    return identifier(name, tolower);
}

const char *quoted(const char *string)
{
    if (!string)
        return "NULL";

    char *result = reserve(4 * strlen(string) + 2);
    char *end = result;

    *end++ = '"';
    for (const unsigned char *at = (const unsigned char *)string; *at; at++) {
        if (*at == '\n')
            end += sprintf(end, "\\n");
        else if (*at == '"' || *at == '\\' || *at == '?')
            end += sprintf(end, "\\%c", *at);
        else if (isprint(*at))
            *end++ = (char)*at;
        else
            end += sprintf(end, "\\%03o", *at);
    }
    *end = '"';
    return result;
}
