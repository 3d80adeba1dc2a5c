/*
 * Firmware has partitioned the KeyIDs but loaded no module. The host takes the KeyIDs as proof of
 * TDX, and SEAMCALL fails with VMfailInvalid: there is no status in RAX. The fix is to load one.
 */
#include "rig.h"

#define MSR_KEYID_PARTITIONING 0x87U

void run(struct rig *rig)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_SYS_INIT};
    uint64_t keyids;

    rig_power_on(rig, TDXSIM_CONFIG(.flags = rig->fixed ? 0 : TDXSIM_NO_MODULE));
    OK(rig, tdxsim_rdmsr(rig->sim, 0, MSR_KEYID_PARTITIONING, &keyids));
    EXPECT(rig, keyids >> 32 != 0);

    enum tdxsim_result result = tdxsim_seamcall(rig->sim, 0, &regs);
    if (rig->fixed) {
        EXPECT(rig, result == TDXSIM_OK && regs.rax == TDXSIM_TDX_SUCCESS);
    } else {
        printf("SEAMCALL ended in %s: %s\n", tdxsim_result_name(result), tdxsim_why(rig->sim));
        EXPECT(rig, result == TDXSIM_VMFAIL_INVALID && regs.rax == TDXSIM_TDH_SYS_INIT);
    }
}
