/* The family, model and stepping that a migratable TD may be shown: this CPU's, or an older one's.
 */
#include "module/fatal.h"
#include "module/virt/cpuid.h"

/* Newest first, each with its last stepping. */
static const uint32_t generations[] = {
    0xd06d1, /* Clearwater Forest */
    0xa06e1, /* Granite Rapids D */
    0xa06d1, /* Granite Rapids */
    0xa06f3, /* Sierra Forest */
    0xc06f2, /* Emerald Rapids */
    0x806f8, /* Sapphire Rapids */
};

static bool same_model(uint32_t a, uint32_t b)
{
    return !((a ^ b) & ~CPUID_1_EAX_STEPPING);
}

static unsigned own_generation(struct call *c)
{
    for (unsigned i = 0; i < COUNT_OF(generations); i++) {
        if (same_model(generations[i], c->global->caps.fms))
            return i;
    }
    module_fatal(c, 32, "the module does not know this CPU's family and model");
}

unsigned virt_allowed_fms_count(struct call *c)
{
    return COUNT_OF(generations) - own_generation(c);
}

uint32_t virt_allowed_fms(struct call *c, unsigned index)
{
    if (index == 0)
        return c->global->caps.fms;
    return index < virt_allowed_fms_count(c) ? generations[own_generation(c) + index] : 0;
}

bool cpuid_fms_allowed(struct call *c, uint32_t fms)
{
    if (same_model(fms, c->global->caps.fms) && fms > c->global->caps.fms)
        return false;
    for (unsigned i = own_generation(c); i < COUNT_OF(generations); i++) {
        if (same_model(fms, generations[i]))
            return fms <= generations[i];
    }
    return false;
}
