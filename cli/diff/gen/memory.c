#include "diff/gen/memory.h"

#include <tdxsim/abi/td_params.h>

#include "diff/gen/audit.h"
#include "diff/gen/guest.h"
#include "diff/gen/host.h"
#include "diff/gen/vcpu.h"

#define ALLOW_EXISTING BIT(0)
#define ENTRIES        512U

/* An entry, as TDH.MEM.SEPT.RD describes it. */
struct entry {
    struct td *td;
    uint64_t gpa;
    unsigned level, state;
};

static uint64_t mapping(uint64_t gpa, unsigned level)
{
    return (gpa & ~(LEVEL_SIZE(level) - 1)) | level;
}

/* The entry of that level, or the one at which the walk ends. */
static struct entry look_up(struct world *w, struct td *td, uint64_t gpa, unsigned level)
{
    const struct tdxsim_regs out = seamcall_once(
        w, host_lp(w),
        REGS(.rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = mapping(gpa, level),
             .rdx = td->tdr | ((td->attributes & TDXSIM_ATTR_DEBUG) && chance(w->dice, 50))),
        0);

    if (out.rax != TDXSIM_TDX_SUCCESS && !is_status(out, TDXSIM_TDX_EPT_WALK_FAILED))
        return (struct entry){td, gpa, level, TDXSIM_SEPT_STATE_FREE};
    return (struct entry){td, gpa, out.rdx % 8 % 5, (uint8_t)(out.rdx >> 8)};
}

static struct tdxsim_regs call_at(struct world *w, const struct entry *entry, struct tdxsim_regs in)
{
    in.rcx = mapping(entry->gpa, entry->level);
    in.rdx |= entry->td->tdr;

    struct tdxsim_regs out = seamcall(w, in);
    if (chance(w->dice, 20))
        audit_call(w, &in);
    return out;
}

static void give_l2_pages(struct world *w, const struct td *td, unsigned vms,
                          struct tdxsim_regs *in)
{
    for (unsigned vm = 1; vm <= MAX_L2_VMS; vm++)
        (&in->r8)[vm] = vm <= td->l2_vms && (vms & BIT(vm)) ? fresh_page(w) : NO_PAGE;
}

static void add_table(struct world *w, const struct entry *entry, unsigned vms)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_MEM_SEPT_ADD, .r8 = free_page(w));

    if (entry->td->l2_vms ? vms || chance(w->dice, 50) : chance(w->dice, 10)) {
        in.rax |= VERSION(1);
        in.rdx = maybe(w->dice, 90, ALLOW_EXISTING);
        give_l2_pages(w, entry->td, vms, &in);
        if (entry->state == TDXSIM_SEPT_STATE_NL_MAPPED && chance(w->dice, 50))
            in.r8 = NO_PAGE;
    }
    call_at(w, entry, in);
}

void add_tables(struct world *w, struct td *td, uint64_t gpa, unsigned level, unsigned vms)
{
    struct entry entry = {td, gpa, td->ept_levels - 1, TDXSIM_SEPT_STATE_FREE};

    if (!td->l2_vms || !vms)
        entry = look_up(w, td, gpa, level);
    for (; entry.level > level; entry.level--)
        add_table(w, &entry, vms);
}

void need_tables(struct world *w, struct td *td, uint64_t gpa, unsigned vms)
{
    if (chance(w->dice, 99) && (vms || look_up(w, td, gpa, 0).level > 0))
        add_tables(w, td, gpa, 0, vms);
}

static unsigned some_vms(struct world *w)
{
    return ONE_OF(w->dice, ALL_VMS, ALL_VMS, 0, 0, roll(w->dice) & ALL_VMS);
}

void add_page(struct world *w, struct td *td, uint64_t gpa)
{
    uint8_t content[32];

    roll_bytes(w->dice, content, sizeof(content));
    host_write(w, AT_INPUT + below(w->dice, PAGE - sizeof(content)), content, sizeof(content));
    if (look_up(w, td, gpa, 0).level > 0)
        add_tables(w, td, gpa, 0, some_vms(w));
    call_at(w, &(struct entry){td, gpa},
            REGS(.rax = TDXSIM_TDH_MEM_PAGE_ADD, .r8 = free_page(w), .r9 = AT_INPUT));
    while (chance(w->dice, 25))
        seamcall(w, REGS(.rax = TDXSIM_TDH_MR_EXTEND, .rcx = gpa + 256 * below(w->dice, 16),
                         .rdx = td->tdr));
}

void augment(struct world *w, struct td *td, uint64_t gpa, unsigned level)
{
    if (look_up(w, td, gpa, level).level > level)
        add_tables(w, td, gpa, level, some_vms(w));
    call_at(w, &(struct entry){td, gpa, level},
            REGS(.rax = TDXSIM_TDH_MEM_PAGE_AUG, .r8 = level ? free_large_page(w) : free_page(w)));
}

