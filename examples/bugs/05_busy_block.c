/*
 * TDH.MEM.RANGE.BLOCK is busy, the host does not retry it, and goes on to demote the page. An older
 * module said TDX_TLB_TRACKING_NOT_DONE; 1.5.25 says that the range is not blocked.
 */
#include "rig.h"

#define MAPPING ((GPA + LARGE_PAGE) | 1)

void run(struct rig *rig)
{
    uint64_t status;

    /* Only the built-in core has locks that a fault can take. */
    rig_power_on(rig, TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE));
    rig_launch(rig, TDXSIM_TD_CONFIG());
    OK(rig, tdxsim_td_map(rig->td, GPA + LARGE_PAGE, LARGE_PAGE));
    OK(rig, tdxsim_inject(rig->sim,
                          &TDXSIM_FAULT(.kind = TDXSIM_FAULT_BUSY, .leaf = "TDH.MEM.RANGE.BLOCK",
                                        .operand = TDXSIM_OPERAND_SEPT_TREE)));
    do {
        status = SEAMCALL(rig, 0, TDH_MEM_RANGE_BLOCK, .rcx = MAPPING, .rdx = rig->tdr).rax;
    } while (rig->fixed && TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_OPERAND_BUSY);
    SUCCEED(rig, TDH_MEM_TRACK, .rcx = rig->tdr);
    status =
        SEAMCALL(rig, 0, TDH_MEM_PAGE_DEMOTE, .rcx = MAPPING, .rdx = rig->tdr, .r8 = rig_page(rig))
            .rax;

    if (rig->fixed) {
        EXPECT(rig, status == TDXSIM_TDX_SUCCESS);
    } else {
        rig_print_status(rig, "TDH.MEM.PAGE.DEMOTE", status);
        EXPECT(rig, status == (TDXSIM_TDX_GPA_RANGE_NOT_BLOCKED | TDXSIM_OPERAND_RCX));
    }
}
