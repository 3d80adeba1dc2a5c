/*
 * In a TD with NO_RBP_MOD, firmware puts RBP in its TDG.VP.VMCALL mask. The module refuses the
 * call, and the firmware's UD2, with no handler yet, is a triple fault. The fix leaves RBP out.
 */
#include "rig.h"

#define RBP       TDXSIM_VMCALL_GPR(5)
#define VECTOR_UD 6U

struct firmware {
    uint64_t mask;
    uint64_t status;
};

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    struct firmware *firmware = arg;
    struct tdxsim_regs regs = {.rcx = firmware->mask, .r11 = TDXSIM_GHCI_GET_INFO};

    firmware->status = tdxsim_guest_tdcall(guest, &regs);
    if (firmware->status != TDXSIM_TDX_SUCCESS)
        tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = TDXSIM_OP_EXCEPTION, .address = VECTOR_UD),
                          &regs);
}

void run(struct rig *rig)
{
    struct firmware firmware = {.mask = TDXSIM_GHCI_MASK | (rig->fixed ? 0 : RBP)};
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    rig_launch(rig, TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_NO_RBP_MOD));
    rig_attach(rig, 0, guest_main, &firmware);
    OK(rig, tdxsim_td_run(rig->td, 0, 0, NULL, &stop));

    if (rig->fixed) {
        EXPECT(rig, firmware.status == TDXSIM_TDX_SUCCESS && stop.reason == TDXSIM_STOP_FINISHED);
    } else {
        rig_print_status(NULL, "TDG.VP.VMCALL", firmware.status);
        rig_print_status(NULL, "TDH.VP.ENTER", stop.regs.rax);
        EXPECT(rig, firmware.status == (TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_RCX));
        EXPECT(rig, stop.regs.rax == (TDXSIM_TDX_NON_RECOVERABLE_VCPU | EXIT_TRIPLE_FAULT));
    }
}
