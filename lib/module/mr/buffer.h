/* The alignment check that the TDG.MR leaves make on each of their buffers. */
#ifndef MODULE_MR_BUFFER_H
#define MODULE_MR_BUFFER_H

#include "module/mem/guest_access.h"

static inline tdx_status guest_check_aligned(struct call *c, uint64_t gpa, uint64_t alignment,
                                             uint32_t operand)
{
    if (is_aligned(gpa, alignment))
        return TDX_SUCCESS;
    return REFUSE(c, TDX_OPERAND_INVALID | operand,
                  "GPA {x} in {operand} is not aligned to {d} bytes", gpa, operand, alignment);
}

#endif
