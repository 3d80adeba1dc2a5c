/*
 * A guest's MMIO read passes the variable that is to hold the result in R15, which only a write
 * uses. Whatever the stack held there reaches the host. The fix passes zero.
 */
#include "rig.h"

#define SECRET UINT64_C(0x5ec2e75ec2e7)

static void mmio_read(struct tdxsim_guest *guest, uint64_t gpa, uint64_t *value, bool fixed)
{
    struct tdxsim_regs regs = {
        .r11 = TDXSIM_GHCI_MMIO, .r12 = sizeof(*value), .r14 = gpa, .r15 = fixed ? 0 : *value};

    tdxsim_ghci_call(guest, &regs);
    *value = regs.r11;
}

static void guest_main(struct tdxsim_guest *guest, void *fixed)
{
    uint64_t value = SECRET; /* Left by an earlier call. */

    mmio_read(guest, tdxsim_ghci_shared_bit(guest) | GPA, &value, *(bool *)fixed);
}

void run(struct rig *rig)
{
    struct tdxsim_exposure exposure = TDXSIM_EXPOSURE_INIT;

    rig_launch(rig, TDXSIM_TD_CONFIG());
    rig_attach(rig, 0, guest_main, &rig->fixed);

    uint64_t tdvpr = tdxsim_td_tdvpr(rig->td, 0);
    struct tdxsim_regs exit = SEAMCALL(rig, 0, TDH_VP_ENTER, .rcx = tdvpr);
    OK(rig, tdxsim_check_exposure(rig->sim, tdvpr, &exposure));
    EXPECT(rig, exit.r11 == TDXSIM_GHCI_MMIO && exit.r15 == (rig->fixed ? 0 : SECRET));
    EXPECT(rig, exposure.needless == (rig->fixed ? 0 : TDXSIM_VMCALL_GPR(15)));
    if (!rig->fixed)
        rig_expect_finding(rig, TDXSIM_CHECK_EXPOSED_REGISTER, "mmio_read");
}
