/* What an address may be, and where it leads. */
#ifndef CPU_ADDRESS_H
#define CPU_ADDRESS_H

#include "cpu/machine.h"

static inline bool address_is_canonical(const struct machine *machine, uint64_t linear)
{
    uint64_t top = linear >> (machine->linear_bits - 1);

    return top == 0 || top == UINT64_MAX >> (machine->linear_bits - 1);
}

static inline bool address_is_physical(const struct machine *machine, uint64_t hpa,
                                       uint64_t alignment)
{
    return is_aligned(hpa, alignment) && hpa >> machine->address_bits == 0;
}

/* Whether software outside SEAM may name it. */
static inline bool address_is_shared(const struct machine *machine, uint64_t hpa)
{
    return hpa >> machine->keyid_shift < machine->first_private_keyid;
}

static inline bool address_in_seam_range(const struct machine *machine, uint64_t hpa)
{
    return (hpa & machine->address_mask) - machine->seamrr.base < machine->seamrr.size;
}

/* How much of a range lies in its first page. */
static inline uint64_t address_page_part(uint64_t address, uint64_t size)
{
    return min_u64(size, PAGE_BYTES - address % PAGE_BYTES);
}

#endif