void track(struct world *w, struct td *td)
{
    seamcall(w, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = td->tdr));
    for (unsigned lp = 0; lp < LPS; lp++) {
        if (w->now.lps[lp].vcpu && w->now.lps[lp].vcpu->td == td && chance(w->dice, 85))
            leave_guest(w, lp);
    }
}

static void block(struct world *w, const struct entry *entry)
{
    if (chance(w->dice, 90))
        call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_RANGE_BLOCK));
    if (chance(w->dice, 90))
        track(w, entry->td);
}

static void unblock(struct world *w, const struct entry *entry)
{
    if (chance(w->dice, 85))
        track(w, entry->td);
    call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_RANGE_UNBLOCK));
}

static void demote(struct world *w, const struct entry *entry)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_MEM_PAGE_DEMOTE, .r8 = free_page(w));

    block(w, entry);
    in.rdx = entry->td->l2_vms && chance(w->dice, 50);
    give_l2_pages(w, entry->td, chance(w->dice, 70) ? ALL_VMS : some_vms(w), &in);
    if (w->now.dynamic_pamt) {
        in.r12 = fresh_page(w);
        in.r13 = fresh_page(w);
    }
    call_at(w, entry, in);
}

static void promote(struct world *w, const struct entry *entry)
{
    block(w, entry);
    if (call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_PAGE_PROMOTE | VERSION(chance(w->dice, 70))))
            .rax &&
        chance(w->dice, 90))
        unblock(w, entry);
}

static void remove_table(struct world *w, const struct entry *entry)
{
    block(w, entry);
    if (call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_SEPT_REMOVE | VERSION(chance(w->dice, 70))))
            .rax &&
        chance(w->dice, 90))
        unblock(w, entry);
}

static void remove_page(struct world *w, const struct entry *entry)
{
    block(w, entry);

    uint64_t page = call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_PAGE_REMOVE)).rcx & ADDRESS_BITS;
    if (chance(w->dice, 30))
        seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD,
                         .rcx = page | entry->td->keyid << KEYID_SHIFT));
}

static void relocate(struct world *w, const struct entry *entry)
{
    block(w, entry);
    call_at(w, entry, REGS(.rax = TDXSIM_TDH_MEM_PAGE_RELOCATE, .r8 = free_page(w)));
}

static void debug_access(struct world *w, const struct entry *entry)
{
    uint64_t gpa = entry->gpa + 8 * below(w->dice, 8);

    seamcall(w, REGS(.rax = ONE_OF(w->dice, TDXSIM_TDH_MEM_RD, TDXSIM_TDH_MEM_WR), .rcx = gpa,
                     .rdx = entry->td->tdr, .r8 = roll(w->dice)));
}

static bool is_blocked(const struct entry *entry)
{
    return entry->state == TDXSIM_SEPT_STATE_BLOCKED ||
           entry->state == TDXSIM_SEPT_STATE_NL_BLOCKED ||
           entry->state == TDXSIM_SEPT_STATE_PENDING_BLOCKED;
}

static bool is_vacant(const struct entry *entry)
{
    return entry->state == TDXSIM_SEPT_STATE_FREE || entry->state == TDXSIM_SEPT_STATE_REMOVED;
}

void resolve_violation(struct world *w, struct td *td, uint64_t gpa)
{
    const struct entry entry = look_up(w, td, gpa, 0);

    if (is_vacant(&entry)) {
        augment(w, td, gpa, entry.level > 0 && chance(w->dice, 20));
    } else if (is_blocked(&entry)) {
        unblock(w, &entry);
    } else if (entry.state >= TDXSIM_SEPT_STATE_BLOCKEDW) {
        track(w, td);
        call_at(w, &entry, REGS(.rax = TDXSIM_TDH_EXPORT_UNBLOCKW));
    } else if (entry.level > 0 && chance(w->dice, 60)) {
        demote(w, &entry);
    } else if (td->l2_vms) {
        add_tables(w, td, gpa, entry.level, ALL_VMS);
    }
}

typedef void entry_action(struct world *w, const struct entry *entry);

static void add_l2_tables(struct world *w, const struct entry *entry)
{
    add_table(w, entry, roll(w->dice) & ALL_VMS);
}

/* A table where no page is, which can therefore be removed again. */
static void add_empty_table(struct world *w, struct td *td)
{
    const struct entry entry = {td, 2 * GIB, 1 + below(w->dice, 2)};

    add_tables(w, td, entry.gpa, entry.level - 1, some_vms(w));
    remove_table(w, &entry);
}

