/*
 * After six faults without progress, TDH.VP.ENTER takes the Secure EPT lock. A host that believes
 * an entry never contends with its own changes to the tree gets TDX_OPERAND_BUSY, and treats that
 * as fatal. The search finds the order.
 *
 * In 1.5.25 the entry and TDH.MEM.PAGE.AUG share the lock, so here the other LP also blocks a
 * range, which takes it exclusively. The fix retries, and has a busy entry wait for the change to
 * end.
 */
#include "rig.h"

#define FAULTS 7U

struct host {
    struct rig *rig;
    uint64_t tdvpr, page;
    struct tdxsim_mutex no_entry;
    uint64_t failure;
};

/* Enters VCPU 0 on LP 0, for a guest that loads from GPA. Gives RAX. */
static uint64_t enter(struct host *host)
{
    const struct tdxsim_insn load =
        TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = GPA, .count = 1, .into = &(char){0});
    const struct tdxsim_insn tick = TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit = {1, 0x800000ec});
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = host->tdvpr};
    struct tdxsim *sim = host->rig->sim;

    if (tdxsim_seamcall(sim, 0, &regs) == TDXSIM_ENTERED &&
        tdxsim_step(sim, 0, &load, &regs) != TDXSIM_EXITED)
        EXPECT(host->rig, tdxsim_step(sim, 0, &tick, &regs) == TDXSIM_EXITED);
    return regs.rax;
}

static void vcpu_thread(struct tdxsim *sim, void *arg)
{
    struct host *host = arg;
    uint64_t status = enter(host);

    if (host->rig->fixed && TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_OPERAND_BUSY) {
        OK(host->rig, tdxsim_mutex_lock(sim, &host->no_entry));
        status = enter(host);
        tdxsim_mutex_unlock(&host->no_entry);
    }
    if (status & TDXSIM_STATUS_ERROR)
        host->failure = status;
}

static void change_tree(struct host *host, struct tdxsim_regs regs)
{
    uint64_t status;

    do {
        status = rig_seamcall(host->rig, 1, regs).rax;
    } while (host->rig->fixed && TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_OPERAND_BUSY);
    if (status != TDXSIM_TDX_SUCCESS)
        host->failure = status;
}

static void mmu_thread(struct tdxsim *sim, void *arg)
{
    struct host *host = arg;
    uint64_t tdr = host->rig->tdr;

    OK(host->rig, tdxsim_mutex_lock(sim, &host->no_entry));
    change_tree(host,
                (struct tdxsim_regs){
                    .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = GPA, .rdx = tdr, .r8 = host->page});
    change_tree(host, (struct tdxsim_regs){
                          .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = GPA + PAGE, .rdx = tdr});
    tdxsim_mutex_unlock(&host->no_entry);
}

static bool failed(void *arg)
{
    struct host *host = arg;
    uint64_t failure = host->failure;

    host->failure = TDXSIM_TDX_SUCCESS;
    if (failure == TDXSIM_TDX_SUCCESS)
        return false;
    rig_print_status(NULL, "One of the calls", failure);
    EXPECT(host->rig, failure == (TDXSIM_TDX_OPERAND_BUSY | TDXSIM_OPERAND_SEPT_TREE));
    return true;
}

void run(struct rig *rig)
{
    rig_launch(rig, TDXSIM_TD_CONFIG());

    struct host host = {rig, tdxsim_td_tdvpr(rig->td, 0), rig_page(rig)};
    const struct tdxsim_task tasks[] = {{vcpu_thread, &host}, {mmu_thread, &host}};

    OK(rig, tdxsim_td_map(rig->td, GPA + PAGE, PAGE));
    /* Before the faults the same tasks never collide. */
    EXPECT(rig, !rig_search(rig, tasks, failed, &host));

    /* This host is slow to map the page, but the checker is not to call that a stall. */
    OK(rig, tdxsim_check_start(rig->sim, &TDXSIM_CHECKER(.max_faults = 2 * FAULTS)));
    for (unsigned i = 0; i < FAULTS; i++)
        EXPECT(rig, enter(&host) == EXIT_EPT_VIOLATION);
    EXPECT(rig, rig_search(rig, tasks, failed, &host) == !rig->fixed);
}
