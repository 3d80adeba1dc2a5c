/* TDH.SYS.TDMR.INIT: writing a TDMR's PAMT for the first time, a few MiB of the TDMR in each call.
 */
#include "abi/leaves.h"
#include "module/pamt_tree.h"
#include "module/sys/tdmr.h"

#define STATIC_STEP  (4 * MIB)
#define DYNAMIC_STEP (16 * MIB)

/* The part of a TDMR that this call covers, as offsets into it. */
struct step {
    const struct tdmr_span *span;
    uint64_t from, to;
};

/*
 * Clears the pages of a PAMT array whose first entry falls in the step. Each describes `reach`
 * bytes of the TDMR.
 *
 * DEPARTURE: Intel's module clears a page line by line over many calls. Doing it at once keeps
 * the page uniform, and so free of cost to the host.
 */
static void clear_pages(struct call *c, struct step step, unsigned level, uint64_t reach)
{
    const uint64_t first = align_up(step.from, reach) / reach;
    const uint64_t end = align_up(step.to, reach) / reach;

    if (first < end)
        hw_fill(c->lp, pamt_array_hpa(step.span, level) + first * PAGE_BYTES,
                (end - first) * PAGE_BYTES, 0, 0);
}

static void reserve_in_bitmap(struct call *c, struct step part)
{
    for (uint64_t offset = part.from; offset < part.to;) {
        const uint64_t end =
            min_u64(part.to, align_down(offset, 64 * PAGE_BYTES) + 64 * PAGE_BYTES);
        const uint64_t bits = BITS((end / PAGE_BYTES - 1) % 64, offset / PAGE_BYTES % 64);

        atomic_fetch_or(pamt_bitmap(c, part.span, part.span->base * GIB + offset, 1), bits);
        offset = end;
    }
}

static void reserve_in_entries(struct call *c, struct step part)
{
    const uint64_t reach = PAMT_ENTRIES_PER_PAGE * PAGE_BYTES;

    for (uint64_t offset = part.from; offset < part.to;) {
        const uint64_t hpa = pamt_entry_hpa(part.span, part.span->base * GIB + offset, PAGE_4K);

        if (is_aligned(offset, reach) && part.to - offset >= reach) {
            hw_fill(c->lp, hpa | c->global->hkid_bits, PAGE_BYTES, pamt_first_word(PT_RSVD, 0), 0);
            offset += reach;
        } else {
            pamt_set_type(pamt_map(c, hpa, sizeof(struct pamt_entry)), PT_RSVD);
            offset += PAGE_BYTES;
        }
    }
}

static void initialize(struct call *c, const struct tdxsim_tdmr_info *info, struct step step)
{
    const bool dynamic = c->global->dynamic_pamt;

    clear_pages(c, step, PAGE_4K, (dynamic ? 8 * PAGE_BYTES : PAMT_ENTRIES_PER_PAGE) * PAGE_BYTES);
    clear_pages(c, step, PAGE_2M, PAMT_ENTRIES_PER_PAGE * level_bytes(PAGE_2M));
    clear_pages(c, step, PAGE_1G, PAMT_ENTRIES_PER_PAGE * level_bytes(PAGE_1G));

    for (unsigned i = 0; i < TDXSIM_MAX_RESERVED_AREAS && info->reserved[i].size; i++) {
        const struct tdxsim_reserved_area area = info->reserved[i];
        const struct step part = {step.span, max_u64(step.from, area.offset),
                                  min_u64(step.to, area.offset + area.size)};

        if (dynamic)
            reserve_in_bitmap(c, part);
        else
            reserve_in_entries(c, part);
    }
}

tdx_status tdh_sys_tdmr_init(struct call *c)
{
    struct module_global *global = c->global;
    unsigned index = 0;

    c->out->rdx = 0;
    while (index < global->tdmr_count && global->tdmrs[index].base * GIB != c->in.rcx)
        index++;
    if (index == global->tdmr_count)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "no TDMR starts at {x}", c->in.rcx);

    struct tdmr *tdmr = tdmr_at(c, index);
    struct tdmr_span *span = &global->tdmrs[index];
    TRY(lock_take(c, &tdmr->lock, LOCK_EXCLUSIVE, OPERAND_RCX));
    if (tdmr->initialized >= tdmr->info.size)
        return REFUSE(c, TDX_TDMR_ALREADY_INITIALIZED, "the TDMR at {x} is fully initialised",
                      c->in.rcx);

    const uint64_t from = tdmr->initialized;
    tdmr->initialized += global->dynamic_pamt ? DYNAMIC_STEP : STATIC_STEP;
    initialize(c, &tdmr->info, (struct step){span, from, tdmr->initialized});
    if (is_aligned(tdmr->initialized, GIB))
        span->ready_end++;
    c->out->rdx = span->ready_end * GIB;
    return TDX_SUCCESS;
}
