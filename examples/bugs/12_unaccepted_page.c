/*
 * With SEPT_VE_DISABLE, a guest touches a page that it has not accepted. It gets no #VE, and the
 * host gets the same EPT violation for ever. The fix accepts the page first.
 */
#include "rig.h"

static void guest_main(struct tdxsim_guest *guest, void *fixed)
{
    if (*(bool *)fixed)
        tdxsim_ghci_accept(guest, GPA, PAGE);
    tdxsim_guest_write(guest, GPA, "data", 4);
}

void run(struct rig *rig)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    rig_launch(rig, TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_SEPT_VE_DISABLE));
    OK(rig, tdxsim_td_map(rig->td, GPA, PAGE));
    rig_attach(rig, 0, guest_main, &rig->fixed);
    OK(rig, tdxsim_td_run(rig->td, 0, 0, NULL, &stop));

    if (rig->fixed) {
        EXPECT(rig, stop.reason == TDXSIM_STOP_FINISHED);
    } else {
        EXPECT(rig, stop.reason == TDXSIM_STOP_NO_PROGRESS && stop.regs.rax == EXIT_EPT_VIOLATION);
        rig_expect_finding(rig, TDXSIM_CHECK_NO_PROGRESS, "guest_main");
    }
}
