/* The SDM's conditions for an EPT misconfiguration, as far as Intel's module applies them. */
#include "module/mem/ept_format.h"

#include "module/hpa.h"
#include "module/mem/sept_entry.h"

#define TABLE_RESERVED             BITS(7, 3)
#define SECURE_LARGE_PAGE_RESERVED BIT(61)

/* Bit n is set if n is not a memory type that an EPT leaf may have. */
#define RESERVED_MEMORY_TYPES (BIT(2) | BIT(3) | BIT(MEMORY_TYPE_UC_MINUS))

static bool maps_page(uint64_t entry, unsigned level)
{
    return level == SEPT_LEVEL_4K || (level <= SEPT_LEVEL_1G && (entry & EPT_LEAF));
}

static bool is_misconfigured(const struct call *c, uint64_t entry, unsigned level,
                             uint64_t large_page_reserved)
{
    bool execute_only = c->global->caps.msr.vmx_ept_vpid_cap & VMX_EPT_CAP_EXECUTE_ONLY;

    if (!(entry & EPT_RWX))
        return false;
    if (!(entry & EPT_READ) && ((entry & EPT_WRITE) || !execute_only))
        return true;
    if (!maps_page(entry, level))
        return entry & TABLE_RESERVED;
    if (level > SEPT_LEVEL_4K && (entry & large_page_reserved))
        return true;
    return RESERVED_MEMORY_TYPES & BIT(field_get(entry, EPT_MEMORY_TYPE));
}

bool secure_ept_is_misconfigured(const struct call *c, uint64_t entry, unsigned level)
{
    return is_misconfigured(c, entry, level, SECURE_LARGE_PAGE_RESERVED);
}

bool shared_ept_is_misconfigured(const struct call *c, uint64_t entry, unsigned level)
{
    if (is_misconfigured(c, entry, level, EPT_ADDRESS & (level_bytes(level) - 1)))
        return true;
    return (entry & EPT_RWX) && !maps_page(entry, level) &&
           !hpa_is_shared(c, entry & EPT_ADDRESS, PAGE_BYTES);
}
