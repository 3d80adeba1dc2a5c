/* Random numbers, drawn with as many retries as Intel's module makes. */
#ifndef MODULE_ENTROPY_H
#define MODULE_ENTROPY_H

#include "module/call.h"

/* One RDRAND value. */
bool entropy_rdrand(struct call *c, uint64_t *value);

/* `count` RDSEED values; or zeros, and TDX_RND_NO_ENTROPY. */
tdx_status entropy_rdseed(struct call *c, uint64_t *values, unsigned count);

#endif
