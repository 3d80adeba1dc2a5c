#include "diff/gen/operands.h"

#include <string.h>

#include "diff/gen/fields.h"
#include "diff/gen/host.h"

const struct tdxsim_leaf_info *any_leaf(struct world *w, enum tdxsim_side side)
{
    const struct tdxsim_leaf_info *leaf;

    do
        leaf = tdxsim_leaf_at(side, below(w->dice, 128));
    while (!leaf || !leaf_is_compared(leaf));
    return leaf;
}

uint64_t unknown_leaf(struct world *w, enum tdxsim_side side)
{
    const struct tdxsim_leaf_info *leaf;
    uint64_t rax;

    do {
        rax = below(w->dice, ONE_OF(w->dice, 32, 128, 256, 65536));
        leaf = tdxsim_leaf_find(side, rax);
    } while (leaf && leaf_is_compared(leaf));
    return rax | maybe(w->dice, 20, VERSION(1));
}

static uint64_t buffer_named(const char *name)
{
    static const struct {
        const char *name;
        uint64_t hpa;
    } buffers[] = {
        {"source", AT_INPUT},
        {"td_params", AT_INPUT},
        {"info_hash", AT_INPUT},
        {"event_filters", AT_FILTERS},
        {"tdmr_list", AT_TDMR_LIST},
        {"buffers", AT_BUFFER_LIST},
        {"macs0", AT_MACS},
        {"macs1", AT_MACS + PAGE},
        {"new_pages", AT_NEW_PAGE_LIST},
        {"l2_attributes", AT_L2_ATTRIBUTES},
        {"cmrs", AT_SPARE},
    };

    for (size_t i = 0; i < COUNT_OF(buffers); i++) {
        if (strcmp(buffers[i].name, name) == 0)
            return buffers[i].hpa;
    }
    return AT_OUTPUT;
}

static uint64_t plausible(struct world *w, struct td *td, const struct tdxsim_leaf_info *leaf,
                          const struct tdxsim_operand_info *operand)
{
    const struct vcpu *vcpu = any_vcpu(w, td);
    unsigned level = ONE_OF(w->dice, 0, 0, 0, 0, 1, 1, 2, 3);

    switch (operand->kind) {
    case TDXSIM_KIND_TDR:
        td = strcmp(operand->name, "servtd") == 0 ? any_td(w) : td;
        return td ? td->tdr : used_page(w);
    case TDXSIM_KIND_TDVPR:
        return vcpu ? vcpu->tdvpr : used_page(w);
    case TDXSIM_KIND_FREE_PAGE:
        return strncmp(operand->name, "l2_", 3) == 0 && chance(w->dice, 50) ? NO_PAGE
                                                                            : free_page(w);
    case TDXSIM_KIND_HPA:
        return ONE_OF(w->dice, used_page(w), used_page(w), w->now.next_small, 0, HUGE_PAGE);
    case TDXSIM_KIND_HPA_LEVEL:
        return (ONE_OF(w->dice, used_page(w), w->now.next_small) & ~(LEVEL_SIZE(1) - 1)) | 1;
    case TDXSIM_KIND_SHARED_BUFFER:
        return buffer_named(operand->name);
    case TDXSIM_KIND_GPA:
        return chance(w->dice, 50) ? GPA_OUTPUT : any_gpa(w, 0);
    case TDXSIM_KIND_GPA_LEVEL:
        return any_gpa(w, level) | level;
    case TDXSIM_KIND_FIELD_ID:
        return any_field_id(w, leaf->scope);
    case TDXSIM_KIND_KEYID:
        return FIRST_PRIVATE_KEYID + below(w->dice, PRIVATE_KEYIDS);
    case TDXSIM_KIND_MBMD:
        return AT_MBMD | UINT64_C(128) << 52;
    case TDXSIM_KIND_PAGE_LIST:
        return AT_BUFFER_LIST | ONE_OF(w->dice, 0, 1, 3, MAX_BUNDLE_PAGES - 1) << 55;
    case TDXSIM_KIND_GPA_LIST:
        return AT_GPA_LIST | below(w->dice, 4) << 55 | (td && td->l2_vms && chance(w->dice, 70));
    case TDXSIM_KIND_STREAM:
        return maybe(w->dice, 20, 1) | maybe(w->dice, 20, BIT(63));
    case TDXSIM_KIND_BINDING:
        return td ? td->binding : 0;
    default:
        return chance(w->dice, 60) ? 0 : edgy_value(w->dice);
    }
}

struct tdxsim_regs plausible_operands(struct world *w, struct td *td,
                                      const struct tdxsim_leaf_info *leaf)
{
    struct tdxsim_regs regs = {.rax =
                                   leaf->number | VERSION(below(w->dice, leaf->max_version + 1))};

    for (const struct tdxsim_operand_info *const *at = leaf->inputs; *at; at++)
        regs.gpr[(*at)->reg] = plausible(w, td, leaf, *at);
    return regs;
}

/* Flips a bit that picks no other page of RAM below 1 GiB. */
static uint64_t flip_outer_bit(struct world *w, uint64_t value)
{
    uint64_t low = any_bit(w->dice, 12);
    uint64_t high = BIT(33 + below(w->dice, 31));
    uint64_t keyid = below(w->dice, FIRST_PRIVATE_KEYID + PRIVATE_KEYIDS) << KEYID_SHIFT;

    return value ^ ONE_OF(w->dice, low, low, high, high, keyid, BIT(51), BIT(below(w->dice, 3)));
}

