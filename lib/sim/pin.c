/* Simulated RAM at ordinary pointers. */
#include <inttypes.h>

#include "mktme/mktme.h"
#include "sim/platform.h"

enum tdxsim_result tdxsim_pin(struct tdxsim *sim, uint64_t pa, uint64_t size, void **pointer)
{
    NEED(sim, sim && pointer);

    const struct tdxsim_range *seam = &sim->machine->seamrr;
    if (pa > sim->machine->address_mask)
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "cannot pin 0x%" PRIx64 ": a pointer sees memory under KeyID 0", pa);
    if (pa < seam->base + seam->size && (pa >= seam->base || size > seam->base - pa))
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "cannot pin 0x%" PRIx64 " bytes at 0x%" PRIx64
                        ": they reach into the SEAM range",
                        size, pa);

    switch (mktme_pin(sim->machine->mktme, pa, size, pointer)) {
    case MKTME_OK:
        return TDXSIM_OK;
    case MKTME_NO_MEMORY:
        return sim_out_of_memory(sim);
    default:
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "cannot pin 0x%" PRIx64 " bytes at 0x%" PRIx64
                        ": a pin is all in RAM, up to %" PRIu64
                        " GiB, and either inside an earlier pin or apart from it",
                        size, pa, MKTME_MAX_PIN_BYTES / GIB);
    }
}

enum tdxsim_result tdxsim_unpin(struct tdxsim *sim, uint64_t pa)
{
    NEED(sim, sim);

    pthread_mutex_lock(&sim->watch_mutex);
    enum tdxsim_result result = watched_sync_pins(sim);
    if (result == TDXSIM_OK && mktme_unpin(sim->machine->mktme, pa) != MKTME_OK)
        result = sim_fail(sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is not pinned", pa);
    pthread_mutex_unlock(&sim->watch_mutex);
    return result;
}
