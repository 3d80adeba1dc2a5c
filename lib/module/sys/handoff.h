/* The start of the handoff pages, at hw_context.handoff_hpa. P-SEAMLDR reads it too. */
#ifndef MODULE_SYS_HANDOFF_H
#define MODULE_SYS_HANDOFF_H

#include <stdint.h>

struct handoff_header {
    uint8_t valid;
    uint8_t reserved;
    uint16_t hv;   /* The handoff version. */
    uint32_t size; /* Of what follows the header. */
};

#endif
