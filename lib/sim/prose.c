#include "sim/prose.h"

#include <stdarg.h>
#include <stdio.h>

#include "mem/bits.h"

struct prose prose_start(char *text, size_t size)
{
    text[0] = '\0';
    return (struct prose){text, size, 0};
}

void prose_add(struct prose *prose, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    int length = vsnprintf(prose->text + prose->length, prose->size - prose->length, format, args);
    va_end(args);
    if (length > 0)
        prose->length = min_u64(prose->length + length, prose->size - 1);
}
