/* The TDMRs of TDH.SYS.CONFIG. */
#include "diff/gen/host.h"
#include "diff/gen/operands.h"
#include "diff/gen/platform.h"

#define MAX_TDMRS        3U
#define PAMT_ENTRY_BYTES 16U
#define PAMT_ROOM        (8 * MIB) /* For each TDMR. */

static void lay_out(struct world *w, struct tdxsim_tdmr_info *tdmr, unsigned index)
{
    const uint64_t bases[MAX_TDMRS] = {0, HUGE_PAGE, HUGE_PAGE + GIB};
    uint64_t pamt = AT_PAMT + index * PAMT_ROOM;
    uint64_t pages = GIB / PAGE;

    *tdmr = (struct tdxsim_tdmr_info){
        .base = bases[index],
        .size = GIB,
        .pamt_1g_base = pamt,
        .pamt_1g_size = PAGE,
        .pamt_2m_base = pamt + 4 * PAGE,
        .pamt_2m_size = 2 * PAGE,
        .pamt_4k_base = pamt + MIB,
        .pamt_4k_size = w->now.dynamic_pamt ? pages / 8 : pages * PAMT_ENTRY_BYTES,
    };
    if (index == 0) {
        tdmr->reserved[0] = (struct tdxsim_reserved_area){0, RESERVED_END};
        for (uint64_t i = 1, count = ONE_OF(w->dice, 2, 2, TDXSIM_MAX_RESERVED_AREAS); i < count;
             i++)
            tdmr->reserved[i] =
                (struct tdxsim_reserved_area){LARGE_PAGES_END + (4 * i - 3) * PAGE, 3 * PAGE};
    }
    if (index == 2)
        tdmr->reserved[0] = (struct tdxsim_reserved_area){AT_SEAM_RANGE - tdmr->base, 64 * MIB};
}

static void spoil(struct world *w, struct tdxsim_tdmr_info *tdmrs, unsigned count)
{
    uint64_t *words = (uint64_t *)&tdmrs[below(w->dice, count)];
    const uint64_t *others = (const uint64_t *)&tdmrs[below(w->dice, count)];
    size_t at = below(w->dice, ONE_OF(w->dice, 8, 14, 14, sizeof(*tdmrs) / sizeof(*words)));
    uint64_t unit = ONE_OF(w->dice, PAGE, PAGE, MIB, GIB);

    words[at] = ONE_OF(w->dice, words[at] ^ any_bit(w->dice, 64), words[at] ^ any_bit(w->dice, 34),
                       words[at] + unit, words[at] - unit, 0, -unit, others[at],
                       others[below(w->dice, 12)], others[2 * below(w->dice, 4)], SMALL_PAGES,
                       AT_SEAM_RANGE, 2 * GIB, BIT(KEYID_SHIFT) - unit);
}

/* Onto another PAMT, or into memory that a TDMR offers. */
static void move_pamt(struct world *w, struct tdxsim_tdmr_info *tdmrs, unsigned count)
{
    const struct tdxsim_tdmr_info *other = &tdmrs[below(w->dice, count)];
    uint64_t *bases = &tdmrs[below(w->dice, count)].pamt_1g_base;

    bases[2 * below(w->dice, 3)] =
        ONE_OF(w->dice, other->pamt_1g_base, other->pamt_2m_base, other->pamt_4k_base,
               other->base + GIB - PAGE, other->base + GIB / 2, RESERVED_END - PAGE, GIB);
}

bool configure_tdmrs(struct world *w, bool sound)
{
    struct tdxsim_tdmr_info tdmrs[MAX_TDMRS];
    uint64_t list[MAX_TDMRS];
    unsigned count = sound ? 1U + w->now.has_huge_page : 1 + below(w->dice, MAX_TDMRS);
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_SYS_CONFIG, .rcx = AT_TDMR_LIST, .rdx = count,
                                 .r8 = FIRST_PRIVATE_KEYID);

    in.r8 |= w->now.dynamic_pamt ? TDXSIM_SYS_CONFIG_DYNAMIC_PAMT : 0;
    for (unsigned i = 0; i < MAX_TDMRS; i++) {
        lay_out(w, &tdmrs[i], i);
        list[i] = AT_TDMRS + i * TDXSIM_TDMR_INFO_ALIGN;
    }
    for (bool more = !sound; more; more = chance(w->dice, 35)) {
        uint64_t *pointer = &list[below(w->dice, count)];

        if (chance(w->dice, 10))
            move_pamt(w, tdmrs, count);
        else if (chance(w->dice, 90))
            spoil(w, tdmrs, count);
        else
            *pointer = chance(w->dice, 50) ? PICK(w->dice, list) : spoil_buffer(w, *pointer);
    }
    for (unsigned i = 0; i < count; i++)
        host_write(w, AT_TDMRS + i * TDXSIM_TDMR_INFO_ALIGN, &tdmrs[i], sizeof(tdmrs[i]));
    host_write(w, AT_TDMR_LIST, list, sizeof(list));
    return seamcall(w, in).rax == TDXSIM_TDX_SUCCESS;
}
