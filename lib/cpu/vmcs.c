/* Access to a VMCS by an encoding that software chose. */
#include "cpu/vmcs.h"

static bool is_upper_half(uint64_t encoding)
{
    const uint64_t width_64 = VMCS_IO_BITMAP_A;

    return (encoding & VMCS_ENCODING_HIGH) && (encoding & VMCS_ENCODING_WIDTH) == width_64 &&
           vmcs_is_field(encoding - 1);
}

bool vmcs_read(const struct vmcs *vmcs, uint64_t encoding, uint64_t *value)
{
    if (vmcs_is_field(encoding))
        *value = vmcs_get(vmcs, encoding);
    else if (is_upper_half(encoding))
        *value = vmcs_get(vmcs, encoding - 1) >> 32;
    else
        return false;
    return true;
}

bool vmcs_write(struct vmcs *vmcs, uint64_t encoding, uint64_t value)
{
    if (vmcs_is_field(encoding))
        vmcs_set(vmcs, encoding, value);
    else if (is_upper_half(encoding))
        vmcs_change(vmcs, encoding - 1, BITS(63, 32), value << 32);
    else
        return false;
    return true;
}
