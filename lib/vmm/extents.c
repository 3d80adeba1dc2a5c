#include "vmm/extents.h"

#include <stdlib.h>
#include <string.h>

#include "mem/bits.h"

static uint64_t end_of(const struct tdxsim_range *range)
{
    return range->base + range->size;
}

/* The index of the first range that ends after `address`. */
static size_t first_past(const struct extents *set, uint64_t address)
{
    size_t low = 0;

    for (size_t high = set->count; low < high;) {
        size_t middle = low + (high - low) / 2;

        if (end_of(&set->ranges[middle]) <= address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Puts the `count` ranges of `with` in place of `replaced` ranges at index `at`. */
static bool splice(struct extents *set, size_t at, size_t replaced, const struct tdxsim_range *with,
                   size_t count)
{
    if (set->count - replaced + count > set->room) {
        size_t room = set->room * 2 + 8;
        struct tdxsim_range *ranges = realloc(set->ranges, room * sizeof(*ranges));

        if (!ranges)
            return false;
        set->ranges = ranges;
        set->room = room;
    }
    if (count != replaced)
        memmove(set->ranges + at + count, set->ranges + at + replaced,
                (set->count - at - replaced) * sizeof(*with));
    for (size_t i = 0; i < count; i++)
        set->ranges[at + i] = with[i];
    set->count += count - replaced;
    return true;
}

bool extents_overlap(const struct extents *set, uint64_t base, uint64_t size)
{
    size_t at = first_past(set, base);

    return at < set->count && set->ranges[at].base < base + size;
}

bool extents_contain(const struct extents *set, uint64_t base, uint64_t size)
{
    size_t at = first_past(set, base);

    return at < set->count && set->ranges[at].base <= base &&
           size <= end_of(&set->ranges[at]) - base;
}

bool extents_add(struct extents *set, uint64_t base, uint64_t size)
{
    size_t first = first_past(set, base);
    size_t last = first;
    uint64_t end = base + size;

    if (last < set->count && set->ranges[last].base == end)
        end = end_of(&set->ranges[last++]);
    if (first > 0 && end_of(&set->ranges[first - 1]) == base)
        base = set->ranges[--first].base;
    return splice(set, first, last - first, &(struct tdxsim_range){base, end - base}, 1);
}

bool extents_remove(struct extents *set, uint64_t base, uint64_t size)
{
    size_t at = first_past(set, base);
    struct tdxsim_range whole = set->ranges[at];
    struct tdxsim_range left[2];
    size_t count = 0;

    if (whole.base < base)
        left[count++] = (struct tdxsim_range){whole.base, base - whole.base};
    if (base + size < end_of(&whole))
        left[count++] = (struct tdxsim_range){base + size, end_of(&whole) - base - size};
    return splice(set, at, 1, left, count);
}

bool extents_find(const struct extents *set, uint64_t size, uint64_t alignment, bool highest,
                  uint64_t *base)
{
    for (size_t i = 0; i < set->count; i++) {
        const struct tdxsim_range *range = &set->ranges[highest ? set->count - 1 - i : i];

        if (range->size < size)
            continue;
        *base = highest ? align_down(end_of(range) - size, alignment)
                        : align_up(range->base, alignment);
        if (*base >= range->base && *base + size <= end_of(range))
            return true;
    }
    return false;
}

bool extents_take_above(struct extents *set, uint64_t floor, uint64_t size, uint64_t *base)
{
    for (size_t i = first_past(set, floor); i < set->count; i++) {
        *base = max_u64(set->ranges[i].base, floor);
        if (size <= end_of(&set->ranges[i]) - *base)
            return extents_remove(set, *base, size);
    }
    return false;
}

void extents_clear(struct extents *set)
{
    free(set->ranges);
    *set = (struct extents){0};
}