uint64_t spoil_buffer(struct world *w, uint64_t hpa)
{
    if (chance(w->dice, 75))
        return flip_outer_bit(w, hpa);
    if (chance(w->dice, 30))
        return ONE_OF(w->dice, 0, NO_PAGE);
    return (hpa & ~ADDRESS_BITS) | ONE_OF(w->dice, AT_SPARE, AT_SEAM_RANGE, 3 * GIB);
}

uint64_t spoil_within_ram(struct world *w, uint64_t hpa)
{
    return hpa ^ ONE_OF(w->dice, any_bit(w->dice, 12), BIT(KEYID_SHIFT + below(w->dice, 18)));
}

uint64_t spoil_page(struct world *w, uint64_t hpa)
{
    const struct td *td = any_td(w);
    const struct vcpu *vcpu = any_vcpu(w, any_td(w));

    if (chance(w->dice, 50))
        return flip_outer_bit(w, hpa);
    return ONE_OF(w->dice, 0, NO_PAGE, AT_SPARE, AT_PAMT, AT_SEAM_RANGE, GIB, 3 * GIB, HUGE_PAGE,
                  used_page(w), used_page(w), used_page(w), fresh_page(w), w->now.next_large,
                  w->now.next_large + PAGE, td ? td->tdr : 0, vcpu ? vcpu->tdvpr : 0);
}

static uint64_t spoil(struct world *w, enum tdxsim_kind kind, uint64_t value)
{
    switch (kind) {
    case TDXSIM_KIND_TDR:
    case TDXSIM_KIND_TDVPR:
    case TDXSIM_KIND_FREE_PAGE:
    case TDXSIM_KIND_HPA:
    case TDXSIM_KIND_HPA_LEVEL:
        return spoil_page(w, value);
    case TDXSIM_KIND_SHARED_BUFFER:
    case TDXSIM_KIND_MBMD:
    case TDXSIM_KIND_PAGE_LIST:
    case TDXSIM_KIND_GPA_LIST:
        return spoil_buffer(w, value);
    case TDXSIM_KIND_GPA:
    case TDXSIM_KIND_GPA_LEVEL:
        return ONE_OF(w->dice, value ^ any_bit(w->dice, 64), value ^ any_bit(w->dice, 12),
                      value ^ BIT(44 + below(w->dice, 9)), value ^ below(w->dice, 8),
                      any_gpa(w, value % 4) | value % 4, below(w->dice, 8), value | BIT(47));
    case TDXSIM_KIND_KEYID:
        return chance(w->dice, 50) ? below(w->dice, 72) : value ^ any_bit(w->dice, 64);
    default:
        return ONE_OF(w->dice, value ^ any_bit(w->dice, 64), value ^ any_bit(w->dice, 64),
                      value ^ any_bit(w->dice, 8), value + 1, value - 1, edgy_value(w->dice));
    }
}

static bool is_page(enum tdxsim_kind kind)
{
    return kind == TDXSIM_KIND_TDR || kind == TDXSIM_KIND_TDVPR || kind == TDXSIM_KIND_FREE_PAGE;
}

/* The image's MAC covers what it reads back from this buffer, so the buffer has to stay in RAM. */
static bool is_read_back(const struct tdxsim_leaf_info *leaf,
                         const struct tdxsim_operand_info *operand)
{
    return strcmp(leaf->name, "TDH.EXPORT.MEM") == 0 && strcmp(operand->name, "l2_attributes") == 0;
}

void spoil_operands(struct world *w, enum tdxsim_side side, struct tdxsim_regs *regs)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(side, regs->rax);
    size_t count = 0;

    while (leaf && leaf->inputs[count])
        count++;
    do {
        if (count == 0 || chance(w->dice, 5)) {
            regs->rax ^=
                chance(w->dice, 60) ? VERSION(1 + below(w->dice, 3)) : BIT(16 + below(w->dice, 47));
            continue;
        }

        const struct tdxsim_operand_info *operand = leaf->inputs[below(w->dice, count)];
        const struct tdxsim_operand_info *other = leaf->inputs[below(w->dice, count)];
        uint64_t *reg = &regs->gpr[operand->reg];

        /* A page that is given twice makes the call run into its own lock. */
        if (other != operand && is_page(operand->kind) && is_page(other->kind) &&
            chance(w->dice, 30))
            *reg = regs->gpr[other->reg];
        else if (is_read_back(leaf, operand))
            *reg = spoil_within_ram(w, *reg);
        else
            *reg = spoil(w, operand->kind, *reg);
    } while (chance(w->dice, 35));
}

void litter_registers(struct world *w, enum tdxsim_side side, struct tdxsim_regs *regs)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(side, regs->rax);
    uint64_t taken = BIT(0) | BIT(REGISTER_RSP);

    for (size_t i = 0; leaf && leaf->inputs[i]; i++)
        taken |= BIT(leaf->inputs[i]->reg);
    for (unsigned i = 0; i < COUNT_OF(regs->gpr); i++) {
        if (!(taken & BIT(i)) && !regs->gpr[i])
            regs->gpr[i] = roll(w->dice);
    }
}
