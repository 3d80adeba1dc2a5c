/*
 * The host copies CPUID settings into TD_PARAMS without asking which bits may be set. TDH.MNG.INIT
 * refuses, and RCX names the leaf. The fix masks them by what TDH.SYS.INFO lists.
 */
#include <tdxsim/abi/sys.h>

#include "rig.h"

#define VMX_FEATURE (1U << 5) /* In CPUID(1).ECX. */

void run(struct rig *rig)
{
    struct tdxsim_tdsysinfo module;
    struct tdxsim_td_params params;

    rig_boot(rig);
    OK(rig, tdxsim_td_create_empty(rig->vmm, 0, &rig->td));
    OK(rig, tdxsim_td_params(rig->vmm, NULL, &params));

    uint64_t buffer = rig_page(rig);
    SUCCEED(rig, TDH_SYS_INFO, .rcx = buffer, .rdx = sizeof(module), .r8 = buffer + sizeof(module),
            .r9 = TDXSIM_MAX_CMRS);
    OK(rig, tdxsim_read(rig->sim, 0, buffer, &module, sizeof(module)));
    for (unsigned i = 0; i < module.num_cpuid_config; i++) {
        if (module.cpuid_config[i].leaf == 1)
            params.cpuid_config[i].ecx =
                VMX_FEATURE & (rig->fixed ? module.cpuid_config[i].ecx : ~0U);
    }
    OK(rig, tdxsim_write(rig->sim, 0, buffer, &params, sizeof(params)));

    struct tdxsim_regs regs =
        SEAMCALL(rig, 0, TDH_MNG_INIT, .rcx = tdxsim_td_tdr(rig->td), .rdx = buffer);
    if (rig->fixed) {
        EXPECT(rig, regs.rax == TDXSIM_TDX_SUCCESS);
    } else {
        rig_print_status(rig, "TDH.MNG.INIT", regs.rax);
        EXPECT(rig, regs.rax == UINT64_C(0xC000010000000045) && (uint32_t)regs.rcx == 1);
    }
}
