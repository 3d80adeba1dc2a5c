/* The rules for a TDMR_INFO. A status names the TDMR in bits 7:0, and what is wrong above them. */
#include "module/sys/tdmr.h"

#define LEVELS 3

/* The parts of a TDMR that are not reserved. */
struct usable {
    unsigned count;
    struct tdxsim_range parts[TDXSIM_MAX_RESERVED_AREAS + 1];
};

static uint64_t details(unsigned tdmr, unsigned part, unsigned other_tdmr)
{
    return tdmr | part << 8 | other_tdmr << 16;
}

static uint64_t end_of(struct tdxsim_range range)
{
    return range.base + range.size;
}

static bool wraps(uint64_t base, uint64_t size)
{
    return base > UINT64_MAX - size;
}

static bool overlap(struct tdxsim_range a, struct tdxsim_range b)
{
    return a.base < end_of(b) && b.base < end_of(a);
}

/* Whether both ends are physical addresses without a KeyID. */
static bool is_addressable(const struct call *c, struct tdxsim_range range)
{
    return !((range.base | (end_of(range) - 1)) & (BITS(63, HPA_WIDTH) | c->global->hkid_mask));
}

static bool is_convertible(const struct call *c, struct tdxsim_range range)
{
    struct tdxsim_range run = {0}; /* CMRs that touch count as one. */

    for (unsigned i = 0; i < HW_MAX_CMRS; i++) {
        const struct tdxsim_range cmr = c->hw->sysinfo->cmrs[i];
        if (cmr.size == 0)
            continue;
        if (cmr.base == end_of(run))
            run.size += cmr.size;
        else
            run = cmr;
        if (range.base >= run.base && end_of(range) <= end_of(run))
            return true;
    }
    return false;
}

static struct usable usable_parts(const struct tdxsim_tdmr_info *info)
{
    struct usable usable = {0};
    uint64_t from = 0;

    for (unsigned i = 0; i <= TDXSIM_MAX_RESERVED_AREAS; i++) {
        bool last = i == TDXSIM_MAX_RESERVED_AREAS || info->reserved[i].size == 0;
        uint64_t to = last ? info->size : info->reserved[i].offset;
        if (to > from)
            usable.parts[usable.count++] = (struct tdxsim_range){info->base + from, to - from};
        if (last)
            break;
        from = to + info->reserved[i].size;
    }
    return usable;
}

static tdx_status check_extent(struct call *c, unsigned index)
{
    const struct tdxsim_tdmr_info *info = &tdmr_at(c, index)->info;
    const struct tdxsim_range range = {info->base, info->size};

    if (wraps(range.base, range.size))
        return REFUSE(c, TDX_INVALID_TDMR | index, "the end of TDMR {d} overflows 64 bits", index);
    if (index > 0) {
        const struct tdxsim_tdmr_info *before = &tdmr_at(c, index - 1)->info;
        if (range.base < before->base + before->size)
            return REFUSE(c, TDX_NON_ORDERED_TDMR | index,
                          "TDMR {d} starts at {x}, and the one before it ends only at {x}", index,
                          range.base, before->base + before->size);
    }
    if (range.size == 0 || !is_aligned(range.base | range.size, GIB))
        return REFUSE(c, TDX_INVALID_TDMR | index,
                      "TDMR {d}, {x} bytes at {x}, is not a run of whole, aligned GiB", index,
                      range.size, range.base);
    if (!is_addressable(c, range))
        return REFUSE(c, TDX_INVALID_TDMR | index,
                      "TDMR {d}, {x} bytes at {x}, reaches into the KeyID bits or above", index,
                      range.size, range.base);
    return TDX_SUCCESS;
}

static tdx_status check_reserved(struct call *c, unsigned index, unsigned n)
{
    const struct tdxsim_tdmr_info *info = &tdmr_at(c, index)->info;
    const struct tdxsim_reserved_area *area = &info->reserved[n];
    const tdx_status invalid = TDX_INVALID_RESERVED_IN_TDMR | details(index, n, 0);
    const tdx_status unordered = TDX_NON_ORDERED_RESERVED_IN_TDMR | details(index, n, 0);

    if (area->size == 0) {
        if (n + 1 < TDXSIM_MAX_RESERVED_AREAS && area[1].size != 0)
            return REFUSE(c, unordered,
                          "reserved area {d} of TDMR {d} is empty, and the next is not", n, index);
        return TDX_SUCCESS;
    }
    if (wraps(area->offset, area->size))
        return REFUSE(c, invalid, "the end of reserved area {d} of TDMR {d} overflows 64 bits", n,
                      index);
    if (n > 0 && area->offset < area[-1].offset + area[-1].size)
        return REFUSE(c, unordered,
                      "reserved area {d} of TDMR {d} starts before the previous one ends", n,
                      index);
    if (!is_aligned(area->offset | area->size, PAGE_BYTES))
        return REFUSE(c, invalid, "reserved area {d} of TDMR {d} is not made of whole pages", n,
                      index);
    if (area->offset + area->size > info->size)
        return REFUSE(
            c, invalid,
            "reserved area {d} of TDMR {d} ends at offset {x}, beyond the TDMR's {x} bytes", n,
            index, area->offset + area->size, info->size);
    return TDX_SUCCESS;
}

