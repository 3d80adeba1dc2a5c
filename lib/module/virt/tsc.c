/* A TD's time-stamp counter: the platform's, scaled to the TD's frequency and offset. */
#include "module/fatal.h"
#include "module/virt/config.h"

#define MULTIPLIER_FRACTION_BITS 48

__extension__ typedef unsigned __int128 uint128;

static uint64_t scale(uint64_t ticks, uint64_t multiplier)
{
    return (uint64_t)((uint128)ticks * multiplier >> MULTIPLIER_FRACTION_BITS);
}

tdx_status virt_check_tsc_frequency(struct call *c, uint64_t frequency, tdx_status refusal)
{
    if (frequency < TDXSIM_TSC_FREQUENCY_MIN || frequency > TDXSIM_TSC_FREQUENCY_MAX)
        return REFUSE(c, refusal,
                      "TSC_FREQUENCY is {d}, and must be from {d} to {d} units of 25 MHz",
                      frequency, TDXSIM_TSC_FREQUENCY_MIN, TDXSIM_TSC_FREQUENCY_MAX);
    return TDX_SUCCESS;
}

void virt_set_tsc(struct call *c, struct td *td, uint64_t now)
{
    struct tdcs *tdcs = td->tdcs;
    uint64_t native_hz = c->global->caps.tsc_hz;
    uint128 hz = (uint128)tdcs->tsc_frequency * TDXSIM_TSC_UNIT_HZ;

    module_require(c, native_hz != 0, 177, "the frequency of the TSC is unknown");
    tdcs->tsc_multiplier = (uint64_t)((hz << MULTIPLIER_FRACTION_BITS) / native_hz);
    tdcs->tsc_offset = now - scale(hw_rdtsc(c->lp), tdcs->tsc_multiplier);
}

uint64_t virt_tsc(const struct td *td, uint64_t native)
{
    return scale(native, td->tdcs->tsc_multiplier) + td->tdcs->tsc_offset;
}
