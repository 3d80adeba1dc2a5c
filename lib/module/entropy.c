/* Drawing from RDRAND and RDSEED. */
#include "module/entropy.h"

#include <string.h>

#define RDRAND_ATTEMPTS           10
#define RDSEED_ATTEMPTS_PER_VALUE 6 /* Pooled over all the values of one request. */

bool entropy_rdrand(struct call *c, uint64_t *value)
{
    for (unsigned attempt = 0; attempt < RDRAND_ATTEMPTS; attempt++)
        if (hw_rdrand(c->lp, value))
            return true;
    return false;
}

tdx_status entropy_rdseed(struct call *c, uint64_t *values, unsigned count)
{
    unsigned drawn = 0;

    for (unsigned left = RDSEED_ATTEMPTS_PER_VALUE * count; left && drawn < count; left--)
        drawn += hw_rdseed(c->lp, &values[drawn]);
    if (drawn == count)
        return TDX_SUCCESS;
    memset(values, 0, count * sizeof(*values));
    return REFUSE(c, TDX_RND_NO_ENTROPY, "RDSEED has run dry; the call can be retried");
}
