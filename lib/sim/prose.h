/* Building a message piece by piece in a buffer of fixed size. What does not fit is cut off. */
#ifndef SIM_PROSE_H
#define SIM_PROSE_H

#include <stddef.h>

struct prose {
    char *text;
    size_t size;
    size_t length;
};

struct prose prose_start(char *text, size_t size);
__attribute__((format(printf, 2, 3))) void prose_add(struct prose *prose, const char *format, ...);

#endif
