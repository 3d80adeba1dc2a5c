/* What an input can have the host do. */
#include <tdxsim/abi/seamldr.h>

#include "fuzz/invariants/invariants.h"
#include "fuzz/rig/operands.h"
#include "fuzz/rig/play.h"
#include "sim/platform.h"

#define WORDS_PER_PAGE     (PAGE_BYTES / sizeof(uint64_t))
#define DESCRIPTOR_CONTROL 32U

static unsigned usual_lp(const struct rig *rig, const struct tdxsim_leaf_info *leaf,
                         const struct tdxsim_regs *regs)
{
    for (const struct tdxsim_operand_info *const *in = leaf->inputs; *in; in++) {
        if ((*in)->kind == TDXSIM_KIND_TDVPR)
            return rig_home(rig, regs->gpr[(*in)->reg] & BITS(51, PAGE_SHIFT));
    }
    return HOST_LP;
}

static void call(struct rig *rig, const struct tdxsim_leaf_info *leaf, const struct move *move)
{
    struct deed deed = {0};

    pick_operands(rig, leaf, move, &deed.regs);
    pick_conditions(rig, move, &deed);
    deed.lp = pick_lp(move, usual_lp(rig, leaf, &deed.regs));
    if (leaf->number == TDXSIM_TDH_MMIO_MAP &&
        !list_add(&rig->book.mmio, deed.regs.r8 | deed.regs.rcx % 8))
        return;
    /* The next module has its own idea of what memory is whose. */
    if (leaf->number == TDXSIM_SEAMLDR_INSTALL &&
        rig_load(rig, deed.regs.rcx) >> 32 != TDXSIM_SEAMLDR_UPDATE)
        rig->book.reloaded = true;

    rig_kick(rig, deed.lp);
    if (!rig_is_shut_down(rig))
        rig_do(rig, &deed);
}

void move_seamcall(struct rig *rig, const struct move *move)
{
    call(rig, pick_leaf(TDXSIM_SIDE_HOST, move), move);
}

void move_reshape(struct rig *rig, const struct move *move)
{
    static const uint64_t changes[] = {
        TDXSIM_TDH_MEM_PAGE_REMOVE,   TDXSIM_TDH_MEM_PAGE_DEMOTE, TDXSIM_TDH_MEM_PAGE_PROMOTE,
        TDXSIM_TDH_MEM_PAGE_RELOCATE, TDXSIM_TDH_MEM_SEPT_REMOVE, TDXSIM_TDH_MEM_RANGE_UNBLOCK,
    };
    const struct move plain = {.pick = {move->pick[0], move->pick[1]}};

    call(rig, tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_MEM_RANGE_BLOCK), &plain);
    TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_TRACK,
             .rcx = pick_page(&rig->book.tdrs, move->pick[1]));
    for (unsigned lp = 0; lp < HOST_LP && move->pick[MOVE_PICKS - 1] < 0xc0; lp++)
        rig_kick(rig, lp);
    call(rig, tdxsim_leaf_find(TDXSIM_SIDE_HOST, changes[move->leaf % COUNT_OF(changes)]), move);
}

void move_wind_up(struct rig *rig, const struct move *move)
{
    const uint64_t tdr = pick_page(&rig->book.tdrs, move->pick[0]);
    const unsigned steps = move->leaf % 4;

    for (unsigned i = 0; i < rig->book.tdvprs.count; i++)
        TRY_CALL(rig, i % HOST_LP, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = rig->book.tdvprs.items[i]);
    TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = tdr);
    for (unsigned lp = 1; steps >= 1 && lp < RIG_LPS; lp += RIG_LPS_PER_PACKAGE)
        TRY_CALL(rig, lp, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB);
    if (steps >= 2)
        TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_KEY_FREEID, .rcx = tdr);
    for (unsigned page = min_u64(rig->book.pages_used, BLOCK_PAGES); steps >= 3 && page-- > 0;)
        TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = arena_page(page));
}

void move_update(struct rig *rig, const struct move *move)
{
    const struct move plain = {0};
    const unsigned steps = move->pick[MOVE_PICKS - 1] < 0x80 ? 4 : move->leaf % 4;

    for (unsigned lp = 0; lp < RIG_LPS; lp++)
        rig_kick(rig, lp);
    call(rig, tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_SYS_SHUTDOWN), &plain);
    for (unsigned lp = 0; steps >= 1 && lp < RIG_LPS; lp++)
        call(rig, tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_SEAMLDR_INSTALL),
             &(struct move){.place = field_set(0, PLACE_LP, RIG_LPS + lp)});
    if (steps >= 2)
        TRY_CALL(rig, 0, .rax = TDXSIM_TDH_SYS_INIT);
    for (unsigned lp = 0; steps >= 3 && lp < RIG_LPS; lp++)
        TRY_CALL(rig, lp, .rax = TDXSIM_TDH_SYS_LP_INIT);
    if (steps >= 4)
        call(rig, tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_SYS_UPDATE), move);
}