void host_memory(struct world *w, struct td *td)
{
    static entry_action *const on_small[] = {block, remove_page, relocate, debug_access};
    static entry_action *const on_large[] = {block, remove_page, demote, demote, debug_access};
    static entry_action *const on_table[] = {promote, promote, remove_table, add_l2_tables};
    static entry_action *const on_any[] = {block,        unblock,     demote,   promote,
                                           remove_table, remove_page, relocate, add_l2_tables};
    unsigned level = ONE_OF(w->dice, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 3);
    const struct entry entry = look_up(w, td, any_gpa(w, 0), level);
    bool is_table = entry.state >= TDXSIM_SEPT_STATE_NL_BLOCKED;

    if (chance(w->dice, 8))
        PICK(w->dice, on_any)(w, &entry);
    else if (chance(w->dice, 3))
        add_empty_table(w, td);
    else if (is_vacant(&entry) && level > 1)
        add_tables(w, td, entry.gpa, level - 1, some_vms(w));
    else if (is_vacant(&entry))
        augment(w, td, entry.gpa, entry.level > 0 && chance(w->dice, 60));
    else if (is_blocked(&entry) && chance(w->dice, 70))
        unblock(w, &entry);
    else if (is_table)
        PICK(w->dice, on_table)(w, &entry);
    else if (entry.level > 0)
        PICK(w->dice, on_large)(w, &entry);
    else
        PICK(w->dice, on_small)(w, &entry);
}

/* Gives L2 VMs the large page, and splits it, so that the small pages all have the same aliases. */
void split_and_merge(struct world *w, struct td *td)
{
    const struct entry entry = {td, 16 * MIB + 2 * MIB * below(w->dice, 4), 1};
    struct vcpu *vcpu = any_vcpu(w, td);
    struct detour detour;

    detour_begin(w, &detour);
    augment(w, td, entry.gpa, 1);
    if (vcpu && chance(w->dice, 20))
        tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = entry.gpa | 1));
    if (vcpu && td->l2_vms)
        give_aliases(w, vcpu, entry.gpa, 1);
    w->now.focus_gpa = entry.gpa;
    for (uint64_t left = 1 + below(w->dice, 3); left > 0; left--) {
        demote(w, &entry);
        run_guest(w, vcpu, below(w->dice, 3));
        if (chance(w->dice, 30))
            host_memory(w, td);
        promote(w, &entry);
        run_guest(w, vcpu, below(w->dice, 3));
    }
    host_memory(w, td);
    detour_end(w, &detour);
}

void merge_pages(struct world *w, struct td *td)
{
    unsigned level = w->now.has_huge_page && chance(w->dice, 70);
    struct entry entry = {td, level ? GPA_HUGE : 14 * MIB, level + 1};
    uint64_t hpa = level ? HUGE_PAGE : free_large_page(w);
    bool with_aliases = td->l2_vms && td->vcpu_count && chance(w->dice, 30);
    unsigned noise = w->now.noise;

    w->now.noise = 0;
    add_tables(w, td, entry.gpa, level, with_aliases ? ALL_VMS : some_vms(w));
    for (uint64_t offset = 0; offset < ENTRIES * LEVEL_SIZE(level); offset += LEVEL_SIZE(level))
        seamcall(w, REGS(.rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = (entry.gpa + offset) | level,
                         .rdx = td->tdr, .r8 = hpa + offset));
    for (unsigned i = 0; i < ENTRIES && with_aliases; i++)
        tdcall(w, any_vcpu(w, td),
               REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR,
                    .rcx = (entry.gpa + i * LEVEL_SIZE(level)) | level, .rdx = 0x80030000,
                    .r8 = 0xf0000));
    w->now.noise = noise;

    for (unsigned round = 0; round < 6; round++) {
        struct detour detour;

        promote(w, &entry);
        detour_begin(w, &detour);
        w->now.focus_gpa = entry.gpa;
        for (unsigned i = 0; i < 6; i++) {
            host_memory(w, td);
            run_guest(w, any_vcpu(w, td), 3);
        }
        promote(w, &entry);
        detour_end(w, &detour);
        demote(w, &entry);
    }
    promote(w, &entry);
}

void exercise_pamt(struct world *w)
{
    uint64_t page =
        ONE_OF(w->dice, used_page(w), used_page(w), w->now.next_small, w->now.next_large,
               w->now.next_large + PAGE, LARGE_PAGES_END, LARGE_PAGES_END, AT_SPARE, HUGE_PAGE);
    unsigned level = w->now.dynamic_pamt ? below(w->dice, 3) : 0;

    if (chance(w->dice, 50))
        seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = mapping(page, level)));
    else if (chance(w->dice, 50))
        add_pamt_pair(w, page);
    else
        seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAMT_REMOVE, .rcx = mapping(page, 1)));
}
