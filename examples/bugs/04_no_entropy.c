/* The random source is drained for a moment, and the host does not retry. */
#include "rig.h"

#define ATTEMPTS 10U /* As Linux. */

void run(struct rig *rig)
{
    uint64_t status;
    unsigned attempts = 0;

    rig_power_on(rig, TDXSIM_CONFIG());
    OK(rig, tdxsim_inject(rig->sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY, .count = 3)));
    do {
        status = SEAMCALL(rig, 0, TDH_SYS_INIT).rax;
    } while (rig->fixed && status == TDXSIM_TDX_RND_NO_ENTROPY && ++attempts < ATTEMPTS);

    if (rig->fixed) {
        EXPECT(rig, status == TDXSIM_TDX_SUCCESS && attempts == 3);
    } else {
        rig_print_status(rig, "TDH.SYS.INIT", status);
        EXPECT(rig, status == UINT64_C(0x8000020300000000));
    }
}
