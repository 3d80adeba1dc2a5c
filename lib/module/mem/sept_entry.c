/* Changes of state in an entry of the L1 tree. */
#include "module/mem/sept_entry.h"

uint64_t septe_with_state(uint64_t entry, enum sept_state state)
{
    uint64_t encoding = abi_sept_states[(uint8_t)state].encoding;

    entry = field_set(entry, SEPTE_ENCODING_0, encoding);
    entry = field_set(entry, SEPTE_ENCODING_4_1, encoding >> 1);
    entry = field_set(entry, SEPTE_ENCODING_6_5, encoding >> 5);
    entry &= ~EPT_MEMORY_TYPE;
    return entry | (entry & SEPTE_RAM ? SEPTE_WRITE_BACK : 0) | EPT_SUPPRESS_VE;
}

uint64_t septe_block(uint64_t entry, unsigned level)
{
    entry = septe_without_accept_count(entry, level);
    return (entry & ~(SEPTE_RWX | SEPTE_BLOCKEDW)) | SEPTE_BLOCKED;
}

uint64_t septe_unblock(uint64_t entry)
{
    if (!septe_is_blocked(entry))
        return entry;
    return (entry & ~SEPTE_BLOCKED) | (septe_is_pending(entry) ? 0 : SEPTE_RWX);
}
