#include "diff/gen/world.h"

#include <string.h>

void detour_begin(struct world *w, struct detour *detour)
{
    bench_mark(w->bench, &detour->mark);
    detour->beliefs = w->now;
}

void detour_end(struct world *w, struct detour *detour)
{
    bench_rewind(w->bench, &detour->mark);
    w->now = detour->beliefs;
}

uint64_t fresh_page(struct world *w)
{
    uint64_t page = w->now.next_small;

    /* Each 2 MiB range is a matter of its own to dynamic PAMT. */
    w->now.next_small = chance(w->dice, 1) ? (page | (LEVEL_SIZE(1) - 1)) + 1 : page + PAGE;
    w->bench->stuck |= w->now.next_small >= LARGE_PAGES;
    return page;
}

uint64_t free_page(struct world *w)
{
    uint64_t page = w->now.freed;

    w->now.freed = 0;
    return page ? page : fresh_page(w);
}

uint64_t free_large_page(struct world *w)
{
    if (w->now.next_large + LEVEL_SIZE(1) < LARGE_PAGES_END)
        w->now.next_large += LEVEL_SIZE(1);
    return w->now.next_large;
}

uint64_t used_page(struct world *w)
{
    unsigned count = w->now.ledger_count < LEDGER_SIZE ? w->now.ledger_count : LEDGER_SIZE;

    return w->now.ledger[below(w->dice, count)] & ADDRESS_BITS;
}

struct td *td_at(struct world *w, uint64_t tdr)
{
    for (struct td *td = w->now.tds; td < w->now.tds + MAX_TDS; td++) {
        if (td->tdr == (tdr & ADDRESS_BITS))
            return td;
    }
    return NULL;
}

struct vcpu *vcpu_at(struct world *w, uint64_t tdvpr)
{
    for (struct td *td = w->now.tds; td < w->now.tds + MAX_TDS; td++) {
        for (struct vcpu *vcpu = td->vcpus; vcpu < td->vcpus + td->vcpu_count; vcpu++) {
            if (vcpu->tdvpr == (tdvpr & ADDRESS_BITS))
                return vcpu;
        }
    }
    return NULL;
}

struct td *any_td(struct world *w)
{
    struct td *chosen = NULL;
    unsigned seen = 0;

    for (struct td *td = w->now.tds; td < w->now.tds + MAX_TDS; td++) {
        if (td->tdr && below(w->dice, ++seen) == 0)
            chosen = td;
    }
    return chosen;
}

struct vcpu *any_vcpu(struct world *w, struct td *td)
{
    return td && td->vcpu_count ? &td->vcpus[below(w->dice, td->vcpu_count)] : NULL;
}

uint64_t any_gpa(struct world *w, unsigned level)
{
    uint64_t gpa = ONE_OF(w->dice, 8, 8, 8, 10, 10, 12, 14) * MIB;
    uint64_t page = ONE_OF(w->dice, 4, 4, 5, 5, 6, 7, 8, 511);

    if (chance(w->dice, 4))
        page = below(w->dice, GPA_WORK_PAGES);
    if (w->now.focus_gpa && chance(w->dice, 80))
        gpa = w->now.focus_gpa;
    else if (chance(w->dice, 8))
        gpa += ONE_OF(w->dice, GPA_HUGE, GPA_HUGE, 3 * GIB, BIT(39), BIT(45), BIT(46), BIT(48));
    return (gpa + page * PAGE) & ~(LEVEL_SIZE(level) - 1);
}

uint64_t shared_gpa(struct world *w, const struct td *td)
{
    return BIT(td->config_flags & 1 ? 51 : 47) + below(w->dice, 9) * PAGE;
}

static void enter_in_ledger(struct world *w, const struct op *op,
                            const struct tdxsim_leaf_info *leaf)
{
    const struct td *owner = NULL;

    for (const struct tdxsim_operand_info *const *in = leaf->inputs; *in; in++) {
        const struct vcpu *vcpu = vcpu_at(w, op->regs.gpr[(*in)->reg]);

        if ((*in)->kind == TDXSIM_KIND_TDR)
            owner = td_at(w, op->regs.gpr[(*in)->reg]);
        if ((*in)->kind == TDXSIM_KIND_TDVPR && vcpu)
            owner = vcpu->td;
    }
    for (const struct tdxsim_operand_info *const *in = leaf->inputs; *in && owner; in++) {
        uint64_t page = op->regs.gpr[(*in)->reg];

        if ((*in)->kind == TDXSIM_KIND_FREE_PAGE && page >= SMALL_PAGES && page < LARGE_PAGES_END)
            w->now.ledger[w->now.ledger_count++ % LEDGER_SIZE] =
                (page & ADDRESS_BITS) | (uint64_t)(owner - w->now.tds);
    }
}

static void learn_from_success(struct world *w, const struct op *op, const struct tdxsim_regs *out)
{
    const struct tdxsim_leaf_info *leaf = op_leaf(op);
    const struct tdxsim_regs *in = &op->regs;
    struct td *td;

    if (!leaf)
        return;
    enter_in_ledger(w, op, leaf);
    if (leaf->number == TDXSIM_TDH_MNG_CREATE && (td = td_at(w, 0)))
        *td = (struct td){.tdr = in->rcx, .keyid = (uint16_t)in->rdx, .ept_levels = 4};
    if (leaf->number == TDXSIM_TDH_VP_CREATE && (td = td_at(w, in->rdx)) &&
        td->vcpu_count < MAX_VCPUS)
        td->vcpus[td->vcpu_count++] = (struct vcpu){td, in->rcx, below(w->dice, LPS)};
    if (leaf->number == TDXSIM_TDH_MIG_STREAM_CREATE && (td = td_at(w, in->rdx)))
        td->streams++;
    if (leaf->number == TDXSIM_TDH_SERVTD_BIND && (td = td_at(w, in->rcx))) {
        td->servtd = td_at(w, in->rdx);
        td->binding = out->rcx;
        memcpy(td->uuid, &out->r10, sizeof(td->uuid));
    }
    if (leaf->number == TDXSIM_TDH_MEM_PAGE_REMOVE || leaf->number == TDXSIM_TDH_MEM_SEPT_REMOVE)
        w->now.freed = out->rcx & ADDRESS_BITS;
}

void learn(struct world *w, const struct op *op, const struct outcome *outcome)
{
    if (outcome->result < TDXSIM_OK)
        return;
    w->now.lps[op->lp].vcpu = outcome->in_guest ? vcpu_at(w, outcome->guest.tdvpr) : NULL;
    w->now.lps[op->lp].vm = outcome->guest.vm;
    w->bench->stuck |= outcome->in_guest && !w->now.lps[op->lp].vcpu;
    if (op->kind == OP_SEAMCALL && outcome->result == TDXSIM_OK && outcome->regs.rax == 0)
        learn_from_success(w, op, &outcome->regs);
}

size_t choose_index(struct dice *dice, const unsigned *weights, size_t stride, size_t count)
{
    size_t chosen = 0;
    unsigned total = 0;

    for (size_t i = 0; i < count; i++) {
        unsigned weight = *(const unsigned *)((const char *)weights + i * stride);

        total += weight;
        if (below(dice, total) < weight)
            chosen = i;
    }
    return chosen;
}
