/* A set of physical addresses, kept as sorted ranges that neither overlap nor touch. */
#ifndef VMM_EXTENTS_H
#define VMM_EXTENTS_H

#include <tdxsim/base.h>

/* Zero is the empty set. */
struct extents {
    struct tdxsim_range *ranges;
    size_t count, room;
};

bool extents_overlap(const struct extents *set, uint64_t base, uint64_t size);
bool extents_contain(const struct extents *set, uint64_t base, uint64_t size);

/* These two return false only when the process is out of memory, and then change nothing. */
bool extents_add(struct extents *set, uint64_t base, uint64_t size); /* None of it is in the set. */
bool extents_remove(struct extents *set, uint64_t base, uint64_t size); /* All of it is. */

/* The lowest, or highest, aligned place in the set that has room for `size` bytes. */
bool extents_find(const struct extents *set, uint64_t size, uint64_t alignment, bool highest,
                  uint64_t *base);

/* Takes `size` bytes from the lowest range that ends after `floor` and has room for them there. */
bool extents_take_above(struct extents *set, uint64_t floor, uint64_t size, uint64_t *base);

void extents_clear(struct extents *set);

#endif
