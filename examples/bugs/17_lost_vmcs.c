/*
 * A call of P-SEAMLDR, unlike one of the module, leaves the LP with no current VMCS. A host that
 * goes on to use its own gets VMfailInvalid. The fix saves the pointer and loads it again.
 */
#include "rig.h"

#define MSR_VMX_BASIC  0x480U
#define VMCS_GUEST_RIP 0x681eU

void run(struct rig *rig)
{
    uint64_t vmcs;
    uint64_t value;

    rig_boot(rig);
    vmcs = rig_page(rig);
    OK(rig, tdxsim_rdmsr(rig->sim, 0, MSR_VMX_BASIC, &value));
    OK(rig, tdxsim_write(rig->sim, 0, vmcs, &value, sizeof(uint32_t)));
    OK(rig, tdxsim_vmclear(rig->sim, 0, vmcs));
    OK(rig, tdxsim_vmptrld(rig->sim, 0, vmcs));
    SEAMCALL(rig, 0, TDH_SYS_RD, .rdx = UINT64_MAX);
    OK(rig, tdxsim_vmwrite(rig->sim, 0, VMCS_GUEST_RIP, 0xfff0));

    if (rig->fixed)
        OK(rig, tdxsim_vmptrst(rig->sim, 0, &vmcs));
    SUCCEED(rig, SEAMLDR_INFO, .rcx = rig_page(rig));
    if (rig->fixed)
        OK(rig, tdxsim_vmptrld(rig->sim, 0, vmcs));

    enum tdxsim_result result = tdxsim_vmread(rig->sim, 0, VMCS_GUEST_RIP, &value);
    if (rig->fixed) {
        EXPECT(rig, result == TDXSIM_OK && value == 0xfff0);
    } else {
        printf("VMREAD ended in %s: %s\n", tdxsim_result_name(result), tdxsim_why(rig->sim));
        EXPECT(rig, result == TDXSIM_VMFAIL_INVALID);
    }
}
