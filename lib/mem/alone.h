/* Whether locked instructions are needed at all. Each costs as much as a hundred plain ones. */
#ifndef MEM_ALONE_H
#define MEM_ALONE_H

#include <stdbool.h>

#if __has_include(<sys/single_threaded.h>)
#include <sys/single_threaded.h>

/* True only while the process has a single thread. It stays so until that thread starts another. */
static inline bool process_is_alone(void)
{
    return __libc_single_threaded;
}
#else
static inline bool process_is_alone(void)
{
    return false;
}
#endif

#endif
