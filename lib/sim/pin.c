/* Simulated RAM at ordinary pointers. */
#include <inttypes.h>

#include "mktme/mktme.h"
#include "sim/platform.h"

enum tdxsim_result tdxsim_direct_map(struct tdxsim *sim, void **base)
{
    NEED(sim, sim && base);

    *base = mktme_direct_map(sim->machine->mktme);
    return *base ? TDXSIM_OK
                 : sim_fail(sim, TDXSIM_E_MEMORY,
                            "cannot reserve address space for the direct map: it takes twice the "
                            "highest address of RAM");
}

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

    void *base;
    PASS(tdxsim_direct_map(sim, &base));
    switch (mktme_pin(sim->machine->mktme, pa, size, pointer)) {
    case MKTME_OK:
        return TDXSIM_OK;
    case MKTME_NO_MEMORY:
        return sim_fail(sim, TDXSIM_E_MEMORY,
                        "out of memory, or too many scattered pins for vm.max_map_count");
    default:
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "cannot pin 0x%" PRIx64 " bytes at 0x%" PRIx64
                        ": a pin is all in RAM, and from 1 byte to %" PRIu64 " GiB",
                        size, pa, MKTME_MAX_PIN_BYTES / GIB);
    }
}

enum tdxsim_result tdxsim_unpin(struct tdxsim *sim, uint64_t pa)
{
    NEED(sim, sim);

    /* The watchers hear of the stores that are taken in. */
    pthread_mutex_lock(&sim->watch_mutex);
    enum mktme_result result =
        pa > sim->machine->address_mask ? MKTME_REFUSED : mktme_unpin(sim->machine->mktme, pa);
    pthread_mutex_unlock(&sim->watch_mutex);

    if (result == MKTME_REFUSED)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "no pin was made at 0x%" PRIx64, pa);
    return result == MKTME_OK ? TDXSIM_OK : sim_out_of_memory(sim);
}
