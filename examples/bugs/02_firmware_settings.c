/* Firmware leaves a CPUID bit or an MSR other than the module requires, and TDH.SYS.INIT fails. */
#include "rig.h"

#define MSR_MISC_ENABLE 0x1a0U

/* AES-NI is switched off, in CPUID(1).ECX bit 25. */
#define WRONG_CPUID                                                                                \
    "{\"cpuid\": [{\"leaf\": 1, \"eax\": \"0xc06f2\", \"ebx\": \"0x800800\","                      \
    " \"ecx\": \"0x7dfefbff\", \"edx\": \"0xbfebfbff\"}]}"

/* Performance monitoring is switched off, in bit 7. */
#define WRONG_MSR "{\"msrs\": {\"0x1a0\": \"0x850009\"}}"

static struct tdxsim_regs initialise(struct rig *rig, const char *settings)
{
    rig_power_on(rig, TDXSIM_CONFIG(.profile_json = rig->fixed ? NULL : settings));

    struct tdxsim_regs regs = SEAMCALL(rig, 0, TDH_SYS_INIT);
    rig_print_status(rig, "TDH.SYS.INIT", regs.rax);
    rig_finish(rig);
    return regs;
}

void run(struct rig *rig)
{
    struct tdxsim_regs cpuid = initialise(rig, WRONG_CPUID);
    struct tdxsim_regs msr = initialise(rig, WRONG_MSR);

    if (rig->fixed) {
        EXPECT(rig, cpuid.rax == TDXSIM_TDX_SUCCESS && msr.rax == TDXSIM_TDX_SUCCESS);
    } else {
        EXPECT(rig, cpuid.rax == UINT64_C(0xC000090000000000) && (uint32_t)cpuid.rcx == 1);
        EXPECT(rig, msr.rax == (UINT64_C(0xC000092100000000) | MSR_MISC_ENABLE));
    }
}
