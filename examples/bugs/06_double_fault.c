/*
 * Two VCPUs fault on one GPA, and the host adds a page for each. Its lock keeps the two calls
 * apart, but it does not look whether the other VCPU's fault has been served. The search finds the
 * order.
 */
#include "rig.h"

struct host {
    struct rig *rig;
    struct tdxsim_mutex lock;
    bool mapped;
    struct tdxsim_regs failure;
};

struct vcpu {
    struct host *host;
    unsigned index;
    uint64_t page;
};

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_ghci_accept(guest, GPA, PAGE);
}

static void serve_fault(struct vcpu *vcpu)
{
    struct host *host = vcpu->host;
    struct rig *rig = host->rig;
    struct tdxsim_regs regs = {0};

    OK(rig, tdxsim_mutex_lock(rig->sim, &host->lock));
    do {
        if (!rig->fixed || !host->mapped)
            regs = SEAMCALL(rig, vcpu->index, TDH_MEM_PAGE_AUG, .rcx = GPA, .rdx = rig->tdr,
                            .r8 = vcpu->page);
    } while (TDXSIM_STATUS_CODE(regs.rax) == TDXSIM_TDX_OPERAND_BUSY);
    if (regs.rax != TDXSIM_TDX_SUCCESS)
        host->failure = regs;
    host->mapped = true;
    tdxsim_mutex_unlock(&host->lock);
}

static void vcpu_thread(struct tdxsim *sim, void *arg)
{
    struct vcpu *vcpu = arg;
    struct rig *rig = vcpu->host->rig;
    uint64_t tdvpr = tdxsim_td_tdvpr(rig->td, vcpu->index);

    while (!tdxsim_guest_finished(sim, tdvpr, 0)) {
        if (SEAMCALL(rig, vcpu->index, TDH_VP_ENTER, .rcx = tdvpr).rax == EXIT_EPT_VIOLATION)
            serve_fault(vcpu);
    }
}

static bool failed(void *arg)
{
    struct host *host = arg;
    const struct tdxsim_regs failure = host->failure;
    uint8_t state = failure.rdx >> 8;

    *host = (struct host){host->rig};
    if (failure.rax == TDXSIM_TDX_SUCCESS)
        return false;
    rig_print_status(NULL, "TDH.MEM.PAGE.AUG", failure.rax);
    printf("RDX says that the entry is %s.\n", tdxsim_sept_state_name(state));
    EXPECT(host->rig, TDXSIM_STATUS_CODE(failure.rax) == TDXSIM_TDX_EPT_ENTRY_STATE_INCORRECT);
    EXPECT(host->rig, state == TDXSIM_SEPT_STATE_PENDING || state == TDXSIM_SEPT_STATE_MAPPED);
    return true;
}

void run(struct rig *rig)
{
    struct host host = {rig};
    struct vcpu vcpus[2];
    const struct tdxsim_task tasks[] = {{vcpu_thread, &vcpus[0]}, {vcpu_thread, &vcpus[1]}};

    rig_launch(rig, TDXSIM_TD_CONFIG(.vcpus = 2));
    for (unsigned i = 0; i < 2; i++) {
        vcpus[i] = (struct vcpu){&host, i, rig_page(rig)};
        rig_attach(rig, i, guest_main, NULL);
    }
    EXPECT(rig, rig_search(rig, tasks, failed, &host) == !rig->fixed);
}
