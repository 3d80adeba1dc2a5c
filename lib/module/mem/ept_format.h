/* Which EPT entries the CPU would reject, for the module's own walks. */
#ifndef MODULE_MEM_EPT_FORMAT_H
#define MODULE_MEM_EPT_FORMAT_H

#include "module/call.h"

bool secure_ept_is_misconfigured(const struct call *c, uint64_t entry, unsigned level);
bool shared_ept_is_misconfigured(const struct call *c, uint64_t entry, unsigned level);

#endif
