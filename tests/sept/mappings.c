/* Raw TDH.MEM and TDG.MEM calls in few words. */
#include "mappings.h"

#define ALLOW_EXISTING 1U
#define TOP_LEVEL      3U

bool runs_an_image(struct world *w)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    return tdxsim_platform_info(w->sim, &info) == TDXSIM_OK && info.module;
}

int destroy_world(void **state)
{
    world_destroy(*state);
    return 0;
}

uint64_t new_pages(struct world *w, uint64_t size)
{
    uint64_t hpa = 0;

    assert_ok(w->sim, tdxsim_td_alloc(w->td, size, &hpa));
    return hpa;
}

uint64_t augment(struct world *w, uint64_t gpa, unsigned level)
{
    uint64_t hpa = new_pages(w, level == LEVEL_4K ? SIZE_4K : SIZE_2M);

    assert_ok(w->sim, tdxsim_td_add_tables(w->td, gpa, level));
    assert_works(w, HOST(w, MEM_PAGE_AUG, gpa | level, .r8 = hpa));
    return hpa;
}

uint64_t augment_and_accept(struct world *w, uint64_t gpa, unsigned level)
{
    uint64_t hpa = augment(w, gpa, level);

    assert_works(w, GUEST(w, MEM_PAGE_ACCEPT, gpa | level));
    return hpa;
}

void add_l2_tables(struct world *w, uint64_t gpa, unsigned level)
{
    for (unsigned at = TOP_LEVEL; at > level; at--) {
        uint64_t start = gpa & ~((SIZE_4K << (9 * at)) - 1);
        uint64_t table = new_pages(w, SIZE_4K);

        assert_works(w, SEAMCALL(w->sim, HOST_LP, .rax = TDXSIM_TDH_MEM_SEPT_ADD | VERSION_1,
                                 .rcx = start | at, .rdx = w->tdr | ALLOW_EXISTING, .r8 = NO_PAGE,
                                 .r9 = table, .r10 = NO_PAGE, .r11 = NO_PAGE));
    }
}

uint64_t state_of(struct world *w, uint64_t mapping)
{
    struct tdxsim_regs regs = HOST(w, MEM_SEPT_RD, mapping);

    assert_works(w, regs);
    return regs.rdx >> 8;
}

struct tdxsim_regs track(struct world *w)
{
    return SEAMCALL(w->sim, HOST_LP, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr);
}

void kick(struct world *w, unsigned vcpu)
{
    world_leave(w, vcpu);
    world_enter(w, vcpu, vcpu);
}

void shoot_down(struct world *w)
{
    assert_works(w, track(w));
    kick(w, 0);
}

enum tdxsim_result try_load(struct world *w, unsigned vcpu, uint64_t gpa, struct tdxsim_regs *regs)
{
    uint8_t byte = 0;

    return tdxsim_step(
        w->sim, vcpu, &TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .count = 1, .into = &byte),
        regs);
}

uint64_t load(struct world *w, unsigned vcpu, uint64_t gpa)
{
    uint64_t value = 0;
    struct tdxsim_insn insn =
        TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .count = sizeof(value), .into = &value);

    assert_ok(w->sim, tdxsim_step(w->sim, vcpu, &insn, REGS(0)));
    return value;
}

void store(struct world *w, unsigned vcpu, uint64_t gpa, uint64_t value)
{
    struct tdxsim_insn insn =
        TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = gpa, .count = sizeof(value), .from = &value);

    assert_ok(w->sim, tdxsim_step(w->sim, vcpu, &insn, REGS(0)));
}

void interrupt_next(struct world *w, const char *leaf, uint32_t count)
{
    assert_ok(w->sim, tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_PENDING_INTERRUPT,
                                                          .leaf = leaf, .count = count)));
}