void move_store(struct rig *rig, const struct move *move)
{
    /* The structures that leaves parse are the likeliest to be picked. */
    static const enum buffer favourites[] = {BUFFER_TD_PARAMS, BUFFER_TD_PARAMS, BUFFER_TDMR,
                                             BUFFER_GPA_LIST};
    unsigned buffer = move->leaf < 0x80 ? favourites[move->leaf % COUNT_OF(favourites)]
                                        : move->leaf % (BUFFER_DATA + 1);
    unsigned word = move->pick[0] + (move->pick[1] >= 0xf0 ? 256 : 0);
    uint64_t hpa = buffer_hpa(buffer) + word % WORDS_PER_PAGE * sizeof(uint64_t);
    uint64_t value = move->pick[2] ? pick_number(rig, move, move->pick[2])
                                   : rig_load(rig, hpa) ^ BIT(move->flip_bit % 64);

    if (buffer != BUFFER_NEW_PAGES && buffer != BUFFER_TDMR)
        rig_expose(rig, value);
    rig_store(rig, hpa, not_secret(value));
}

static void change_msr(struct rig *rig, const struct move *move, unsigned lp)
{
    static const uint32_t others[] = {0x3b, 0x48, 0x1d9, 0x38f, 0x122, 0x276, 0x3f1, 0xe1};
    const struct cpu_profile *profile = &rig->sim->machine->profile;
    uint32_t msr = move->pick[0] < COUNT_OF(others)
                       ? others[move->pick[0]]
                       : profile->msrs[move->pick[0] % profile->msr_count].index;
    uint64_t value;

    rig_kick(rig, lp);
    if (tdxsim_rdmsr(rig->sim, lp, msr, &value) == TDXSIM_OK)
        tdxsim_wrmsr(rig->sim, lp, msr, value ^ BIT(move->flip_bit % 64));
}

static void post_interrupt(struct rig *rig, unsigned lp, uint8_t vector)
{
    const uint64_t descriptor = buffer_hpa(BUFFER_DESCRIPTOR);

    rig_store(rig, descriptor + vector / 64 * sizeof(uint64_t), BIT(vector % 64));
    rig_store(rig, descriptor + DESCRIPTOR_CONTROL, 1);
    tdxsim_send_ipi(rig->sim, lp, TDXSIM_IPI_FIXED, POSTED_VECTOR);
}

static void damage(struct rig *rig, const struct move *move)
{
    uint64_t page = move->pick[0] < 0xf0 ? arena_page(move->pick[0]) : buffer_hpa(move->pick[2]);
    uint64_t line = page + move->pick[1] % 64 * LINE_BYTES;

    rig->book.damaged = true;
    if (move->flip_bit % 2)
        tdxsim_poison(rig->sim, line);
    else
        rig_store(rig, line, 0);
}

void move_disturb(struct rig *rig, const struct move *move)
{
    static const enum tdxsim_ipi kinds[] = {TDXSIM_IPI_FIXED, TDXSIM_IPI_NMI, TDXSIM_IPI_SMI,
                                            TDXSIM_IPI_INIT};
    const unsigned lp = pick_lp(move, 0);

    /* These are about the platform as a whole, or need the LP's turn. */
    if (move->leaf % 8 >= 4 || rig->held.lp == lp)
        rig_resume(rig);
    switch (move->leaf % 8) {
    case 0:
        tdxsim_send_ipi(rig->sim, lp, kinds[move->pick[0] % COUNT_OF(kinds)], ~move->pick[1]);
        break;
    case 1:
        post_interrupt(rig, lp, ~move->pick[0]);
        break;
    case 2:
        rig_kick(rig, lp);
        rig_drain(rig, lp);
        break;
    case 3:
        tdxsim_advance_tsc(rig->sim, BIT(move->flip_bit % 44));
        break;
    case 4:
        tdxsim_set_pace(rig->sim, move->pick[0], move->pick[1] % 4);
        break;
    case 5:
        change_msr(rig, move, lp);
        break;
    case 6:
        damage(rig, move);
        break;
    default:
        break; /* The held call has gone on. */
    }
}
