/*
 * One thread creates a VCPU while another measures the TD, and one of the calls fails on
 * contention. The search finds the order. The fix has both take the TD's lock.
 */
#include "rig.h"

struct host {
    struct rig *rig;
    struct tdxsim_mutex lock;
    uint64_t leaf, status; /* Of the call that was busy. */
};

struct ioctl {
    struct host *host;
    unsigned lp;
    struct tdxsim_regs regs;
};

static void ioctl_thread(struct tdxsim *sim, void *arg)
{
    struct ioctl *ioctl = arg;
    struct host *host = ioctl->host;

    if (host->rig->fixed)
        OK(host->rig, tdxsim_mutex_lock(sim, &host->lock));

    uint64_t status = rig_seamcall(host->rig, ioctl->lp, ioctl->regs).rax;
    if (TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_OPERAND_BUSY) {
        host->leaf = ioctl->regs.rax;
        host->status = status;
    }
    /* A VCPU that comes after TDH.MR.FINALIZE is simply too late. */
    EXPECT(host->rig, status == TDXSIM_TDX_SUCCESS || status == host->status ||
                          TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_OP_STATE_INCORRECT);
    if (host->rig->fixed)
        tdxsim_mutex_unlock(&host->lock);
}

static bool failed(void *arg)
{
    struct host *host = arg;
    bool busy = host->status != TDXSIM_TDX_SUCCESS;

    if (busy)
        rig_print_status(NULL, tdxsim_leaf_name(TDXSIM_SIDE_HOST, host->leaf), host->status);
    host->status = TDXSIM_TDX_SUCCESS;
    return busy;
}

void run(struct rig *rig)
{
    struct host host = {rig};
    struct tdxsim_td_params params;

    rig_boot(rig);
    OK(rig, tdxsim_td_params(rig->vmm, &TDXSIM_TD_CONFIG(.vcpus = 2), &params));
    rig_build(rig, TDXSIM_TD_CONFIG(.params = &params));
    OK(rig, tdxsim_td_add(rig->td, GPA, NULL, PAGE, false));

    struct ioctl create = {
        &host, 0, {.rax = TDXSIM_TDH_VP_CREATE, .rcx = rig_page(rig), .rdx = rig->tdr}};
    struct ioctl measure[] = {
        {&host, 1, {.rax = TDXSIM_TDH_MR_EXTEND, .rcx = GPA, .rdx = rig->tdr}},
        {&host, 1, {.rax = TDXSIM_TDH_MR_FINALIZE, .rcx = rig->tdr}},
    };
    for (unsigned i = 0; i < 2; i++) {
        const struct tdxsim_task tasks[] = {{ioctl_thread, &create}, {ioctl_thread, &measure[i]}};

        EXPECT(rig, rig_search(rig, tasks, failed, &host) == !rig->fixed);
    }
}