static struct tdxsim_range pamt_of(struct call *c, unsigned index, unsigned level)
{
    return tdmr_pamt(&tdmr_at(c, index)->info, level);
}

static tdx_status check_pamt_extent(struct call *c, unsigned index, unsigned level)
{
    const struct tdxsim_range pamt = pamt_of(c, index, level);
    const tdx_status invalid = TDX_INVALID_PAMT | details(index, level, 0);
    const uint64_t pages = tdmr_at(c, index)->info.size / level_bytes(level);
    const bool bitmap = c->global->dynamic_pamt && level == PAGE_4K;
    const uint64_t needed = bitmap ? pages / 8 : pages * sizeof(struct pamt_entry);

    if (wraps(pamt.base, pamt.size) || !is_aligned(pamt.base | pamt.size, PAGE_BYTES) ||
        !is_addressable(c, pamt))
        return REFUSE(
            c, invalid,
            "the level {d} PAMT of TDMR {d}, {x} bytes at {x}, is not whole pages without a KeyID",
            level, index, pamt.size, pamt.base);
    if (pamt.size < needed)
        return REFUSE(c, invalid, "the level {d} PAMT of TDMR {d} has {x} bytes, and needs {x}",
                      level, index, pamt.size, needed);
    return TDX_SUCCESS;
}

/* Within one TDMR, each array is compared only with those of the levels above it. */
static tdx_status check_pamts_apart(struct call *c, unsigned index, unsigned other)
{
    for (unsigned level = 0; level < LEVELS; level++)
        for (unsigned theirs = other == index ? level + 1 : 0; theirs < LEVELS; theirs++)
            if (overlap(pamt_of(c, index, level), pamt_of(c, other, theirs)))
                return REFUSE(
                    c, TDX_PAMT_OVERLAP | details(index, level, other),
                    "the level {d} PAMT of TDMR {d} overlaps the level {d} PAMT of TDMR {d}", level,
                    index, theirs, other);
    return TDX_SUCCESS;
}

static tdx_status check_pamt_reserved_in(struct call *c, unsigned owner, unsigned container)
{
    const struct usable usable = usable_parts(&tdmr_at(c, container)->info);

    for (unsigned level = 0; level < LEVELS; level++)
        for (unsigned i = 0; i < usable.count; i++)
            if (overlap(pamt_of(c, owner, level), usable.parts[i]))
                return REFUSE(c, TDX_PAMT_OVERLAP | details(owner, level, container),
                              "the level {d} PAMT of TDMR {d} lies in TDMR {d}, and no reserved "
                              "area covers it",
                              level, owner, container);
    return TDX_SUCCESS;
}

static tdx_status check_pamt(struct call *c, unsigned index)
{
    for (unsigned level = LEVELS; level-- > 0;)
        TRY(check_pamt_extent(c, index, level));
    for (unsigned other = 0; other <= index; other++)
        TRY(check_pamts_apart(c, index, other));
    for (unsigned other = 0; other <= index; other++) {
        TRY(check_pamt_reserved_in(c, index, other));
        TRY(check_pamt_reserved_in(c, other, index));
    }
    for (unsigned level = LEVELS; level-- > 0;)
        if (!is_convertible(c, pamt_of(c, index, level)))
            return REFUSE(c, TDX_PAMT_OUTSIDE_CMRS | details(index, level, 0),
                          "the level {d} PAMT of TDMR {d} is not all in convertible memory", level,
                          index);
    return TDX_SUCCESS;
}

tdx_status tdmr_check(struct call *c, unsigned index)
{
    TRY(check_extent(c, index));
    for (unsigned n = 0; n < TDXSIM_MAX_RESERVED_AREAS; n++)
        TRY(check_reserved(c, index, n));
    TRY(check_pamt(c, index));

    const struct usable usable = usable_parts(&tdmr_at(c, index)->info);
    for (unsigned i = 0; i < usable.count; i++)
        if (!is_convertible(c, usable.parts[i]))
            return REFUSE(
                c, TDX_TDMR_OUTSIDE_CMRS | index,
                "{x} to {x} in TDMR {d} is not reserved, and not all in convertible memory",
                usable.parts[i].base, end_of(usable.parts[i]), index);
    return TDX_SUCCESS;
}
