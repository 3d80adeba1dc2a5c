#include "sim/sized.h"

#include <string.h>

#include "mem/bits.h"
#include "sim/error.h"

/* No struct of the API will grow this large, so a larger size was never set. */
#define SIZED_LIMIT 4096U

static enum tdxsim_result check_size(struct tdxsim_error *error, uint32_t size, const char *type)
{
    /* Each grows by whole words, so no other size can be right, and none cuts a pointer in two. */
    if (size != 0 && size <= SIZED_LIMIT && size % sizeof(uint64_t) == 0)
        return TDXSIM_OK;
    return error_set(error, TDXSIM_E_ARGUMENT, "struct %s: size is %u; set it to sizeof(struct %s)",
                     type, size, type);
}

enum tdxsim_result sized_read(struct tdxsim_error *error, void *ours, size_t our_size,
                              const void *theirs, const char *type)
{
    memset(ours, 0, our_size);
    if (!theirs)
        return TDXSIM_OK;

    uint32_t size = *(const uint32_t *)theirs;
    PASS(check_size(error, size, type));
    for (size_t at = our_size; at < size; at++) {
        if (((const uint8_t *)theirs)[at])
            return error_set(
                error, TDXSIM_E_UNSUPPORTED,
                "struct %s sets a member that libtdxsim " TDXSIM_VERSION_STRING " lacks", type);
    }
    memcpy(ours, theirs, min_u64(size, our_size));
    return TDXSIM_OK;
}

enum tdxsim_result sized_write(struct tdxsim_error *error, void *theirs, const void *ours,
                               size_t our_size, const char *type)
{
    uint32_t size = *(const uint32_t *)theirs;

    PASS(check_size(error, size, type));
    if (size > our_size)
        memset((uint8_t *)theirs + our_size, 0, size - our_size);
    memcpy((uint8_t *)theirs + sizeof(size), (const uint8_t *)ours + sizeof(size),
           min_u64(size, our_size) - sizeof(size));
    return TDXSIM_OK;
}

enum tdxsim_result sim_sized_read(struct tdxsim *sim, void *ours, size_t our_size,
                                  const void *theirs, const char *type)
{
    return sized_read(sim_error(sim), ours, our_size, theirs, type);
}

enum tdxsim_result sim_sized_write(struct tdxsim *sim, void *theirs, const void *ours,
                                   size_t our_size, const char *type)
{
    return sized_write(sim_error(sim), theirs, ours, our_size, type);
}
