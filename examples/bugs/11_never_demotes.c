/*
 * The host maps 2 MiB and the guest accepts 4 KiB. The host sees that the GPA is mapped, takes the
 * fault for a spurious one, and gets the same EPT violation for ever. The fix splits the page.
 */
#include "rig.h"

#define PATIENCE 20U

static void guest_main(struct tdxsim_guest *guest, void *status)
{
    *(uint64_t *)status = tdxsim_ghci_accept(guest, GPA + LARGE_PAGE, PAGE);
}

/* Gives how many faults there were. */
static unsigned run_vcpu(struct rig *rig)
{
    unsigned faults = 0;

    for (; faults < PATIENCE; faults++) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdxsim_td_tdvpr(rig->td, 0)};

        OK(rig, tdxsim_seamcall(rig->sim, 0, &regs));
        if (regs.rax != EXIT_EPT_VIOLATION)
            break;
        EXPECT(rig, regs.r8 == GPA + LARGE_PAGE);
        if (rig->fixed && TDXSIM_EEQ_TYPE(regs.rdx) == TDXSIM_EEQ_ACCEPT)
            OK(rig, tdxsim_td_split(rig->td, regs.r8));
    }
    return faults;
}

void run(struct rig *rig)
{
    uint64_t accepted = UINT64_MAX;

    rig_launch(rig, TDXSIM_TD_CONFIG());
    OK(rig, tdxsim_td_map(rig->td, GPA + LARGE_PAGE, LARGE_PAGE));
    rig_attach(rig, 0, guest_main, &accepted);

    EXPECT(rig, run_vcpu(rig) == (rig->fixed ? 1 : PATIENCE));
    if (rig->fixed)
        EXPECT(rig, accepted == TDXSIM_TDX_SUCCESS);
    else
        rig_expect_finding(rig, TDXSIM_CHECK_NO_PROGRESS, "run_vcpu");
}
