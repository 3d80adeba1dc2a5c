/* One text, as different people and tools would save it. */
#ifndef INPUT_SAVED_H
#define INPUT_SAVED_H

#include <stddef.h>

struct saved {
    const char *how;
    char *bytes;
    size_t size;
};

/* The `index`th way to save ASCII `text`; `bytes` is NULL after the last. The caller frees them. */
struct saved saved_as(const char *text, unsigned index);

/* `head`, then `count` times `unit`, then `tail`. The caller frees it. */
char *repeated(const char *head, const char *unit, size_t count, const char *tail);

#endif
